"""The base of the parts of a problem that hold operators."""

import contextlib
import math
from dataclasses import make_dataclass
from typing import Any

import numpy as np

from jaxflow.arrays import Scalar, is_traced, namespace
from jaxflow.dynamics.sparse import Operator, Sparse, dense
from jaxflow.errors import InputError
from jaxflow.inputs import SPARSE_FROM, is_qobj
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

        fields = {name: held(self, name) for name in self.__dataclass_fields__}
        return pdoc(make_dataclass(type(self).__name__, fields)(**fields), **options)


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


def factors_of(operators: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    """The subsystems' dimensions in those of the operators and states that state several."""
    found = {}
    for key, value in operators.items():
        if is_qobj(value) or hasattr(value, "isconstant"):
            dims = tuple(value.dims[0][0] if value.issuper else value.dims[0])
            # A space of restricted excitations is no product, though QuTiP gives it factors.
            if math.prod(dims) ** (1 + value.issuper) == value.shape[0]:
                found[key] = dims
        elif isinstance(value, Module):
            found |= {
                f"{key}.{name}": dims for name, dims in value.sources.get("factors", {}).items()
            }
    return {key: dims for key, dims in found.items() if sum(size > 1 for size in dims) > 1}


def note_factors(part: Module, operators: dict[str, Any]) -> None:
    """Remember them until the part meets a system."""
    part.remembering(factors=factors_of(operators))


def check_factors(part: Module | dict[str, Any], dims: Any, source: str = "the system") -> None:
    """Refuse tensor products in another order than `dims`, where both state theirs."""
    wanted = [size for size in dims or () if size > 1]
    for key, sizes in (part if isinstance(part, dict) else part.sources.get("factors", {})).items():
        if len(wanted) > 1 and [size for size in sizes if size > 1] != wanted:
            raise InputError(
                f"{key}: its subsystems have dimensions {list(sizes)}, but {source} has "
                f"{list(dims)}. Build every tensor product in the same order."
            )
