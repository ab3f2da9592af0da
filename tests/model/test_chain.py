"""A new kind of signal is one class, with no edit in `Functional` or a solver."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxflow as jf
from jaxflow.model import family
from jaxflow.model.constraints.robust import errors_of
from jaxflow.model.problem import physics_of
from jaxflow.model.signals.base import Signal
from tests.model.cases import differences
from tests.reference import hermitian


class Thirds(Signal):
    """Each step of another signal in three unequal parts, which changes no state."""

    whole: Signal

    @property
    def widths(self):
        return (self.whole.widths[:, None] * np.array([0.5, 0.3, 0.2])).ravel()

    def __call__(self, pulse):
        return self.whole(pulse).repeat(3, axis=0)


def test_the_integrator_may_take_more_steps_than_there_are_samples(monkeypatch):
    def gate():
        random = np.random.default_rng(0)
        drift, first, second, error = (hermitian(random, 3) for _ in range(4))
        return jf.Problem(
            system=jf.System(drift, [first, jf.Drive(cos=second, time_constant=0.2)]),
            grid=jf.Grid.slots(0, 1, 4),
            objective=jf.Gate(np.eye(3)[::-1]),
            constraints=[jf.Robust(drift=error)],
            guess=random.normal(size=(2, 4)),
        )

    plain = gate()
    wiring_of = family.wiring_of

    def in_thirds(*arguments):
        wiring = wiring_of(*arguments)
        return wiring._replace(signal=Thirds(wiring.signal))

    monkeypatch.setattr(family, "wiring_of", in_thirds)
    split = gate()
    functional = physics_of(split).functional(split.objective)
    assert functional.evolution.steps == 12
    assert_allclose(split.states(), plain.states(), atol=1e-12)
    for kind in ("autodiff", "adjoint"):
        assert_allclose(split.gradient(kind=kind), plain.gradient(), atol=1e-12)

    pulse = split.guess.ravel()
    _, left, right, _ = jax.jit(functional.jacobian)(pulse)
    weights = np.cos(np.arange(functional.squares))
    weighted = jax.jit(lambda u: weights @ functional.residuals(u)[0])
    assert_allclose(weights @ left @ right, differences(weighted, pulse, 1e-4), atol=1e-8)

    (error,) = errors_of(split.constraints[0], split.names).values()
    found, expected = (
        jax.jit(physics_of(problem).sensitivity(error, problem.objective).linearise)(pulse)[1]
        for problem in (split, plain)
    )
    assert_allclose(found, expected, atol=1e-12)


def test_the_surrogate_is_the_closed_problem_while_the_decay_is_weak():
    def decaying(*rates):
        x, z, lower = np.array([[0, 1], [1, 0]]), np.diag([1, -1]), np.array([[0, 1], [0, 0]])
        return jf.Problem(
            system=jf.System([z, [z, np.cos]], [x], jumps=[rate**0.5 * lower for rate in rates]),
            grid=jf.Grid.slots(0, 1, 4),
            objective=jf.StateTransfer([1, 0], [0, 1]),
            ensemble=[jf.Member(), jf.Member(drift=2 * z, weight=3)],
            guess=1.0,
        )

    closed, weak, strong = decaying(), decaying(0.01), decaying(1)
    surrogate = physics_of(weak).surrogate(weak.objective)
    residuals, _ = jax.jit(surrogate.residuals)(weak.guess.ravel())
    assert 1 - residuals @ residuals == pytest.approx(closed.evaluate().objective, abs=1e-13)
    assert physics_of(strong).surrogate(strong.objective) is None
    assert physics_of(closed).surrogate(closed.objective) is None
