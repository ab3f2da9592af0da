"""What a step of Gauss–Newton costs. It is estimated and never timed, so that a run repeats."""

from jaxflow.module import derived
from jaxflow.solvers.methods.lbfgs import INTERIOR_PAIRS
from jaxflow.solvers.program.program import Program

# So few rows are quickly solved, whatever their shape.
_FEW_ROWS = 64
# Nanoseconds for one multiplication in a Gram matrix, and how many more such matrices bounds take.
_PRODUCT = 0.06
_GRAMS_FOR_BOUNDS = 4
# The interior-point iterations of one step, and their nanoseconds for each value, and for each row.
_INTERIOR_ITERATIONS = 15
_INTERIOR_PER_VALUE = 300
_INTERIOR_PER_ENTRY = 10
# The loop holds four copies of a Jacobian.
_BYTES_PER_ENTRY = 32.0


def kept_rank(program: Program) -> int:
    """How many rows of the residuals' Jacobian enter the Gram solve."""
    rank = program.least_squares.rank
    return program.size if rank > max(_FEW_ROWS, program.size) else rank


def gauss_newton_cost(program: Program) -> float:
    """About how many steps of L-BFGS take as long as one step."""
    return derived(program, "cost", _gauss_newton_cost)


def _gauss_newton_cost(program: Program) -> float:
    rows = kept_rank(program)
    own = _jacobian_time(program) + _gram_time(program)
    other = program.objective.gradient_time
    if program.interior:
        own += _interior_time(program, rows)
        other += _interior_time(program, 2 * INTERIOR_PAIRS)
    gradients_beside = 0 if program.surrogate is None else 1
    return own / other + gradients_beside


def is_mostly_algebra(program: Program) -> bool:
    """Whether a step's Gram matrices take longer than its Jacobian."""
    return _gram_time(program) > _jacobian_time(program)


def gauss_newton_bytes(program: Program) -> float:
    objective = program.least_squares
    columns = max(program.size, len(program.floor))
    entries = objective.squares * columns + kept_rank(program) ** 2
    return _BYTES_PER_ENTRY * entries + objective.jacobian_bytes


def _jacobian_time(program: Program) -> float:
    return program.least_squares.jacobian_cost * program.least_squares.gradient_time


def _gram_time(program: Program) -> float:
    rows = kept_rank(program)
    columns = program.least_squares.rank
    if program.space.bounds is not None:
        columns += _GRAMS_FOR_BOUNDS * rows
    return _PRODUCT * rows * program.size * columns


def _interior_time(program: Program, rows: int) -> float:
    """Nanoseconds for a step's subproblems, with so many more dense rows."""
    per_variable = _INTERIOR_PER_ENTRY * rows + _PRODUCT * rows**2
    each = _INTERIOR_PER_VALUE * len(program.floor) + per_variable * program.size
    return _INTERIOR_ITERATIONS * each
