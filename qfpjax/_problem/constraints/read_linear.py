"""Blocks for rows that were read as linear. Their values are still those of the user's steps."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.numerics import finite, joined, root, taken, where
from qfpjax._core.tolerances import tolerances
from qfpjax._model.matrices import Dense, Sparse
from qfpjax._problem.constraints.linear import FractionalBlock, LinearBlock
from qfpjax._reading.applied import Part
from qfpjax._reading.terms import Kind


class ReadLinearBlock(LinearBlock):
    """Some parts, end to end, are its entries. Two that are opposed make one two-sided row."""

    def __init__(
        self, parts: Sequence[Part], pairs: np.ndarray, matrix: Dense | Sparse | None
    ) -> None:
        self._parts, self.origins = parts, np.concatenate([part.origins for part in parts])
        first, opposite, is_equality = pairs.T
        self._kept = np.delete(np.arange(self.origins.size), opposite)
        self._partner = np.arange(self.origins.size)
        self._partner[first], self._partner[opposite] = opposite, first
        self._is_band = self._by_entry(lambda term: term.kind == Kind.BAND)
        self.is_in_user_units = all(
            link.is_shift for part in parts for term in part.terms for link in term.links
        )
        self._equal = self._by_entry(lambda term: term.is_equality)
        self._equal[first] = is_equality

        dense, offsets = zip(*(part.linearised(matrix is None) for part in parts), strict=True)
        offset, level = joined(list(offsets)), self._joined(lambda part: part.level(0.0)[0])
        upper, lower = level - offset, None
        paired = self._partner != np.arange(upper.size)
        if two_sided := self._is_band.any() or paired.any():
            other = where(self._equal, upper, -taken(upper, self._partner))
            lower = where(self._is_band, -level - offset, where(paired, other, -np.inf))
        equalities = tuple(np.flatnonzero(self._equal[self._kept]).tolist())
        super().__init__(
            matrix.map(lambda entries: jnp.asarray(entries, upper.dtype))
            if matrix
            else Dense(taken(joined(list(dense)), self._kept)),
            None if lower is None else taken(lower, self._kept),
            taken(upper, self._kept),
            (equalities or None) if two_sided else (),
        )

    def _by_entry(self, fact: Callable[[Any], Any]) -> np.ndarray:
        return np.concatenate([part.by_entry(fact) for part in self._parts])

    def _joined(self, function: Callable[[Part], Array]) -> Array:
        return joined(list(map(function, self._parts)))

    def values_by_origin(self, x: Array) -> Array:
        return self._joined(lambda part: part.tops(x))

    def values(self, x: Array) -> Array:
        entries = self.values_by_origin(x)
        own = taken(entries, self._kept)
        if self._kept.size == entries.size:
            return own
        return jnp.maximum(own, taken(entries, self._partner[self._kept]))

    def slope_ratio(self, x: Array) -> Array | float:
        return 1.0 if self.is_in_user_units else taken(self._joined(Part.level_slope), self._kept)

    def rounding(self, x: Array) -> Array:
        """Only what cancels counts, so that a large row is judged as the user's function is."""
        side = jnp.maximum(jnp.abs(finite(self.lower)), jnp.abs(finite(self.upper)))
        return jnp.maximum(
            super().rounding(x) - tolerances(x).machine * side, 0
        ) / self.slope_ratio(x)

    def give(self, tol: Array) -> Array:
        widths = self._by_entry(lambda term: term.width)[self._kept].astype(tol.dtype)
        if self.is_in_user_units:
            return tol / widths
        return taken(self._joined(lambda part: part.give(tol)), self._kept) / widths

    def allowance(self, tol: Array, x: Array) -> Array:
        return self.give(tol)

    def by_origin(self, upper: Array, lower: Array) -> Array:
        is_kept = np.isin(np.arange(self.origins.size), self._kept)
        rows = np.searchsorted(
            self._kept, np.where(is_kept, np.arange(is_kept.size), self._partner)
        )
        upper, lower = taken(upper, rows), taken(lower, rows)
        return where(self._is_band, upper + lower, where(is_kept, upper, lower))

    def reported_multipliers(self, multipliers: Array) -> Array:
        sizes = self.by_origin(*(where(a > 0, a, 0) for a in (multipliers, -multipliers)))
        pieces, first = [], 0
        for part in self._parts:
            for term, count in zip(part.terms, part.sizes, strict=True):
                pieces.append(
                    _shared(sizes[first : (first := first + count)], term.width, term.dual)
                )
        return joined(pieces)

    def own_multipliers(self, reported: Array, x: Array) -> Array:
        """Zero where one number cannot tell the side of an equality, or a norm's entries."""
        own, other = taken(reported, self._kept), taken(reported, self._partner[self._kept])
        side = jnp.sign(2 * self.matrix.times(x) - finite(self.lower) - finite(self.upper))
        is_band = self._is_band[self._kept]
        untold = (self._equal & self._is_band) | self._by_entry(lambda term: term.dual != 1)
        paired = self._partner[self._kept] != self._kept
        return where(untold[self._kept], 0, where(is_band, side * own, own - other * paired))


def _shared(sizes: Array, width: int, order: float) -> Array:
    """Entries that add up to a norm of each `width` sizes."""
    if order == 1:
        return sizes
    lines = sizes.reshape(-1, width)
    largest = jnp.max(lines, axis=1, keepdims=True)
    if order < np.inf:
        shares = where(lines > 0, lines, 1) / where(largest > 0, largest, 1)
        total = jnp.sum(where(lines > 0, shares**order, 0), axis=1, keepdims=True)
        largest *= root(total) if order == 2 else jnp.maximum(total, 1) ** (1 / order)
    return jnp.repeat(largest / width, width)


class ReadFractionalBlock(FractionalBlock):
    def __init__(self, part: Part) -> None:
        (term,), self._part, self.origins = part.terms, part, part.origins
        (A, b), (C, d) = part.linearised(True), part.linearised(True, 1)
        super().__init__(A, b, C, d, part.level(0.0)[0])
        if not all(link.is_shift for link in term.links):
            self.level_slope = part.level_slope()

    def values(self, x: Array) -> Array:
        return self._part.tops(x)

    def rounding(self, x: Array) -> Array:
        """As for a linear row, only what cancels counts."""
        limit = jnp.abs(finite(self._limit)) / self.level_slope
        return jnp.maximum(super().rounding(x) - tolerances(x).product * limit, 0)
