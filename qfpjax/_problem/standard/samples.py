"""Kinks that are not read. Samples around an answer lie on their pieces, which must stay tied."""

import functools
from collections.abc import Callable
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

    def branch(self, function: Callable[[bool, Any], Any], given: Any) -> Any:
        """`function(kinked, given)`, where `kinked` says whether any member is on a kink."""
        # In a bare branch, reverse mode would replace the user's custom rules by their bodies.
        both = (jax.checkpoint(functools.partial(function, flag)) for flag in (True, False))
        return lax.cond(any_member(jnp.any(self.offsets != 0)), *both, given)


class Sampled(Plain):
    """The functions' means over the samples. One more kink of the cost keeps the ties at zero."""

    def __init__(
        self, functions: Functions, costs: int, kinks: Kinks, weights: Array, kinked: bool | None
    ) -> None:
        """`weights` are the functions' multipliers.

        If it is left open whether any member is `kinked`, the samples are taken in turn, and share
        the memory of a Hessian. Nothing more may be derived from that Hessian, since a loop that
        was transposed has lost the user's custom rules.
        """
        super().__init__(functions, costs)
        self._kinks, self._weights, self._kinked = kinks, weights, kinked
        self.groups = [*self.groups, Group(Cone(kinks.ties.shape[1] + 1), 1)]

    def elements(self, x: Array, extra: Array, nested: list[Array]) -> tuple[list[Array], Results]:
        if self._kinked is None:
            rows, costs, ties = self._kinks.branch(self._values, x)
        else:
            rows, costs, ties = self._values(self._kinked, x)
        # These are equal only where all ties are zero, and their mean is zero everywhere.
        pieces = joined([ties, -jnp.sum(ties, keepdims=True)])[:, None]
        if costs.size > 1:
            return [costs[:, None], pieces], lambda levels: (rows, jnp.sum(joined(levels)))
        return [pieces], lambda levels: (rows, jnp.sum(costs + levels[0]))

    def _values(self, kinked: bool, x: Array) -> tuple[Array, Array, Array]:
        """The rows, the costs and the ties."""
        if not kinked:
            return *self._functions(x), jnp.zeros_like(x)
        (offsets, shares, ties), weights = self._kinks, self._weights

        def piece(offset: Array) -> Any:
            """The smooth piece that a sample lies on, carried on to x."""
            return jax.tree.map(jnp.subtract, *jax.jvp(self._functions, (x + offset,), (offset,)))

        if self._kinked:
            rows, costs = jax.vmap(piece)(offsets)
        else:
            rows, costs = lax.map(jax.checkpoint(piece), offsets)
        # The distance of a projection has no multiplier, and no kink.
        values = jnp.concatenate([rows, costs], 1)[:, : weights.size]
        return shares @ rows, shares @ costs, dot(where(weights != 0, values, 0), weights) @ ties
