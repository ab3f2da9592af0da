"""How controls become an instrument's channels, as their operators show."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxflow.dynamics.sparse import Operator, Sparse
from jaxflow.errors import InputError
from jaxflow.files.formats.waveforms import Channel
from jaxflow.inputs import as_list
from jaxflow.model.constraints import chosen
from jaxflow.model.problem import Problem


def as_scipy(h: Operator) -> Any:
    """As SciPy's sparse matrix, whether it is sparse or not."""
    from scipy.sparse import csr_array

    return (
        csr_array((h.values, h.pattern.arrays), h.shape) if isinstance(h, Sparse) else csr_array(h)
    )


def terms_of(problem: Problem, k: int) -> dict[str, Any]:
    """A control's operators; none if a function of the user's stands between."""
    if problem.system is None or problem.system.coefficients is not None:
        return {}
    return {name: as_scipy(h) for name, h in problem.system.controls[k].terms()}


def is_phase(problem: Problem, k: int) -> bool:
    """Whether a control enters by its cosine and sine alone."""
    if problem.system is None or set(terms_of(problem, k)) != {"cos", "sin"}:
        return False
    return problem.system.controls[k].time_constant is None


def control_units(problem: Problem) -> list[str | None]:
    """Each control's unit. One with a cosine or a sine is in radians, even if none is stated."""
    return [
        problem.units.of_control(k) or ("rad" if {"cos", "sin"} & {*terms_of(problem, k)} else None)
        for k in range(len(problem.names))
    ]


def complex_channels(problem: Problem, controls: Sequence[int], quadratures: Any) -> list[Channel]:
    """One channel for each pair of quadratures, each phase and each other control."""
    pairs = _stated_pairs(problem, controls, quadratures)
    operators: dict[int, Any] = {k: terms_of(problem, k).get("operator") for k in controls}
    if not pairs and len(controls) == 2 and not any(terms_of(problem, k) for k in controls):
        raise InputError(
            "quadratures: the problem does not show whether its two controls are I and Q. If they "
            "are, name them as quadratures. If not, export each alone, with control."
        )
    for k in controls:
        for j in controls:
            free = not {j, k} & {i for pair in pairs for i in pair}
            if free and j > k and _are_quadratures(operators[k], operators[j]):
                pairs.append((k, j) if operators[k].real.count_nonzero() else (j, k))
    partner, seconds = dict(pairs), [second for _, second in pairs]
    return [
        Channel("quadratures", (problem.names[k], problem.names[partner[k]]))
        if k in partner
        else Channel("phase" if is_phase(problem, k) else "real", (problem.names[k],))
        for k in controls
        if k not in seconds
    ]


def turns_backwards(problem: Problem, channel: Channel) -> bool:
    """Whether a channel's two operators are like X and −Y, where instruments play X and Y."""
    from scipy.sparse import triu

    terms = [terms_of(problem, problem.names.index(name)) for name in channel.names]
    names = ("operator",) if len(terms) == 2 else ("cos", "sin")
    pair: list[Any] = [own.get(name) for own in terms for name in names]
    a, b = pair
    if channel.form == "real" or not _are_quadratures(a, b):
        return False
    return bool((triu(b.multiply(a.conj())).data.imag >= 0).all())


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
