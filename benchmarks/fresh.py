"""Call a function in a fresh process, with no cache on disk."""

from __future__ import annotations

import importlib
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

ROOT = Path(__file__).resolve().parents[1]
Result = TypeVar("Result")


def call(function: Callable[..., Result], *args: Any) -> Result:
    """`function(*args)` with float64 on. Its arguments and result must be picklable."""
    spec = sys.modules[function.__module__].__spec__  # names a program that runs as __main__ too
    assert spec is not None
    settings = {"JAX_ENABLE_COMPILATION_CACHE": "false", "JAX_ENABLE_X64": "true"}
    with tempfile.TemporaryDirectory() as scratch:
        letter = Path(scratch, "letter")
        letter.write_bytes(pickle.dumps((spec.name, function.__name__, args)))
        command = [sys.executable, "-m", "benchmarks.fresh", str(letter)]
        subprocess.run(command, cwd=ROOT, env=os.environ | settings, check=True)
        return pickle.loads(letter.read_bytes())


def _answer(letter: Path) -> None:
    module, name, args = pickle.loads(letter.read_bytes())
    letter.write_bytes(pickle.dumps(getattr(importlib.import_module(module), name)(*args)))


if __name__ == "__main__":
    _answer(Path(sys.argv[1]))
