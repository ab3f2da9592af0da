"""The base of the parts of a problem that hold operators."""

import contextlib
from dataclasses import fields, make_dataclass
from typing import Any

import numpy as np

from jaxflow.arrays import Scalar, is_traced, namespace
from jaxflow.dynamics.sparse import Operator, Sparse, dense
from jaxflow.inputs import SPARSE_FROM
from jaxflow.model.factors import check_factors as check_factors
from jaxflow.module import Module


class HoldsOperators(Module):
    """Its attributes are arrays, even where it keeps an operator sparse. `held` gives that one."""

    def __getattribute__(self, name: str) -> Any:
        value, own = (object.__getattribute__(self, key) for key in (name, "__dict__"))
        if "_building" in own:  # Equinox reads every field as it builds a module.
            return value
        if type(value) is tuple and any(isinstance(entry, Sparse) for entry in value):
            return tuple(map(dense, value))
        return dense(value)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        vars(self)["_building"] = True

    def __check_init__(self) -> None:
        vars(self).pop("_building", None)

    def __pdoc__(self, **options: Any) -> Any:
        from wadler_lindig import pdoc

        kept = {field.name: held(self, field.name) for field in fields(self)}
        return pdoc(make_dataclass(type(self).__name__, kept)(**kept), **options)


def held(part: Any, name: str) -> Any:
    """An attribute as it is kept."""
    return vars(part)[name]


def compact(matrix: Operator) -> Operator:
    """A large matrix of known entries as a sparse one, if most of them are zero."""
    if isinstance(matrix, Sparse) or is_traced(matrix) or len(matrix) < SPARSE_FROM:
        return matrix
    return Sparse.of_matrix(matrix) if (matrix != 0).mean() < 0.1 else matrix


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
    low, high = (centres - radii).min(), (centres + radii).max()  # Gershgorin's
    if is_traced(matrix) or not radii.any():
        return low, high
    from scipy import sparse

    # ARPACK's tolerance is relative, so neither end may be near zero.
    shift, d = 2 * max(-low, high), matrix.size
    shifted = sparse.csr_array(
        (matrix.values, matrix.pattern.arrays), (d, d)
    ) + shift * sparse.eye_array(d)
    options = {"v0": np.random.default_rng(0).normal(size=d), "return_eigenvectors": False}
    with contextlib.suppress(sparse.linalg.ArpackNoConvergence):
        low, high = (
            sparse.linalg.eigsh(shifted, 1, which=end, maxiter=300, **options)[0] - shift
            for end in ("SA", "LA")
        )
    return low, high
