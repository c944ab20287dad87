"""Dual ascent, for a polyhedron that is known by its products alone."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qfpjax._core.control import select
from qfpjax._core.numerics import (
    between,
    divide,
    dot,
    finite,
    joined,
    length,
    scattered,
    where,
)
from qfpjax._core.tolerances import tolerances
from qfpjax._model.matrices import Scaled, row_norms
from qfpjax._polyhedra.stopping import ITERATIONS, Polyhedral
from qfpjax._problem.problem import Problem

_POWER_ITERATIONS = 32
_OVERSHOOT = 1.25  # of the best length of a step; with momentum, 4/3 would be unstable


class Ascent(NamedTuple):
    """The multipliers are `settled + added`, and x before clipping is `origin - shift`.

    One rounding error of a multiplier moves every entry of a long row, which adds up to more than
    `tol`. So once the steps are small, they go on from a new origin.
    """

    settled: Array
    origin: Array
    added: Array
    shift: Array
    move: Array  # the last change of `added`
    shift_move: Array
    streak: Array
    curvature: Array  # one over the length of a step


class DualAscent(Polyhedral):
    """Accelerated ascent on the dual, with restarts, for rows that are sparse, huge or few."""

    def __init__(self, problem: Problem, differentiable: bool = False) -> None:
        super().__init__(problem, differentiable)
        rows, lower, upper = problem.within(None)  # the bounds are kept by clipping
        self.scale = (
            jnp.ones_like(problem.start) if problem.metric is None else lax.rsqrt(problem.metric)
        )
        self.factors = 1 / row_norms(rows, self.scale)
        self.rows, self.lower, self.upper = rows, lower * self.factors, upper * self.factors
        matrix = Scaled(rows, self.factors, self.scale)

        def power(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            image = matrix.combine(matrix.times(state[0]))
            return divide(image, length(image)), length(image)

        seed = scattered(0, problem.start)
        largest = lax.fori_loop(0, _POWER_ITERATIONS, power, (seed, length(seed)))[1]
        self.lipschitz = 1.1 * jnp.maximum(largest, 1)

    def size(self) -> Array:
        sides = finite(between(0, self.lower, self.upper))
        return jnp.max(jnp.abs(self.problem.given / self.scale)) + jnp.max(jnp.abs(sides))

    def rounding(self, inner: Ascent) -> Array:
        x = self.problem.clip(inner.origin - inner.shift)
        terms = self.factors * self.rows.map(jnp.abs).times(jnp.abs(x))
        coarse = super().rounding(inner)
        return between(tolerances(x).machine * terms, tolerances(x).machine * coarse, coarse)

    def initial(self, multipliers: Array | None) -> tuple[Ascent, int]:
        none, origin = jnp.zeros_like(self.upper), self.problem.given
        first = none if multipliers is None else multipliers[: none.size] / self.factors
        if multipliers is not None:
            origin -= self._shift(first)
        still, streak = jnp.zeros_like(origin), jnp.zeros_like(self.lipschitz)
        return Ascent(first, origin, none, still, none, still, streak, self.lipschitz), 0

    def _shift(self, multipliers: Array) -> Array:
        return self.scale**2 * self.rows.combine(self.factors * multipliers)

    def _climb(self, multipliers: Array, x: Array, curvature: Array) -> Array:
        """The change of the multipliers, which may be far below their own rounding."""
        values = self.factors * self.rows.times(x)
        least, most = (values - self.upper) / curvature, (values - self.lower) / curvature
        return between(-multipliers, least, most)

    def step(self, inner: Ascent) -> tuple[Ascent, Array]:
        inner = lax.fori_loop(0, ITERATIONS, lambda _, inner: self._iterate(inner), inner)
        multipliers, fine = inner.settled + inner.added, tolerances(inner.added).root
        move, added, whole = (jnp.max(jnp.abs(a)) for a in (inner.move, inner.added, multipliers))
        slowed = (move < fine * added) & (added > fine * whole)
        shrunk = added > 2 * whole  # the origin has the rounding of larger multipliers
        renewed = inner._replace(
            settled=multipliers,
            origin=self.problem.given - self._shift(multipliers),
            added=jnp.zeros_like(inner.added),
            shift=jnp.zeros_like(inner.shift),
        )
        inner = select(slowed | shrunk, renewed, inner)
        x = self.problem.clip(inner.origin - inner.shift)
        return inner, self.lipschitz * self._climb(multipliers, x, self.lipschitz)

    def _iterate(self, old: Ascent) -> Ascent:
        share = old.streak / (old.streak + 3)
        ahead = old.added + share * old.move
        x = self.problem.clip(old.origin - (old.shift + share * old.shift_move))
        climb = self._climb(old.settled + ahead, x, old.curvature)
        shift, move = self._shift(ahead + climb), share * old.move + climb
        streak = where(dot(climb, move) < 0, 0, old.streak + 1)
        new = old._replace(
            added=ahead + climb, shift=shift, move=move, shift_move=shift - old.shift, streak=streak
        )
        if not self.problem.bounded:
            return new
        # Variables on their bounds add no curvature, so steps can be far longer than at first.
        free = old.origin - shift
        landed = self.problem.clip(free)
        rise = dot(self.problem.weighted(landed - x), 2 * (free - landed) + (landed - x))
        seen = divide(rise, dot(climb, climb))
        sound = (seen <= _OVERSHOOT * old.curvature) | (old.curvature == self.lipschitz)
        eased = jnp.maximum(seen, old.curvature / 4)
        curvature = where(sound, eased, 2 * old.curvature)
        curvature = between(curvature, tolerances(x).machine, self.lipschitz)
        return select(sound, new, old)._replace(curvature=curvature)

    def answer(self, inner: Ascent) -> tuple[Array, Array]:
        free, multipliers = inner.origin - inner.shift, inner.settled + inner.added
        x = self.problem.clip(free)
        multipliers += self._climb(multipliers, x, self.lipschitz)  # exact zeros for idle rows
        bounds = [self.problem.weighted(free - x)] * self.problem.bounded
        return x, joined([self.factors * multipliers, *bounds])
