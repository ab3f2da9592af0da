"""R5: the longest Δs that the step criterion allows, as printed and as corrected."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy.sparse.linalg import LinearOperator, eigsh

from jaxflow.analysis import matrices
from jaxflow.analysis.sources import Place, place_of
from jaxflow.arrays import Scalar
from jaxflow.compiling import Compiled
from jaxflow.errors import InputError
from jaxflow.inputs import as_number
from jaxflow.model.problem import Problem, formulation, map_of, pulse_of
from jaxflow.runs.solution import Solution
from jaxflow.solvers.methods.flow import SINGULAR_PIVOT, GradientFlow
from jaxflow.solvers.optimality import Linearisation
from jaxflow.solvers.program.program import Program
from jaxflow.solvers.shapes import Pulse, Vector

Values = Float[np.ndarray, " values"]

# Up to this size, Lanczos would take as many products as the whole Hessian does.
_DENSE = 20


@dataclass(frozen=True, eq=False)
class StepLimits:
    """Limits on Δs at one pulse. Each is infinite if J has no curvature there.

    Attributes:
        printed: α/(G‖Γε⁻¹‖), the paper's criterion. It does not ensure that J rises.
        corrected: α·g0·ρ/(G‖v‖²). J rises if G also bounds the Hessian along the step.
        curvature: α·g0·ρ/|⟨v, δ²J v⟩|, which is never less than `corrected`.
        hessian_norm: G, the L² operator norm of δ²J at this pulse.
        ascent: dJ/ds = g0·ρ.
        pulse, velocity: a step of the flow leads to pulse + Δs·velocity. With an ansatz or a
            shaper that holds to first order, and the norms are those of the variables.
    """

    printed: float
    corrected: float
    curvature: float
    hessian_norm: float
    ascent: float
    pulse: Pulse
    velocity: Pulse


def step_limits(
    source: Problem | Solution,
    *,
    eps: float | None = None,
    scaled: bool | None = None,
    alpha: float = 1.0,
) -> StepLimits:
    """The step criteria at a problem's guess or a run's last pulse, with the exact gradient.

    `eps` and `scaled` are as for `conditioning`. `alpha` is up to 2, which gives the very limit.

    Examples:
        >>> limits = jf.analysis.step_limits(jf.load_problem("bell"), eps=1e-2)
        >>> limits.corrected <= limits.curvature
        True
    """
    alpha = as_number(alpha, "alpha", above=0)
    if alpha > 2:
        raise InputError(f"alpha: {alpha:g} must be at most 2, beyond which J may fall.")
    place = place_of(source, eps, scaled)
    flow = GradientFlow(eps=place.eps, scaled=place.scaled)
    formulation(place.problem).check(flow, map_of(place.problem))
    if not place.gram[0, 0]:
        raise InputError("The gradient of J vanishes at this pulse, so the flow does not move.")
    matrix = matrices.undamped(place.gram, place.scaled)[0]
    least = matrices.eigenvalues(matrix)[0] + place.eps**2
    velocity, of_samples, ascent, pivot = map(
        np.asarray, _velocity(place.program, flow, place.here)
    )
    if not (least > 0 and pivot > SINGULAR_PIVOT):
        raise InputError(
            "Γ + ε² is singular at this pulse, so the flow has no direction. Give a larger eps."
        )

    hessian = _hessian(place)
    change = velocity * np.asarray(place.program.map.norm_weights())
    largest = _operator_norm(hessian, change.size)

    def limit(gain: Any, loss: Any) -> float:
        return float(alpha * gain / loss) if loss else np.inf

    shape = place.problem.guess.shape
    return StepLimits(
        printed=limit(least, largest),
        corrected=limit(ascent, largest * (change @ change)),
        curvature=limit(ascent, abs(change @ hessian(change))),
        hessian_norm=largest,
        ascent=float(ascent),
        pulse=pulse_of(place.problem, place.variables),
        velocity=of_samples.reshape(shape),
    )


def _hessian(place: Place) -> Callable[[Values], Values]:
    """δ²J on vectors multiplied by √w, whose Euclidean norm is then that of L²."""
    roots = np.asarray(place.program.map.norm_weights())
    program = jax.device_put(place.program)

    def product(vector: Values) -> Values:
        try:
            image = np.asarray(_hessian_product(program, place.variables, vector.ravel() / roots))
        except (TypeError, ValueError, NotImplementedError) as error:  # a user's custom rule
            raise InputError(f"objective: JAX cannot differentiate it twice ({error}).") from error
        if not np.isfinite(image).all():
            raise InputError("objective: its second derivative is not finite at this pulse.")
        return image / roots

    return product


def _operator_norm(product: Callable[[Values], Values], size: int) -> float:
    if size <= _DENSE:
        return float(np.linalg.norm([product(row) for row in np.eye(size)], 2))
    start = np.random.default_rng(0).normal(size=size)
    # ARPACK's tolerance turns absolute for small eigenvalues, so bring them near 1.
    scale = np.linalg.norm(product(start)) / np.linalg.norm(start)
    if not scale:
        return 0.0
    operator = LinearOperator((size, size), lambda vector: product(vector) / scale, dtype=float)
    return float(scale * abs(eigsh(operator, 1, v0=start, tol=1e-6, return_eigenvectors=False)[0]))


@Compiled
def _velocity(
    program: Program, flow: GradientFlow, here: Linearisation
) -> tuple[Vector, Vector, Scalar, Scalar]:
    """That of the variables and of the samples, dJ/ds, and the least pivot."""
    direction, pivot = flow.velocity(here, flow.eps)
    velocity = program.space.push(direction)
    _, of_samples = jax.jvp(program.samples, (here.point.variables,), (velocity,))
    return velocity, of_samples, here.point.gradient @ direction, pivot


@Compiled
def _hessian_product(program: Program, variables: Vector, vector: Vector) -> Vector:
    return jax.jvp(jax.grad(program.value), (variables,), (vector,))[1]
