"""The base of the parts of a problem that hold operators."""

import contextlib
from collections.abc import Callable
from dataclasses import fields, make_dataclass
from typing import Any

import equinox as eqx
import numpy as np

from jaxflow.arrays import Scalar, is_traced, namespace
from jaxflow.dynamics.sparse import Operator, Sparse, as_scipy, dense
from jaxflow.inputs import SPARSE_FROM
from jaxflow.model.curves import source_of
from jaxflow.model.factors import StatesFactors
from jaxflow.module import Class, set_fields, shown_as
from jaxflow.module import held as held

# A large matrix with a smaller share of entries that are not zero is propagated as a sparse one.
_SPARSE_BELOW = 0.1
_ARPACK_ITERATIONS = 300


class HoldsOperators(StatesFactors):
    """It may keep an operator sparse. `held` gives that one, and `gives_arrays` hides it.

    Equinox must see the fields themselves twice: as it builds a module, and as `tree_at` looks for
    a node. `_ready` is the empty tuple at all other times. It is set last, and `tree_at` puts a
    stand-in in the place of every empty tuple while it looks.
    """

    _ready: tuple[()] | None = eqx.field(init=False, default=None, repr=False)

    def __check_init__(self) -> None:
        set_fields(self, _ready=())

    def __pdoc__(self, **options: Any) -> Any:
        from wadler_lindig import pdoc

        kept = {field.name: held(self, field.name) for field in fields(self) if field.repr}
        return pdoc(make_dataclass(type(self).__name__, kept)(**kept), **options)


def gives_arrays(*names: str) -> Callable[[Class], Class]:
    """Make these attributes give arrays, even where their fields keep operators sparse."""
    return shown_as(_filled_in, *names)


def gives_source(name: str) -> Callable[[Class], Class]:
    """Make this attribute give the function that was given, where its field keeps a curve."""
    return shown_as(lambda owner, kept: source_of(kept) if _is_ready(owner) else kept, name)


def _is_ready(owner: HoldsOperators) -> bool:
    return type(owner._ready) is tuple


def _filled_in(owner: HoldsOperators, kept: Any) -> Any:
    if not _is_ready(owner):
        return kept
    if type(kept) is tuple and any(isinstance(entry, Sparse) for entry in kept):
        return tuple(map(dense, kept))
    return dense(kept)


def compact(matrix: Operator) -> Operator:
    """A large matrix of known entries as a sparse one, if most of them are zero."""
    if isinstance(matrix, Sparse) or is_traced(matrix) or len(matrix) < SPARSE_FROM:
        return matrix
    return Sparse.of_matrix(matrix) if (matrix != 0).mean() < _SPARSE_BELOW else matrix


def added(a: Operator, b: Operator) -> Operator:
    """The sum, which is sparse if both are."""
    return a + b if isinstance(a, Sparse) and isinstance(b, Sparse) else dense(a) + dense(b)


def spectrum_ends(matrix: Operator) -> tuple[Scalar, Scalar]:
    """A Hermitian matrix's least and greatest eigenvalue. Where they are hard to find, bounds."""
    if not isinstance(matrix, Sparse):
        values = namespace(matrix).linalg.eigvalsh(matrix)
        return values[0], values[-1]
    centres = matrix.diagonal().real
    radii = matrix.row_sums() - abs(centres)
    # Gershgorin's bounds
    low = (centres - radii).min()
    high = (centres + radii).max()
    if is_traced(matrix) or not radii.any():
        return low, high
    from scipy import sparse

    # ARPACK's tolerance is relative, so neither end may be near zero.
    shift = 2 * max(-low, high)
    entries = as_scipy(matrix)
    shifted = entries + shift * sparse.eye_array(matrix.size)
    start = np.random.default_rng(0).normal(size=matrix.size)

    def eigenvalue(end: str) -> Scalar:
        (found,) = sparse.linalg.eigsh(
            shifted, 1, which=end, v0=start, maxiter=_ARPACK_ITERATIONS, return_eigenvectors=False
        )
        return found - shift

    with contextlib.suppress(sparse.linalg.ArpackNoConvergence):
        return eigenvalue("SA"), eigenvalue("LA")
    return low, high
