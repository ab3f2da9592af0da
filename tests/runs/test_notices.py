"""An answer that is right but probably not what was meant comes with a word."""

import re

import numpy as np
import pytest
from scipy.linalg import expm

import jaxflow as jf
from tests.problems import X, Z, qubit


def bump(t):
    return np.exp(-((t - 2.5) ** 2))


def about(word, solution):
    return [notice for notice in solution.notices if word in notice]


def test_a_field_that_has_left_its_envelope():
    # Within the bounds, so large an area needs the samples where the envelope is faint.
    problem = qubit(
        guess=lambda t: 0.3 * bump(t),
        envelope=bump,
        constraints=[jf.Area(equals=4.4)],
        bounds=(-1, 1),
    )
    solution = jf.solve(problem, jf.LBFGS(), max_steps=1)
    faint = bump(solution.grid.times) < 0.01
    share = abs(solution.pulse[0, faint]).max() / abs(solution.pulse).max()
    (notice,) = about("envelope", solution)
    assert f"{share:.0%}" in notice and "Amplitude" in notice
    for kept in (problem.replace(constraints=[jf.Area()]), problem.replace(guess=0.88)):
        assert not about("envelope", jf.solve(kept, jf.LBFGS(), max_steps=1))


def test_free_phases_that_hide_dephasing():
    detunings = [-0.05, 0.05, 0.1]
    problem = qubit(
        system=jf.System(0 * Z, [X / 2]),
        objective=jf.Gate(np.eye(2), free_phases=True),
        constraints=[],
        guess=0.01,
        ensemble=[jf.Member(drift=detuning * Z) for detuning in detunings],
    )
    solution = jf.solve(problem, jf.LBFGS(), max_steps=1)
    diagonals = []
    for detuning in detunings:
        slots = [expm(-0.125j * (detuning * Z + u * X / 2)) for u in solution.pulse[0]]
        diagonals.append(np.linalg.multi_dot(slots[::-1]).diagonal())
    a, b = np.transpose(diagonals)
    best = (np.mean(abs(a) ** 2 + abs(b) ** 2) + 2 * abs(np.mean(a * b.conj()))) / 4
    (notice,) = about("phases", solution)
    assert float(re.search(r"J is ([\d.]+\d)", notice)[1]) == pytest.approx(best, abs=1e-8)
    assert solution.objective > best + 0.05
    alike = problem.replace(ensemble=[jf.Member(drift=0.05 * Z)] * 3)
    assert not about("phases", jf.solve(alike, jf.LBFGS(), max_steps=1))


def test_a_target_is_printed_with_all_its_digits():
    assert "target of 0.9999999." in jf.solve(qubit(), target=1 - 1e-7).message


def test_a_limit_that_round_off_hides():
    def on_an_offset(offset):
        problem = jf.Problem(
            objective=lambda u: -((u - offset) ** 2).sum(),
            constraints=[jf.Slew(at_most=1e-4)],
            guess=offset + np.array([0, 1e-3, 0]),
        )
        return jf.solve(problem, jf.LBFGS(), max_steps=1, target=-1.0)

    hidden = on_an_offset(1e13)  # The samples differ by their last bit, which is 2e-3.
    (slew,) = hidden.constraints
    assert slew.value == abs(np.diff(hidden.pulse)).max() > 10 * slew.at_most
    (notice,) = about("round-off", hidden)
    assert f"{slew.value:.6g} against 0.0001" in notice
    assert not about("round-off", on_an_offset(1.0))
