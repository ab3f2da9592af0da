"""The public names."""

from jaxflow.driver.history import History
from jaxflow.driver.methods import LBFGS, Auto, Flow, GaussNewton, Optax
from jaxflow.driver.solution import Solution
from jaxflow.driver.solve import solve
from jaxflow.driver.storage import load
from jaxflow.driver.supervise import Progress
from jaxflow.driver.sweep import sweep
from jaxflow.driver.table import Sweep
from jaxflow.errors import InputError, Notice
from jaxflow.files.problems import load_problem
from jaxflow.files.pulses import read_pulse
from jaxflow.model.constraints import Area, CarrierArea, Constraint, Fluence, Integral, SpectralNull
from jaxflow.model.grid import Grid
from jaxflow.model.objectives import Gate, Observable, RunningCost, StateTransfer, SumOfSquares
from jaxflow.model.problem import Problem
from jaxflow.model.subspaces import BandLimit, Basis
from jaxflow.model.system import Drive, Member, System
from jaxflow.model.units import convert
from jaxflow.model.values import ConstraintValue, Evaluation, Units

__all__ = [
    "LBFGS",
    "Area",
    "Auto",
    "BandLimit",
    "Basis",
    "CarrierArea",
    "Constraint",
    "ConstraintValue",
    "Drive",
    "Evaluation",
    "Flow",
    "Fluence",
    "Gate",
    "GaussNewton",
    "Grid",
    "History",
    "InputError",
    "Integral",
    "Member",
    "Notice",
    "Observable",
    "Optax",
    "Problem",
    "Progress",
    "RunningCost",
    "Solution",
    "SpectralNull",
    "StateTransfer",
    "SumOfSquares",
    "Sweep",
    "System",
    "Units",
    "convert",
    "load",
    "load_problem",
    "read_pulse",
    "solve",
    "sweep",
]
