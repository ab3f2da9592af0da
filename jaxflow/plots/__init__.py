"""Figures of a run and of a sweep."""

from jaxflow.plots.solution import plot_solution
from jaxflow.plots.sweep import plot_sweep

__all__ = ["plot_solution", "plot_sweep"]
