"""JAX's persistent compilation cache, which the command turns on and the library never does."""

import contextlib
import os
import warnings
from argparse import Namespace
from pathlib import Path

_LARGEST_SIZE = 500e6  # bytes


def cache_folder() -> Path:
    import platformdirs

    return Path(os.environ.get("PMJP_CACHE_DIR") or platformdirs.user_cache_dir("pmjp_jax")).expanduser() / "compiled"


def use_cache(options: Namespace) -> None:
    """A cache only saves time, so any trouble with it is passed over."""
    import jax

    if options.no_cache or os.environ.get("PMJP_NO_CACHE", "") not in ("", "0"):
        return
    try:
        folder = cache_folder()
        # Whoever can write a compiled program there can run code as this user.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    with contextlib.suppress(OSError):
        drop_oldest(folder, _LARGEST_SIZE)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def drop_oldest(folder: Path, size: float) -> None:
    """JAX's own eviction needs a further package, and a lock on every read."""
    entries = [(path.stat(), path) for path in folder.glob("*-cache")]
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        size -= status.st_size
        if size < 0:
            path.unlink()
