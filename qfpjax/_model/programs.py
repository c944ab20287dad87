"""The operations of a traced function. Functions that do the same share one compiled solver."""

import dataclasses
import functools
import weakref
from collections.abc import Hashable
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, subjaxprs


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """Compiled solvers are reused as long as this object is."""

    jaxpr: Jaxpr

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [result.aval.shape for result in self.jaxpr.outvars]  # type: ignore[attr-defined]

    @functools.cached_property
    def operations(self) -> frozenset[str]:
        def names(jaxpr: Jaxpr) -> set[str]:
            return {step.primitive.name for step in jaxpr.eqns}.union(*map(names, subjaxprs(jaxpr)))

        return frozenset(names(self.jaxpr))

    @property
    def has_forward_mode(self) -> bool:
        return "custom_vjp_call" not in self.operations


_known: weakref.WeakValueDictionary[Hashable, Program] = weakref.WeakValueDictionary()


def program_of(jaxpr: Jaxpr) -> Program:
    """An earlier program with exactly these operations and literals, or else a new one."""
    try:
        return _known.setdefault(_key(jaxpr), Program(jaxpr))
    except TypeError:  # something in it cannot be compared
        return Program(jaxpr)


def _key(item: Any) -> Any:
    if isinstance(item, ClosedJaxpr | Jaxpr):
        if getattr(item, "consts", None):  # arrays, which cannot be hashed
            return item
        return _operations(item.jaxpr if isinstance(item, ClosedJaxpr) else item)
    if isinstance(item, tuple):
        return type(item), *map(_key, item)
    return type(item), item


def _operations(jaxpr: Jaxpr) -> Hashable:
    places: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, places.setdefault(atom, len(places))

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    steps = tuple(
        (
            step.primitive,
            tuple(map(name, step.invars)),
            tuple(map(name, step.outvars)),
            _key(tuple(sorted(step.params.items()))),
        )
        for step in jaxpr.eqns
    )
    return inputs, steps, tuple(map(name, jaxpr.outvars))
