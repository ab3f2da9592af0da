"""The paper's Algorithm 1, and the options that its open problems ask for."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxflow.arrays import Scalar, select
from jaxflow.errors import InputError
from jaxflow.inputs import as_choice, as_flag, as_number, as_optional
from jaxflow.solvers import gram
from jaxflow.solvers.algorithm import Algorithm, Proposal, Status, Trial, first_of
from jaxflow.solvers.constraints import Column, Square, Vector
from jaxflow.solvers.method import Method
from jaxflow.solvers.optimality import Linearisation, Point, linearise, norm
from jaxflow.solvers.program import GRADIENTS, Gradient, Program

MOST_REJECTIONS = 30
# For each integrator: where its later stages lie along the last one, and all stages' weights.
INTEGRATORS = {
    "euler": ((), (1.0,)),
    "heun": ((1.0,), (1 / 2, 1 / 2)),
    "rk4": ((1 / 2, 1 / 2, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6)),
}
RULES = ("criterion", "curvature")
# With a unit diagonal, a squared pivot this small is round-off.
SINGULAR_PIVOT = 1e-14
# The share of what is left of the drift budget that one step may spend.
_SHARE = 0.1


@jax.tree_util.register_static
class _Rule(str):
    """The name of a step rule, where a number would be a leaf."""


class Carried(NamedTuple):
    """What a step leaves to the next: its Δs, the Tikhonov drift so far and G's eigenvector."""

    step: Scalar
    spent: Column
    eigenvector: Vector | None


class Memory(NamedTuple):
    """What rejections have made of Δs, and what the last step and the trial under way carry."""

    shrunk: Scalar
    accepted: Carried
    pending: Carried


class Flow(Method):
    """The paper's Algorithm 1: u ← u + Δs · S · Γ₀₀ · Σₗ xₗ cₗ, where (Γ + ε²) x = e₀.

    Here c₀ is the gradient of J, c₁ … c_M are those of the equality constraints, and
    Γₗₘ = ∫S cₗ cₘ dt has the shape (M + 1, M + 1). See "Tikhonov-regularised projected gradient
    flow for equality-constrained bilinear quantum control", arXiv:2604.26625. Everything
    after `gradient` is off in the paper.

    Args:
        eps: the Tikhonov parameter ε, in the units of √Γ. By default 0, or 1e-6 if `scaled`.
        step: Δs. Or a rule that sets it at each step: "criterion" for α·g0·ρ/(G‖v‖²), and
            "curvature" for α·g0·ρ/|⟨v, δ²J v⟩|.
        shrink: a step that lowers J is retried with Δs times this. None accepts every step.
        gradient: "autodiff", the exact discrete "adjoint", or the paper's "sampled" formula.
        alpha: the factor α of a step rule, between 0 and 2. By default 1.
        scaled: scale Γ to a unit diagonal before adding ε², so that ε is a pure number.
        drift_budget: choose ε at each step so that the Tikhonov drift of each constraint,
            relative to its scale, stays within this over the whole run.
        integrator: "euler", "heun" or "rk4".
        restore: return to the constraints after each step.

    Examples:
        >>> jf.solve(jf.load_problem("bell"), jf.Flow(eps=1e-2, step=1e-6), target=0.99).steps
        19
    """

    name: ClassVar[str] = "flow"
    monotone: ClassVar[bool] = False

    eps: Scalar | None
    step: Any
    shrink: Scalar | None
    gradient: Gradient = eqx.field(static=True)
    alpha: Scalar | None
    scaled: bool = eqx.field(static=True)
    drift_budget: Scalar | None
    integrator: str = eqx.field(static=True)
    restore: bool = eqx.field(static=True)

    def __init__(
        self,
        *,
        eps: Scalar | None = None,
        step: Scalar | Literal["criterion", "curvature"] = 1e-6,
        shrink: Scalar | None = 0.1,
        gradient: Gradient = "autodiff",
        alpha: Scalar | None = None,
        scaled: bool = False,
        drift_budget: Scalar | None = None,
        integrator: Literal["euler", "heun", "rk4"] = "euler",
        restore: bool = False,
    ) -> None:
        rule = isinstance(step, str)
        self.eps = as_optional(eps, "eps", at_least=0)
        self.step = (
            _Rule(as_choice(step, "step", RULES)) if rule else as_number(step, "step", above=0)
        )
        self.shrink = as_optional(shrink, "shrink", above=0, below=1)
        self.alpha = as_optional(alpha, "alpha", above=0, below=2)
        self.drift_budget = as_optional(drift_budget, "drift_budget", above=0)
        self.gradient = as_choice(gradient, "gradient", GRADIENTS)
        self.integrator = as_choice(integrator, "integrator", INTEGRATORS)
        self.scaled, self.restore = as_flag(scaled, "scaled"), as_flag(restore, "restore")
        if alpha is not None and not rule:
            raise InputError("alpha: it applies only with step = 'criterion' or 'curvature'.")
        if eps is not None and drift_budget is not None:
            raise InputError("eps: drift_budget chooses it, so give one of the two.")

    @property
    def restores(self) -> bool:
        return self.restore

    def stages(self, program: Program) -> tuple[Algorithm, ...]:
        if what := beyond_the_flow(program):
            raise InputError(
                f"method 'flow' with {what} is not supported: the paper's flow keeps equalities "
                "of one number only. Use the method 'auto'."
            )
        return (self,)

    def blank_memory(self, program: Program, steps: int = 0, rejected: int = 0) -> Any:
        spent, eigenvector = np.zeros(len(program.constraints.names)), None
        if steps and self.drift_budget is not None:  # The most that they can have spent.
            spent += self.drift_budget * (1 - (1 - _SHARE) ** min(steps, 200))
        if isinstance(self.step, str) and self.step == "criterion":
            eigenvector = np.random.default_rng(0).normal(size=program.guess.size)
        carried = Carried(np.float64(0), spent, eigenvector)
        return Memory(np.float64(self.shrunk(rejected, 0) if rejected else 1), carried, carried)

    def accepts(self, point: Point, trial: Point) -> Bool[Array, ""]:
        if self.shrink is None:
            return jnp.array(True)
        return (trial.value >= point.value) & (trial.pulse != point.pulse).any()

    def propose(self, program: Program, here: Linearisation, last: Trial, memory: Any) -> Proposal:
        accepted = select(last.streak > 0, memory.accepted, memory.pending)
        shrunk = self.shrunk(last.streak > 0, last.streak, memory.shrunk)
        candidate, pending, eps, pivot = self.step_from(program, here, accepted, shrunk)
        most = 0 if self.shrink is None else MOST_REJECTIONS - 1
        ending = first_of(
            (~(pivot > SINGULAR_PIVOT), Status.SINGULAR),
            (last.streak > most, Status.TOO_MANY_REJECTIONS),
        )
        return Proposal(candidate, Memory(shrunk, accepted, pending), eps, pending.step, ending)

    def shrunk(self, rejected: Any, streak: Any, earlier: Any = 1.0) -> Scalar:
        """What rejections make of Δs. A fixed one stays reduced, and a rule sets it anew."""
        shrink = 1.0 if self.shrink is None else self.shrink
        return shrink**streak if isinstance(self.step, str) else earlier * shrink**rejected

    def step_from(
        self,
        program: Program,
        here: Linearisation,
        carried: Carried,
        shrunk: Scalar,
        loop: Callable[..., Any] = lax.while_loop,
    ) -> tuple[Vector, Carried, Scalar, Scalar]:
        """The next pulse, what it carries, its ε and the least pivot of Γε."""
        rule, (step, spent, eigenvector) = isinstance(self.step, str), carried
        eps = 1e-6 * self.scaled if self.eps is None else self.eps
        step = step if rule else self.step * shrunk
        if self.drift_budget is not None:
            allowed = _SHARE * (self.drift_budget - spent.max(initial=0))
            # At a start under a rule there is no Δs to set ε by, so the first ε is the least.
            eps = self._discrepancy(here, allowed / step)
        velocity, pivot = self.velocity(here, eps)
        if rule:
            longest, eigenvector = _longest(program, here.point, velocity, eigenvector, loop)
            longest *= 1 if self.alpha is None else self.alpha
            # Where J is nearly straight the rule would leap, so a step is at most half a turn.
            step = shrunk * jnp.minimum(longest, np.pi * program.length / norm(velocity))
        if self.drift_budget is not None:
            rates = self._drift_rates(here, eps)
            step /= jnp.maximum(1, step * rates.max(initial=0) / allowed)
            spent += step * rates
        mean = self._mean(program, here, eps, step, velocity)
        pulse = program.move(here.point.pulse, step * mean)
        return pulse, Carried(step, spent, eigenvector), eps, pivot

    def velocity(self, here: Linearisation, eps: Scalar) -> tuple[Vector, Scalar]:
        """The flow's direction in x, and the least pivot of Γε."""
        x, pivot = self._solve(here.gram, eps)
        rows = here.subproblem.rows[: len(x) - 1]
        return here.gram[0, 0] * (x[0] * here.point.gradient + x[1:] @ rows), pivot

    def _damping(self, matrix: Square, eps: Scalar) -> Float[Array, "*rows"]:
        diagonal = gram.diagonal(matrix)
        return jnp.where(diagonal > 0, eps**2 * diagonal, 1) if self.scaled else eps**2

    def _solve(self, matrix: Square, eps: Scalar) -> tuple[Column, Scalar]:
        return gram.solve(matrix, self._damping(matrix, eps), jnp.eye(len(matrix))[0])

    def _mean(
        self, program: Program, here: Linearisation, eps: Scalar, step: Scalar, velocity: Vector
    ) -> Vector:
        """The Runge–Kutta mean of the velocity over the step."""
        places, weights = INTEGRATORS[self.integrator]
        if not places:
            return velocity

        def stage(earlier: Vector, place: Scalar) -> tuple[Vector, Vector]:
            point = self.evaluate(program, program.move(here.point.pulse, place * step * earlier))
            velocity, _ = self.velocity(linearise(program, point), eps)
            return velocity, velocity

        _, later = lax.scan(stage, velocity, jnp.array(places))
        return weights[0] * velocity + jnp.array(weights[1:]) @ later

    def _drift_rates(self, here: Linearisation, eps: Scalar) -> Column:
        """|dh/ds| by the drift identity, relative to each constraint's scale."""
        x, _ = self._solve(here.gram, eps)
        rates = jnp.abs(here.gram[0, 0] * self._damping(here.gram, eps) * x)[1:]
        return rates / here.scales[: len(rates)]

    def _discrepancy(self, here: Linearisation, allowed: Scalar) -> Scalar:
        """The largest ε, going up from the least useful one, whose drift rate is allowed."""
        sizes = jnp.ones(len(here.gram)) if self.scaled else jnp.sqrt(gram.diagonal(here.gram))
        # Beyond a tenth of ‖c0‖, ε would only slow the ascent.
        low, high = 1e-6 * jnp.where(sizes > 0, sizes, sizes[0]).min(), 0.1 * sizes[0]
        ladder = jnp.geomspace(low, high, 200)
        rates = jax.vmap(lambda eps: self._drift_rates(here, eps).max(initial=0))(ladder)
        within = jnp.cumprod((rates <= allowed) & jnp.isfinite(allowed)).sum()
        return ladder[jnp.maximum(within - 1, 0)]


def _longest(
    program: Program, point: Point, velocity: Vector, eigenvector: Vector | None, loop: Any
) -> tuple[Scalar, Vector | None]:
    """g0·ρ over a bound on J's curvature along v: half the longest Δs that raises J."""

    def hessian(vector: Vector) -> Vector:
        return jax.jvp(jax.grad(program.objective.value), (point.pulse,), (vector,))[1]

    change, ascent = program.push(velocity), point.gradient @ velocity
    if eigenvector is None:
        return ascent / jnp.abs(change @ hessian(change)), None

    def power(state: tuple) -> tuple:  # G is the Hessian's norm in L².
        vector, size, _, count = state
        image = hessian(vector / norm(vector) / roots) / roots
        return jnp.where(norm(image) > 0, image, vector), norm(image), size, count + 1

    roots = program.roots
    start = eigenvector / norm(eigenvector) + change * roots / norm(change * roots) / 2
    eigenvector, largest, _, _ = loop(
        lambda s: (s[3] < 3) | ((jnp.abs(s[1] - s[2]) > 1e-3 * s[1]) & (s[3] < 50)),
        power,
        (start, 0.0, 0.0, 0),
    )
    return ascent / (largest * norm(change * roots) ** 2), eigenvector


def beyond_the_flow(program: Program) -> str | None:
    """What the program has that the paper's flow cannot keep, if anything."""
    if program.bounds is not None:
        return "bounds"
    if not program.constraints.equalities:
        return "inequalities"
    names = [limit.name for limit in program.limits] + [name for name, _ in program.ends]
    return next(iter(names + [vector.names[0] for vector in program.vectors]), None)
