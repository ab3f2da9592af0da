"""What a solver must know of J."""

from typing import Literal, Protocol, Self

from jaxtyping import Array, Float

from jaxflow.arrays import Scalar
from jaxflow.solvers.shapes import Flag, Vector

Gradient = Literal["autodiff", "adjoint", "sampled"]
GRADIENTS = ("autodiff", "adjoint", "sampled")

Residuals = Float[Array, " squares"]
# The residuals, the two factors of their Jacobian, and J. The first factor may be None.
Jacobian = tuple[
    Residuals, Float[Array, "squares rank"] | None, Float[Array, "rank values"], Scalar
]


class Objective(Protocol):
    """J as a function of the samples.

    Attributes:
        ceiling: J never exceeds it. It is infinite if none is known.
        baseline: J where nothing is achieved and no penalty is paid.
        span: the width of J's range, or 0 if that is not known.
        spanned: whether it is known.
        squares: how many residuals r have J = ceiling − ‖r‖², or 0 if there are none.
        definite: whether J has that form, where this depends on the signs of traced weights.
    """

    ceiling: Scalar
    baseline: Scalar
    span: Scalar
    spanned: bool
    squares: int
    definite: Flag | None

    @property
    def rank(self) -> int:
        """The inner size of the Jacobian's factors."""

    @property
    def gradient_time(self) -> float:
        """About how many nanoseconds a gradient takes."""

    @property
    def jacobian_cost(self) -> float:
        """About how many gradients take as long as a Jacobian."""

    @property
    def jacobian_bytes(self) -> float:
        """About how much working memory a Jacobian takes."""

    def value(self, samples: Vector, /) -> Scalar: ...

    def value_and_gradient(self, samples: Vector, /) -> tuple[Scalar, Vector]: ...

    def residuals(self, samples: Vector, /) -> tuple[Residuals, Scalar]:
        """The residuals, and J."""

    def jacobian(self, samples: Vector, /) -> Jacobian: ...

    @property
    def can_roughen(self) -> bool:
        """Whether `roughened` gives a cheaper Jacobian."""

    def roughened(self) -> Self:
        """With a Jacobian of a few digits, or NaN if it lacks those. All else stays exact."""
