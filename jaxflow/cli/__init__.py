"""The `jaxflow` command. Nothing heavy is imported until a command needs it."""

import gc
import sys
from collections.abc import Sequence

import typer

from jaxflow.cli import output
from jaxflow.cli.commands import app
from jaxflow.errors import InputError

__all__ = ["main"]

# Typer exports only this subclass, and takes the base from Click or from a copy of it, by version.
_UsageError = typer.BadParameter.__mro__[1]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or the process's, and return its exit status."""
    if arguments is not None:
        return _run(list(arguments))
    # Importing JAX makes a great many objects that live for ever. Searching them for garbage, as
    # they are made and again at exit, would take a good part of a short run.
    gc.set_threshold(200_000)
    status = _run(sys.argv[1:])
    gc.freeze()
    return status


def _run(arguments: list[str]) -> int:
    with output.plain_streams():
        try:
            return app(arguments or ["--help"], prog_name="jaxflow", standalone_mode=False) or 0
        except InputError as error:
            output.note(f"error: {error}")
        except MemoryError:
            output.note("error: the machine ran out of memory. Use fewer slots, levels or lanes.")
        except Exception as error:
            if not isinstance(error, _UsageError):
                raise
            output.note(f"error: {error.format_message()} See --help.")  # type: ignore[attr-defined]
    return 2
