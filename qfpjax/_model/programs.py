"""The operations of a traced function. Functions that do the same share one compiled solver."""

import contextlib
import contextvars
import dataclasses
import functools
import hashlib
import weakref
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params, subjaxprs

from qfpjax._core.jaxprs import opened

CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")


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

    @functools.cached_property
    def has_forward_mode(self) -> bool:
        """A `Ref` has one, but under `vmap` JAX then gives each tangent a value of its own."""
        if not self.operations.isdisjoint(("custom_vjp_call", "get", "swap", "addupdate")):
            return False
        try:
            if "call_hi_primitive" in self.operations:  # whose name does not say what it is
                _push_forward(self.jaxpr)
        except (TypeError, NotImplementedError):
            return False
        return True


_known: weakref.WeakValueDictionary[Hashable, Program] = weakref.WeakValueDictionary()
_is_sharing = contextvars.ContextVar("is_sharing", default=True)


@contextlib.contextmanager
def unshared() -> Iterator[None]:
    """Give each function that is traced meanwhile a program of its own."""
    token = _is_sharing.set(False)
    try:
        yield
    finally:
        _is_sharing.reset(token)


def program_of(jaxpr: Jaxpr, of_x: slice) -> Program:
    """An earlier program with exactly these operations and literals, or else a new one."""
    program = Program(jaxpr)
    if not _is_sharing.get():
        return program
    try:
        has_rules = not program.operations.isdisjoint(CUSTOM_RULES)
        return _known.setdefault((_key(jaxpr), has_rules and _rules(jaxpr, of_x)), program)
    except (TypeError, ValueError, NotImplementedError):  # it cannot be compared
        return program


def _rules(jaxpr: Jaxpr, of_x: slice) -> Any:
    """Each trace wraps a custom derivative rule anew, so rules are compared by what they do."""
    try:
        return _key(_pullback(jaxpr, slice(None)))
    except Exception:  # a rule that closes over data has none for it; JAX's error class is private
        return _key(_pullback(jaxpr, of_x))


def _pullback(jaxpr: Jaxpr, varied: slice) -> ClosedJaxpr:
    def pulled_back(*inputs: Any) -> Any:
        def evaluate(*some: Any) -> Any:
            merged = list(inputs)
            merged[varied] = some
            return jax.core.eval_jaxpr(jaxpr, [], *merged)

        results, pull = jax.vjp(evaluate, *inputs[varied])
        return pull(results)

    return jax.make_jaxpr(pulled_back)(*_specs(jaxpr))


def _push_forward(jaxpr: Jaxpr) -> None:
    def pushed(*inputs: Any) -> Any:
        tangents = [
            a if jnp.issubdtype(a.dtype, jnp.inexact) else np.zeros(a.shape, jax.dtypes.float0)
            for a in inputs
        ]
        return jax.jvp(functools.partial(jax.core.eval_jaxpr, jaxpr, []), [*inputs], tangents)

    jax.jit(pushed).lower(*_specs(jaxpr))


def _specs(jaxpr: Jaxpr) -> list[jax.ShapeDtypeStruct]:
    kinds: list[Any] = [variable.aval for variable in jaxpr.invars]
    return [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in kinds]


def _key(item: Any) -> Any:
    if isinstance(item, ClosedJaxpr | Jaxpr):
        jaxpr, constants = opened(item)
        return tuple(map(_contents, constants)), _operations(jaxpr)
    if isinstance(item, tuple):
        return type(item), *map(_key, item)
    return type(item), item


def _contents(array: Any) -> bytes:
    if jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return hashlib.blake2b(np.asarray(array).tobytes()).digest()


def _settings(step: JaxprEqn) -> tuple[Any, ...]:
    if step.primitive.name in CUSTOM_RULES:
        return tuple(jaxprs_in_params(step.params))
    return tuple(sorted(step.params.items()))


def _operations(jaxpr: Jaxpr) -> Hashable:
    places: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, _contents(atom.val)
        return atom.aval, places.setdefault(atom, len(places))

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    steps = tuple(
        (
            step.primitive,
            tuple(map(name, step.invars)),
            tuple(map(name, step.outvars)),
            _key(_settings(step)),
        )
        for step in jaxpr.eqns
    )
    return inputs, steps, tuple(map(name, jaxpr.outvars))
