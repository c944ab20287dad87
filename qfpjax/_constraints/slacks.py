"""Soft rows as hard ones: each gets a variable s >= row, which follows x, and s is paid for."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._constraints.base import Constraint
from qfpjax._constraints.block import Block
from qfpjax._constraints.convex import ConvexBlock
from qfpjax._constraints.largest import side_count, stacked
from qfpjax._constraints.linear import LinearBlock
from qfpjax._constraints.objectives import Objective
from qfpjax._constraints.soft import Soft
from qfpjax._core.numerics import dot, finite, joined, taken, where
from qfpjax._model.functions import Vector
from qfpjax._model.matrices import Dense, Sparse
from qfpjax._model.validate import require_by_row


class SoftBlock(ConvexBlock):
    """The sides of all soft rows, less their slacks."""

    def __init__(
        self,
        blocks: list[Block],
        constraints: Sequence[Constraint],
        counts: list[int],
        start: Array,
        alone: bool,
    ) -> None:
        """The cost may be minimised `alone`, or added to another."""
        self.first, self.owner = start.size, blocks[0].owner
        self.origins = np.concatenate([np.tile(b.origins, side_count(b)) for b in blocks])
        self._signs = np.concatenate(
            [np.repeat([1, b.lower_sign][: side_count(b)], b.size) for b in blocks]
        ).astype(start.dtype)
        self._slacks = np.unique(self.origins, return_inverse=True)[1]
        each, powers = [], []
        for owner, (item, count) in enumerate(zip(constraints, counts, strict=True)):
            if isinstance(item, Soft):
                require_by_row(item.weight, f"constraints[{owner}]: Soft's weight", count)
                each.append(jnp.broadcast_to(jnp.asarray(item.weight, start.dtype), count))
                powers += [item.power] * count
        given, self._is_squared = joined(each), np.equal(powers, 2)
        self.is_valid = jnp.all((given >= 0) & (given < np.inf))
        # A slack without a price could be anything, so its row is switched off instead.
        self._is_on = given > 0
        weights = where(self._is_on, given, 1)
        # Slacks get the units in which they have these prices: that of a distance, or none below
        # one, or alone the same for all.
        self._prices = where(self._is_squared, 0.5, jnp.maximum(weights, 1))
        if alone:
            self._prices = jnp.full_like(weights, lax.stop_gradient(jnp.max(weights)))
        shares = self._prices / weights
        self._units = where(self._is_squared, jnp.sqrt(shares), shares)
        self.least = jnp.pad(
            1 / jnp.maximum(self._prices, 1), (start.size, 0)
        )  # it costs about one
        self.floors = np.where(self._is_squared, -np.inf, 0).astype(start.dtype)
        self._blocks, self._sides, self.is_alone = blocks, stacked(blocks), alone
        super().__init__(Vector(self._sides.size, self._excess, None, self._sides.has_forward_mode))

    def rows(self, x: Array) -> Array:
        rows = self._sides.values(x[: self.first])
        return where(taken(self._is_on, self._slacks) & (rows != -np.inf), rows, -1)

    def _excess(self, x: Array) -> Array:
        return self.rows(x) - taken(self._units * x[self.first :], self._slacks)

    def linear_parts(self) -> list[tuple[int, Any, Any]]:
        """Where a matrix's sides begin, the matrix, and by side and row whether it counts."""
        parts, first, is_on = [], 0, taken(self._is_on, self._slacks)
        for block in self._blocks:
            count = side_count(block)
            if isinstance(block, LinearBlock) and block.is_in_user_units:
                closed = jnp.isfinite(jnp.stack([block.upper, block.lower][:count]))
                own = is_on[first : first + closed.size].reshape(closed.shape)
                parts.append((first, block.matrix, closed & own))
            first += count * block.size
        return parts

    def ignores_a_violation(self, x: Array) -> Array:
        """Then the answer has a derivative by a weight of zero, which these rows cannot give."""
        return jnp.any(
            ~taken(self._is_on, self._slacks) & (self._sides.values(x[: self.first]) > 0)
        )

    def cost(self, x: Array) -> Array:
        slacks = x[self.first :]
        return dot(self._prices, slacks * where(self._is_squared, slacks, 1))

    def without_slacks(self, x: Array) -> Array:
        return where(np.arange(x.size) < self.first, x, 0)

    def lifted(self, x: Array) -> Array:
        """The user's variables, and the least slacks that they need."""
        x = x[: self.first]
        needed = jnp.zeros_like(self.floors).at[self._slacks].max(finite(self.rows(x)))
        return joined([x, lax.stop_gradient(needed / self._units)])

    def compliances(self, x: Array) -> Array:
        """By side, how far a unit of force moves its slack; roughly, if the cost is linear."""
        way = where(self._is_squared, self._units / 2, self._mean_violation(x))
        return taken(way * self._units / self._prices, self._slacks)

    def shared(self, x: Array) -> Array:
        """The slacks if every row were off by the mean of their violations."""
        return jnp.pad(self._mean_violation(x) / self._units, (self.first, 0))

    def _mean_violation(self, x: Array) -> Array:
        return jnp.mean(self._units * jnp.abs(x[self.first :]))

    def reported_multipliers(self, multipliers: Array) -> Array:
        return self._signs * multipliers

    def own_multipliers(self, reported: Array, x: Array) -> Array:
        return jnp.maximum(self._signs * reported, 0)

    def penalised(self, objective: Objective, other: Callable[[Array], Any]) -> Objective:
        """`other` is one more term, in the user's variables."""
        rows = _wider(objective.function, self.first)

        def values(x: Array) -> Array:
            return rows.values(x) + other(x[: self.first]) + self.cost(x)

        return Objective(Vector(rows.size, values, None, rows.has_forward_mode), False)

    def widened(self, block: Block) -> Block:
        """A hard block, for x with its slacks."""
        kind = _WiderLinear if isinstance(block, LinearBlock) else _Wider
        wider = kind(block, self.first, self.floors.size)
        wider.domain = block.domain and self.widened(block.domain)
        return wider


def _wider(vector: Vector, size: int) -> Vector:
    def at(index: Array) -> Callable[[Array], Array]:
        row = vector.at(index)
        return lambda x: row(x[:size])

    wider = Vector(vector.size, lambda x: vector.values(x[:size]), at, vector.has_forward_mode)
    wider.by_row = vector.by_row
    if (given := vector.direction) is None:
        return wider
    return wider.directed(lambda x, index: jnp.pad(given(x[:size], index), (0, x.size - size)))


class _Wider(Block):
    def __init__(self, inner: Any, size: int, slacks: int) -> None:
        vars(self).update(vars(inner), convex=inner.convex, searches=inner.searches)
        self.inner, self._size, self.function = inner, size, _wider(inner.function, size)

    def values(self, x: Array) -> Array:
        return self.inner.values(x[: self._size])

    def slope_ratio(self, x: Array) -> Array | float:
        return self.inner.slope_ratio(x[: self._size])

    def give(self, tol: Array) -> Array:
        return self.inner.give(tol)

    def by_origin(self, upper: Array, lower: Array) -> Array:
        return self.inner.by_origin(upper, lower)

    def reported_multipliers(self, multipliers: Array) -> Array:
        return self.inner.reported_multipliers(multipliers)

    def values_by_origin(self, x: Array) -> Array:
        return self.inner.values_by_origin(x[: self._size])

    def own_multipliers(self, reported: Array, x: Array) -> Array:
        return self.inner.own_multipliers(reported, x[: self._size])


class _WiderLinear(_Wider, LinearBlock):
    def __init__(self, inner: Any, size: int, slacks: int) -> None:
        super().__init__(inner, size, slacks)
        if isinstance(inner.matrix, Sparse):
            self.matrix = inner.matrix.replace(shape=(self.size, size + slacks))
        else:
            self.matrix = Dense(jnp.pad(inner.matrix.entries, ((0, 0), (0, slacks))))

    def rounding(self, x: Array) -> Array:
        return self.inner.rounding(x[: self._size])
