"""Terms as functions of x and of the data, for use inside a solver."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.numerics import YES, joined, taken, where
from qfpjax._reading.graph import Value, evaluate, with_means
from qfpjax._reading.links import Pick, level_of
from qfpjax._reading.logs import Logarithms, least_number, monomials_in
from qfpjax._reading.source import Source
from qfpjax._reading.storage import at_zero, linearised
from qfpjax._reading.terms import Term


class Part:
    """Some terms of one function, end to end. In `Rows`, each term has all its copies together.

    Inner arrays, and their levels, have the sign for which the rows hold below the level.
    """

    def __init__(self, source: Source, terms: Sequence[Term], shortcuts: Any = None) -> None:
        self.source, self.terms, self.dtype = source, terms, source.scope.layout.dtype
        self.sizes = [source.copies * term.rows.size for term in terms]
        self.origins = np.concatenate([source.rows(term.rows) for term in terms])
        self._shortcuts, self._held = [], source.scope.layout.held
        if shortcuts:
            zero = jnp.zeros(source.scope.layout.size, self.dtype)
            offsets = at_zero(list(shortcuts), source.inputs(zero), source.scope.layout)
            matrices = [jnp.asarray(matrix, self.dtype) for matrix in shortcuts.values()]
            self._shortcuts = list(zip(shortcuts, matrices, offsets, strict=True))

    def by_entry(self, fact: Callable[[Term], Any]) -> np.ndarray:
        return np.repeat(list(map(fact, self.terms)), self.sizes)

    def picked(self, picks: Sequence[Pick], x: Array, row: Any) -> list[Array]:
        given = {
            value: jnp.inner(x, matrix).reshape(value.shape).astype(self._held(value.dtype))
            + offset
            for value, matrix, offset in self._shortcuts
        }
        arrays = self.source.evaluate([pick.value for pick in picks], x, row, given)
        return [
            pick.taken(jnp.asarray(a)).astype(self.dtype)
            for pick, a in zip(picks, arrays, strict=True)
        ]

    def tops(self, x: Array) -> Array:
        """The rows in the user's units."""
        picks = [term.top for term in self.terms]
        return joined(self.source.each(functools.partial(self.picked, picks, x)))

    def signs_hold(self) -> Any:
        """Whether the data has the assumed signs. In a geometric programme, all rows' must."""
        if (holds := self.source.scope.coordinates.holds) is not YES:
            return holds
        data = dict.fromkeys(value for term in self.terms for value in term.conditions)
        return self.source.are_not_negative(list(data))

    def logarithms(self, x: Array) -> tuple[Array, Array]:
        """Of the two sides of rows that have them. One that is missing is zero."""
        source, scope = self.source, self.source.scope
        leaves = jax.tree.leaves(scope.layout.unflatten(x)) if scope.coordinates.are_logs else []
        of_x = dict(zip(source.graph.of_x, leaves, strict=False))
        monomials = monomials_in(term.top.value for term in self.terms) if of_x else {}

        def of_row(row: Any) -> list[list[Array]]:
            inputs, known = source.inputs(x, row), dict[Value, Any]()

            def plain(value: Value) -> Any:
                known.update(with_means([value], inputs, known, scope.means))
                return known[value]

            logs = functools.cache(lambda factors: Logarithms(factors, plain, self.dtype, of_x))
            for value, factors in monomials.items():
                log = where(scope.coordinates.holds, logs(factors).of(value), 0)
                known[value] = jnp.exp(log).astype(self._held(value.dtype))

            def of_side(term: Term, side: Any) -> Array:
                none = np.full(term.rows.size, np.log(least_number(x)), self.dtype)
                return logs(term.factors).of_sum(side) if side else jnp.asarray(none)

            return [[of_side(term, term.sides[k]) for term in self.terms] for k in (1, 2)]

        above, below = map(joined, self.source.each(of_row))
        return above, below

    def levels(self, top: Any) -> list[tuple[Array, Any]]:
        """By term: the level at which the rows have the value `top`, and whether it exists."""
        tops = jnp.split(top, np.cumsum(self.sizes)[:-1]) if jnp.ndim(top) else None

        def of_term(term: Term, row: Any, top: Any) -> tuple[Array, Array]:
            def read(value: Value) -> Any:
                return evaluate([value], self.source.inputs(None, row))[0]

            given = jnp.full(term.rows.size, top, self._held(term.top.value.dtype))
            level, sound = level_of(term.links, jnp, given, read)
            level = (level if term.capped else -level).astype(self.dtype)
            return level, jnp.broadcast_to(sound, level.shape)

        def of_row(row: Any, tops: Any) -> list[tuple[Array, Array]]:
            pairs = zip(self.terms, tops or [top] * len(self.terms), strict=True)
            return [of_term(term, row, own) for term, own in pairs]

        return self.source.each(of_row, tops)

    def level(self, top: Any) -> tuple[Array, Array]:
        levels, sound = zip(*self.levels(top), strict=True)
        return joined(list(levels)), joined(list(sound))

    def level_slope(self) -> Array:
        """How fast the level rises with the rows' value; one where that has no meaning."""
        zero = jnp.zeros((), self.dtype)
        slope = jax.jvp(lambda top: self.level(top)[0], (zero,), (zero + 1,))[1]
        return where((slope > 0) & (slope < np.inf), slope, 1)

    def give(self, tol: Array) -> Array:
        """How far past its level an inner array may be, for the row to hold to `tol`."""
        (low, _), (high, sound) = self.level(0.0), self.level(tol)
        return jax.lax.stop_gradient(
            where(sound & (high > low) & (high - low < np.inf), high - low, 0)
        )

    def linearised(self, dense: bool, side: int = 0) -> tuple[Any, Array]:
        """The matrix, if wanted, and the offset of the inner arrays, or their denominators."""
        picks, layout = [term.inner[side] for term in self.terms], self.source.scope.layout
        values = list(dict.fromkeys(pick.value for pick in picks))
        starts = dict(zip(values, np.cumsum([0, *(a.size for a in values)]), strict=False))

        unused = {a: np.zeros(a.shape, a.dtype) for term in self.terms for a in term.unused}

        def of_row(row: Any) -> list[Any]:
            whole = linearised(values, lambda x: self.source.inputs(x, row), unused, layout, dense)
            found = []
            for term, pick in zip(self.terms, picks, strict=True):
                own = jax.tree.map(
                    functools.partial(taken, places=starts[pick.value] + pick.places), whole
                )
                found.append(own if term.capped or side else jax.tree.map(jnp.negative, own))
            return found

        return jax.tree.map(lambda *pieces: joined(list(pieces)), *self.source.each(of_row))
