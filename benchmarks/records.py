"""Shortest pulses: published durations, and the CZ gate's time beside rydopt."""

import json
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import jaxflow as jf
from benchmarks.timing import Table, duration, in_process, timed, times
from tests.records import Z, infidelity, inversion, landau_zener, rydberg

_ROBUST = [jf.Robust(control_scale=True)]
# Each problem, its published time, and the error that it is robust to.
RECORDS = {
    "Landau–Zener": (landau_zener, 1.265888, None),
    "CZ": (rydberg, 7.6115, None),
    "C₂Z": (lambda: rydberg(3, 20), 16.43, None),
    "CZ, robust to Ω": (lambda: rydberg(2, 20, 100, _ROBUST), 14.32, lambda e: {"scale": 1 + e}),
    "inversion, robust to δ": (inversion, 2 * np.pi, lambda e: {"drift": e * Z}),
    "the same to second order": (lambda: inversion(2), 2.44 * np.pi, lambda e: {"drift": e * Z}),
}


def shortest():
    """`jf.shortest` with no options, on 100 slots. 1 − J and its power of the error are SciPy's."""
    table = Table(["problem", "published", "found", "difference", "1 − J", "power", "first call"])
    for name, (build, published, error) in RECORDS.items():
        seconds, run = timed(lambda build=build: jf.shortest(build()))
        assert run.status == "converged", run
        found, gap, power = run.grid.duration, infidelity(run), ""
        if error:
            near, far = (
                sum(infidelity(run, **error(x)) - gap for x in (e, -e)) for e in (0.04, 0.06)
            )
            power = f"{np.log(far / near) / np.log(1.5):.1f}"
        cells = [f"{published:.7g}", f"{found:.7g}", f"{found / published - 1:+.3%}", f"{gap:.1e}"]
        table.rows.append([name, *cells, power, duration(seconds)])
    return table


def rydopt():
    """The CZ gate. "process" is a whole one with no cache, and "warm" a later call within one."""
    if not (python := os.environ.get("RYDOPT_PYTHON")):
        return Table(["Skipped: RYDOPT_PYTHON must name a Python that has rydopt."])

    def theirs(calls):
        command = [python, Path(__file__).with_name("with_rydopt.py"), str(calls)]
        return json.loads(subprocess.check_output(command, stderr=subprocess.DEVNULL))

    (whole, found), warm = timed(lambda: theirs(1)), min(theirs(3)["seconds"][1:])
    header = ["solver", "TΩ", "1 − J", "process", "warm"]
    table = Table([*header, "rydopt's process over this", "its warm over this"])
    table.rows.append(["rydopt", f"{found['duration']:.5f}", f"{found['gap']:.0e}"])
    table.rows[0] += [duration(whole), duration(warm), "", ""]
    problem = jf.load_problem("rydberg-cz")
    problem = problem.replace(grid=problem.grid.stretched(7), guess=0.0)
    for starts in (16, 1):
        with tempfile.TemporaryDirectory() as folder:
            text = jf.examples.text("rydberg-cz").replace("stop = 7.62", "stop = 7")
            Path(folder, "cz.toml").write_text(text.replace("amplitude = 0.7", "amplitude = 0"))
            command = ["-m", "jaxflow", "shortest", Path(folder, "cz.toml"), "--starts", starts]
            command += ["--json", "--no-plot", "--out", Path(folder, "run")]
            process, run = in_process(*command)
        ours = min(timed(lambda n=starts: jf.shortest(problem, starts=n))[0] for _ in range(4))
        cells = [f"{run['duration']:.5f}", f"{1 - run['objective']:.0e}"]
        cells += [duration(process), duration(ours), times(whole / process), times(warm / ours)]
        table.rows.append([f"jaxflow, {starts} start{'s' * (starts > 1)}", *cells])
        table.ratios[f"shortest CZ gate, starts = {starts}, against rydopt"] = warm / ours
    return table
