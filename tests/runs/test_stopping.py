"""A run stops when it is told to, and loses nothing."""

import os
import signal
import threading

import jax
import numpy as np
import pytest

import jaxflow as jf
from jaxflow import compiling
from jaxflow.files.saved import folders
from jaxflow.runs import batches
from tests.problems import assert_same_run, qubit

pytestmark = pytest.mark.quick

ENDLESS = {"method": jf.Flow(step=1e-10), "tol": 0, "max_steps": 10**9}


def test_max_time_ends_a_run_that_can_be_resumed(tmp_path):
    stopped = jf.solve(qubit(), **ENDLESS, max_time=0.01, out=tmp_path)
    assert (stopped.status, stopped.success, jf.load(tmp_path).code) == ("max_time", False, 13)
    settings = ENDLESS | {"max_steps": stopped.steps + 3}
    assert_same_run(jf.solve(qubit(), **settings, resume=stopped), jf.solve(qubit(), **settings))
    assert jf.solve(qubit(), max_time=1e6).status == "converged"
    runs = jf.sweep(qubit(), **ENDLESS, eps=[0, 1], max_time=0.01)
    assert {run.status for run in runs} == {"max_time"}
    with pytest.raises(jf.InputError, match="max_time"):
        jf.solve(qubit(), max_time=-1)


def test_ctrl_c_does_not_wait_for_the_compiler(monkeypatch, tmp_path):
    released, start = threading.Event(), threading.Thread.start

    def slowly(thread):
        thread.run = lambda: (os.kill(os.getpid(), signal.SIGINT), released.wait(60))
        start(thread)

    monkeypatch.setattr(compiling.threading.Thread, "start", slowly)
    problem = qubit(grid=jf.Grid.slots(0, 5, 13))
    with pytest.warns(jf.Notice, match="Interrupted"):
        stopped = jf.solve(problem, out=tmp_path)
    assert any(thread.name == "jaxflow-compiler" for thread in threading.enumerate())
    released.set()
    assert stopped.status == "interrupted" and stopped.summary()["objective"] is None
    assert (stopped.pulse == problem.guess).all() and "nan" in str(jf.load(tmp_path))
    monkeypatch.undo()
    assert_same_run(jf.solve(problem, out=tmp_path, resume=True), jf.solve(problem))


def test_a_call_is_lengthened_only_after_one_that_used_all_its_trials(monkeypatch):
    counts, alone = [], batches._alone

    def spy(device, runs, trials):
        counts.append(int(trials))
        yield from alone(device, runs, trials)
        runs[0].searching &= len(counts) != 2
        return 1e-3

    monkeypatch.setattr(batches, "_alone", spy)
    monkeypatch.setattr(batches, "trial_seconds", lambda _: 1.0)
    jf.solve(qubit(), **ENDLESS | {"max_steps": 30})
    assert counts == [1, 4, 4, 16, 64]


def test_slow_lanes_are_taken_one_at_a_time_and_those_that_wait_are_not_evaluated(monkeypatch):
    monkeypatch.setattr(batches, "trial_seconds", lambda _: 1.0)
    runs = jf.sweep(qubit(), **ENDLESS, eps=[0, 1, 2], max_time=1e-9, devices=jax.devices()[:1])
    assert [run.started for run in runs] == [True, False, False]
    assert np.isnan(runs.table["objective"][1:]).all() and runs.best() is runs.runs[0]


def test_ctrl_c_in_the_last_call_is_passed_on_after_saving(tmp_path):
    def progress(now):
        if now.finished:
            signal.raise_signal(signal.SIGINT)

    with pytest.warns(jf.Notice, match="just ended"), pytest.raises(KeyboardInterrupt) as caught:
        jf.solve(qubit(), progress=progress, out=tmp_path)
    assert caught.value.result.status == jf.load(tmp_path).status == "converged"


def test_sigterm_saves_and_then_goes_to_its_own_handler(tmp_path, request):
    found = []
    before = signal.signal(signal.SIGTERM, lambda *_: found.append(jf.load(tmp_path).steps))
    request.addfinalizer(lambda: signal.signal(signal.SIGTERM, before))
    with pytest.warns(jf.Notice, match="Interrupted"):
        stopped = jf.solve(
            qubit(), **ENDLESS, out=tmp_path, progress=lambda _: signal.raise_signal(signal.SIGTERM)
        )
    assert found == [stopped.steps] and stopped.steps > 0


def test_a_second_writer_is_refused(tmp_path):
    def second(_):
        for write in (
            lambda: jf.solve(qubit(), out=tmp_path, force=True),
            lambda: other.save(tmp_path),
        ):
            with pytest.raises(jf.InputError, match="another run is writing"):
                write()

    other = jf.solve(qubit(), max_steps=0)
    first = jf.solve(qubit(), out=tmp_path, progress=second)
    assert jf.load(tmp_path).steps == first.steps and not list(tmp_path.glob(".*"))


@pytest.mark.parametrize(
    ("name", "words"), [("history.csv", "out of date"), ("run.npz", "not saved")]
)
def test_a_file_that_cannot_be_replaced_costs_a_warning(tmp_path, monkeypatch, name, words):
    def replace(source, target, replace=os.replace):
        if target.endswith(name):
            raise PermissionError(13, "It is open elsewhere")
        replace(source, target)

    monkeypatch.setattr(os, "replace", replace)
    with pytest.warns(jf.Notice, match=f"{words}.*open elsewhere"):
        assert jf.solve(qubit(), out=tmp_path).status == "converged"
    assert (tmp_path / "summary.json").exists() == (name != folders.RUN)


def test_shares_run_in_any_order_resume_alone_and_are_joined(tmp_path):
    def share(part, problem=None, **options):
        options = {"max_steps": 12, "out": tmp_path} | options
        return jf.sweep(problem or qubit(), eps=[0.1, 1], step=[1e-2], share=(part, 3), **options)

    assert not share(3).runs and share(2, max_steps=4).places == (1,)
    with pytest.raises(jf.InputError, match=r"sweep-1-of-3\.npz is missing"):
        jf.load(tmp_path)
    share(1, qubit(guess=0.2))
    with pytest.raises(jf.InputError, match="of another sweep"):
        jf.load(tmp_path)
    share(1, out=None).save(tmp_path, force=True)
    with pytest.warns(jf.Notice, match="different max_steps"):
        jf.load(tmp_path)
    share(2, resume=True, max_steps=12)
    for run, eps in zip(jf.load(tmp_path), (0.1, 1), strict=True):
        assert_same_run(run, jf.solve(qubit(), jf.Flow(eps=eps, step=1e-2), max_steps=12), 1e-11)
    with pytest.raises(jf.InputError, match="count from 1"):
        share(0)


def test_shares_of_two_models_that_begin_alike_are_not_joined(tmp_path):
    for part in (1, 2):

        def problem(error, part=part):
            return qubit(guess=0.2 + part * error)

        jf.sweep(problem, error=[0, 0.1, 0.2], max_steps=0, share=(part, 2), out=tmp_path)
    with pytest.raises(jf.InputError, match="of another sweep"):
        jf.load(tmp_path)


def squared(centre):
    return jf.Problem(objective=lambda u: -((u - centre) ** 2).sum(), guess=np.zeros(2))


@pytest.mark.parametrize("name", ["sweep-2-of-2.npz", "sweep.npz"])
def test_a_copy_of_a_share_is_not_taken_for_another(tmp_path, name):
    jf.sweep(qubit(), seed=range(4), max_steps=0, share=(1, 2), out=tmp_path)
    first = tmp_path / "sweep-1-of-2.npz"
    (tmp_path / name).write_bytes(first.read_bytes())
    if name == "sweep.npz":
        first.unlink()
    with pytest.raises(jf.InputError, match=f"{name}: it does not hold the share"):
        jf.load(tmp_path)


def test_shares_are_told_apart_by_their_functions(tmp_path):
    def share(part, problem):
        jf.sweep(problem, seed=range(2), max_steps=0, share=(part, 2), out=tmp_path, force=True)

    share(1, squared(1))
    share(2, squared(-1))  # The two agree at the guess.
    with pytest.raises(jf.InputError, match="of another sweep"):
        jf.load(tmp_path)
    share(2, squared(1))
    assert len(jf.load(tmp_path)) == 2
