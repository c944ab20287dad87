"""Under `vmap`, run an update on just the members that need it, a few at a time."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from qfpjax._core.control import any_member, select
from qfpjax._core.node import PyTree

T = TypeVar("T")

CACHE_BYTES = 16 << 20  # the members that a CPU works on together should fit in its last cache
ACCELERATOR_BYTES = 1 << 30


def compacted(
    needed: Array, update: Callable[[PyTree, T], T], inputs: PyTree, state: T, bytes_each: int
) -> T:
    """`when`, for an `update(inputs, state)` that takes much memory, and closes over no array.

    A plain `vmap` would hold that memory for every member, and make all of them pay for one.
    This cannot be differentiated.
    """
    budget = CACHE_BYTES if jax.default_backend() == "cpu" else ACCELERATOR_BYTES
    most = max(1, budget // bytes_each)
    leaves, structure = jax.tree.flatten(inputs)

    # Traced once: a rule for `vmap` may be called several times.
    traced = jax.jit(lambda leaves, state: update(jax.tree.unflatten(structure, leaves), state))
    converted, constants = jax.closure_convert(traced, leaves, state)

    def one(leaves: list[Array], state: T) -> T:
        return converted(leaves, state, *constants)

    @jax.custom_batching.custom_vmap
    def run(needed: Array, leaves: list[Array], state: T) -> T:
        return lax.cond(any_member(needed), lambda: one(leaves, state), lambda: state)

    @run.def_vmap
    def rule(size: int, batched: list[Any], needed: Array, leaves: list[Array], state: T) -> Any:
        def spread(varies: bool, array: Array) -> Array:
            return array if varies else jnp.broadcast_to(array, (size, *jnp.shape(array)))

        needed, state = jax.tree.map(spread, (batched[0], batched[2]), (needed, state))
        several = jax.vmap(one, ([0 if varies else None for varies in batched[1]], 0))
        everything = jax.tree.map(lambda _: True, state)
        width = jax.core.min_dim(size, most)  # for `jax.export`, the size may be a symbol
        if size == width:

            def updated() -> T:
                return jax.vmap(select)(needed, several(leaves, state), state)

            return lax.cond(any_member(needed.any()), updated, lambda: state), everything
        (queue,) = jnp.nonzero(needed, size=size + width, fill_value=jnp.asarray(size))

        def turn(carry: tuple[Any, T]) -> tuple[Any, T]:
            first, state = carry
            places = lax.dynamic_slice_in_dim(queue, first, width)
            filled = jnp.where(places < size, places, places[0])
            own = [a[filled] if varies else a for varies, a in zip(batched[1], leaves, strict=True)]
            new = several(own, jax.tree.map(lambda a: a[filled], state))
            state = jax.tree.map(lambda a, b: a.at[places].set(b, mode="drop"), state, new)
            return first + width, state

        _, state = lax.while_loop(lambda c: any_member(c[0] < needed.sum()), turn, (0, state))
        return state, everything

    return run(needed, leaves, state)
