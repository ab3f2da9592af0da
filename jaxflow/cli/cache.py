"""Keep compiled code between runs of the command."""

import os
import sys
import warnings
from pathlib import Path


def use_compilation_cache() -> None:
    """Turn on JAX's persistent cache. Any of JAX's own settings that the user has made stands."""
    import jax

    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"]:
        return
    # An entry that cannot be read or written is compiled anew, which costs only time.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if settings["jax_compilation_cache_dir"] is None:
        try:
            folder = _user_cache() / "jaxflow"
            # Private, since what it holds is run as machine code.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))


def _user_cache() -> Path:
    if os.path.isabs(chosen := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(chosen)
    usual = {"darwin": "Library/Caches", "win32": "AppData/Local"}.get(sys.platform, ".cache")
    return Path.home() / usual
