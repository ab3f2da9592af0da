"""A state or an operator that was given without its system, as that system takes it."""

from jaxflow.dynamics.sparse import Operator
from jaxflow.errors import InputError
from jaxflow.inputs import State, StateLike, as_numbers, as_state
from jaxflow.model.stepped.base import SteppedSystem, diagonal_of, state_of
from jaxflow.model.system import AnySystem


def as_start(given: StateLike, system: AnySystem, key: str) -> State:
    """One row of numbers, or a density matrix."""
    if not isinstance(system, SteppedSystem):
        return as_state(given, key)
    state = state_of(system, as_numbers(given, key), key)
    return state.ravel() if state.shape == system.dims else state


def of_position(function: object, system: AnySystem | None, key: str) -> Operator:
    if not isinstance(system, SteppedSystem):
        raise InputError(f"{key}: only a Wavepacket takes a function of position. Give a matrix.")
    return diagonal_of(system, function, key)
