"""Every pair of features through every step, in a worker process. See tests/combinations/."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import Path

from benchmarks.timing import ROOT, Table
from tests.combinations.checks import Outcome, outcomes
from tests.combinations.covering import Case, covering

# A worker is renewed after so many problems, since XLA aborts at 65,530 memory mappings.
PROBLEMS_PER_WORKER = 10
# A problem that takes longer than this has hung.
MOST_SECONDS = 900
# What a worker says after a problem's last step.
DONE = "done"


@dataclass
class Tally(Table):
    failures: int = 0


def add_options(parser):
    group = parser.add_argument_group("combinations")
    group.add_argument("--seed", type=int, default=0, help="of the covering and its numbers")
    chosen = group.add_mutually_exclusive_group()
    chosen.add_argument("--problems", type=numbers, metavar="3,10-19", help="only these")
    chosen.add_argument("--case", type=Case.parse, help="only this one, as a failure prints it")


def numbers(text):
    """From "3,10-19". A range includes its end."""
    found = []
    for part in text.split(","):
        first, _, last = part.partition("-")
        found += range(int(first), int(last or first) + 1)
    return found


def chosen_cases(options):
    """The cases to run, by their numbers."""
    if options.case:
        return {0: options.case}
    cases = dict(enumerate(covering(options.seed)))
    wanted = cases if options.problems is None else options.problems
    if not wanted or max(wanted) >= len(cases):
        sys.exit(f"--problems: give numbers from 0 to {len(cases) - 1}, with each range rising.")
    return {number: cases[number] for number in wanted}


def combinations(options):
    """Small problems that hold every pair of features, against SciPy: how each step ended."""
    cases = chosen_cases(options)
    endings = defaultdict(Counter)
    began = time.perf_counter()
    for number, found in zip(cases, run(list(cases.values())), strict=True):
        report(number, cases[number], found, time.perf_counter() - began)
        began = time.perf_counter()
        for outcome in found:
            endings[outcome.step][outcome.ending] += 1

    table = Tally(["step", "problems", "failures", "endings"])
    for step, counts in endings.items():
        listed = (f"{n} {ending}" for ending, n in counts.most_common() if ending != "failed")
        table.rows.append([step, counts.total(), counts["failed"], ", ".join(listed)])
    table.failures = sum(counts["failed"] for counts in endings.values())
    table.rows.append(["all", len(cases), table.failures, ""])
    return table


def run(cases):
    """Yield the outcomes of each case. A worker's death fails one, and a new worker goes on."""
    environment = {"OPENBLAS_NUM_THREADS": "1"} | os.environ
    while cases:
        share = cases[:PROBLEMS_PER_WORKER]
        command = [sys.executable, "-m", __name__, *map(str, share)]
        found = []
        done = 0
        with subprocess.Popen(command, cwd=ROOT, env=environment, stdout=subprocess.PIPE) as worker:
            for message in map(json.loads, worker.stdout):
                if message == DONE:
                    yield found
                    found = []
                    done += 1
                else:
                    found.append(Outcome(*message))
        if done < len(share):
            fault = f"The worker ended with the status {worker.returncode}."
            yield [*found, Outcome("process", "failed", fault)]
            done += 1
        cases = cases[done:]


def report(number, case, found, seconds):
    """A line for the problem on standard error, and each failure in full on standard output."""
    endings = ", ".join(f"{outcome.step} {outcome.ending}" for outcome in found)
    print(f'Problem {number}, "{case}", {seconds:.0f} s: {endings}', file=sys.stderr, flush=True)
    command = f'python -m benchmarks combinations --case "{case}"'
    for outcome in found:
        if outcome.ending == "failed":
            print(f"FAILED {outcome.step}: {command}\n\n{outcome.fault}\n", flush=True)


def work(cases):
    """The worker's side: a line of JSON for each step, and one after each case."""
    for case in cases:
        if hasattr(signal, "alarm"):
            signal.alarm(MOST_SECONDS)
        with tempfile.TemporaryDirectory() as folder:
            for outcome in outcomes(case, Path(folder)):
                print(json.dumps(outcome), flush=True)
        print(json.dumps(DONE), flush=True)


if __name__ == "__main__":
    work(map(Case.parse, sys.argv[1:]))
