"""Saving, loading and resuming."""

import csv
import dataclasses
import json
import os
import shutil
import signal
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxflow as jf
from jaxflow.files.saved import archive
from jaxflow.files.saved.records import describe, difference
from jaxflow.runs import batches, supervise
from tests import reference
from tests.problems import X, Z, assert_same_run, limited, qubit, replayed
from tests.waveform.sources import SOURCES

SAVED = Path(__file__).parent / "saved"


@pytest.fixture
def short_calls(monkeypatch):
    """Two trials in each call of the loop, and a checkpoint after each call."""
    monkeypatch.setattr(batches, "_first_trials", lambda *_: 2)
    monkeypatch.setattr(batches, "_SECONDS", 0)
    monkeypatch.setattr(supervise, "_CHECKPOINT_SECONDS", 0)


def interrupt_after(steps):
    def progress(now):
        if now.steps >= steps:
            os.kill(os.getpid(), signal.SIGINT)

    return progress


@pytest.mark.quick
def test_a_run_loads_back_whole(tmp_path):
    solution = jf.solve(limited(0.3), max_steps=4)
    solution.save(tmp_path)
    loaded = jf.load(tmp_path)
    for field in dataclasses.fields(solution):
        if not field.name.startswith("_"):
            old, new = (describe(getattr(s, field.name)) for s in (solution, loaded))
            assert difference(old, new, field.name) is None
    assert loaded.method == jf.Auto()
    assert loaded.problem.evaluate(loaded.pulse).objective == pytest.approx(
        solution.objective, 1e-14
    )
    assert json.loads((tmp_path / "summary.json").read_text()) == solution.summary()
    with open(tmp_path / "history.csv") as file:
        assert [float(row["objective"]) for row in csv.DictReader(file)] == [
            *solution.history.objective
        ]


def test_every_part_of_the_model_is_saved(tmp_path):
    problem = jf.Problem(
        system=jf.System(
            Z - 0.1j * np.eye(2),
            [jf.Drive(X, squared=Z, time_constant=0.2), jf.Drive(cos=X, sin=Z)],
            jumps=[0.1 * X],
            lossy=True,
        ),
        grid=jf.Grid(np.arange(9) ** 1.2),
        objective=jf.Gate(X, free_phases=True) - 0.1 * jf.RunningCost(np.eye(2) / 2, Z),
        constraints=[
            jf.Fluence(control="all", at_most=2),
            jf.SpectralNull(1.0, control="a"),
            jf.BandLimit(2.0, control=0),
            jf.Basis([np.sin, np.cos], control="b"),
        ],
        guess=[np.sin, 0.1],
        bounds=[(-1, None), None],
        names=["a", "b"],
        ensemble=[jf.Member(), jf.Member(control_scale=[1.1, 0.9], drift=X, weight=2)],
        units=jf.Units("ns", ("MHz", None)),
    )
    jf.solve(problem, max_steps=0, out=tmp_path)
    loaded = jf.load(tmp_path).problem
    assert difference(describe(problem), describe(loaded), "problem") is None
    assert loaded.evaluate() == problem.evaluate()


@pytest.mark.parametrize("method", ["auto", "lbfgs", jf.Flow(step=2.0), jf.Optax("adam")])
def test_a_resumed_run_equals_an_uninterrupted_one(tmp_path, method):
    whole = jf.solve(limited(0.3), method, max_steps=30)
    jf.solve(limited(0.3), method, max_steps=0, out=tmp_path)
    for steps in (1, 2, whole.steps - 1, whole.steps, 30):
        resumed = jf.solve(limited(0.3), max_steps=steps, out=tmp_path, resume=True)
    assert_same_run(resumed, whole)


def test_ctrl_c_leaves_a_run_that_resumes(tmp_path, short_calls):
    checkpoints = []

    def progress(now):
        checkpoints.append((tmp_path / "run.npz").exists())
        interrupt_after(4)(now)

    with pytest.warns(jf.Notice, match="Interrupted"):
        stopped = jf.solve(limited(0.3), out=tmp_path, progress=progress)
    assert (stopped.status, stopped.success, checkpoints[-1]) == ("interrupted", False, True)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    whole = jf.solve(limited(0.3))
    assert_same_run(jf.solve(limited(0.3), out=tmp_path, resume=True), whole)
    for _ in range(2):  # Resuming leaves the earlier result as it was.
        assert_same_run(jf.solve(limited(0.3), resume=stopped), whole)


def test_an_interrupted_sweep_resumes(tmp_path, short_calls):
    axes = {"eps": [0, 0.1, 1], "step": [1e-2, 0.1, 30, 1e40]}
    with pytest.warns(jf.Notice, match="Interrupted"):
        jf.sweep(qubit(), **axes, max_steps=12, out=tmp_path, progress=interrupt_after(3))
    assert "interrupted" in jf.load(tmp_path).table["status"]
    resumed = jf.sweep(qubit(), **axes, out=tmp_path, resume=True)
    for run, whole in zip(resumed, jf.sweep(qubit(), **axes, max_steps=12), strict=True):
        assert_same_run(run, whole)
    with pytest.raises(jf.InputError, match="other axes"):
        jf.sweep(qubit(), eps=[0, 0.1], out=tmp_path, resume=True)


def test_resuming_with_anything_changed_is_refused():
    earlier = jf.solve(qubit(), jf.Flow(step=0.01), max_steps=3)
    for problem, more, words in [
        (limited(1.6), {}, r"problem\.constraints\[1\]\.equals"),
        (qubit(system=jf.System(Z, [X])), {}, r"problem\.system\.drift"),
        (qubit(), {"method": jf.Flow(step=0.02)}, r"method\.step"),
        (qubit(), {"seed": 1}, "seed"),
        (qubit(), {"max_steps": 2}, "counts all steps"),
    ]:
        with pytest.raises(jf.InputError, match=words):
            jf.solve(problem, resume=earlier, **more)


def test_a_run_with_a_function_loads_its_data_and_resumes_given_the_problem(tmp_path):
    def hill(top):
        return jf.Problem(objective=lambda u: -jnp.sum(jnp.cosh(u - top)), guess=[1, 2, 4])

    problem = hill(0.5)
    first = jf.solve(problem, "lbfgs", max_steps=2, out=tmp_path)
    loaded = jf.load(tmp_path)
    assert loaded.problem is None
    assert_same_run(loaded, first)
    with pytest.raises(jf.InputError, match="objective's value"):
        jf.solve(hill(0.6), resume=loaded)
    resumed = jf.solve(problem, resume=loaded, max_steps=6)
    assert_same_run(resumed, jf.solve(problem, "lbfgs", max_steps=6))


@pytest.mark.parametrize(
    ("problem", "method", "options", "status"),
    [
        (qubit(), "auto", {}, "converged"),
        (qubit(), "auto", {"max_steps": 0}, "max_steps"),
        (qubit(), "auto", {"target": 0.9}, "target_reached"),
        (limited(0.3), "auto", {}, "converged"),
        (limited(-1), "auto", {}, "infeasible"),
        (qubit(), jf.Optax("adam", step=3), {"max_steps": 3}, "max_steps"),
        (qubit(), jf.Flow(step=1e40), {}, "non_finite"),
        (qubit(guess=0), jf.Flow(), {}, "stationary_start"),
        (qubit(guess=0.3), jf.Flow(), {}, "singular"),
    ],
)
def test_every_account_of_j_agrees_however_the_run_ended(
    tmp_path, problem, method, options, status
):
    solution = jf.solve(problem, method, out=tmp_path, **options)
    widths, pulse = reference.read_csv(tmp_path / "pulse.csv")
    summary = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    assert summary["status"] == status
    assert summary["objective"] == solution.objective == solution.history.objective[-1]
    assert problem.evaluate(pulse).objective == pytest.approx(solution.objective, abs=1e-14)
    assert replayed(problem, pulse, widths) == pytest.approx(solution.objective, abs=1e-12)


def test_no_steps_returns_the_guess_unmoved():
    np.testing.assert_array_equal(jf.solve(qubit(), max_steps=0).pulse, qubit().guess)


def test_a_run_is_replaced_only_by_force(tmp_path):
    jf.solve(qubit(), max_steps=0, out=tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    for write in (
        lambda: jf.solve(qubit(), out=tmp_path),
        lambda: jf.solve(qubit(), max_steps=0).save(tmp_path),
        lambda: jf.sweep(qubit(), seed=[1, 2], out=tmp_path, resume=True),
    ):
        with pytest.raises(jf.InputError, match="already holds a run"):
            write()
    jf.sweep(qubit(), seed=[1, 2], max_steps=0, out=tmp_path, force=True)
    assert len(jf.load(tmp_path)) == 2
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_an_unwritable_folder_is_found_before_the_work(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(jf.InputError, match="cannot write there"):
        jf.solve(qubit(), out=tmp_path / "file" / "run", progress=pytest.fail)


def test_a_newer_format_and_a_damaged_file_are_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(archive, "FORMAT", 99)
        jf.solve(qubit(), max_steps=0, out=tmp_path)
    with pytest.raises(jf.InputError, match=r"format 99.*Upgrade"):
        jf.load(tmp_path)
    whole = (tmp_path / "run.npz").read_bytes()
    for damaged in (b"", whole[:200], whole[:-50], whole[:400] + b"x" * 50 + whole[450:]):
        (tmp_path / "run.npz").write_bytes(damaged)
        with pytest.raises(jf.InputError, match=r"run\.npz"):
            jf.load(tmp_path)
    np.savez(tmp_path / "run.npz", manifest=np.array([print]))
    with pytest.raises(jf.InputError, match="not a saved run"):
        jf.load(tmp_path)
    with pytest.raises(jf.InputError, match="no saved run"):
        jf.load(tmp_path / "absent")


@pytest.mark.parametrize("name", ["auto", "lbfgs", "flow", "optax"])
@pytest.mark.quick
def test_runs_saved_in_format_1_load_and_resume(tmp_path, name):
    """The files were written by the first release, and must never be written again."""
    shutil.copy(SAVED / f"format-1-{name}.npz", tmp_path / "run.npz")
    saved = jf.load(tmp_path)
    assert (saved.status, saved.steps, saved.method.name) == ("max_steps", 3, name)
    assert replayed(saved.problem, saved.pulse) == pytest.approx(saved.objective, abs=1e-12)
    with pytest.warns(jf.Notice, match="goes on from its pulse and history"):
        resumed = jf.solve(limited(0.3), max_steps=6, out=tmp_path, resume=True)
    np.testing.assert_array_equal(resumed.history.objective[:4], saved.history.objective)
    assert resumed.steps == 6
    assert resumed.objective > saved.objective


@pytest.mark.filterwarnings("ignore:The saved checkpoint")
@pytest.mark.parametrize("name", ["auto", "flow"])
@pytest.mark.quick
def test_runs_saved_in_format_2_load_and_resume(name):
    saved = jf.load(SAVED / f"format-2-{name}.npz")
    assert (saved.status, saved.steps, saved.started) == ("max_steps", 3, True)
    assert replayed(saved.problem, saved.pulse) == pytest.approx(saved.objective, abs=1e-12)
    assert jf.solve(saved.problem, resume=saved, max_steps=6).objective > saved.objective


@pytest.mark.filterwarnings("ignore:The saved checkpoint")
def test_runs_saved_in_format_3_load_and_resume():
    shaped = jf.load(SAVED / "format-3-shaper.npz")
    assert (shaped.steps, sorted(shaped.variables)) == (1, ["amplitude", "phase"])
    assert replayed(shaped.problem, shaped.pulse) == pytest.approx(shaped.objective, abs=1e-12)
    assert jf.solve(shaped.problem, resume=shaped, max_steps=2).objective > shaped.objective

    saved = jf.load(SAVED / "format-3-ansatz.npz")
    height, (frequency,) = saved.variables["height"], saved.variables["frequencies"]
    wave = (height * np.exp(1j * frequency * saved.grid.times)).real
    np.testing.assert_allclose(saved.pulse[0], wave, atol=1e-14)
    assert saved.problem is None


def test_a_line_saved_in_format_3_loads():
    saved = jf.load(SAVED / "format-3-line.npz")
    true = SOURCES["measured line and a function"].objective(saved.pulse[0])
    assert (saved.substeps, saved.grid.rate, saved.grid.tail) == (32, 2, 1.2)
    assert float(saved.problem.value(saved.pulse)) == pytest.approx(saved.objective, abs=1e-13)
    assert saved.objective == pytest.approx(true, abs=1e-8)


def test_noise_and_members_saved_in_format_3_load():
    """One member is to flip. The other has thrice the weight and twice the drive, and is to return.

    White noise on the scale costs S·∫u² dt/8, times the square of the drive.
    """
    saved = jf.load(SAVED / "format-3-noise.npz")
    (u,) = saved.pulse
    calm = (np.sin(u.sum() / 2) ** 2 + 3 * np.cos(u.sum()) ** 2) / 4
    loss = 1e-3 * (u @ u) / 8 * (1 + 3 * 2**2) / 4
    assert calm - saved.objective == pytest.approx(loss, rel=1e-3)
    assert float(saved.problem.value(saved.pulse)) == pytest.approx(saved.objective, abs=1e-9)


def test_a_wave_packet_saved_in_format_3_loads():
    """In a harmonic trap that is moved to 1, a coherent state circles the centre of each slot."""
    saved = jf.load(SAVED / "format-3-packet.npz")
    place = 0  # x + ip
    for centre in saved.pulse[0]:
        place = centre + (place - centre) * np.exp(-1j)
    true = np.exp(-(abs(place - 1) ** 2) / 2)
    assert [saved.objective, saved.problem.value(saved.pulse)] == pytest.approx(
        [true] * 2, abs=1e-7
    )


def test_a_calibration_saved_in_format_3_loads():
    """The device's drive was 5% too strong."""
    saved = jf.load(SAVED / "format-3-calibration.npz")
    measured = saved.measurements
    assert (saved.status, len(measured), saved.standard_error) == ("calibrated", 10, 1e-4)
    assert measured.values == pytest.approx(np.sin(1.05 * measured.pulses.sum((1, 2)) / 2) ** 2)
    assert 1.05 * saved.pulse.sum() == pytest.approx(np.pi, abs=1e-3)


@pytest.mark.parametrize("method", [jf.Flow(step=2.0), jf.LBFGS()])
def test_another_version_goes_on_from_the_pulse(monkeypatch, method):
    first, whole = (jf.solve(limited(0.3), method, max_steps=n) for n in (4, 200))
    monkeypatch.setattr("jaxflow.runs.run.VERSION", "99")
    with pytest.warns(jf.Notice, match="goes on from its pulse"):
        same, resumed = (jf.solve(limited(0.3), resume=first, max_steps=n) for n in (4, 200))
    assert same.summary() == first.summary()
    assert (resumed.status, resumed.objective) == (whole.status, pytest.approx(whole.objective))


def test_a_sweep_saved_in_format_1_resumes():
    saved = jf.load(SAVED / "format-1-sweep.npz")
    with pytest.warns(jf.Notice, match="goes on from its pulse"):
        resumed = jf.sweep(saved.runs[0].problem, **saved.axes, resume=saved, max_steps=9)
    for run in resumed:
        assert_same_run(run, jf.solve(run.problem, run.method, max_steps=9), 1e-10)


def test_a_sweep_saved_in_format_1_loads():
    saved = jf.load(SAVED / "format-1-sweep.npz")
    run = saved.sel(eps=0.1, step=0.05)
    assert saved.axes == {"eps": (0, 0.1), "step": (0.05,)}
    assert replayed(run.problem, run.pulse) == pytest.approx(run.objective, abs=1e-12)


def test_a_lane_that_never_started_is_not_the_best(short_calls, monkeypatch):
    monkeypatch.setattr(batches, "trial_seconds", lambda _: 1e-9)
    with pytest.warns(jf.Notice, match="Interrupted"):
        table = jf.sweep(limited(0.01), seed=range(300), progress=interrupt_after(0))
    assert max(run.objective for run in table) > 0.5
    assert table.best().constraint("fluence").error < 1e-12
    assert table.curve("seed").max() == table.best().objective < 0.1


def test_a_changed_function_is_noticed_while_its_inequality_is_slack():
    def problem(k):
        return qubit(constraints=[jf.Constraint(lambda u: k * jnp.sum(u**2), at_most=100)])

    with pytest.raises(jf.InputError, match="the value of constraint"):
        jf.solve(problem(2), resume=jf.solve(problem(1), max_steps=0))
