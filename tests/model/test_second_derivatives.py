"""What needs a function's second derivative refuses one that has only the first."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxflow as jf


@jax.custom_vjp
def stage(x):
    return jnp.sin(x)


@jax.custom_vjp
def step(x):
    return stage(x)


stage.defvjp(lambda x: (jnp.sin(x), x), lambda x, dy: (dy * jnp.cos(x),))
step.defvjp(lambda x: (stage(x), x), lambda x, dy: (dy * stage(x + jnp.pi / 2),))


def relaxed(u):
    """Reverse rules within each other, as diffrax's default adjoint has for steps and stages."""
    return step(jnp.sum(u**2))


@pytest.mark.parametrize("rule", ["curvature", "criterion"])
def test_a_step_rule(rule):
    problem = jf.Problem(objective=relaxed, guess=np.ones(3))
    with pytest.raises(jf.InputError, match=rf"objective: step = '{rule}'.*relaxed.*DirectAdjoint"):
        jf.solve(problem, jf.Flow(step=rule))


def test_a_limit_on_each_sample():
    held = [jf.Pointwise(lambda u, t: relaxed(u), at_most=1)]
    with pytest.raises(jf.InputError, match="Pointwise needs the second derivative"):
        jf.solve(jf.Problem(objective=jnp.sum, guess=np.ones(3), constraints=held))
