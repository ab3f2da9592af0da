"""The choice of how to propagate an equation, by an estimate of each way's cost."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

import numpy as np

from jaxflow import resources
from jaxflow.arrays import constant, is_traced, namespace
from jaxflow.dynamics import chebyshev
from jaxflow.dynamics.action import Action
from jaxflow.dynamics.batched import Batched
from jaxflow.dynamics.equation import Equation, stacked
from jaxflow.dynamics.exponentials import Polynomial, Taylor
from jaxflow.dynamics.generators import Dense, Ellpack, Generator, Lindblad
from jaxflow.dynamics.propagate import Propagator
from jaxflow.dynamics.rotations import PAULI, Rotations
from jaxflow.dynamics.series import SAFE_NORM, THETA, Coefficients, Widths, paired, slot_norms
from jaxflow.dynamics.sparse import Sparse

Kind = Literal["polynomial", "taylor", "rotations", "dense", "sparse", "lindblad"]
_ACTIONS = ("dense", "sparse", "lindblad")

# Up to this much of the forward pass's work is kept for the reverse pass, and not done again.
_STORED_BYTES = 2**24
# Nanoseconds on a CPU core: for one small kernel in a loop, and for one multiplication in a matrix
# product, in a product with one vector, and in a sparse product with many vectors or with one.
_KERNEL, _MATRIX, _VECTOR, _SPARSE_MANY, _SPARSE_ONE = 150, 0.07, 0.1, 0.4, 0.6
# An accelerator is taken to multiply so many times faster, and to need so many nanoseconds for each
# kernel in a loop. Neither has been measured.
_ACCELERATION = 20
_LAUNCH = 5000
_TABULATED_SIZE = 24
_TERM_LIMITS = (20, 28, 36, 48)
# A rough Jacobian is faster from this size on and, beside exponentials, up to this norm. From so
# many multiplications on, it saves more than a second compilation costs if it has to be given up.
_ROUGH_SIZE = 12
_ROUGH_NORM = 6
_ROUGH_WORK = 1e6
# Under so many numbers in the states, a kernel takes about as long for a share of them.
_SHARED_NUMBERS = 4096
# The memory that building the generators takes, fitted to NumPy's figures: for the place of a real
# entry of a sparse one, for each member's value there, and for each member's entry of a dense one.
_BYTES_PER_PLACE = 60.0
_BYTES_PER_SPARSE_VALUE = 25.0
_BYTES_PER_DENSE_VALUE = 35.0


class Plan(NamedTuple):
    """How to propagate. It decides speed and memory; every plan gives the same numbers.

    Attributes:
        degree: of the polynomial, or the most terms of a series that is applied to the states.
        time: about how many nanoseconds one slot of a gradient takes. A power of two, so that
            similar problems share their compiled code.
        can_roughen: whether a rough Jacobian would save much time.
        pieces: what devices can share: the members or, under an action, one member's states.
    """

    kind: Kind
    stores: bool = True
    log_depth: bool = False
    block_bytes: int = 2**20
    degree: int = 7
    time: float = 0
    can_roughen: bool = False
    pieces: int = 1

    @classmethod
    def choose(
        cls,
        equation: Equation,
        coefficients: Coefficients,
        widths: Widths,
        states: int,
        backend: str,
        alike: int = 1,
    ) -> Plan:
        """The fastest plan for coefficients of about this size, or for a norm of 1 if unknown.

        So many equations of this shape are `alike`, and run side by side.
        """
        size, norms, accelerator = equation.size, constant(equation.norms).max(0), backend != "cpu"
        bound = slot_norms(norms, coefficients, widths).max()
        norm = 1.0 if is_traced(bound) else float(np.nan_to_num(bound))
        members = len(equation.norms)
        costs = _costs(equation, widths, norm, states, accelerator, alike)
        kind = min(costs, key=costs.__getitem__)
        usual = _costs(equation, widths, 1, states, False, alike).get(kind, costs[kind])
        time = 2.0 ** round(np.log2(usual))
        can_roughen = not accelerator and _is_worth_roughening(equation, kind, len(widths), norm)
        plan = cls(kind, time=time, can_roughen=can_roughen, pieces=members)
        if kind in _ACTIONS:
            terms = next((p for p in _TERM_LIMITS if p >= chebyshev.terms_for(1.4 * norm)), 48)
            stored = 8 * terms * len(widths) * states * size * members
            pieces = members if members > 1 or states * size < _SHARED_NUMBERS else states
            return plan._replace(stores=stored <= 8 * _STORED_BYTES, degree=terms, pieces=pieces)
        turn = constant(widths * (abs(coefficients) @ norms[1:])).max()
        unused = kind != "polynomial" or is_traced(turn)
        degree = next((p for p in (7, 11) if unused or 4 * turn <= THETA[p]), 15)
        stores = 16 * len(widths) * size**2 <= _STORED_BYTES
        block_bytes = 2**27 if accelerator else 2**20
        return plan._replace(
            stores=stores, log_depth=accelerator, block_bytes=block_bytes, degree=degree
        )

    @property
    def is_action(self) -> bool:
        """Whether a series is applied to the states, so that the time grows with the norm."""
        return self.kind in _ACTIONS

    @property
    def is_joint(self) -> bool:
        """Whether one propagator takes all the members' states, one member's after another."""
        return self.kind in ("sparse", "rotations")

    def build(self, equation: Equation, widths: Widths, safe_norm: Any = SAFE_NORM) -> Propagator:
        """The propagators of the members, or the joint one, along the first axis of every leaf."""
        resources.check_memory(
            self._building_bytes(equation),
            f"The equation of motion of {equation.dimension:,} levels",
            "Use fewer levels or ensemble members.",
        )
        norms = constant(equation.norms)
        damping = equation.damping
        xp = namespace(equation, safe_norm)
        if self.is_joint:
            norms, damping = norms.max(0)[None], damping.max()[None]
        if self.kind == "rotations":
            fields = xp.einsum("mkij,sji->ksm", equation.hamiltonians, PAULI).real / 2
            return Rotations(fields[None], norms)
        if self.is_action:
            safe = xp.full(len(norms), safe_norm)
            return Action(self._generator(equation), norms, damping, safe, self.degree, self.stores)
        generators = stacked(equation.dense().generators())
        series: Polynomial | Taylor = Taylor(paired(generators), norms)
        if self.kind == "polynomial":
            series = Polynomial.tabulate(generators, norms, np.unique(widths), self.degree)
        block = max(1, self.block_bytes // (16 * equation.size**2))
        return Batched(series, block, self.stores, self.log_depth)

    def _building_bytes(self, equation: Equation) -> float:
        """With jumps, the generators are far larger than the operators that they are made of."""
        members = len(equation.norms)
        if self.kind == "sparse":
            entries = _longest_rows(equation) * _width(equation)
            return entries * (_BYTES_PER_PLACE + _BYTES_PER_SPARSE_VALUE * members)
        side = equation.dimension if self.kind == "lindblad" else equation.size
        return _BYTES_PER_DENSE_VALUE * members * len(equation.terms) * side**2

    def _generator(self, equation: Equation) -> Generator:
        if self.kind == "sparse":
            return Ellpack.of(equation.sparse().generators(), bool(equation.jumps))
        equation = equation.dense()
        if self.kind == "dense":
            return Dense.of(stacked(equation.generators()), bool(equation.jumps))
        xp = namespace(equation)
        shape = len(equation.norms), equation.dimension, equation.dimension
        jumps = xp.stack([xp.broadcast_to(c, shape) for c in equation.jumps], 1)
        return Lindblad(True, stacked(equation.effective()), jumps)


def can_tabulate(equation: Equation, widths: Widths) -> bool:
    """Whether the exponentials can be one small table of polynomials in one coefficient."""
    if is_traced(equation, widths) or len(equation.terms) != 2 or equation.size > _TABULATED_SIZE:
        return False
    return len(np.unique(widths)) <= 2


def usual_time(equation: Equation, widths: Widths, states: int, backend: str, alike: int) -> float:
    """That of the best plan for slots of a radian, in nanoseconds for a whole gradient."""
    costs = _costs(equation, widths, 1, states, backend != "cpu", alike)
    return len(widths) * min(costs.values())


def _is_worth_roughening(equation: Equation, kind: Kind, steps: int, norm: float) -> bool:
    has_series = kind in ("dense", "sparse") or (kind == "taylor" and norm <= _ROUGH_NORM)
    work = steps * len(equation.norms) * equation.size**3
    return equation.closed and has_series and equation.size >= _ROUGH_SIZE and work >= _ROUGH_WORK


def _costs(
    equation: Equation, widths: Widths, norm: float, states: int, accelerator: bool, alike: int
) -> dict[Kind, float]:
    """Nanoseconds for one slot of a gradient."""
    speed = _ACCELERATION if accelerator else 1
    kernel = _LAUNCH if accelerator else _KERNEL
    chained = 0 if accelerator else _KERNEL  # There, all the slots share a product in log depth.
    entries = _longest_rows(equation)
    d = equation.dimension
    size = equation.size
    members = len(equation.norms)
    jumps = len(equation.jumps)
    width = _width(equation)
    substeps = max(1, np.ceil(norm / THETA[48] / 2))
    products = 3 * substeps * chebyshev.terms_for(norm / substeps)
    each = (_VECTOR + _MATRIX * states) / speed
    costs: dict[Kind, float] = {}
    if size <= (64 if jumps and not accelerator else 512):
        formed = 4 * (6 + np.log2(max(1, norm))) * (15 + 4 * _MATRIX * size**3 / speed)
        costs["taylor"] = members * (formed + 2 * chained)
    costs["dense"] = members * (
        products * (3 * kernel + each * width**2) + len(equation.terms) * width**2
    )
    if jumps:
        costs["lindblad"] = (
            members
            * products
            * (9 * kernel + 8 * _MATRIX / speed * states * (1 + 2 * jumps) * d**3)
        )
    each = max(_SPARSE_ONE, _SPARSE_MANY * states * members) / speed
    costs["sparse"] = products * (3 * kernel + each * entries * width)
    if can_tabulate(equation, widths):
        costs["polynomial"] = members * (chained + 10 * size**2 / speed)
    if size == 2 and equation.closed and alike * members >= 8 and not accelerator:
        costs["rotations"] = 10 * _KERNEL / alike + 40 * members * states
    return costs


def _width(equation: Equation) -> int:
    """How many real numbers a state has."""
    return equation.size if equation.jumps else 2 * equation.size


def _longest_rows(equation: Equation) -> int:
    """About how many real numbers a row of the sparse generator has."""
    entries = sum(map(_longest_row, equation.terms)) * (2 if equation.jumps else 1)
    return entries + sum(_longest_row(c) ** 2 + 2 for c in equation.jumps)


def _longest_row(matrix: Any) -> int:
    """The most real numbers in a row."""
    if not isinstance(matrix, Sparse):
        if is_traced(matrix):
            return 2 * matrix.shape[-1]
        matrix = Sparse.of_matrix(matrix)
    counts: Any = np.full(len(matrix.rows), 2)
    if not is_traced(matrix):
        counts = np.any(
            [matrix.values.real, matrix.values.imag], 1 if matrix.values.ndim > 1 else ()
        ).sum(0)
    return int(np.bincount(matrix.rows, counts, 1).max())
