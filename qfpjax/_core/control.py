"""Branches and loops that stay cheap under `vmap` and can be differentiated in reverse."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from qfpjax._core.numerics import where

T = TypeVar("T")

_MOST_STORED = 128  # states at each level of checkpoints; a level costs one more forward pass


# Its result is not batched, so a `cond` or a `while` on it remains a real one.
across_members = Primitive("across_members")
across_members.def_impl(lambda value: value)
across_members.def_abstract_eval(lambda kind: kind)
mlir.register_lowering(across_members, lambda _, value: [value])
ad.defjvp(across_members, None)


def combined(values: Array) -> Array:
    """Flags or counts of several members, as one."""
    return values.any() if values.dtype == bool else values.sum(dtype=values.dtype)


def _across_a_batch(_: Any, arrays: list[Array], axes: list[int | None]) -> tuple[Array, None]:
    return across_members.bind(arrays[0] if axes[0] is None else combined(arrays[0])), None


batching.fancy_primitive_batchers[across_members] = _across_a_batch


def any_member(flag: Array) -> Array:
    """Whether the flag is set for any member of the enclosing `vmap`s."""
    return across_members.bind(flag)


def count_set(flag: Array) -> Array:
    """For how many members it is set, of a flag that differs by member."""
    return across_members.bind(flag.astype(jnp.int32))


def is_known_false(flag: Array) -> bool:
    """For all members. Under `jit`, nothing is known yet."""
    return not isinstance(found := any_member(flag), jax.core.Tracer) and not found


def select(flag: Any, yes: T, no: T) -> T:
    """`where` over two trees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else where(flag, a, b), yes, no)


def computed_once(flag: Array) -> Array:
    """A flag that many arrays depend on, worked out once.

    On a CPU, XLA copies a chain of cheap steps into each kernel that reads its result, and then
    compiles each copy. It never copies a root.
    """
    return jnp.sqrt(flag.astype(jnp.float32)) > 0


def when(flag: Array, update: Callable[[T], T], state: T) -> T:
    """Update the state if the flag is set; do no work if no member's is."""
    return lax.cond(any_member(flag), lambda: select(flag, update(state), state), lambda: state)


def checkpointed_while(
    running: Callable[[T], Array], body: Callable[[T], T], state: T, limit: int
) -> T:
    """A while loop of at most `limit` turns whose reverse mode stores few states."""
    levels = max(math.ceil(math.log(limit, _MOST_STORED)), 1)
    length = math.ceil(limit ** (1 / levels))

    def nest(inner: Callable[[T], T]) -> Callable[[T], T]:
        @jax.checkpoint
        def turn(state: T, _: None) -> tuple[T, None]:
            return lax.cond(any_member(running(state)), inner, lambda s: s, state), None

        return lambda state: lax.scan(turn, state, length=length)[0]

    def masked(state: T) -> T:
        # A finished member's discarded turn must not send NaN back through its state.
        flag = running(state)
        return select(flag, body(select(flag, state, lax.stop_gradient(state))), state)

    # A checkpoint inside the branch too keeps what a turn computes from passing through memory.
    loop: Callable[[T], T] = jax.checkpoint(masked, prevent_cse=False)
    for _ in range(levels):
        loop = nest(loop)
    return loop(state)
