"""A state or an operator that was given without its system, as that system takes it."""

from __future__ import annotations

from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxflow.arrays import AnyArray, constant, frozen, is_traced
from jaxflow.dynamics.sparse import Sparse
from jaxflow.errors import InputError
from jaxflow.inputs import (
    NORM_TOLERANCE,
    State,
    StateLike,
    as_complex,
    as_numbers,
    as_real,
    as_state,
    is_function_of_time,
    shape_of,
)
from jaxflow.model.curves import check_unchanged
from jaxflow.model.stepped.base import SteppedSystem, state_of
from jaxflow.model.stepped.box import Box, Positions
from jaxflow.model.stepped.packets import Wavepacket, box_of
from jaxflow.model.system import AnySystem
from jaxflow.module import NOTHING, Aside, Module, set_fields

Function = Callable[[Positions], ArrayLike]

# With fewer points on an axis, an array is more likely a faulty matrix than a wave packet.
_LEAST_POINTS = 8


def as_unplaced(given: StateLike, key: str) -> State:
    """As `as_state`. But what may be a ket in the shape of a box waits for its system."""
    return frozen(as_complex(given, key)) if may_fill_a_box(given) else as_state(given, key)


def may_fill_a_box(given: StateLike) -> bool:
    shape = shape_of(given)
    if not eqx.is_array(given) or len(shape) not in (2, 3) or min(shape) < _LEAST_POINTS:
        return False
    known = constant(given)
    is_square = shape == (shape[0], shape[0])
    return (
        not is_square or is_traced(known) or bool(abs(np.linalg.norm(known) - 1) <= NORM_TOLERANCE)
    )


def as_start(given: StateLike, system: AnySystem, key: str) -> State:
    """One row of numbers, or a density matrix."""
    if not isinstance(system, SteppedSystem):
        return as_state(given, key)
    state = state_of(system, as_numbers(given, key), key)
    return state.ravel() if state.shape == system.dims else state


def is_of_position(operator: object) -> bool:
    return is_function_of_time(operator) and not shape_of(operator)


class OfPosition(Module):
    """A function of position, by its values in one box. A saved run keeps those."""

    values: Float[AnyArray, "*points"]
    box: Box = eqx.field(static=True)
    source: Aside[Function]

    def __init__(self, x: Positions, values: Float[AnyArray, "*points"]) -> None:
        self.values = values
        self.box = Box.of(x)
        self.source = NOTHING

    @classmethod
    def of(cls, given: Function | OfPosition, system: AnySystem | None, key: str) -> OfPosition:
        """In the system's box."""
        if not isinstance(system, Wavepacket):
            raise InputError(
                f"{key}: only a Wavepacket takes a function of position. Give a matrix."
            )
        box = box_of(system)
        if isinstance(given, OfPosition) and given.box == box:
            return given
        function = given._function(key) if isinstance(given, OfPosition) else given
        return set_fields(cls(box.as_given, _sampled(function, box, key)), source=Aside(function))

    @property
    def x(self) -> Positions:
        return self.box.as_given

    @property
    def operator(self) -> Sparse:
        places = np.arange(self.values.size)
        return Sparse.of(places, places, self.values.ravel() + 0j, len(places))

    def _function(self, key: str) -> Function:
        if self.source.value is None:
            raise InputError(
                f"{key}: it is needed in another box, and only its values pass through a saved run "
                "or a JAX transformation. Give it again, or give each member its own objective."
            )
        check_unchanged(self.values, _sampled(self.source.value, self.box, key), key)
        return self.source.value


def _sampled(function: Function, box: Box, key: str) -> Float[AnyArray, "*points"]:
    try:
        found = function(box.mesh)
    except (TypeError, ValueError, LookupError) as error:
        raise InputError(f"{key}: give a function of x alone ({error}).") from error
    values = as_real(found, key)
    if values.shape not in ((), box.shape):
        raise InputError(f"{key}: give one value for each point, not the shape {values.shape}.")
    return frozen(values * np.ones(box.shape))
