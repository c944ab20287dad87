"""Notice when a variable that a function reads from outside has changed.

Without this, a loop that rebinds a global would be answered from a stale trace: a false success.
"""

import dis
import functools
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

_DEPTH = 4
_LARGEST_CONTAINER = 64
_LARGEST_ARRAY = 1 << 16


def identity(value: Any) -> Any:
    """A key that changes when the value does, as far as that is cheap to see."""
    if isinstance(value, int | float | str | np.number | types.MethodType):
        return type(value), value
    if isinstance(value, np.ndarray) and value.size <= _LARGEST_ARRAY:
        return id(value), hash(value.tobytes())
    return id(value)


class Snapshot:
    """What a function can reach through its closure, its globals and their contents."""

    def __init__(self, function: Any) -> None:
        # The values are kept so that their ids are not reused.
        self._entries = {
            path: (identity(value), value) for path, value in _walk(function, (), set())
        }

    def differences(self, later: "Snapshot") -> list[tuple[Any, ...]]:
        return [
            path
            for path, (key, _) in self._entries.items()
            if path in later._entries and later._entries[path][0] != key
        ]

    def ignore(self, paths: list[tuple[Any, ...]]) -> None:
        for path in paths:
            del self._entries[path]


def _walk(value: Any, path: tuple[Any, ...], seen: set[int]) -> Iterator[tuple[Any, Any]]:
    yield path, value
    if len(path) < _DEPTH and id(value) not in seen:
        seen.add(id(value))
        for name, item in _contents(value).items():
            yield from _walk(item, (*path, name), seen)


def _contents(value: Any) -> dict[Any, Any]:
    if isinstance(value, types.FunctionType):
        if (value.__module__ or "").partition(".")[0] in ("jax", "numpy", "qfpjax"):
            return {}
        names = _globals_read(value.__code__)
        found = {name: value.__globals__[name] for name in names if name in value.__globals__}
        for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
            if cell != types.CellType():  # not assigned yet
                found[name] = cell.cell_contents
        return found
    if isinstance(value, types.MethodType):
        return {"function": value.__func__, "self": value.__self__}
    if isinstance(value, functools.partial):
        return {"function": value.func, **dict(enumerate(value.args)), **value.keywords}
    if isinstance(value, dict | list | tuple):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        return dict(items) if len(value) <= _LARGEST_CONTAINER else {}
    if isinstance(value, types.ModuleType | type | jax.Array):
        return {}
    return _contents(getattr(value, "__dict__", None) or ())


@functools.lru_cache(maxsize=1024)
def _globals_read(code: types.CodeType) -> frozenset[str]:
    names = {step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"}
    nested = [_globals_read(inner) for inner in code.co_consts if isinstance(inner, types.CodeType)]
    return frozenset(names.union(*nested))
