"""The quick part of the combinations. The whole is `python -m benchmarks combinations`."""

import ast
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest

import jaxflow as jf
from tests.combinations import checks
from tests.combinations.covering import Case, covering, is_possible, obstacles_of
from tests.combinations.features import AXES, FEATURES, IMPOSSIBLE

THROUGH_EVERY_STEP = [
    "1: 2 controls, 8 members, amplitude, Gauss-Newton, OpenPulse",
    "2: lossy, nodes, filter, worst of 3, L-BFGS, sweep of two seeds, coarse generator",
    "3: 4 levels, phase, drift with a term in time, free phases, envelope, kept fluence, box, "
    "sweep of a duration, Bruker shape",
    "4: weak jumps, uneven slots, mixed states, basis, spectral null, flow",
    "5: no system, sum of squares, zero ends, slew, Adam",
    "6: ends with values, area and carrier area, box, ansatz, project, L-BFGS",
    "8: tail, clock, kept fluence, L-BFGS",
    "9: own goal and offset, shared phases, noise on a control, Gauss-Newton",
    "10: 4 levels, wave packet, linear nodes, filter, kept fluence, L-BFGS",
]
WITH_SHORTCUTS = ["11: 4 levels, 2 controls, 8 members, filter, kept fluence, Gauss-Newton"]
CALIBRATED = "1", "6"


def endings(case, folder, steps=checks.STEPS):
    found = list(checks.outcomes(case, folder, steps))
    faults = [f"{outcome.step}: {outcome.fault}" for outcome in found if outcome.fault]
    assert not faults, "\n".join(faults)
    return {outcome.step: outcome.ending for outcome in found}


@pytest.mark.parametrize("case", covering(seed=0, size=1), ids=lambda case: str(case.seed))
@pytest.mark.thorough
def test_every_feature_is_evaluated_right(case, tmp_path):
    assert endings(case, tmp_path, ["build", "evaluate"]) == {"build": "right", "evaluate": "right"}


@pytest.mark.parametrize("text", ["155: worst of 3", "159: worst of 13"])
def test_a_worst_case_has_its_gradient_however_the_members_are_rounded(text, tmp_path):
    assert endings(Case.parse(text), tmp_path, ["build", "evaluate"])["evaluate"] == "right"


@pytest.mark.parametrize("text", THROUGH_EVERY_STEP, ids=lambda text: text.partition(":")[0])
@pytest.mark.thorough
def test_every_step_is_right(text, tmp_path):
    steps = [
        step for step in checks.STEPS if step != "calibrate" or text.partition(":")[0] in CALIBRATED
    ]
    found = endings(Case.parse(text), tmp_path, steps)
    assert list(found) == [step for step in steps if step != "project" or step in text]
    assert found.get("calibrate", "right") == "right"
    assert found["solve"] in ("converged", "max_steps")


@pytest.mark.parametrize("text", WITH_SHORTCUTS, ids=lambda text: text.partition(":")[0])
@pytest.mark.thorough
def test_the_shortcuts_of_large_problems_are_right(text, tmp_path, shortcuts):
    found = endings(Case.parse(text), tmp_path, ["build", "evaluate", "solve"])
    assert found["evaluate"] == "right" and found["solve"] in ("converged", "max_steps")


@pytest.mark.quick
def test_every_pair_is_tried_where_no_third_feature_is_in_the_way():
    cases = covering(seed=0)
    assert len(cases) >= 150
    tried = set()
    for case in cases:
        assert [feature.axis for feature in case.features] == list(AXES)
        assert is_possible(case.features)
        assert Case.parse(str(case)) == case
        obstacles = obstacles_of(case.features)
        tried |= {
            pair for pair in combinations(case.features, 2) if obstacles_of(pair) == obstacles
        }
    for first, second in combinations(FEATURES.values(), 2):
        clashes = any(tags <= first.tags | second.tags for tags in IMPOSSIBLE)
        assert (first, second) in tried or first.axis == second.axis or clashes, (first, second)


@pytest.mark.quick
def test_only_the_largest_robust_cases_are_left_without_a_search():
    cases = covering(seed=0)
    heavy = [case for case in cases if case.is_too_heavy]
    assert [len(case.tags & {"128 sparse levels", "robust"}) for case in heavy] == [2, 2]
    searched = {feature for case in cases if not case.is_too_heavy for feature in case.features}
    assert searched == set(FEATURES.values())


def test_a_refusal_that_takes_three_features(tmp_path):
    found = endings(Case.parse("7: strong jumps and loss, Gauss-Newton"), tmp_path)
    assert found["solve"] == found["sweep"] == found["shortest"] == "refused"


@pytest.mark.quick
@pytest.mark.parametrize("name", ["reference.py", "instruments.py"])
def test_the_reference_shares_no_code_with_jaxflow(name):
    nodes = list(ast.walk(ast.parse(Path(__file__).with_name(name).read_text("utf-8"))))
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    modules += [node.names[0].name for node in nodes if isinstance(node, ast.Import)]
    assert not {module.partition(".")[0] for module in modules} & {"jaxflow", "jax", "tests"}


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    case = Case.parse("6: area and carrier area, L-BFGS")
    trial = checks.Trial(case, tmp_path_factory.mktemp("trial"))
    trial.build()
    return trial.model, jf.solve(trial.problem, trial.draft.method, max_steps=2)


def with_area(run, **changes):
    area, *others = run.constraints
    return replace(run, constraints=(replace(area, **changes), *others))


LIES = {
    "J": lambda run: replace(run, objective=run.objective + 1e-8),
    "area": lambda run: with_area(run, value=run.constraints[0].value + 1e-7),
    "holds, and says not": lambda run: with_area(run, drift=1e-6),
    "infeasible, violating": lambda run: replace(run, status="infeasible"),
    "J still rises": lambda run: replace(run, status="converged"),
    "the edges": lambda run: replace(run, grid=run.grid.stretched(5.001)),
}


@pytest.mark.parametrize("complaint", LIES)
def test_a_false_result_is_caught(solved, complaint):
    model, run = solved
    checks.check_run(model, run, 2)
    with pytest.raises(AssertionError, match=complaint):
        checks.check_run(model, LIES[complaint](run), 2)


def test_a_violated_limit_is_caught(solved):
    model, run = solved
    with pytest.raises(AssertionError, match=r"violating.*the bounds"):
        checks.check_run(replace(model, bounds=(-np.inf, run.pulse.max() - 1e-9)), run, 2)
    lines = model.lines | {"area": replace(model.lines["area"], low=9.0, high=9.0)}
    with pytest.raises(AssertionError, match="is off by"):
        checks.check_run(replace(model, lines=lines), run, 2)


def test_a_false_gradient_is_caught(solved):
    model, run = solved
    gradient = run.problem.gradient(model.guess)
    checks.check_gradient(model, model.guess, gradient, gradient)
    with pytest.raises(AssertionError, match="the gradient"):
        checks.check_gradient(model, model.guess, 1.0001 * gradient, gradient)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("error", "expected", "ending"),
    [
        (jf.InputError("flow with bounds"), ["flow.*bounds"], "refused"),
        (jf.InputError("flow with bounds"), [], "failed"),
        (jf.InputError("not supported"), ["flow.*bounds"], "failed"),
        (TypeError("flow with bounds"), ["flow.*bounds"], "failed"),
        (None, ["flow.*bounds"], "failed"),
        (None, [], "right"),
    ],
)
def test_only_a_listed_refusal_passes(error, expected, ending):
    def step():
        if error:
            raise error

    assert checks.attempt("solve", step, expected).ending == ending
