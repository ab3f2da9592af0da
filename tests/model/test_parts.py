"""The user's objects as pytrees: what they hold is declared, and what they show is for users."""

import copy
import dataclasses
import gc
import inspect
import weakref

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import jaxflow as jf
from jaxflow.files.saved.records import Record, describe, difference, holds_function, rebuild
from jaxflow.model.shapes import Shape
from jaxflow.model.system import varying_terms
from jaxflow.module import Module, derived

pytestmark = pytest.mark.quick

X = np.array([[0, 1], [1, 0]])
Z = np.diag([1, -1])
BELL = Shape(kind="gaussian", amplitude=2.0, frequency=0.0, phase=0.0, center=1.0, width=0.7)


def bell(t):
    return 2 * np.exp(-(((t - 1) / 0.7) ** 2) / 2)


def with_curves(curve):
    return jf.Problem(
        system=jf.System([Z, [X, curve]], [X, Z]),
        grid=jf.Grid.slots(0, 2, 6),
        objective=jf.StateTransfer([1, 0], [0, 1]),
        constraints=[jf.Amplitude(at_most=curve, control=0), jf.Basis([curve, 1.0], control=1)],
        guess=[curve, 0.5],
        envelope=curve,
    )


def chain(d):
    hopping = sparse.eye_array(d, k=1) + sparse.eye_array(d, k=-1)
    return sparse.diags_array(np.arange(d) / d), hopping


def test_a_module_holds_its_declared_fields_and_nothing_else():
    problem = with_curves(bell).replace(ensemble=[jf.Member(drift=Z)])
    nodes = []
    jax.tree.leaves(problem, lambda node: nodes.append(node))
    modules = [node for node in nodes if isinstance(node, Module)]
    assert {jf.Problem, jf.System, jf.Drive, jf.Member, jf.Grid} <= set(map(type, modules))
    for module in modules:
        assert vars(module).keys() == {field.name for field in dataclasses.fields(module)}


def test_what_is_derived_is_kept_once_and_freed_with_its_owner():
    grid = jf.Grid([0, 1])
    record = derived(grid, "record", Record)  # It refers back to the grid.
    assert derived(grid, "record", Record) is record
    assert derived(copy.copy(grid), "record", Record) is not record
    alive = weakref.ref(record)
    del grid, record
    gc.collect()
    assert alive() is None


def test_problems_that_differ_in_functions_of_time_have_one_structure():
    assert jax.tree.structure(with_curves(bell)) == jax.tree.structure(with_curves(np.cosh))


@pytest.mark.parametrize("d", [100, 200])
def test_tree_at_replaces_a_drift_however_it_is_kept(d):
    drift, hopping = chain(d)

    def build(drift):
        return jf.Problem(
            system=jf.System(drift, [hopping]),
            grid=jf.Grid.slots(0, 1, 2),
            objective=jf.StateTransfer(*np.eye(2, d)),
            guess=0.5,
        )

    changed = eqx.tree_at(lambda p: p.system.drift, build(drift), 50 * drift.toarray())
    assert_allclose(changed.value(0.5), build(50 * drift).value(0.5), rtol=0, atol=1e-13)
    assert type(changed.system.controls[0].operator) is np.ndarray
    assert_array_equal(changed.system.controls[0].operator, hopping.toarray())


@pytest.mark.parametrize(
    "change",
    [
        lambda h: 2 * h,
        lambda h: h - np.eye(200),
        lambda h: np.eye(200) + h * 3,
        lambda h: h * np.tri(200).T,
    ],
)
def test_tree_at_computes_with_a_sparse_drift_as_with_an_array(change):
    drift, hopping = chain(200)
    system = eqx.tree_at(lambda s: s.drift, jf.System(drift, [hopping]), replace_fn=change)
    assert_array_equal(system.drift, change(drift.toarray()))


def test_sparse_operators_are_shown_as_arrays_after_a_map():
    drift, hopping = chain(200)
    doubled = jax.tree.map(lambda x: 2 * x, jf.System(drift, [hopping], jumps=[hopping]))
    assert_array_equal(doubled.drift, 2 * drift.toarray())
    assert_array_equal(doubled.jumps[0], 2 * hopping.toarray())


def test_a_saved_problem_keeps_its_named_shapes():
    description = describe(with_curves(BELL))
    grid = jf.Grid.slots(0, 3, 9)
    moved = rebuild(description).replace(grid=grid)
    amplitude, basis = moved.constraints
    ((_, coefficient),) = varying_terms(moved.system)
    for samples in (moved.guess[0], moved.envelope[1], amplitude.at_most, coefficient):
        assert_allclose(samples, bell(grid.times), rtol=1e-14)
    assert basis.functions[0] == BELL


def test_a_loaded_run_samples_its_files_shapes_anew(tmp_path):
    problem = jf.load_problem("two-level").replace(guess=BELL, constraints=[])
    jf.solve(problem, max_steps=0).save(tmp_path / "first")
    jf.solve(jf.load(tmp_path / "first").problem, max_steps=0).save(tmp_path / "second")
    grid = problem.grid.refined(3)
    moved = jf.load(tmp_path / "second").problem.replace(grid=grid)
    assert_allclose(moved.guess[0], bell(grid.times), rtol=1e-13)


def test_a_users_function_of_time_is_saved_by_its_samples_alone():
    description = describe(with_curves(bell))
    assert not holds_function(description)
    assert "sources" not in description
    assert difference(description, describe(with_curves(BELL)), "problem", 1e-14) is None


def test_a_limits_signature_has_only_the_users_arguments():
    assert set(inspect.signature(jf.Amplitude).parameters) == {"at_most", "control", "each", "name"}


@pytest.mark.parametrize(
    ("cls", "names"),
    [
        (jf.System, "drift controls jumps lossy coefficients dims subsystems dimension"),
        (jf.Drive, "operator squared cos sin time_constant response function"),
        (jf.Member, "control_scale drift weight system objective control_offset"),
        (jf.Gate, "target subspace free_phases shared_phases on rest"),
        (jf.Noise, "operator control control_scale spectrum band name"),
        (jf.StateTransfer, "initial target"),
        (jf.StateFunction, "initial function residuals states"),
        (jf.Wavepacket, "x mass potential nonlinearity controls dims dimension eigenstates"),
        (jf.ODE, "function controls dims dimension"),
        (jf.RunningCost, "initial operator"),
        (jf.SumOfSquares, "function"),
    ],
)
def test_public_classes_show_no_plumbing(cls, names):
    shown = {name for name in [*dir(cls), *cls.__dataclass_fields__] if name[0] != "_"}
    assert shown == set(names.split())
