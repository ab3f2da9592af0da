"""How controls become an instrument's channels, as their operators show."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxflow.dynamics.sparse import as_scipy
from jaxflow.errors import InputError
from jaxflow.files.pulses.formats.waveforms import Channel
from jaxflow.inputs import as_list
from jaxflow.model.controls import chosen
from jaxflow.model.drives import drive_terms, is_direct
from jaxflow.model.problem import Problem
from jaxflow.model.system import System

# Two operators turn one way if the transitions that do so outweigh the others by this share of all.
_CLEAR_SENSE = 0.9


def terms_of(problem: Problem, k: int) -> dict[str, Any]:
    """A control's operators; none if a function of the user's stands between."""
    if not isinstance(problem.system, System) or problem.system.coefficients is not None:
        return {}
    return {name: as_scipy(h) for name, h in drive_terms(problem.system.controls[k])}


def is_phase(problem: Problem, k: int) -> bool:
    """Whether a control enters by its cosine and sine alone."""
    if problem.system is None or set(terms_of(problem, k)) != {"cos", "sin"}:
        return False
    return is_direct(problem.system.controls[k])


def control_units(problem: Problem) -> list[str | None]:
    """Each control's unit. One with a cosine or a sine is in radians, even if none is stated."""
    return [
        problem.units.of_control(k) or ("rad" if {"cos", "sin"} & {*terms_of(problem, k)} else None)
        for k in range(len(problem.names))
    ]


def check_pairing(problem: Problem, controls: Sequence[int], quadratures: Any) -> None:
    """Refuse two controls that may be one complex channel or two real ones."""
    shown = any(terms_of(problem, k) for k in controls)
    if len(controls) == 2 and not shown and not _stated_pairs(problem, controls, quadratures):
        raise InputError(
            "quadratures: the problem does not show whether its two controls are I and Q. If they "
            "are, name them as quadratures. If not, export each alone, with control."
        )


def complex_channels(problem: Problem, controls: Sequence[int], quadratures: Any) -> list[Channel]:
    """One channel for each pair of quadratures, each phase and each other control."""
    pairs = _stated_pairs(problem, controls, quadratures)
    operators: dict[int, Any] = {k: terms_of(problem, k).get("operator") for k in controls}
    for k in controls:
        for j in controls:
            free = not {j, k} & {i for pair in pairs for i in pair}
            if free and j > k and _are_quadratures(operators[k], operators[j]):
                pairs.append((k, j) if operators[k].real.count_nonzero() else (j, k))
    partner = dict(pairs)
    return [
        Channel("quadratures", (problem.names[k], problem.names[partner[k]]))
        if k in partner
        else Channel("phase" if is_phase(problem, k) else "real", (problem.names[k],))
        for k in controls
        if k not in partner.values()
    ]


def sense(problem: Problem, channel: Channel) -> int:
    """1 if a complex channel's operators are like X and Y, −1 if like X and −Y, and 0 if neither.

    Where the problem does not show them, they are taken for X and Y.
    """
    from scipy.sparse import triu

    terms = [terms_of(problem, problem.names.index(name)) for name in channel.names]
    keys = ("operator",) if channel.form == "quadratures" else ("cos", "sin")
    x, y = (own.get(key) for own in terms for key in keys)
    if x is None or y is None:
        return 1
    turns = -triu(y.multiply(x.conj())).data.imag  # for each transition; Y has −i above
    if abs(turns.sum()) < _CLEAR_SENSE * abs(turns).sum():
        return 0
    return -1 if turns.sum() < 0 else 1


def _stated_pairs(problem: Problem, controls: Sequence[int], given: Any) -> list[tuple[int, int]]:
    listed = as_list(given) or ()
    listed = listed if all(map(as_list, listed)) else [listed]
    pairs = [tuple(chosen(name, problem.names) for name in pair) for pair in listed]
    used = [k for pair in pairs for indices in pair for k in indices]
    apart = len(set(used)) == len(used) == 2 * len(pairs) and set(used) <= set(controls)
    if (given is not None and as_list(given) is None) or not apart or {*map(len, pairs)} - {2}:
        raise InputError("quadratures: give pairs of exported controls, such as [('I', 'Q')].")
    return list(zip(used[::2], used[1::2], strict=True))


def _are_quadratures(a: Any, b: Any) -> bool:
    """Whether they drive the same transitions equally strongly, a quarter of a cycle apart."""
    if a is None or b is None or not (size := abs(a).max()):
        return False
    defects = abs(abs(a) - abs(b)).max() / size, abs(a.multiply(b.conj()).real).max() / size**2
    return bool(np.max(defects) < 1e-6)
