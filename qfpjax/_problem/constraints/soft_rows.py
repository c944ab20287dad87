"""The soft rows of a call, with their weights."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.numerics import dot, joined, taken, where
from qfpjax._model.validate import require_by_row
from qfpjax._problem.constraints.base import Constraint
from qfpjax._problem.constraints.block import Block
from qfpjax._problem.constraints.linear import LinearBlock
from qfpjax._problem.constraints.soft import Soft


class SoftRows:
    """The curved ones, and then the linear ones."""

    def __init__(
        self, blocks: list[Block], constraints: Sequence[Constraint], counts: list[int], x: Array
    ) -> None:
        self.linear = [b for b in blocks if isinstance(b, LinearBlock) and b.is_in_user_units]
        self.curved = [b for b in blocks if b not in self.linear]
        self.blocks = [*self.curved, *self.linear]
        self.origins = np.concatenate([block.origins for block in self.blocks])
        self.size, weights, powers = self.origins.size, [], []
        rows: list[int] = []
        for owner, (item, count) in enumerate(zip(constraints, counts, strict=True)):
            if isinstance(item, Soft):
                require_by_row(item.weight, f"constraints[{owner}]: Soft's weight", count)
                weights.append(jnp.broadcast_to(jnp.asarray(item.weight, x.dtype), count))
                powers += [item.power] * count
                rows += range(sum(counts[:owner]), sum(counts[: owner + 1]))
        places = np.searchsorted(rows, self.origins)
        self.weights, self.is_squared = taken(joined(weights), places), np.equal(powers, 2)[places]

    def is_valid(self) -> Array:
        return jnp.all((self.weights >= 0) & (self.weights < np.inf))

    def curved_rows(self, x: Array) -> Array:
        """In the user's units, which are part of their cost."""
        return joined([_in_user_units(block, x) for block in self.curved])

    def rows(self, x: Array) -> Array:
        """One that has no weight is switched off."""
        return where(self.weights > 0, self._all_rows(x), -1)

    def _all_rows(self, x: Array) -> Array:
        return joined([_in_user_units(block, x) for block in self.blocks])

    def cost(self, x: Array) -> Array:
        rows = self.rows(x)
        excess = where(rows <= 0, 0, rows)
        return dot(self.weights, excess * where(self.is_squared, excess, 1))

    def multipliers(self, x: Array) -> Array:
        """The slopes of the cost by row, which is all that they are off its kinks."""
        rows = self.rows(x)
        sizes = where(rows > 0, self.weights * where(self.is_squared, 2 * rows, 1), 0)
        signs: list[Any] = [np.ones(block.size, x.dtype) for block in self.curved]
        signs += [where(b.matrix.times(x) < b.lower, -1, np.ones(1, x.dtype)) for b in self.linear]
        return sizes * joined(signs)

    def ignores_a_violation(self, x: Array) -> Array:
        """Then the answer has a derivative by a weight of zero, which these rows cannot give."""
        return jnp.any((self.weights == 0) & (self._all_rows(x) > 0))


def _in_user_units(block: Block, x: Array) -> Array:
    return block.function.values(x) if block.is_in_user_units else block.values(x)
