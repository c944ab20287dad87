"""Linear rows whose data were rounded to float32, as they were meant, for a stage in float64.

A row that repeats others would else cut the set along a direction that its last bits have chosen,
and a set without interior might be empty. No row moves by more than its rounding.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.numerics import argmax, divide, dot, finite, joined, length, take, where
from qfpjax._core.tolerances import Tolerances
from qfpjax._model.matrices import Dense, as_dense
from qfpjax._problem.constraints.linear import LinearBlock

_MOST_ROWS, _MOST_ENTRIES = 512, 1 << 20


def mend(blocks: list[LinearBlock], allowed: list[Array], x: Array, eps: Tolerances) -> None:
    """A block's sides move by no more than is `allowed`."""
    count = sum(block.size for block in blocks)
    if not 1 < count <= min(_MOST_ROWS, _MOST_ENTRIES // x.size):
        return
    rows = lax.stop_gradient(finite(joined([as_dense(block.matrix, x) for block in blocks])))
    # In units of their own, so that a small column does not pass for rounding
    columns = jnp.max(jnp.abs(divide(rows, length(rows)[:, None])), axis=0)
    lengths = length(scaled := divide(rows, columns))
    rows, sizes = divide(scaled, lengths[:, None]), [block.size for block in blocks]
    errors = _skew(rows, eps.parallel)
    possible = sum(b.size if b.equalities is None else len(b.equalities) for b in blocks)
    if possible > 1:
        equal = joined([block.lower == block.upper for block in blocks])
        sides = divide(lax.stop_gradient(finite(joined([b.upper for b in blocks]))), lengths)
        both = jnp.concatenate([rows - errors, sides[:, None]], axis=1)
        left = _leftovers(both, equal, min(possible, x.size), eps.noise)
        left = where((jnp.abs(left[:, -1]) * lengths <= joined(allowed))[:, None], left, 0)
        errors += left[:, :-1]
        for block, own in zip(blocks, lax.split(left[:, -1] * lengths, sizes), strict=True):
            block.lower, block.upper = block.lower - own, block.upper - own
    errors *= lengths[:, None] * columns
    for block, own in zip(blocks, lax.split(errors, sizes), strict=True):
        if isinstance(block.matrix, Dense):
            block.matrix = Dense(block.matrix.entries - own)


def loosen(block: LinearBlock, allowed: Array, x: Array, eps: Tolerances) -> None:
    """Move out the sides of the inequalities. One in a single variable is exact, like a bound."""
    terms = block.matrix.map(lambda a: (a != 0).astype(x.dtype)).times(jnp.ones_like(x))
    allowed = where((terms > 1) & (block.lower != block.upper), allowed, 0)

    def room(side: Array) -> Array:
        return lax.stop_gradient(jnp.minimum(eps.product * jnp.abs(side), allowed))

    block.upper = block.upper + room(block.upper)
    if block.two_sided:
        block.lower = block.lower - room(block.lower)


def _skew(rows: Array, angle: float) -> Array:
    """By how much each unit row misses the first one that is parallel to it but for rounding."""
    partners = take(rows, argmax(jnp.abs(rows @ rows.T) > 1 - angle**2 / 2, 1))
    return rows - jnp.sign(jnp.sum(rows * partners, axis=1, keepdims=True)) * partners


def _leftovers(rows: Array, equal: Array, rank: int, noise: float) -> Array:
    """By Gram and Schmidt, what the rows before leave of each dependent one. Sides come last."""
    (places,) = jnp.nonzero(equal, size=len(equal))

    def turn(state: tuple[Any, ...]) -> tuple[Any, ...]:
        done, found, frame, leftovers = state
        rest = take(rows, take(places, done))
        for _ in range(2):  # a second pass restores orthogonality
            rest -= dot(frame[:, :-1], rest[:-1]) @ frame
        is_new = (height := length(rest[:-1])) > noise
        frame = frame.at[found].set(where(is_new, rest / height, 0), mode="drop")
        leftovers = leftovers.at[take(places, done)].set(where(is_new, 0, rest))
        return done + 1, found + is_new, frame, leftovers

    first = np.int32(0), np.int32(0), jnp.zeros_like(rows[:rank]), jnp.zeros_like(rows)
    return lax.while_loop(lambda state: state[0] < jnp.sum(equal), turn, first)[-1]
