"""A solution as a `pulser.Pulse`.

Pulser's Hamiltonian is Ω/2 (exp(−iφ)|g⟩⟨r| + h.c.) − δ|r⟩⟨r|, in rad/µs, with a sample each ns.
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from jaxflow.errors import InputError, Notice, under
from jaxflow.files import units
from jaxflow.files.channels import as_scipy, terms_of
from jaxflow.inputs import as_number
from jaxflow.model.constraints import chosen
from jaxflow.model.operators import held
from jaxflow.model.problem import Problem
from jaxflow.runs.playback import Playback
from jaxflow.solvers.program import Pulse

_UNITS = {"amplitude": "rad/us", "detuning": "rad/us", "phase": "rad"}
_MICROSECONDS = 1e-3  # in a sample


def to_pulser(problem: Problem, pulse: Pulse, given: dict[str, Any], granularity: int) -> Any:
    """`given` has a control's name or a constant for the amplitude, the detuning and the phase."""
    try:
        import pulser
    except ImportError:
        raise InputError("to_pulser: this needs Pulser. Install pulser-core.") from None
    if not units.measures(time := problem.units.time, "ns"):
        raise InputError(
            "to_pulser: Pulser counts in ns and rad/µs, so the problem needs units. Give them in "
            "its file, or as units=jaxflow.Units('us', ['rad/us', 'rad/us'])."
        )
    assert time is not None
    roles = {role: k for role, x in given.items() if (k := _control(problem, x, role)) is not None}
    if len(set(roles.values())) < len(roles):
        raise InputError("to_pulser: one control is given twice. Give each its own part.")
    for k, name in enumerate(problem.names):
        if k not in roles.values() and np.atleast_2d(pulse)[k].any():
            raise InputError(
                f"to_pulser: the control {name!r} would be lost. Give it as the amplitude, the "
                "detuning or the phase."
            )
    phases = [roles["phase"]] if "phase" in roles else []
    playback = Playback(problem, pulse, units.factor("ns", time), granularity, phases, 0)
    played, waves = playback.pulse.copy(), {}
    for role, unit in _UNITS.items():
        if role in roles:
            with under(role):
                factor = units.factor(_unit(problem, roles[role], role), unit)
            waves[role] = played[roles[role]] * factor
            _check_convention(problem, roles[role], role, factor * units.factor(time, "us"))
        else:
            constant = as_number(units.in_unit(given[role], unit, role), role)
            waves[role] = np.full(len(playback.grid), constant)
    _check_constants(problem, roles, waves)
    if (lowest := waves["amplitude"].min()) < 0:
        raise InputError(
            f"amplitude: it falls to {lowest:.6g} rad/µs, and Pulser's cannot be negative. Solve "
            "with a lower bound of 0."
        )
    # A pulse has one phase, so a changing one becomes a detuning that turns it between the edges.
    padded = np.pad(waves["phase"], 1, "edge")
    edges = (padded[:-1] + padded[1:]) / 2
    if phases:
        shift = (edges[:-1] + edges[1:]) / 2 - waves["phase"]
        played[phases[0]] += shift / units.factor(_unit(problem, phases[0], "phase"), "rad")
    cure = "Pulser turns the phase within 1 ns: limit its Slew, or use a detuning as the control."
    for notice in playback.judge(played, cure)[1]:
        warnings.warn(f"to_pulser: {notice}", Notice, 3)
    detuning = waves["detuning"] - np.diff(edges) / _MICROSECONDS
    amplitude, detuning = map(pulser.CustomWaveform, (waves["amplitude"], detuning))
    return pulser.Pulse(amplitude, detuning, edges[0], post_phase_shift=edges[0] - edges[-1])


def _control(problem: Problem, value: Any, role: str) -> int | None:
    if not isinstance(value, str):
        return None
    if value not in problem.names and value.lstrip(" +-−.")[:1].isdigit():  # a quantity
        return None
    with under(role):
        return chosen([value], problem.names)[0]


def _unit(problem: Problem, k: int, role: str) -> str:
    return problem.units.of_control(k) or (
        "rad" if role == "phase" else f"rad/{problem.units.time}"
    )


def _check_constants(problem: Problem, roles: dict[str, int], waves: dict[str, Any]) -> None:
    """J is the problem's. Give notice if that has other constants between its lowest two levels."""
    if problem.system is None or problem.system.coefficients is not None:
        return
    rate = units.factor("us", problem.units.time or "")  # from the problem's rad/time to rad/µs
    drift = rate * as_scipy(held(problem.system, "drift"))
    stated = {"detuning": (drift[0, 0] - drift[1, 1]).real, "amplitude": 2 * abs(drift[0, 1])}
    if "phase" in roles and "cos" in (terms := terms_of(problem, roles["phase"])):
        stated["amplitude"] = 2 * rate * abs(terms["cos"].data).min(initial=np.inf)
    for role, value in stated.items():
        given = 0 if role in roles else waves[role][0]
        if not (np.isclose(given, value, 1e-6) or (role == "amplitude" and role in roles)):
            warnings.warn(
                f"{role}: the problem's operators hold a constant {value:.6g} rad/µs, and the "
                f"pulse gets {given:.6g}. J is that of the problem: check that they mean the same.",
                Notice,
                4,
            )


def _check_convention(problem: Problem, k: int, role: str, factor: float) -> None:
    """Give notice if the operators show that a control is not Pulser's Ω, δ or φ."""
    from scipy.sparse import triu

    if not (terms := terms_of(problem, k)):
        return
    if role == "phase":
        upper = [triu(terms[name]) for name in ("cos", "sin") if name in terms]
        fits = len(upper) == 2 and abs(upper[1] + 1j * upper[0]).max() <= 1e-6 * abs(upper[0]).max()
        form = "Ω/2 (cos φ X + sin φ Y)"
    else:
        entries = terms["operator"].data / factor if set(terms) == {"operator"} else np.ones(0)
        unit, form = (0.5, "Ω/2 X") if role == "amplitude" else (-1, "−δ n")
        fits = entries.size and np.isclose(entries[abs(entries).argmin()], unit)
    if not fits:
        warnings.warn(
            f"{role}: Pulser adds {form} to each atom's Hamiltonian, and the operators of "
            f"{problem.names[k]!r} have another size or sign. Its values were not changed: check "
            "that they mean the same.",
            Notice,
            4,
        )
