"""The figures and claims of T. Ahmad, "Tikhonov-regularised projected gradient flow for
equality-constrained bilinear quantum control" (arXiv:2604.26625), computed afresh.
"""

from jaxflow.paper.reproduction import reproduce

__all__ = ["reproduce"]
