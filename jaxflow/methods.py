"""The methods as users see them: checked settings, from which an algorithm is made."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxflow.arrays import Scalar, is_traced
from jaxflow.errors import InputError
from jaxflow.inputs import as_choice, as_count, as_flag, as_number, as_optional
from jaxflow.model.problem import Problem
from jaxflow.module import Module
from jaxflow.solvers.methods.algorithm import Algorithm
from jaxflow.solvers.methods.alternation import Alternation
from jaxflow.solvers.methods.flow import INTEGRATORS, RULES, GradientFlow, Rule
from jaxflow.solvers.methods.gauss_newton import LevenbergMarquardt
from jaxflow.solvers.methods.lbfgs import QuasiNewton
from jaxflow.solvers.methods.optax_steps import OptaxSteps
from jaxflow.solvers.program.objective import GRADIENTS, Gradient
from jaxflow.solvers.shapes import Vector
from jaxflow.stepping import Iterate, first_iterate, next_iterate

if TYPE_CHECKING:
    import optax

# The flow's default ε on a unit diagonal.
SCALED_EPS = 1e-6
# The optimisers of optax that have a name here, and their default learning rate.
_OPTIMISERS = "adabelief", "adagrad", "adam", "amsgrad", "lion", "nadam", "rmsprop", "sgd", "yogi"
_LEARNING_RATE = 0.05


class Method(Module):
    """The base of the methods, which lets you own the loop.

    n updates after `init` give the pulse of `solve(problem, method, max_steps=n)`. Both work
    under `jax.jit` and `jax.vmap`. For derivatives, use `solve`.

    Examples:
        >>> problem, method = jf.load_problem("two-level"), jf.LBFGS()
        >>> state = method.init(problem)
        >>> while not state.done:
        ...     state = method.update(problem, state)
        >>> print(f"{state.objective:.8f}", state.pulse.shape == problem.guess.shape)
        1.00000000 True
    """

    name: ClassVar[str]

    def init(self, problem: Problem) -> Iterate:
        """The state at the guess, once that is on the constraints that this method holds."""
        return first_iterate(problem, self._algorithm())

    def update(self, problem: Problem, state: Iterate) -> Iterate:
        """The state after one more accepted step on the same problem, or at the run's end."""
        return next_iterate(problem, self._algorithm(), state)

    def _algorithm(self) -> Algorithm:
        raise NotImplementedError


def algorithm_of(method: Method) -> Algorithm:
    return method._algorithm()


class Auto(Method):
    """The default method, which has nothing to tune.

    For J = ceiling − ‖r‖² it goes back and forth between `GaussNewton` and `LBFGS`, by which has
    lately made more progress for its cost. Costs are estimated from sizes, not timed, so that a
    run repeats. Otherwise it uses `LBFGS` alone. At an optimum below the ceiling it restarts from
    perturbed pulses.

    Examples:
        >>> jf.solve(jf.load_problem("two-level"), jf.Auto()).status
        'converged'
    """

    name: ClassVar[str] = Alternation.name

    def _algorithm(self) -> Algorithm:
        return Alternation()


class GaussNewton(Method):
    """Levenberg–Marquardt on the constraints, for J = ceiling − ‖r‖².

    Each step δ minimises ‖r + r′δ‖² + ε² max‖r′ᵢ‖² ‖δ‖² on the linearised constraints and within
    the bounds. The Jacobian r′ has the shape (residuals, controls · slots). See Nocedal and
    Wright, *Numerical Optimization*, section 10.3. Under weak decay, r is the closed system's,
    and the rest of J's gradient enters the step as a linear term.

    Args:
        eps: the first ε, which then follows how well each step's gain was foreseen.

    Examples:
        >>> jf.solve(jf.load_problem("two-level"), jf.GaussNewton(eps=0.1)).status
        'converged'
    """

    name: ClassVar[str] = LevenbergMarquardt.name

    eps: Scalar

    def __init__(self, *, eps: Scalar = 0.1) -> None:
        self.eps = as_number(eps, "eps", above=0)

    def _algorithm(self) -> Algorithm:
        return LevenbergMarquardt(self.eps)


class LBFGS(Method):
    """Projected L-BFGS, for any objective.

    The step is H·∇J on the active set, where H is the inverse Hessian that the last `memory` steps
    and changes of the Lagrangian's gradient imply. A rejected step is shortened, not searched
    along. See Nocedal and Wright, *Numerical Optimization*, section 7.2. Under limits on each
    sample, the step is the top of the whole quadratic model within them.

    Args:
        memory: the most pairs kept, each of two arrays of the pulse's size.
        gradient: "autodiff", the exact discrete "adjoint", or the paper's "sampled" formula.

    Examples:
        >>> jf.solve(jf.load_problem("two-level"), jf.LBFGS(memory=10)).status
        'converged'
    """

    name: ClassVar[str] = QuasiNewton.name

    memory: int = eqx.field(static=True)
    gradient: Gradient = eqx.field(static=True)

    def __init__(self, *, memory: int = 30, gradient: Gradient = "autodiff") -> None:
        self.memory = as_count(memory, "memory", 1)
        self.gradient = as_choice(gradient, "gradient", GRADIENTS)

    def _algorithm(self) -> Algorithm:
        return QuasiNewton(self.memory, gradient=self.gradient)


class Optax(Method):
    """Any optax optimiser: u ← restore(u + step · P·update(−P∇J)), with P the projection.

    It may go downhill, as momentum does. Only trials that beat the best pulse count as steps. Its
    loss is the gap to the highest possible J, as Polyak's step needs; or −J, if that is not known.

    Args:
        optimizer: one such as `optax.adam(0.05)`, or its name in optax, such as "adam". It sees
            the flattened pulse, in units of the amplitude that turns the state by about a radian.
        step: multiplies each update. For a name it is the learning rate. By default 1, or 0.05
            for a name.
        gradient: "autodiff", the exact discrete "adjoint", or the paper's "sampled" formula.

    Examples:
        >>> jf.solve(jf.load_problem("two-level"), jf.Optax("adam"), target=0.99).status
        'target_reached'
    """

    name: ClassVar[str] = OptaxSteps.name

    optimizer: optax.GradientTransformation | str = eqx.field(static=True)
    step: Scalar | None
    gradient: Gradient = eqx.field(static=True)

    def __init__(
        self,
        optimizer: optax.GradientTransformation | str = "adam",
        *,
        step: Scalar | None = None,
        gradient: Gradient = "autodiff",
    ) -> None:
        if isinstance(optimizer, str):
            as_choice(optimizer, "optimizer", _OPTIMISERS)
        elif not _is_optimiser(optimizer):
            raise InputError(
                "optimizer: give an optax optimiser such as optax.adam(0.05), or a name."
            )
        elif _holds_tracer(OptaxSteps(optimizer, 1.0).transformation):
            raise InputError("optimizer: it holds a traced value. Give a traced rate as `step`.")
        self.optimizer = optimizer
        self.step = as_optional(step, "step", above=0)
        self.gradient = as_choice(gradient, "gradient", GRADIENTS)

    def _algorithm(self) -> Algorithm:
        usual = _LEARNING_RATE if isinstance(self.optimizer, str) else 1.0
        step = usual if self.step is None else self.step
        return OptaxSteps(self.optimizer, step, gradient=self.gradient)


@jax.tree_util.register_static
class _RuleName(str):
    """The name of a step rule, where a number would be a leaf."""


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

    name: ClassVar[str] = GradientFlow.name

    eps: Scalar | None
    step: Scalar | Rule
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
        step: Scalar | Rule = 1e-6,
        shrink: Scalar | None = 0.1,
        gradient: Gradient = "autodiff",
        alpha: Scalar | None = None,
        scaled: bool = False,
        drift_budget: Scalar | None = None,
        integrator: Literal["euler", "heun", "rk4"] = "euler",
        restore: bool = False,
    ) -> None:
        self.eps = as_optional(eps, "eps", at_least=0)
        if isinstance(step, str):
            self.step = _RuleName(as_choice(step, "step", RULES))
        else:
            self.step = as_number(step, "step", above=0)
        self.shrink = as_optional(shrink, "shrink", above=0, below=1)
        self.alpha = as_optional(alpha, "alpha", above=0, below=2)
        self.drift_budget = as_optional(drift_budget, "drift_budget", above=0)
        self.gradient = as_choice(gradient, "gradient", GRADIENTS)
        self.integrator = as_choice(integrator, "integrator", INTEGRATORS)
        self.scaled = as_flag(scaled, "scaled")
        self.restore = as_flag(restore, "restore")
        if alpha is not None and not isinstance(step, str):
            raise InputError("alpha: it applies only with step = 'criterion' or 'curvature'.")
        if eps is not None and drift_budget is not None:
            raise InputError("eps: drift_budget chooses it, so give one of the two.")

    def _algorithm(self) -> Algorithm:
        has_rule = isinstance(self.step, str)
        usual_eps = SCALED_EPS if self.scaled else 0.0
        alpha = 1.0 if self.alpha is None else self.alpha
        return GradientFlow(
            eps=usual_eps if self.eps is None else self.eps,
            step=alpha if has_rule else self.step,
            shrink=self.shrink,
            drift_budget=self.drift_budget,
            rule=str(self.step) if has_rule else None,  # type: ignore[arg-type]
            scaled=self.scaled,
            integrator=self.integrator,
            restoring=self.restore,
            gradient=self.gradient,
        )


class _Bare(Method):
    """An algorithm that has no method of its own yet."""

    algorithm: Algorithm

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.algorithm.name

    def _algorithm(self) -> Algorithm:
        return self.algorithm


METHODS: dict[str, type[Method]] = {m.name: m for m in (Auto, Flow, GaussNewton, LBFGS, Optax)}


def as_method(method: object) -> Method:
    """A method, from one, from its name, from an algorithm or from an optax optimiser."""
    if isinstance(method, Method):
        return method
    if isinstance(method, str):
        return METHODS[as_choice(method, "method", METHODS)]()
    if isinstance(method, Algorithm):
        return _Bare(method)
    if _is_optimiser(method) and not isinstance(method, type):
        return Optax(method)
    raise InputError(f"method: give one such as jaxflow.Flow(eps=1e-2), not {method!r:.60}.")


def _is_optimiser(value: object) -> bool:
    return hasattr(value, "init") and hasattr(value, "update")


def _holds_tracer(optimiser: optax.GradientTransformationExtraArgs) -> bool:
    """An optimiser's numbers are in closures, where neither a pytree nor a derivative sees them."""

    def once(x: Vector) -> PyTree:
        return optimiser.update(x, optimiser.init(x), x, value=x.sum(), grad=x, value_fn=jnp.sum)

    try:
        return is_traced(jax.make_jaxpr(once)(np.ones(2)).consts)
    except (TypeError, ValueError):  # It is made for a pulse of one size.
        return False
    except AttributeError as error:
        raise InputError(
            f"optimizer: it does not take the pulse as one array ({error}), as optax.lookahead "
            "does not. Give the optimiser that it wraps."
        ) from None
