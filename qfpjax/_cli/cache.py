"""JAX's persistent compilation cache, for the length of one command."""

import contextlib
import glob
import os
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib.version
from jax.experimental.compilation_cache.compilation_cache import reset_cache

OFF_SWITCH = "QFPJAX_NO_CACHE"
# These log an error about the processor's features for each entry that they load, and load it well.
_HAS_FALSE_ALARM = jaxlib.version.__version__ in ("0.10.0", "0.10.1")
_MOST_BYTES = 1 << 30
_COMPLAINT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.*?)'")


@contextlib.contextmanager
def compilation_cache(wanted: bool) -> Iterator[None]:
    """Use the cache that the user configured, or else ours. JAX's settings are put back after."""
    folder = None
    settings: dict[str, Any] = {}
    if not wanted or os.environ.get(OFF_SWITCH, "") not in ("", "0"):
        settings = {"jax_enable_compilation_cache": False}
    elif _is_left_to_us() and (folder := _usable_folder()):
        defaults = {
            # A run compiles several programs, each of which may take less than JAX's second.
            "jax_persistent_cache_min_compile_time_secs": 0.0,
            # XLA reads these files itself, and fails if they are damaged.
            "jax_persistent_cache_enable_xla_caches": "none",
        }
        settings = {
            name: value for name, value in defaults.items() if name.upper() not in os.environ
        }
        settings["jax_compilation_cache_dir"] = str(folder)
    if wanted and _HAS_FALSE_ALARM and jax.config.values["jax_logging_level"] in (None, "NOTSET"):
        settings["jax_logging_level"] = "CRITICAL"
    with _configured(settings), _without_complaints(folder):
        yield


def _is_left_to_us() -> bool:
    settings = jax.config.values
    return (
        settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"] is None
    )


def _usable_folder() -> Path | None:
    try:
        folder = _users_caches() / "qfpjax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # JAX runs what it finds there
    except (OSError, RuntimeError):  # the latter if there is no home folder
        return None
    with contextlib.suppress(OSError):
        _trim(folder)
    return folder


def _users_caches() -> Path:
    named = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    if os.path.isabs(named):
        return Path(named)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _trim(folder: Path) -> None:
    """Remove the oldest entries beyond the limit. JAX's own limit would need another package."""
    entries = [(path, path.stat()) for path in folder.glob("*-cache")]
    total = 0
    for path, status in sorted(entries, key=lambda entry: -entry[1].st_mtime):
        total += status.st_size
        if total > _MOST_BYTES:
            path.unlink()


@contextlib.contextmanager
def _configured(settings: dict[str, Any]) -> Iterator[None]:
    def apply(values: dict[str, Any]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)  # not a context of JAX's, which other threads would miss
        reset_cache()  # JAX reads these settings only once

    before = {name: jax.config.values[name] for name in settings}
    try:
        apply(settings)
        yield
    finally:
        apply(before)


@contextlib.contextmanager
def _without_complaints(own_folder: Path | None) -> Iterator[None]:
    """JAX warns of an entry that it cannot use, and compiles. That is all that is needed."""
    with warnings.catch_warnings():
        show_others = warnings.showwarning

        def show(message: Warning | str, *details: Any, **keywords: Any) -> None:
            complaint = _COMPLAINT.match(str(message))
            if not complaint:
                show_others(message, *details, **keywords)
            elif own_folder and complaint[1] == "reading":
                _forget(own_folder, complaint[2])

        warnings.filterwarnings("always", _COMPLAINT.pattern)
        warnings.showwarning = show
        yield


def _forget(folder: Path, program: str) -> None:
    """JAX never overwrites an entry, so one that a killed run cut short would stay for good."""
    with contextlib.suppress(OSError):
        for path in folder.glob(f"{glob.escape(program)}-*cache"):
            path.unlink()
