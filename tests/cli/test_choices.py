import inspect

import pytest

import jaxflow as jf
from jaxflow.cli import commands
from jaxflow.cli.choices import KEYS, choose
from jaxflow.files.problems.schema import Solver

pytestmark = pytest.mark.quick


def test_every_option_of_every_method_is_a_flag_and_a_key():
    assert set(KEYS) == set(Solver.model_fields) - {"no_plot", "max_time"}
    assert set(KEYS) <= set(inspect.signature(commands.solve).parameters)
    assert set(KEYS) - {"seed"} <= set(inspect.signature(commands.sweep).parameters)


@pytest.mark.parametrize(
    ("given", "table", "method"),
    [
        ({}, {}, jf.Auto()),
        ({"method": "flow", "shrink": "none"}, {}, jf.Flow(shrink=None)),
        ({"step": "curvature"}, {"method": "flow", "eps": 1}, jf.Flow(eps=1, step="curvature")),
        ({"method": "flow", "step": "2e-6"}, {"eps": 1}, jf.Flow(eps=1, step=2e-6)),
        ({"scaled": False}, {"method": "flow", "scaled": True}, jf.Flow()),
        ({"memory": 5}, {"method": "lbfgs", "memory": 9}, jf.LBFGS(memory=5)),
    ],
)
def test_the_command_line_comes_before_the_table(given, table, method):
    assert choose(given, table, "a.toml", None)[0] == method


@pytest.mark.parametrize(
    ("given", "table", "method"),
    [
        ({"method": "gauss-newton"}, {"eps": 1e-4}, jf.GaussNewton()),
        ({"eps": 1.0}, {"drift_budget": 0.1}, jf.Flow(eps=1)),
        ({"step": "1"}, {"step": "criterion", "alpha": 0.5}, jf.Flow(step=1)),
    ],
)
def test_what_the_command_line_rules_out_is_dropped_with_a_notice(given, table, method):
    with pytest.warns(jf.Notice, match="left out"):
        choice = choose(given, {"method": "flow", "max_steps": 7, **table}, "a.toml", None)
    assert choice == (method, {"max_steps": 7})


@pytest.mark.parametrize(
    "table",
    [{"eps": 1}, {"method": "flo"}, {"max_steps": -1}, {"method": "flow", "shrink": [1]}],
)
def test_a_fault_in_the_table_names_the_file(table):
    with pytest.raises(jf.InputError, match=rf"a\.toml: solver\W+{[*table][-1]}"):
        choose({}, table, "a.toml", None)
