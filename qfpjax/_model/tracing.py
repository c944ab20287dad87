"""Trace a user's function once, and make the arrays that it closes over explicit."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr

from qfpjax._core.node import Node, PyTree, static
from qfpjax._model.members import Varying
from qfpjax._model.programs import Program, program_of
from qfpjax._model.snapshot import Snapshot, identity
from qfpjax._model.validate import is_traced

_CACHE_SIZE = 128
_cache: OrderedDict[Any, tuple["Traced", Snapshot]] = OrderedDict()
_cache_lock = threading.Lock()

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class Constant(Node):
    """An argument that is not an array, such as a string or a function."""

    value: Any = static()


class Traced(Node):
    """A user's function as a pytree. Calling it gives a list of arrays."""

    captured: list[Any]
    program: Program = static()

    def __call__(self, *inputs: PyTree) -> list[Any]:
        return jax.core.eval_jaxpr(self.program.jaxpr, [], *self.captured, *jax.tree.leaves(inputs))


def programs_in(tree: PyTree) -> list[Program]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Traced))
    return [node.program for node in nodes if isinstance(node, Traced)]


def trace(function: Callable[..., Any], inputs: tuple[PyTree, ...], name: str) -> Traced:
    """Trace `function(*inputs)`, or reuse the last trace if nothing that it reads has changed."""
    if not callable(function):
        raise TypeError(f"{name} must be a function f(x, *args), not {type(function).__name__}.")
    leaves, structure = jax.tree.flatten(inputs)
    specs = tuple(map(spec_of, leaves))
    key = (identity(function), structure, specs, jax.dtypes.canonicalize_dtype(float))
    snapshot = Snapshot(function)
    with _cache_lock:
        traced, earlier = _cache.get(key, (None, snapshot))
    if traced is None or earlier.differences(snapshot):
        traced, earlier = (
            _trace_afresh(function, jax.tree.unflatten(structure, specs), name),
            snapshot,
        )
        earlier.ignore(earlier.differences(Snapshot(function)))  # what calling it changes
    if not is_traced(traced):
        with _cache_lock:
            _cache[key] = traced, earlier
            _cache.move_to_end(key)
            if len(_cache) > _CACHE_SIZE:
                _cache.popitem(last=False)
    return traced


def spec_of(leaf: Any) -> jax.ShapeDtypeStruct:
    if isinstance(leaf, Varying | jax.ShapeDtypeStruct | np.ndarray):
        return jax.ShapeDtypeStruct(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype))
    kind = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _trace_afresh(function: Callable[..., Any], inputs: tuple[PyTree, ...], name: str) -> Traced:
    def is_constant(node: Any) -> bool:
        return isinstance(node, Constant)

    def call(*inputs: PyTree) -> list[Any]:
        inputs = jax.tree.map(
            lambda a: a.value if is_constant(a) else a, inputs, is_leaf=is_constant
        )
        return [jnp.asarray(leaf) for leaf in jax.tree.leaves(function(*inputs))]

    try:
        with jax.default_matmul_precision("highest"):
            closed = jax.make_jaxpr(call)(*inputs)
    except _UNTRACEABLE as error:
        raise TypeError(
            f"{name} is not traceable by JAX. Use jax.numpy in place of NumPy and math, and "
            "jnp.where in place of a Python `if` on x or args."
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        shapes = ", ".join(str(jax.tree.map(lambda a: list(a.shape), item)) for item in inputs)
        kind = ValueError if isinstance(error, ValueError) else TypeError
        raise kind(
            f"{name} failed when called with x and args of shapes {shapes}. It must be traceable, "
            f"written with jax.numpy, and take them all: {error}"
        ) from error
    if not closed.out_avals or any(a.dtype.kind in "bc" for a in closed.out_avals):
        raise TypeError(
            f"{name} must return real numbers that are <= 0 where it holds: "
            "write `a - b`, not `a <= b`."
        )
    inner = closed.jaxpr
    debug = inner.debug_info._replace(arg_names=None)
    variables = [*inner.constvars, *inner.invars]
    jaxpr = Jaxpr([], variables, inner.outvars, inner.eqns, inner.effects, debug)
    return Traced(list(closed.consts), program_of(jaxpr))
