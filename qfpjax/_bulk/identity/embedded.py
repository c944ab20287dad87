"""The numbers that a traced function holds, however deeply its functions are nested."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from qfpjax._bulk.identity.digests import digest, on_host
from qfpjax._core.jaxprs import opened
from qfpjax._model.tracing import Traced

_JAX_SOURCES = str(Path(jax.__file__).parent / "_src")
_EXTREME = 1e15  # JAX guards against overflow and underflow with numbers beyond it
_NAMED_CALLS = ("jit", "custom_jvp_call", "custom_vjp_call")


class Embedded(NamedTuple):
    value: np.ndarray
    in_library: bool  # inside one of JAX's own functions, such as jnp.linalg.norm


def exact_numbers(function: Traced) -> list[str]:
    """Every number in order of use. Another version of JAX may give another list."""
    return [digest(item.value) for item in _numbers_of(function)]


def portable_numbers(function: Traced) -> list[str]:
    """The same without the constants that come and go with the version of JAX."""
    return [
        digest(item.value.ravel()) if item.value.size != 1 else repr(item.value.item() + 0.0)
        for item in _numbers_of(function)
        if not _is_incidental(item)
    ]


def _is_incidental(item: Embedded) -> bool:
    if item.value.size != 1:
        return False
    size = abs(item.value.item())
    if size == 0 or not np.isfinite(size):  # the starting values of reductions, and masks
        return True
    # Other numbers in JAX's functions count, since these may have called one of the user's.
    plain = item.value.dtype.kind in "biu" or size in (0.5, 1, 2)
    return item.in_library and (plain or not 1 / _EXTREME < size < _EXTREME)


def _numbers_of(function: Traced) -> Iterator[Embedded]:
    jaxpr = function.program.jaxpr
    return _walk(jaxpr, dict(zip(jaxpr.invars, function.captured, strict=False)), False)


def _walk(program: Any, given: dict[Any, Any], in_library: bool) -> Iterator[Embedded]:
    """Closed-over arrays come where they are first used, as they would if they were literals."""
    jaxpr, constants = opened(program)
    unused = given | dict(zip(jaxpr.constvars, constants, strict=False))

    def read(atoms: Sequence[Any]) -> Iterator[Embedded]:
        for atom in atoms:
            if isinstance(atom, Literal):
                yield Embedded(on_host(atom.val), in_library)
            elif atom in unused:
                yield Embedded(on_host(unused.pop(atom)), in_library)

    for step in jaxpr.eqns:
        yield from read(step.invars)
        for part in jax.tree.leaves([step.params[name] for name in sorted(step.params)]):
            if isinstance(part, ClosedJaxpr | Jaxpr):
                named = step.primitive.name in _NAMED_CALLS
                yield from _walk(part, {}, _is_from_jax(part) if named else in_library)
            elif isinstance(part, np.ndarray | jax.Array):
                yield Embedded(on_host(part), in_library)
    yield from read(jaxpr.outvars)


def _is_from_jax(program: Any) -> bool:
    return _JAX_SOURCES in (opened(program)[0].debug_info.func_src_info or "")
