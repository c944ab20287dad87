"""Read a problem from a Python file, and say where in that file a mistake lies."""

import ast
import difflib
import re
import runpy
import sys
import traceback
from pathlib import Path
from typing import Any

import jax
import numpy as np

from qfpjax._bulk.batch import mark_args
from qfpjax._bulk.starts import RandomStarts
from qfpjax._cli.starts_file import read_starts_file
from qfpjax._model.members import PerMember, Varying
from qfpjax._model.pairs import is_complex

_DEFAULT_COUNT = 4096
_PASSED_ON = ("constraints", "objective", "args", "in_axes", "bounds")
_KNOWN = (*_PASSED_ON, "maximize", "shape", "starts")


def read_problem(path: Path, starts: str | None, seed: int) -> dict[str, Any]:
    """The arguments of a `_batch` call. `starts`, a count or a file, overrides the file's."""
    if not path.is_file():
        raise ValueError(f"{path}: no such file.")
    folder = str(path.resolve().parent)
    if folder != str(Path(__file__).resolve().parent):
        sys.path.insert(0, folder)  # as for a script: it may import its neighbours
    names = runpy.run_path(str(path), run_name="qfpjax_problem")
    _refuse_misspellings(path, names)
    if "constraints" not in names and "objective" not in names:
        raise ValueError(f"{path} must define `constraints`, `objective` or both.")
    problem = {name: names[name] for name in _PASSED_ON if names.get(name) is not None}
    if not isinstance(names.get("maximize", False), bool):
        raise ValueError(f"{path}: `maximize` must be True or False.")
    return problem | {
        "maximizing": names.get("maximize", False),
        "x0": _read_starts(names, starts, seed),
    }


def _refuse_misspellings(path: Path, names: dict[str, Any]) -> None:
    """A name that is nearly one of ours, and that the file never reads, was meant for us."""
    nodes = list(ast.walk(ast.parse(path.read_bytes())))
    read = {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Load)}
    read |= {n.asname or n.name for n in nodes if isinstance(n, ast.alias)}
    missing = [name for name in _KNOWN if name not in names]
    for name in sorted(names.keys() - read - set(_KNOWN)):
        if not name.startswith("_") and (
            meant := difflib.get_close_matches(name.lower(), missing, cutoff=0.85)
        ):
            raise ValueError(f"{path} defines `{name}`, which nothing uses. Call it `{meant[0]}`.")


def _read_starts(names: dict[str, Any], starts: str | None, seed: int) -> Any:
    if starts is None and "starts" in names:
        return jax.tree.map(_in_precision, names["starts"], is_leaf=lambda a: isinstance(a, list))
    count = _own_count(names) if starts is None else _as_count(starts)
    if count is None:
        return _in_precision(read_starts_file(Path(str(starts)), names.get("shape")))
    if "shape" not in names:
        raise ValueError(
            "To draw starts, define `shape`, that of x. Or define `starts`, or pass --starts FILE."
        )
    try:
        lower, upper = names.get("bounds") or (None, None)
        lower = np.asarray(-np.inf if lower is None else lower, float)
        upper = np.asarray(np.inf if upper is None else upper, float)
    except (TypeError, ValueError):  # bounds by member; the starts are clipped to them later
        lower, upper = np.array(-np.inf), np.array(np.inf)
    if np.any(lower > upper):
        raise ValueError("bounds: lower is above upper. Swap them, or correct the entry.")
    low = np.where(np.isfinite(lower), lower, np.minimum(upper - 2, -1))
    high = np.where(np.isfinite(upper), upper, np.maximum(lower + 2, 1))
    return RandomStarts(count, names["shape"], seed, low, high)


def _own_count(names: dict[str, Any]) -> int:
    """One start a member, if any of the problem's data differs by member."""
    args = mark_args(names.get("args"), names.get("in_axes"))
    leaves = jax.tree.leaves([args, *map(names.get, ("constraints", "objective", "bounds"))])
    return next((len(leaf) for leaf in leaves if isinstance(leaf, Varying)), _DEFAULT_COUNT)


def _as_count(text: str) -> int | None:
    """10000, 10_000 or 1e4. None for anything that is no number, which names a file."""
    try:
        number = float(text)
    except ValueError:
        return None
    if not number.is_integer() or number < 0:
        raise ValueError(f"--starts must be a whole number that is not negative, not {text}.")
    if re.fullmatch(r"\d+\.000", text):
        raise ValueError(f"--starts {text} could have a thousands separator. Leave out the point.")
    return int(number)


def _in_precision(starts: Any) -> Any:
    """Starts are read in the precision of the run, without loading a memory map."""
    if isinstance(starts, RandomStarts):
        return starts
    marked = PerMember(starts)
    marked.dtype = jax.dtypes.canonicalize_dtype(complex if is_complex(marked) else float)
    return marked


def describe_error(error: BaseException, path: Path) -> str:
    """The message, after the line of the user's file that led to it."""
    if isinstance(error, SyntaxError) and error.filename:
        source = (error.text or "").strip()
        return f"{error.filename}, line {error.lineno}: SyntaxError: {error.msg}\n    {source}"
    cause: BaseException | None = error
    frames: list[traceback.FrameSummary] = []
    while cause is not None:
        frames += [
            frame
            for frame in traceback.extract_tb(cause.__traceback__)
            if frame.filename == str(path)
        ]
        cause = cause.__cause__
    message = str(error).split("\n")[0]
    if not frames:
        return message
    last = frames[-1]
    return f"{path}, line {last.lineno}: {type(error).__name__}: {message}\n    {last.line}"
