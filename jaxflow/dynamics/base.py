"""What the rest of the package asks of an equation of motion."""

import abc
from collections.abc import Callable
from typing import NamedTuple, Self, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PyTree

from jaxflow.arrays import AnyArray, Scalar
from jaxflow.dynamics.series import Coefficients, Directions, States, Widths
from jaxflow.module import Module

T = TypeVar("T")

Ensemble = Complex[Array, "members states size"]
Paths = Complex[Array, "members steps states size"]
Rates = Float[AnyArray, " operators"]
Shares = Float[AnyArray, " members"]
Frequencies = Float[AnyArray, " waves"]
# From a member's share and its final states, to its residuals and its J.
Measure = Callable[[Scalar, States], tuple[Float[Array, " residuals"], Scalar]]
# From one member's states, to any arrays. `Observed` has axes for the members and the times too.
Observed: TypeAlias = PyTree
Observe = Callable[[States], Observed]

COMPLEX_BYTES = 16
# So many passes of a Jacobian run together, and no more, since each has working arrays of its own.
PASSES = 8


class JacobianCost(NamedTuple):
    """What a Jacobian takes: the time of so many `gradients`, and `bytes` of memory.

    It can come as two factors of the inner size `rank`, if that is less than its number of rows.
    """

    gradients: float
    bytes: float
    rank: int


class Jacobian(NamedTuple):
    """All members' residuals, their derivative `left @ right` (or `right` alone), and each J."""

    residuals: Float[Array, " residuals"]
    left: Float[Array, "residuals rank"] | None
    right: Float[Array, "rank steps directions"]
    totals: Float[Array, " members"]


class Dynamics(Module):
    """Carries states through the steps of a signal.

    Attributes:
        size: the length of one state.
    """

    size: eqx.AbstractVar[int]

    @abc.abstractmethod
    def run(
        self, coefficients: Coefficients, widths: Widths, initial: Ensemble, keep: bool
    ) -> tuple[Ensemble, Paths | None]:
        """The members' final states and, if `keep`, their states on entering each step."""

    def observed(
        self, coefficients: Coefficients, widths: Widths, initial: Ensemble, observe: Observe
    ) -> tuple[Ensemble, Observed]:
        """The final states, and a function of each member's states at the edges of the steps."""
        final, paths = self.run(coefficients, widths, initial, keep=True)
        assert paths is not None
        return final, jax.vmap(jax.vmap(observe))(jnp.concatenate([paths, final[:, None]], 1))

    # What it is.

    @property
    def dimension(self) -> int:
        """The length of a ket."""
        return self.size

    @property
    @abc.abstractmethod
    def shares(self) -> Shares:
        """The weight of each member of the ensemble. They sum to 1."""

    @property
    def serves_any_state(self) -> bool:
        """Whether it carries other states than those that it was planned for."""
        return True

    def shared(self, initial: States) -> Ensemble:
        """The same states for every member."""
        return jnp.broadcast_to(initial, (len(self.shares), *initial.shape))

    @abc.abstractmethod
    def of_each_member(self, function: Callable[..., T], *beside: AnyArray) -> T:
        """A function of each member's own dynamics and its entry of any arrays, stacked."""

    def phase_steps(
        self, coefficients: Coefficients, widths: Widths
    ) -> Float[AnyArray, "members steps"]:
        """The angle of the global phase that `run` leaves out in each step."""
        return np.zeros((len(self.shares), len(widths)))

    @abc.abstractmethod
    def check_range(self, coefficients: Coefficients, widths: Widths, key: str) -> None:
        """Refuse coefficients for which `run` could not be trusted, naming them by `key`."""

    # Derivatives.

    @property
    def has_costate(self) -> bool:
        """Whether the gradients by hand, of `costate.py`, apply."""
        return False

    @property
    def has_tangents(self) -> bool:
        """Whether a Jacobian with more rows than columns is to be found by forward passes."""
        return False

    @property
    def pass_cost(self) -> float:
        """The time of each pass of a Jacobian, as a share of a gradient's."""
        return 1 / PASSES

    def jacobian_cost(self, steps: int, states: int, residuals: int) -> JacobianCost | None:
        """What `jacobian` takes, or None where passes are to be used instead."""
        return None

    def jacobian(
        self,
        coefficients: Coefficients,
        widths: Widths,
        initial: States,
        directions: Directions | None,
        measure: Measure,
        factored: bool,
    ) -> Jacobian:
        """The residuals' derivative along the directions in each step, or by each coefficient."""
        raise NotImplementedError(f"{type(self).__name__} gives a cost for a Jacobian, but none.")

    @property
    def can_roughen(self) -> bool:
        """Whether `roughened` gives a cheaper `jacobian`."""
        return False

    def roughened(self) -> Self:
        """With a `jacobian` of a few digits, or NaN if it lacks those. Its residuals stay exact."""
        return self

    # Estimates, which choose the method and the size of a batch.

    @abc.abstractmethod
    def gradient_time(self, steps: int, states: int) -> float:
        """About how many nanoseconds a gradient takes on a CPU core."""

    @abc.abstractmethod
    def gradient_bytes(self, steps: int, states: int) -> float:
        """About how much memory a gradient takes."""

    def path_bytes(self, steps: int, states: int) -> int:
        """The memory for every member's states at every step."""
        return COMPLEX_BYTES * steps * len(self.shares) * states * self.size

    @property
    def is_vectorised(self) -> bool:
        """Whether its members are faster all at once than in turn."""
        return False

    @property
    def gathers(self) -> bool:
        """Whether its time goes into indexed reads, for which the compiler has other options."""
        return False
