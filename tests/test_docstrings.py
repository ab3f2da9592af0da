"""Every public name has a docstring with an example, and the examples give what they show."""

import doctest
import inspect
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxflow as jf
from jaxflow.methods import Method

PUBLIC = [getattr(module, name) for module in (jf, jf.analysis) for name in module.__all__]


@pytest.mark.parametrize("thing", [*PUBLIC, Method], ids=lambda thing: thing.__name__)
def test_the_example_runs(thing, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"jf": jf, "np": np, "jax": jax, "jnp": jnp}
    test = doctest.DocTestParser().get_doctest(
        inspect.getdoc(thing), names, thing.__name__, None, 0
    )
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed


def test_the_reference_lists_every_public_name():
    page = (Path(__file__).parents[1] / "docs" / "reference.md").read_text("utf-8")
    assert [x for x in PUBLIC if f"::: {x.__module__}.{x.__name__}\n" not in page] == []
