"""The paper's Algorithm 1, and the options that its open problems ask for."""

from __future__ import annotations

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxflow.solvers import gram
from jaxflow.solvers.loop import survey
from jaxflow.solvers.stepper import Code, Move, Outcome, Point, Site, Stepper, first_of, norm
from jaxflow.solvers.task import Column, Scalar, Task, Vector

MOST_REJECTIONS = 30
# For each integrator: where its later stages lie along the last one, and all stages' weights.
INTEGRATORS = {
    "euler": ((), (1.0,)),
    "heun": ((1.0,), (1 / 2, 1 / 2)),
    "rk4": ((1 / 2, 1 / 2, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6)),
}
RULES = ("criterion", "curvature")
_SINGULAR_PIVOT = 1e-14


class Memory(NamedTuple):
    """`shrunk` is what rejections have made of Δs, and `spent` the Tikhonov drift so far."""

    shrunk: Scalar
    step: Scalar
    spent: Column
    pending: Column
    eigenvector: Vector | None


class FlowStepper(Stepper):
    """u ← u + Δs·S·g0·Σ x_l c_l with (Γ + ε²) x = e0. See `jaxflow.Flow` for the fields."""

    name: ClassVar[str] = "flow"

    eps: Scalar
    step: Scalar  # Δs; under a rule, the factor α
    shrink: Scalar | None
    drift_budget: Scalar | None
    rule: str | None = eqx.field(static=True)
    integrator: str = eqx.field(static=True)
    scaled: bool = eqx.field(static=True)
    restore: bool = eqx.field(static=True)

    @property
    def restores(self) -> bool:
        return self.restore

    @property
    def watches_gradient(self) -> bool:
        return False

    @property
    def monotone(self) -> bool:
        return False

    def init(self, task: Task, pulse: np.ndarray) -> Memory:
        drifts, eigenvector = np.zeros(task.constraints.named), None
        if self.rule == "criterion":
            eigenvector = np.random.default_rng(0).normal(size=pulse.size)
        return Memory(np.float64(1), np.float64(0), drifts, drifts, eigenvector)  # type: ignore[arg-type]

    def accepts(self, point: Point, trial: Point) -> Bool[Array, ""]:
        if self.shrink is None:
            return jnp.array(True)
        return (trial.value >= point.value) & (trial.pulse != point.pulse).any()

    def propose(self, task: Task, site: Site, outcome: Outcome, memory: Memory) -> Move:
        rejected = outcome.streak > 0
        # A fixed Δs stays reduced, as in the paper. A rule sets it anew at each point.
        kept = memory.shrunk if self.rule is None else 1
        shrunk = jnp.where(
            rejected, memory.shrunk * (1 if self.shrink is None else self.shrink), kept
        )
        memory = memory._replace(
            shrunk=shrunk, spent=memory.spent + jnp.where(rejected, 0, memory.pending)
        )

        eps, step = self.eps, self.step * shrunk
        if self.drift_budget is not None:
            allowed = 0.1 * (self.drift_budget - memory.spent.max(initial=0))
            # At a start under a rule there is no Δs to set ε by, so the first ε is the least.
            eps = self._discrepancy(
                task, site, allowed / (step if self.rule is None else memory.step)
            )
        velocity, pivot = self.velocity(site, eps)
        if self.rule is not None:
            longest, eigenvector = self._longest(task, site.point, velocity, memory.eigenvector)
            # Where J is nearly straight the rule would leap, so a step is at most half a turn.
            step = shrunk * jnp.minimum(self.step * longest, np.pi * task.length / norm(velocity))
            memory = memory._replace(eigenvector=eigenvector)
        if self.drift_budget is not None:
            rates = self._drift_rates(task, site, eps)
            step = jnp.minimum(step, allowed / rates.max(initial=0))
            memory = memory._replace(pending=step * rates)

        candidate = task.move(site.point.pulse, step * self._mean(task, site, eps, step, velocity))
        most = 0 if self.shrink is None else MOST_REJECTIONS - 1
        code = first_of(
            (~(pivot > _SINGULAR_PIVOT), Code.SINGULAR), (outcome.streak > most, Code.EXHAUSTED)
        )
        return Move(candidate, memory._replace(step=step), eps, step, code)

    def velocity(self, site: Site, eps: Scalar) -> tuple[Vector, Scalar]:
        """The flow's direction in x, and the least pivot of Γε."""
        x, pivot = self._solve(site.gram, eps)
        rows = site.region.rows[: len(x) - 1]
        return site.gram[0, 0] * (x[0] * site.point.gradient + x[1:] @ rows), pivot

    def _damping(self, matrix: gram.Gram, eps: Scalar) -> Float[Array, "*rows"]:
        diagonal = jnp.diagonal(matrix)
        return jnp.where(diagonal > 0, eps**2 * diagonal, 1) if self.scaled else eps**2

    def _solve(self, matrix: gram.Gram, eps: Scalar) -> tuple[Column, Scalar]:
        return gram.solve(matrix, self._damping(matrix, eps), jnp.eye(len(matrix))[0])

    def _mean(self, task: Task, site: Site, eps: Scalar, step: Scalar, velocity: Vector) -> Vector:
        """The Runge–Kutta mean of the velocity over the step."""
        places, weights = INTEGRATORS[self.integrator]
        if not places:
            return velocity

        def stage(last: Vector, place: Scalar) -> tuple[Vector, Vector]:
            point = self.evaluate(task, task.move(site.point.pulse, place * step * last))
            velocity, _ = self.velocity(survey(task, point), eps)
            return velocity, velocity

        _, later = lax.scan(stage, velocity, jnp.array(places))
        return weights[0] * velocity + jnp.array(weights[1:]) @ later

    def _longest(
        self, task: Task, point: Point, velocity: Vector, eigenvector: Vector | None
    ) -> tuple[Scalar, Vector | None]:
        """g0·ρ over a bound on J's curvature along v: half the longest Δs that raises J."""

        def hessian(vector: Vector) -> Vector:
            return jax.jvp(jax.grad(task.objective.value), (point.pulse,), (vector,))[1]

        change, ascent = task.push(velocity), point.gradient @ velocity
        if eigenvector is None:
            return ascent / jnp.abs(change @ hessian(change)), None

        def power(state: tuple) -> tuple:  # G is the Hessian's norm in L².
            vector, size, _, count = state
            image = hessian(vector / norm(vector) / roots) / roots
            return jnp.where(norm(image) > 0, image, vector), norm(image), size, count + 1

        roots = task.roots
        eigenvector, largest, _, _ = lax.while_loop(
            lambda s: (s[3] < 3) | ((jnp.abs(s[1] - s[2]) > 1e-3 * s[1]) & (s[3] < 50)),
            power,
            (
                eigenvector / norm(eigenvector) + change * roots / norm(change * roots) / 2,
                0.0,
                0.0,
                0,
            ),
        )
        return ascent / (largest * norm(change * roots) ** 2), eigenvector

    def _drift_rates(self, task: Task, site: Site, eps: Scalar) -> Column:
        """|dh/ds| by the drift identity, relative to each constraint's scale."""
        x, _ = self._solve(site.gram, eps)
        rates = jnp.abs(site.gram[0, 0] * self._damping(site.gram, eps) * x)[1:]
        pulse = site.point.pulse
        return (
            rates / task.constraints.scales(pulse, *task.constraints.linearise(pulse))[: len(rates)]
        )

    def _discrepancy(self, task: Task, site: Site, allowed: Scalar) -> Scalar:
        """The largest ε, going up from the least useful one, whose drift rate is allowed."""
        sizes = jnp.ones(len(site.gram)) if self.scaled else jnp.sqrt(jnp.diagonal(site.gram))
        # Beyond a tenth of ‖c0‖, ε would only slow the ascent.
        low, high = 1e-6 * jnp.where(sizes > 0, sizes, sizes[0]).min(), 0.1 * sizes[0]
        ladder = jnp.geomspace(low, high, 200)
        rates = jax.vmap(lambda eps: self._drift_rates(task, site, eps).max(initial=0))(ladder)
        within = jnp.cumprod((rates <= allowed) & jnp.isfinite(allowed)).sum()
        return ladder[jnp.maximum(within - 1, 0)]
