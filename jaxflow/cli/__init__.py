"""The `jaxflow` command. Nothing heavy is imported until a command needs it."""

import atexit
import contextlib
import gc
import os
import signal
import sys
import threading
from collections.abc import Sequence

from jaxflow.cli import output
from jaxflow.errors import InputError
from jaxflow.interrupts import interrupt
from jaxflow.resources import within_memory

__all__ = ["command", "main"]


def command() -> None:
    """Run the command as a process of its own, which then ends."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, interrupt)
    # Importing JAX makes a great many objects that live for ever. Searching them for garbage, and
    # freeing them one by one at the end, would take a good part of a short run.
    gc.set_threshold(400_000)
    status = None

    @atexit.register  # Before the libraries register theirs, so that it runs after them.
    def leave() -> None:
        if status is not None:
            with contextlib.suppress(OSError):
                print(end="", flush=True)
            os._exit(status)

    status = main()
    if any(thread.name == "jaxflow-compiler" for thread in threading.enumerate()):
        leave()  # A run that was stopped does not wait for its compiler.
    sys.exit(status)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or the process's, and return its exit status."""
    import typer

    from jaxflow.cli.commands import app

    # Typer exports only a subclass, and takes the base from Click or from a copy of it, by version.
    usage_error = typer.BadParameter.__mro__[1]
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    with output.plain_streams():
        status = 2
        try:
            with within_memory():
                status = (
                    app(arguments or ["--help"], prog_name="jaxflow", standalone_mode=False) or 0
                )
        except InputError as error:
            output.failures.append(str(error))
        except OSError as error:  # Typer prints its help by itself.
            output.failures.append(str(error))
            output.discard_unwritten()
        except Exception as error:
            if not isinstance(error, usage_error):
                raise
            output.failures.append(f"{error.format_message()} See --help.")  # type: ignore[attr-defined]
        for failure in output.failures:
            output.note(f"error: {failure}")
    return 2 if output.failures else status
