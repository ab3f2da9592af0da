"""The tensor factors that QuTiP's and dynamiqs' objects state, and that must all agree."""

import math
from collections.abc import Iterable, Mapping, Sequence

import equinox as eqx

from jaxflow.errors import InputError
from jaxflow.inputs import is_qobj, shape_of
from jaxflow.module import NOTHING, Aside, Module

Dims = tuple[int, ...]
# By the key under which each operator or state was given.
Factors = dict[str, Dims]


class StatesFactors(Module):
    """A part that keeps the factors of what it was made from, until it meets a system."""

    _factors: Aside[Factors] = eqx.field(init=False, default=NOTHING, repr=False)


def factors_of(operators: Mapping[str, object]) -> Factors:
    """The subsystems' dimensions in those of the operators and states that state several."""
    found: Factors = {}
    for key, value in operators.items():
        if isinstance(value, Module):
            found |= {f"{key}.{name}": dims for name, dims in noted_factors(value).items()}
            continue
        rows, columns = _stated(value)
        found[key] = rows
        if columns != rows:
            found[f"{key}, in its columns"] = columns
    return {key: dims for key, dims in found.items() if len(_proper(dims)) > 1}


def note_factors(part: StatesFactors, operators: Mapping[str, object]) -> None:
    """For a part's constructor."""
    part._factors = Aside(factors_of(operators))


def noted_factors(part: Module) -> Factors:
    return (part._factors.value or {}) if isinstance(part, StatesFactors) else {}


def check_factors(factors: Factors, dims: Sequence[int] | None, source: str = "the system") -> Dims:
    """Refuse tensor products in different orders, and give the one on which they agree.

    If `dims` states none, the first product does. One of another size is left to that check.
    """
    agreed = tuple(dims or ())
    for key, sizes in factors.items():
        if math.prod(sizes) != math.prod(agreed):
            continue
        if len(_proper(agreed)) < 2:
            source = key
            agreed = sizes
        elif _proper(sizes) != _proper(agreed):
            raise InputError(
                f"{key}: its subsystems have dimensions {list(sizes)}, but {source} has "
                f"{list(agreed)}. Build every tensor product in the same order."
            )
    return agreed


def restricted_modes(operators: Iterable[object]) -> Dims | None:
    """The modes' sizes, if the first of QuTiP's operators is on a space of few excitations."""
    for operator in filter(is_qobj, operators):
        import qutip

        modes = _qutip_dims(operator)[0]
        if not _fills(operator, modes):
            return modes
        # With room for every excitation it has the product's size, and is still another space.
        plain = qutip.Qobj(operator.data, dims=operator.dims, copy=False)
        return None if operator.issuper or plain == operator else modes
    return None


def _stated(value: object) -> tuple[Dims, Dims]:
    """The factors of the rows and of the columns."""
    if is_qobj(value) or hasattr(value, "isconstant"):
        rows, columns = _qutip_dims(value)
        # A space of restricted excitations is no product, though QuTiP gives it factors.
        return (rows, columns) if _fills(value, rows) else ((), ())
    dims = getattr(value, "dims", None)
    if isinstance(dims, tuple) and all(isinstance(size, int) for size in dims):  # dynamiqs
        return dims, dims
    return (), ()


def _qutip_dims(value: object) -> tuple[Dims, Dims]:
    dims = getattr(value, "dims", [[], []])
    rows, columns = dims[0] if getattr(value, "issuper", False) else dims
    return tuple(rows), tuple(columns)


def _fills(value: object, dims: Dims) -> bool:
    power = 2 if getattr(value, "issuper", False) else 1
    return shape_of(value)[:1] == (math.prod(dims) ** power,)


def _proper(dims: Sequence[int]) -> list[int]:
    return [size for size in dims if size > 1]
