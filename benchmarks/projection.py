"""What `project` costs as a layer, beside the same work without it."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxflow as jf
from benchmarks.timing import Table, duration, in_turns

BATCH = 32
SECONDS = 2


def projection():
    """The gradient of J over a batch of 32 pulses, through `project` and without it."""
    problem = jf.load_problem("transmon-x")
    peak = abs(problem.guess).max()
    noise = np.random.default_rng(0).normal(size=(BATCH, *problem.guess.shape))
    pulses = problem.guess + 0.3 * peak * noise
    fluence = np.sum(problem.guess**2 * problem.grid.widths)
    slew = 10 * peak / problem.grid.duration
    held = {
        "area": [jf.Area(control="all")],
        "area and fluence": [jf.Area(control="all"), jf.Fluence(control="all", equals=fluence)],
        "amplitude": [jf.Amplitude(control="all", at_most=peak)],
        "amplitude, slew and ends": [
            jf.Amplitude(control="all", at_most=peak),
            jf.Slew(control="all", at_most=slew),
            jf.Ends(control="all"),
        ],
    }

    def gradient(layer):
        compiled = jax.jit(jax.grad(lambda u: jnp.sum(jax.lax.map(layer, u))))
        return lambda: compiled(pulses).block_until_ready()

    def through(constrained, pulse):
        return problem.value(constrained.project(pulse))

    table = Table(["constraints", "compile", "a pulse", "without `project`", "with over without"])
    bare = gradient(problem.value)
    for name, constraints in held.items():
        layer = partial(through, problem.replace(constraints=constraints))
        (first, warm, found), (_, alone, _) = in_turns([gradient(layer), bare], SECONDS)
        assert np.isfinite(found).all()
        each = [duration(seconds / BATCH) for seconds in (warm, alone)]
        table.rows.append([name, duration(first - warm), *each, f"{warm / alone:.1f}"])
    return table
