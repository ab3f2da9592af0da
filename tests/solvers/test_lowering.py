"""The loop has one copy of each large part, and nothing that XLA is known to compile wrongly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import jaxflow as jf
from jaxflow.runs.run import Run
from jaxflow.solvers import loop
from jaxflow.solvers.settings import Settings
from tests.problems import X, Z, qubit
from tests.stepped.test_odes import stated as ode
from tests.stepped.test_packets import oscillator

Y = np.array([[0, -1j], [1j, 0]])


def loop_of(problem, method):
    run = Run(problem, method, Settings())
    return jax.make_jaxpr(loop.iterate, static_argnums=6)(run.program, *run.arguments, 1, 1)


def equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def empty_parts(jaxpr):
    """The operands' shapes of each concatenation that has an empty one. See `arrays.joined`."""
    for equation in equations(jaxpr):
        if equation.primitive.name == "concatenate":
            shapes = [operand.aval.shape for operand in equation.invars]
            if any(shape[equation.params["dimension"]] == 0 for shape in shapes):
                yield shapes


def under_a_disc(members):
    """No dense row, and for many members more residuals than the pulse has values."""
    return qubit(
        system=jf.System(0 * Z, [X / 2, Y / 2]),
        grid=jf.Grid.slots(0, 10, 30),
        objective=jf.Gate(X),
        constraints=[jf.Amplitude(at_most=2, control="all")],
        guess=[0.9, np.sin],
        ensemble=[jf.Member(drift=detuning * Z) for detuning in np.linspace(-0.2, 0.2, members)],
    )


def test_the_search_looks_inside_loops():
    def grown(x):
        return jax.lax.fori_loop(0, 2, lambda _, y: jnp.append(y, y[:0]), x)

    assert list(empty_parts(jax.make_jaxpr(grown)(np.ones(3)))) == [[(3,), (0,)]]


@pytest.mark.parametrize(
    ("problem", "method"),
    [
        (lambda: under_a_disc(11), jf.GaussNewton()),
        (lambda: qubit(constraints=[jf.Slew(at_most=1)]), jf.LBFGS(memory=1)),
        (lambda: qubit(constraints=[jf.Fluence(at_most=1)] * 13), jf.GaussNewton()),
        (lambda: qubit(constraints=[], grid=jf.Grid.slots(0, 1, 1)), jf.Flow()),
        (oscillator, jf.GaussNewton()),
        (ode, jf.LBFGS()),
    ],
)
def test_no_concatenation_has_an_empty_part(problem, method):
    assert list(empty_parts(loop_of(problem(), method))) == []


def behind_an_ansatz():
    held = [jf.Area(equals=1), jf.Pointwise(lambda u, t: u**4, at_most=1)]
    ramp = jf.Ansatz(lambda v, t: v["a"] + v["b"] * t, {"a": 0.1, "b": 0.1}, bounds={"b": (0, 1)})
    return qubit(constraints=held, guess=ramp)


@pytest.mark.parametrize(
    ("problem", "method", "subroutine"),
    [
        (lambda: under_a_disc(3), jf.GaussNewton(), "project"),
        (lambda: qubit(constraints=[jf.Area(equals=1), jf.Slew(at_most=1)]), jf.Auto(), "project"),
        (behind_an_ansatz, jf.LBFGS(), "project"),
        (
            lambda: qubit(constraints=[jf.Area(equals=1)], bounds=(-1, 1)),
            jf.LBFGS(),
            "_multipliers",
        ),
    ],
)
def test_restoration_projection_and_the_step_share_one_solver(problem, method, subroutine):
    parameters = (equation.params for equation in equations(loop_of(problem(), method)))
    calls = [called["jaxpr"] for called in parameters if called.get("name") == subroutine]
    assert len(calls) == 3
    assert len(set(map(id, calls))) == 1


def test_blank_rows_are_passed_over_under_vmap_too():
    def factorisations(jaxpr):
        return sum(equation.primitive.name == "lu" for equation in equations(jaxpr))

    def solved(most):
        return jf.solve(qubit(constraints=[jf.Slew(at_most=most)]), jf.LBFGS()).objective

    traced = jax.make_jaxpr(jax.vmap(solved))(np.ones(2))
    choices = (equation for equation in equations(traced) if equation.primitive.name == "cond")
    optional = sum(factorisations(b) for choice in choices for b in choice.params["branches"])
    assert optional == factorisations(traced) > 0


def test_a_large_ensemble_is_solved_under_a_disc():
    solution = jf.solve(under_a_disc(11), max_steps=2)
    assert solution.steps == 2
    assert np.hypot(*solution.pulse).max() <= 2 * (1 + 1e-12)


@pytest.mark.quick
def test_a_constraints_name_and_target_are_no_part_of_the_compiled_loop():
    def structure(name, most):
        held = [
            jf.Area(name=name, equals=most),
            jf.Slew(name=name, at_most=most),
            jf.Ends(name=name),
        ]
        held.append(jf.BandLimit(5, name=name))
        return jax.tree.structure(Run(qubit(constraints=held), jf.Auto(), Settings()).program)

    assert structure("one", 1) == structure("other", 2)
