"""The paper's Algorithm 1, and the options that its open problems ask for.

It neither climbs to an optimum nor holds its constraints, so it has rules of its own.
"""

from __future__ import annotations

from typing import ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxflow.arrays import Scalar, select
from jaxflow.solvers.methods import step_rules
from jaxflow.solvers.methods.algorithm import Algorithm, Proposal, Trial
from jaxflow.solvers.optimality import Linearisation, Point, at_ceiling, linearise, norm
from jaxflow.solvers.policies import RestartBudget
from jaxflow.solvers.program.blocks import Block, Dense
from jaxflow.solvers.program.maps import Map
from jaxflow.solvers.program.program import Program
from jaxflow.solvers.program.subspace import Subspace
from jaxflow.solvers.qp import gram
from jaxflow.solvers.restoration import Restored, WhileLoop, newton_steps, restore
from jaxflow.solvers.shapes import Column, Count, Flag, Square, Vector
from jaxflow.solvers.state import Incumbent, Status, first_of

Rule = Literal["criterion", "curvature"]
RULES = ("criterion", "curvature")


class Tableau(NamedTuple):
    """Where each later stage lies along the velocity of the one before, and all stages' weights."""

    places: tuple[float, ...]
    weights: tuple[float, ...]


INTEGRATORS = {
    "euler": Tableau((), (1.0,)),
    "heun": Tableau((1.0,), (1 / 2, 1 / 2)),
    "rk4": Tableau((1 / 2, 1 / 2, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6)),
}
MOST_REJECTIONS = 30
# With a unit diagonal, a squared pivot this small is round-off.
SINGULAR_PIVOT = 1e-14
# Where J is nearly straight a rule would leap, so a step is at most half a turn.
_MOST_LENGTHS = np.pi
# The share of what is left of the drift budget that one step may spend.
_BUDGET_SHARE = 0.1
# Under a budget, ε is one of so many values, from a share of the shortest row to one of ‖c0‖.
# Beyond that, it would only slow the ascent.
_LADDER = 200
_LEAST_EPS = 1e-6
_MOST_EPS = 0.1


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


class Step(NamedTuple):
    """The next variables, what they carry, their ε and the least pivot of Γε."""

    variables: Vector
    carried: Carried
    eps: Scalar
    pivot: Scalar


class GradientFlow(Algorithm):
    """The algorithm of `jaxflow.Flow`, which explains the fields.

    `step` is Δs or, under a `rule`, the factor α.
    """

    name: ClassVar[str] = "flow"
    finds_optima: ClassVar[bool] = False
    uses_paper_metric: ClassVar[bool] = True
    # It never looks at its gradient, so without a tolerance it would run to `max_steps`.
    default_tol: ClassVar[float] = 1e-10
    advice: ClassVar[str] = "Use a larger step."

    eps: Scalar = 0.0
    step: Scalar = 1.0
    shrink: Scalar | None = None
    drift_budget: Scalar | None = None
    rule: Rule | None = eqx.field(static=True, default=None)
    scaled: bool = eqx.field(static=True, default=False)
    integrator: str = eqx.field(static=True, default="euler")
    restoring: bool = eqx.field(static=True, default=False)

    def cannot_keep(self, block: Block, mapping: Map) -> str | None:
        is_equality = isinstance(block, Dense) and block.scalar and not block.inequalities
        if is_equality or (isinstance(block, Subspace) and not mapping.curved):
            return None
        return "the paper's flow keeps equalities of one number only"

    @property
    def needs_curvature(self) -> str | None:
        return self.rule and f"step = {self.rule!r}"

    def restart_budget(self, program: Program) -> RestartBudget:
        return RestartBudget(after_low_optimum=0, after_flat_guess=0)

    def gram_size(self, program: Program) -> int:
        return 1 + program.scalars  # The paper's theorems need all of it.

    def blank_memory(self, program: Program) -> Memory:
        return self.resumed_memory(program, 0, 0)

    def resumed_memory(self, program: Program, steps: int, rejected: int) -> Memory:
        spent = np.zeros(program.scalars)
        if steps and self.drift_budget is not None:  # The most that they can have spent.
            spent += self.drift_budget * (1 - (1 - _BUDGET_SHARE) ** min(steps, _LADDER))
        eigenvector = None
        if self.rule == "criterion":
            eigenvector = np.random.default_rng(0).normal(size=program.size)
        carried = Carried(np.float64(0), spent, eigenvector)
        shrunk = self.shrunk(rejected, 0) if rejected else 1
        return Memory(np.float64(shrunk), carried, carried)

    @property
    def restores(self) -> bool:
        return self.restoring

    def restore(self, program: Program, candidate: Vector, is_start: Flag) -> Restored:
        if self.restoring:
            return restore(program, candidate, newton_steps(is_start))
        return Restored(candidate, jnp.zeros(()))

    def is_finite(self, program: Program, trial: Point) -> Flag:
        is_finite = super().is_finite(program, trial)
        if self.restoring:
            return is_finite
        rows = program.dense_rows(trial.variables)
        # Only a function's Jacobian can be infinite where its value is not.
        total = rows.values.sum() + (rows.jacobian.sum() if program.has_functions else 0)
        return is_finite & jnp.isfinite(total)

    def accepts(self, point: Point, trial: Point) -> Flag:
        if self.shrink is None:
            return jnp.array(True)
        return (trial.value >= point.value) & (trial.variables != point.variables).any()

    def is_step(self, program: Program, best: Incumbent, trial: Point, is_start: Flag) -> Flag:
        return ~is_start

    def status(
        self, program: Program, best: Incumbent, last: Trial, here: Linearisation, is_flat: Flag
    ) -> Count:
        """It looks at its gradient only where it starts."""
        arrived = at_ceiling(program, here.point.value)
        return first_of(
            (~best.started & is_flat & ~arrived, Status.STATIONARY_START),
            (last.is_start & (arrived | is_flat), Status.CONVERGED),
        )

    def propose(
        self, program: Program, here: Linearisation, last: Trial, memory: Memory
    ) -> Proposal:
        accepted = select(last.accepted, memory.pending, memory.accepted)
        shrunk = self.shrunk(~last.accepted, last.rejections, memory.shrunk)
        step = self.step_from(program, here, accepted, shrunk)
        most_rejections = 1 if self.shrink is None else MOST_REJECTIONS
        status = first_of(
            (~(step.pivot > SINGULAR_PIVOT), Status.SINGULAR),
            (last.rejections >= most_rejections, Status.TOO_MANY_REJECTIONS),
        )
        memory = Memory(shrunk, accepted, step.carried)
        return Proposal(step.variables, memory, step.eps, step.carried.step, status)

    def shrunk(self, rejected: Count, in_a_row: Count, earlier: Scalar = 1.0) -> Scalar:
        """What rejections make of Δs. A fixed one stays reduced, and a rule sets it anew."""
        shrink = 1.0 if self.shrink is None else self.shrink
        return shrink**in_a_row if self.rule else earlier * shrink**rejected

    def step_from(
        self,
        program: Program,
        here: Linearisation,
        carried: Carried,
        shrunk: Scalar,
        loop: WhileLoop = lax.while_loop,
    ) -> Step:
        step, spent, eigenvector = carried
        if not self.rule:
            step = self.step * shrunk
        eps = self.eps
        if self.drift_budget is not None:
            allowed = _BUDGET_SHARE * (self.drift_budget - spent.max(initial=0))
            # At a start under a rule there is no Δs to set ε by, so the first ε is the least.
            eps = self._largest_eps(here, allowed / step)
        velocity, pivot = self.velocity(here, eps)

        if self.rule:
            if eigenvector is None:
                longest = step_rules.by_curvature(program, here.point, velocity)
            else:
                longest, eigenvector = step_rules.by_criterion(
                    program, here.point, velocity, eigenvector, loop
                )
            half_a_turn = _MOST_LENGTHS * program.space.length / norm(velocity)
            step = shrunk * jnp.minimum(longest * self.step, half_a_turn)
        if self.drift_budget is not None:
            rates = self._drift_rates(here, eps)
            step /= jnp.maximum(1, step * rates.max(initial=0) / allowed)
            spent += step * rates

        mean = self._mean_velocity(program, here, eps, step, velocity)
        variables = program.space.move(here.point.variables, step * mean)
        return Step(variables, Carried(step, spent, eigenvector), eps, pivot)

    def velocity(self, here: Linearisation, eps: Scalar) -> tuple[Vector, Scalar]:
        """Γ₀₀ · Σₗ xₗ cₗ in x, where (Γ + ε²) x = e₀; and the least pivot of Γ + ε²."""
        x, pivot = self._solve(here.gram, eps)
        rows = here.subproblem.dense.rows[: len(x) - 1]
        return here.gram[0, 0] * (x[0] * here.point.gradient + x[1:] @ rows), pivot

    def _damping(self, matrix: Square, eps: Scalar) -> gram.Damping:
        if not self.scaled:
            return eps**2
        diagonal = gram.diagonal(matrix)
        return jnp.where(diagonal > 0, eps**2 * diagonal, 1)

    def _solve(self, matrix: Square, eps: Scalar) -> tuple[Column, Scalar]:
        return gram.solve(matrix, self._damping(matrix, eps), jnp.eye(len(matrix))[0])

    def _mean_velocity(
        self, program: Program, here: Linearisation, eps: Scalar, step: Scalar, velocity: Vector
    ) -> Vector:
        """The Runge–Kutta mean over the step."""
        places, weights = INTEGRATORS[self.integrator]
        if not places:
            return velocity

        def stage(earlier: Vector, place: Scalar) -> tuple[Vector, Vector]:
            variables = program.space.move(here.point.variables, place * step * earlier)
            own, _ = self.velocity(linearise(program, self.evaluate(program, variables)), eps)
            return own, own

        _, later = lax.scan(stage, velocity, jnp.array(places))
        return weights[0] * velocity + jnp.array(weights[1:]) @ later

    def _drift_rates(self, here: Linearisation, eps: Scalar) -> Column:
        """|dh/ds| by the drift identity, relative to each constraint's scale."""
        x, _ = self._solve(here.gram, eps)
        rates = jnp.abs(here.gram[0, 0] * self._damping(here.gram, eps) * x)[1:]
        return rates / here.scales[: len(rates)]

    def _largest_eps(self, here: Linearisation, allowed_rate: Scalar) -> Scalar:
        """Going up from the least useful one, while its drift rate is allowed."""
        lengths = jnp.ones(len(here.gram)) if self.scaled else jnp.sqrt(gram.diagonal(here.gram))
        shortest = jnp.where(lengths > 0, lengths, lengths[0]).min()
        ladder = jnp.geomspace(_LEAST_EPS * shortest, _MOST_EPS * lengths[0], _LADDER)
        rates = jax.vmap(lambda eps: self._drift_rates(here, eps).max(initial=0))(ladder)
        rungs = jnp.cumprod((rates <= allowed_rate) & jnp.isfinite(allowed_rate)).sum()
        return ladder[jnp.maximum(rungs - 1, 0)]
