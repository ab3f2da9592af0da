"""A method as users see it, and a whole run as one compiled loop."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from equinox.internal import nondifferentiable
from jax import lax
from jaxtyping import Float

from jaxflow.arrays import Scalar
from jaxflow.compiling import Compiled
from jaxflow.solvers.algorithm import Algorithm, Count, Flag, Status
from jaxflow.solvers.constraints import Vector
from jaxflow.solvers.loop import Search, Table, columns, iterate
from jaxflow.solvers.program import Program, Pulse
from jaxflow.solvers.restarts import SIZES, State, restart
from jaxflow.solvers.settings import UNLIMITED, Settings
from jaxflow.solvers.status import done, status

Noise = Float[Any, "restarts controls slots"]


class Solvable(Protocol):
    """A problem, as far as a method needs to know it."""

    def program_for(self, method: Algorithm) -> Program: ...

    def noise(self, seed: Any, numbers: Sequence[int]) -> Noise: ...


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Iterate:
    """Where a loop of `update` stands.

    Attributes:
        pulse: the last accepted pulse, of shape (controls, slots).
        objective: J at `pulse`.
        steps: the accepted steps so far.
        code: 0 while the method can go on, and then the status, as for `Solution.code`.
    """

    pulse: Pulse
    objective: Scalar
    steps: Count
    code: Count
    _state: State
    _noise: Noise

    @property
    def done(self) -> Flag:
        """Whether the run has ended, so that `update` changes nothing."""
        return self.code != Status.RUNNING

    def __repr__(self) -> str:
        return f"<Iterate: J = {self.objective} after {self.steps} steps, code {self.code}>"


class Method(Algorithm):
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

    def init(self, problem: Solvable) -> Iterate:
        """The state at the guess, once that is on the constraints that this method holds."""
        program = problem.program_for(self)
        state = start(program, self, program.guess)
        return _until(program, self, state, restart_noise(problem, None), jnp.int64(0))

    def update(self, problem: Solvable, state: Iterate) -> Iterate:
        """The state after one more accepted step on the same problem, or at the run's end."""
        return _until(problem.program_for(self), self, state._state, state._noise, state.steps + 1)


def restart_noise(problem: Solvable, seed: Any) -> Noise:
    """The noise of every restart that a run could make."""
    return problem.noise(seed, range(1, 1 + len(SIZES)))


def start(program: Program, method: Algorithm, pulse: Vector) -> State:
    """A state for `run`, which needs a search for every stage."""
    state, stages = State.start(program, method, pulse), method.stages(program)
    first = next(search for search in state.searches if search is not None)
    searches = (Search.start(program, stage, first.candidate, first.leads) for stage in stages)
    return state._replace(searches=tuple(searches))


def run(
    program: Program,
    method: Algorithm,
    settings: Settings,
    state: State,
    noise: Noise,
    entries: int = 1,
) -> tuple[State, Table]:
    """Search and restart until the run is done. The table is that of the last search."""
    stages = method.stages(program)

    def search(carry: tuple[State, Table]) -> tuple[State, Table]:
        (best, searches, restarts), table = carry
        advanced = []
        for i, (stage, own) in enumerate(zip(stages, searches, strict=True)):
            assert own is not None
            trials = UNLIMITED * (restarts.stage == i)
            best, own, table = iterate(program, stage, settings, best, own, trials, entries)
            advanced.append(own)
        state = State(best, tuple(advanced), restarts)
        return restart(program, method, stages, state, lambda number: noise[number]), table

    table = jnp.zeros((entries, columns(program, method)))
    return lax.while_loop(lambda carry: ~done(carry[0], settings), search, (state, table))


@partial(Compiled, loop=True)
def _until(program: Program, method: Method, state: State, noise: Noise, steps: Count) -> Iterate:
    message = "`init` and `update` have no derivative. Differentiate jaxflow.solve instead."
    program, method, state = nondifferentiable((program, method, state), msg=message)
    settings = Settings(UNLIMITED).filled(not method.monotone)
    state, _ = run(program, method, replace(settings, max_steps=steps), state, noise)
    best, code = state.best, status(program, settings, state)
    steps = jnp.maximum(best.steps, 0)
    return Iterate(program.pulse_of(best.pulse), best.objective, steps, code, state, noise)
