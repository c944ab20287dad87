"""Blocks for the rows of a function that are not linear: cut where they are known to be convex."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.numerics import YES, joined, taken, where
from qfpjax._model.functions import Vector, pick
from qfpjax._problem.constraints.block import Block
from qfpjax._problem.constraints.linear import Box, least_within
from qfpjax._reading.applied import Part
from qfpjax._reading.by_row import ByRow, by_row
from qfpjax._reading.links import Pick
from qfpjax._reading.terms import Kind, Term


class ReadCurvedBlock(Block):
    def __init__(self, part: Part, convex: bool, box: Box | None) -> None:
        """Unless `convex`, the reading holds only if the data passes `is_convex`."""
        self._part, self.origins = part, part.origins
        self.convex, self.searches = convex, not convex
        terms = part.terms
        self._is_peeled = any(term.kind not in (Kind.CONVEX, Kind.ASSUMED) for term in terms)
        self._levels: list[Any] = (
            part.levels(0.0) if self._is_peeled else [(None, None)] * len(terms)
        )
        holds = self._conditions_hold(box)
        if not convex and not any(term.kind == Kind.ASSUMED or term.is_steep for term in terms):
            self.is_convex = holds
        # Where a reading does not hold after all, the user's own rows are cut.
        self._holds = holds
        reported = self._vector(False)
        super().__init__(*((self._vector(True), reported) if self._is_peeled else (reported,)))

    def _conditions_hold(self, box: Box | None) -> Any:
        terms, holds = self._part.terms, self._part.signs_hold()
        for term, (_, exists) in zip(terms, self._levels, strict=True):
            holds = holds & jnp.all(exists) if term.may_lack_level else holds
            if term.is_pole_tested and box:
                bottom = Part(self._part.source, [term]).linearised(True, 1)
                holds &= jnp.all(lax.stop_gradient(least_within(box, *bottom)) > 0)
        return holds

    def _picks(self, term: Term, peeled: bool) -> list[Pick]:
        if not peeled or term.kind in (Kind.CONVEX, Kind.ASSUMED):
            return [term.top]
        return [*term.inner, *[term.top] * (self._holds is not YES)]

    def _cut(self, term: Term, peeled: bool, arrays: list[Array], level: Any) -> Array:
        """From the arrays that `_picks` names."""
        if not peeled or term.kind in (Kind.CONVEX, Kind.ASSUMED):
            return arrays[0]
        inner = arrays[0] if term.capped else -arrays[0]
        if len(term.inner) == 1:
            cut = inner - level
        else:
            endless = jnp.isinf(level)
            cut = where(endless, -level, inner - where(endless, 0, level) * arrays[1])
        return cut if self._holds is YES else where(self._holds, cut, arrays[-1])

    def _vector(self, peeled: bool) -> Vector:
        part, source = self._part, self._part.source
        picks = [self._picks(term, peeled) for term in part.terms]
        levels = [level if peeled else None for level, _ in self._levels]

        def of_row(x: Array, row: Any, levels: list[Any]) -> list[Array]:
            arrays = iter(part.picked([a for own in picks for a in own], x, row))
            return [
                self._cut(term, peeled, [next(arrays) for _ in own], level)
                for term, own, level in zip(part.terms, picks, levels, strict=True)
            ]

        def values(x: Array) -> Array:
            return joined(source.each(functools.partial(of_row, x), levels))

        vector = Vector(sum(part.sizes), values, None, source.traced.program.has_forward_mode)
        if source.data is not None:
            return self._of_copies(vector, of_row, levels)
        if len(picks) > 1 or source.scope.means or (rows := rows_apart(picks[0])) is None:
            return vector

        def one(x: Array, own: Any) -> Array:
            arrays = [a.astype(part.dtype) for a in rows.row(source.inputs(x), own[0])]
            return self._cut(part.terms[0], peeled, arrays, own[1])

        data = [taken(a, picks[0][0].places) for a in rows.data(source.inputs(None))]
        return vector.with_rows(one, (data, levels[0]), rows.is_wide)

    def _of_copies(self, vector: Vector, of_row: Callable[..., Any], levels: list[Any]) -> Vector:
        """For `Rows`, where one entry needs one row of data."""
        source = self._part.source
        data = source.data, jax.tree.map(lambda a: a.reshape(source.copies, -1), levels)
        if vector.size == source.copies:
            return vector.with_rows(lambda x, own: of_row(x, *own)[0][0], data, True)
        widths = [term.rows.size for term in self._part.terms]
        places = np.split(
            np.arange(vector.size).reshape(source.copies, -1), np.cumsum(widths)[:-1], 1
        )
        copy, entry = np.divmod(
            np.concatenate([a.ravel() for a in places]).astype(np.int32), sum(widths)
        )

        def at(index: Array) -> Callable[[Array], Array]:
            own = jax.tree.map(lambda a: pick(a, pick(copy, index)), data)
            return lambda x: pick(joined(of_row(x, *own)), pick(entry, index))

        return Vector(vector.size, vector.values, at, vector.has_forward_mode)

    def slope_ratio(self, x: Array) -> Array | float:
        part = self._part
        if not self._is_peeled:
            return 1.0

        def denominators(row: Any) -> list[Array]:
            return [
                part.picked(term.inner[1:], x, row)[0]
                if term.inner[1:]
                else jnp.ones(term.rows.size, x.dtype)
                for term in part.terms
            ]

        return where(self._holds, part.level_slope() * joined(part.source.each(denominators)), 1)

    def give(self, tol: Array) -> Array:
        if not self._is_peeled:
            return tol
        is_ratio = self._part.by_entry(lambda term: len(term.inner) > 1)
        return where(self._holds, where(is_ratio, 0, self._part.give(tol)), tol)


def rows_apart(picks: list[Pick]) -> ByRow | None:
    alike = all(np.array_equal(other.places, picks[0].places) for other in picks)
    return by_row([a.value for a in picks]) if alike and picks[0].places.size > 1 else None
