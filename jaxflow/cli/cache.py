"""Keep compiled code between runs of the command, within a bound."""

import contextlib
import os
import re
import sys
import warnings
from pathlib import Path
from typing import Any

from jaxflow.cli import output

# A command compiles two to ten programs, of up to a few megabytes each.
_MOST_ENTRIES, _MOST_BYTES = 100, 256 * 2**20
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([\w.<>-]+)'")


def use_compilation_cache() -> None:
    """Turn on JAX's persistent cache. Any of JAX's own settings that the user has made stands."""
    import jax

    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"]:
        return
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if (folder := settings["jax_compilation_cache_dir"]) is None:
        try:
            # Private, since what it holds is run as machine code.
            (folder := _own_folder()).mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    # An entry that cannot be written is compiled anew next time, which costs only time.
    warnings.filterwarnings("ignore", "Error writing persistent compilation cache")
    warnings.filterwarnings("always", _UNREADABLE.pattern)
    _mend_on_warning(Path(folder))


def prune_cache() -> None:
    """Delete the entries that were used longest ago, in jaxflow's own folder only."""
    if "jax" not in sys.modules:
        return
    with contextlib.suppress(OSError, RuntimeError):  # Another process may be pruning too.
        entries = [(path.stat(), path) for path in _own_folder().glob("*-cache")]
        entries.sort(key=lambda entry: -max(entry[0].st_atime, entry[0].st_mtime))
        total = 0
        for place, (status, path) in enumerate(entries):
            total += status.st_size
            if place >= _MOST_ENTRIES or total > _MOST_BYTES:
                path.unlink(missing_ok=True)


def _mend_on_warning(folder: Path) -> None:
    """JAX never overwrites an entry, and names only the function of one that it cannot read."""
    show = warnings.showwarning

    def mend(message: Any, *arguments: Any, **options: Any) -> None:
        if not (found := _UNREADABLE.match(str(message))):
            return show(message, *arguments, **options)
        with contextlib.suppress(OSError):
            for path in folder.glob(f"{found[1]}-*"):
                path.unlink(missing_ok=True)
        output.note(f"note: {folder} had a damaged entry, which is compiled anew.")

    warnings.showwarning = mend


def _own_folder() -> Path:
    if os.path.isabs(chosen := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(chosen, "jaxflow")
    usual = {"darwin": "Library/Caches", "win32": "AppData/Local"}.get(sys.platform, ".cache")
    return Path.home() / usual / "jaxflow"
