"""Keep compiled code between runs of the command, in JAX's persistent cache.

It changes settings of the whole process, so only the command's own process may call it. A cache
that cannot be used costs time and nothing else, so no failure here is reported.
"""

import contextlib
import os
import re
import stat
import sys
import warnings
from pathlib import Path
from typing import Any

import jax

VARIABLE = "JAXSDE_CACHE"
LARGEST = 256 * 2**20  # bytes
_COMPLAINT = r"Error (reading|writing) persistent compilation cache entry for '(.*?)'"


def keep_compiled_code() -> None:
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] is not None:
        return  # the user's own cache, on their own terms
    if not settings["jax_enable_compilation_cache"] or (folder := _usable_folder()) is None:
        return
    if settings["jax_compilation_cache_max_size"] == -1:  # JAX's own bound needs another package
        trim(folder, LARGEST)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    _mend_quietly(folder)


def _usable_folder() -> Path | None:
    """What lies there is run, so nobody else may be able to write to it."""
    chosen = os.environ.get(VARIABLE, "")
    if chosen.lower() in ("off", "0", "false", "no"):
        return None
    try:
        folder = (Path(chosen).expanduser() if chosen else _usual() / "jaxsde") / "compiled"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        found, folder = folder.stat(), folder.resolve()
    except (OSError, RuntimeError):  # the latter if there is no home
        return None
    is_open = found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return None if os.name == "posix" and (is_open or found.st_uid != os.getuid()) else folder


def _usual() -> Path:
    named = Path(os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME", ""))
    if named.is_absolute():
        return named
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def trim(folder: Path, largest: int) -> None:
    """Remove the entries that were used longest ago, until the rest fit."""
    entries = []
    for path in folder.glob("*-cache"):
        with contextlib.suppress(OSError):  # another run may be trimming too
            found = path.stat()
            entries.append((max(found.st_atime, found.st_mtime), found.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        if (largest := largest - size) < 0:
            _remove(path)


def _mend_quietly(folder: Path) -> None:
    """JAX compiles afresh after a damaged entry, but would warn and never replace it."""
    show = warnings.showwarning

    def hear(message: Any, *rest: Any, **more: Any) -> None:
        if not (complaint := re.match(_COMPLAINT, str(message))):
            show(message, *rest, **more)
        elif complaint[1] == "reading":  # JAX names the function, and not which of its entries
            for path in folder.glob("*-cache"):
                if path.name.startswith(f"{complaint[2]}-"):
                    _remove(path)

    warnings.filterwarnings("always", _COMPLAINT)
    warnings.showwarning = hear


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()
