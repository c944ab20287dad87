"""Kinks that are not read. Samples around an answer lie on their pieces, which must stay tied."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qfpjax._core.cones import Cone
from qfpjax._core.control import any_member
from qfpjax._core.numerics import dot, joined, where
from qfpjax._problem.standard.kinks import Functions, Group, Plain, Results


class Kinks(NamedTuple):
    """Points around an answer, on all sides of any kink there, and their shares of the gradient.

    At a smooth answer the first offset is zero and has the whole share.
    """

    offsets: Array
    shares: Array
    ties: Any  # by column, a mix of the samples' Lagrangians that is zero on the kinks


class Sampled(Plain):
    """The functions' means over the samples. One more kink of the cost keeps the ties at zero."""

    def __init__(
        self, functions: Functions, costs: int, kinks: Kinks, weights: Array, in_turn: bool
    ) -> None:
        """`weights` are the functions' multipliers.

        Taken `in_turn`, the samples share the memory of a Hessian. But a loop that was transposed
        has lost the user's custom rules, so nothing more may be derived from that Hessian.
        """
        super().__init__(functions, costs)
        self._kinks, self._weights, self._in_turn = kinks, weights, in_turn
        self.groups = [*self.groups, Group(Cone(kinks.ties.shape[1] + 1), 1)]

    def elements(self, x: Array, extra: Array, nested: list[Array]) -> tuple[list[Array], Results]:
        # In a bare branch too, reverse mode would replace custom rules by their bodies.
        branches = map(jax.checkpoint, (self._means, lambda x: (*self._functions(x), 0 * x)))
        rows, costs, ties = lax.cond(any_member(jnp.any(self._kinks.offsets != 0)), *branches, x)
        # These are equal only where all ties are zero, and their mean is zero everywhere.
        pieces = joined([ties, -jnp.sum(ties, keepdims=True)])[:, None]
        if costs.size > 1:
            return [costs[:, None], pieces], lambda levels: (rows, jnp.sum(joined(levels)))
        return [pieces], lambda levels: (rows, jnp.sum(costs + levels[0]))

    def _means(self, x: Array) -> tuple[Array, Array, Array]:
        """Of the rows and the costs; and the ties."""
        (offsets, shares, ties), weights = self._kinks, self._weights

        def piece(offset: Array) -> Any:
            """The smooth piece that a sample lies on, carried on to x."""
            return jax.tree.map(jnp.subtract, *jax.jvp(self._functions, (x + offset,), (offset,)))

        each = (
            functools.partial(lax.map, jax.checkpoint(piece)) if self._in_turn else jax.vmap(piece)
        )
        rows, costs = each(offsets)
        # The distance of a projection has no multiplier, and no kink.
        values = jnp.concatenate([rows, costs], 1)[:, : weights.size]
        return shares @ rows, shares @ costs, dot(where(weights != 0, values, 0), weights) @ ties
