"""Rows that are cut as log p - log q, and an objective that Newton's steps see by its logarithm."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.numerics import YES, joined, where
from qfpjax._model.coordinates import Coordinates
from qfpjax._model.functions import Vector
from qfpjax._model.matrices import Dense, as_dense
from qfpjax._problem.constraints.block import Block
from qfpjax._problem.constraints.linear import LinearBlock
from qfpjax._problem.constraints.objectives import Objective, Straightened
from qfpjax._reading.applied import Part
from qfpjax._reading.logs import least_number


class Sided(Block):
    """What follows from the logarithms of the two sides."""

    is_fixed: Any  # flags by side and row: it is data

    def sides(self, x: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def _cut(self, rows: Vector, holds: Any, convex: bool, start: Array) -> None:
        """Unless `convex`, the reading holds only if the data passes `holds`."""

        def cut(x: Array) -> Array:
            found = jnp.subtract(*self.sides(x))
            return found if holds is YES else where(holds, found, rows.values(x))

        self._holds, self._start = holds, start
        self.convex, self.searches, self.is_convex = convex, not convex, None if convex else holds
        Block.__init__(self, Vector(rows.size, cut, None, rows.has_forward_mode), rows)

    def slope_ratio(self, x: Array) -> Array:
        return where(self._holds, jnp.exp(-jnp.maximum(*self.sides(x))), 1)

    def give(self, tol: Array) -> Array:
        above, below = lax.stop_gradient(self.sides(self._start))
        side = where(self.is_fixed[1], below, where(self.is_fixed[0], above, np.inf))
        return where(self._holds, jnp.log1p(tol * jnp.exp(-side)), tol)


class ReadSidedBlock(Sided):
    def __init__(self, part: Part, convex: bool) -> None:
        self._part, self.origins, source = part, part.origins, part.source
        self.is_fixed = [
            part.by_entry(lambda term, k=k: not any(a.pick.value.moves for a in term.sides[k]))  # type: ignore[misc]
            for k in (1, 2)
        ]
        rows = Vector(self.origins.size, part.tops, None, source.traced.program.has_forward_mode)
        self._cut(rows, part.signs_hold(), convex, jnp.ones(source.scope.layout.size, part.dtype))

    def sides(self, x: Array) -> tuple[Array, Array]:
        return self._part.logarithms(x)


def is_geometric(xp: Any, matrix: Any, lower: Any, upper: Any) -> Any:
    """Whether each side of some linear rows has no more than one negative term, or no positive."""
    terms = _terms(xp, matrix, lower, upper)
    return xp.all(((terms < 0).sum(-1) <= 1) | xp.all(terms <= 0, -1))


def _terms(xp: Any, matrix: Any, lower: Any, upper: Any) -> Any:
    """By side, the factors of the variables and of one."""
    pairs = [(matrix, upper), *([] if lower is None else [(-matrix, -lower)])]
    rows = [xp.where(b[..., None] < np.inf, a, 0) for a, b in pairs]
    sides = [xp.where(b < np.inf, -b, -1)[..., None] for _, b in pairs]
    return xp.concatenate([xp.concatenate(rows, -2), xp.concatenate(sides, -2)], -1)


class LinearSidedBlock(Sided):
    """A `Linear` in a geometric programme. Its upper sides come first."""

    def __init__(self, linear: LinearBlock, coordinates: Coordinates, convex: bool) -> None:
        matrix, self._x = as_dense(linear.matrix, linear.upper), coordinates.x
        terms = _terms(jnp, matrix, linear.lower if linear.two_sided else None, linear.upper)
        is_idle = jnp.all(terms <= 0, 1, keepdims=True)
        last = np.arange(terms.shape[1]) == terms.shape[1] - 1
        self._parts = where(terms >= 0, terms, 0), where(is_idle, last, where(terms < 0, -terms, 0))
        self.is_fixed = [jnp.all(a[:, :-1] == 0, 1) for a in self._parts]
        self.origins = np.tile(np.arange(linear.size), 1 + linear.two_sided)
        self._signs = np.where(np.arange(len(terms)) < linear.size, 1, -1).astype(terms.dtype)

        def values(y: Array) -> Array:
            product = linear.matrix.times(self._x(y))
            return joined([product - linear.upper, linear.lower - product][: 1 + linear.two_sided])

        self._cut(Vector(len(terms), values), coordinates.holds, convex, 0 * matrix[0])

    def sides(self, y: Array) -> tuple[Array, Array]:
        x = jnp.append(self._x(y), 1)
        above, below = (jnp.log(a @ x + least_number(y)) for a in self._parts)
        return above, below

    def reported_multipliers(self, multipliers: Array) -> Array:
        return self._signs * multipliers

    def own_multipliers(self, reported: Array, x: Array) -> Array:
        return jnp.maximum(self._signs * reported, 0)


class MonomialBlock(LinearBlock):
    """Equalities |p - q| = 0 between monomials, which are linear in log x."""

    is_in_user_units = False

    def __init__(self, part: Part) -> None:
        self.sided = ReadSidedBlock(part, True)
        self.origins, zero = part.origins, jnp.zeros(part.source.scope.layout.size, part.dtype)

        def cut(y: Array) -> Array:
            return jnp.subtract(*self.sided.sides(y))

        level, matrix = -cut(zero), Dense(jax.jacfwd(cut)(zero))
        super().__init__(matrix, level, level, tuple(range(self.origins.size)))

    def values(self, x: Array) -> Array:
        return self.sided.values(x)

    def slope_ratio(self, x: Array) -> Array:
        return self.sided.slope_ratio(x)

    def rounding(self, x: Array) -> Array:
        return jnp.zeros_like(self.upper)  # the rounded x is checked

    def give(self, tol: Array) -> Array:
        return self.sided.give(tol)

    def reported_multipliers(self, multipliers: Array) -> Array:
        return jnp.abs(multipliers)

    def own_multipliers(self, reported: Array, x: Array) -> Array:
        return 0 * reported  # one number cannot tell the side


def straighten(objective: Objective, part: Part) -> None:
    """But for data, the objective is log-convex, or minus what is log-concave."""
    holds, sign = part.signs_hold(), 1 if part.terms[0].sides.above else -1

    def logs(x: Array) -> Array:
        return sign * part.logarithms(x)[sign < 0]

    def values(x: Array) -> Array:
        return logs(x) if holds is YES else where(holds, logs(x), objective.function.values(x))

    def slope(x: Array) -> Array:
        return jnp.exp(where(holds, sign * jnp.max(logs(x)), 0))

    objective.straightened = Straightened(values, slope, holds)
