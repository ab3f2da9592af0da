"""Find a problem file or a built-in problem, and read it."""

from __future__ import annotations

import datetime
import difflib
import os
import re
import tomllib
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jaxflow import examples
from jaxflow.errors import InputError, Notice, under
from jaxflow.files.pulses.text import FilePath, read_text
from jaxflow.model.problem import Problem

_TOML_CURES = [
    (r"^```", "Remove the Markdown fence."),
    (r"[^\S \t]", "Replace the no-break space with a plain one."),
    (r"[“”‘’„]", "Use straight quotes."),
    (r"\\", "Write a path with forward slashes."),
    (r"\b(True|False)\b", "Write true and false in lower case."),
    (r"=\s*[-+]?\d+,\d", "Write numbers with a decimal point."),
    (r"(?<![\w.])\.\d|\d\.(?!\d)", "Put a digit on both sides of a decimal point."),
    (r"\d\s*[^\W\deE]", 'Put a unit or a complex number in quotes: "250 fs", "0.5-1j".'),
    (r"[\d)]\s*[*/]|\bpi\b|\bsqrt\b", "Nothing is evaluated: write the number out."),
]

_LARGEST_INTEGER = 10**100
_DEEP_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){32}""")


def load_problem(source: FilePath) -> Problem:
    """The problem in a TOML file, or the built-in one with this name, such as "bell".

    A [solver] table is for the command line. Here it gives a `Notice`: pass its options to `solve`.

    Examples:
        >>> jf.load_problem("bell").guess.shape
        (1, 4000)
    """
    problem, solver = read_problem_file(source)
    if options := ", ".join(f"{key} = {value!r}" for key, value in solver.items()):
        warnings.warn(
            f"{source}: [solver] applies to the command line only. In Python, give its options "
            f"({options}) to jaxflow.solve and its method.",
            Notice,
            stacklevel=2,
        )
    return problem


def read_problem_file(source: FilePath) -> tuple[Problem, dict[str, Any]]:
    """The problem and its [solver] table. A file that has a built-in's name comes before it."""
    # pydantic is slow to import, and a script that builds its own problem has no use for it.
    from jaxflow.files.problems import schema
    from jaxflow.files.problems.build import Builder

    text = _text(source)
    # Overflow ends as a value that is not finite, and the model refuses that by its key.
    with under(str(source)), np.errstate(all="ignore"):
        document = schema.parse_document(_toml(text))
        solver = schema.parse(schema.Solver, document.solver, "solver")
        problem = Builder(document, Path(source).parent).problem()
    return problem, solver.model_dump(exclude_unset=True)


def _text(source: FilePath) -> str:
    if isinstance(source, str) and not os.path.isfile(source):
        if source in examples.NAMES:
            return examples.text(source)
        if re.fullmatch(r"[\w-]*", source):
            close = difflib.get_close_matches(source.lower(), examples.NAMES, n=1)
            close = [f"{source}.toml"] if os.path.isfile(f"{source}.toml") else close
            cure = f"Did you mean {close[0]!r}?" if close else "`jaxflow example` lists them."
            raise InputError(f"{source}: there is no such file or built-in problem. {cure}")
    return read_text(source)


def _toml(text: str) -> dict[str, Any]:
    if found := _DEEP_KEY.search(text):  # tomllib's memory grows as the square of a key's parts.
        row = text.count("\n", 0, found.start()) + 1
        raise InputError(f"line {row}: a key has over 32 dotted parts. None needs more than six.")
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise InputError("its lists are nested too deeply. A matrix is a list of rows.") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].partition("#")[0].strip() if place else ""
        cures = (cure for pattern, cure in _TOML_CURES if re.search(pattern, line))
        cure = next(cures, "Correct it.") if "twice" not in str(error) else "Keep one of them."
        shown = f" in {line[:60]!r}" if line else ""
        raise InputError(f"this is not valid TOML: {error}{shown}. {cure}") from None
    _check_values(document)
    return document


def _check_values(document: dict[str, Any]) -> None:
    """Refuse what TOML has and no key takes: dates, and whole numbers that overflow."""
    pending = list(document.items())
    while pending:
        key, value = pending.pop()
        if isinstance(value, dict):
            pending += [(f"{key:.100}.{name}", entry) for name, entry in value.items()]
        elif isinstance(value, list):
            pending += [(f"{key:.100}[{i}]", entry) for i, entry in enumerate(value)]
        elif isinstance(value, datetime.date | datetime.time):
            raise InputError(f"{key}: TOML reads {value} as a date or a time. Put text in quotes.")
        elif isinstance(value, int) and abs(value) > _LARGEST_INTEGER:
            raise InputError(f"{key}: the whole number is too large. Check its digits.")
