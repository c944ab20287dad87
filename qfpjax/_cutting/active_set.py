"""The shortest u with lower <= N u <= upper, by Goldfarb and Idnani's dual active-set method.

The rows of N have length one. Each active row has a slot. The rows of `frame` are an orthonormal
basis of their span, and `inverse @ frame` is the transposed pseudo-inverse of the active rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qfpjax._core.control import select, when
from qfpjax._core.numerics import argmax, divide, dot, epsilon, is_double, norm


class Rows(NamedTuple):
    times: Callable[[Array], Array]
    row: Callable[[Array], Array]
    lower: Array
    upper: Array
    noise: Array  # violations up to this size are rounding


class Basis(NamedTuple):
    """The active rows and their factors. It can warm-start a problem with other sides."""

    rows: Array
    signs: Array  # 1 at the upper side, -1 at the lower, 0 for an empty slot
    frame: Array
    inverse: Array

    def displacement(self, change: Array) -> Array:
        """The shortest u that changes each active row by so much."""
        return (change @ self.inverse) @ self.frame

    def coefficients(self, vector: Array) -> Array:
        """The weights of the active rows that come nearest to a vector."""
        return self.inverse @ (self.frame @ vector)


class Weights(NamedTuple):
    """Non-negative weights on sides of rows: multipliers, or a proof that the rows conflict."""

    rows: Array
    signs: Array
    sizes: Array


class Answer(NamedTuple):
    u: Array
    basis: Basis
    weights: Weights
    blocked: Array  # the weighted rows add up to 0 <= something negative
    finished: Array  # false if the pivots ran out


class _Pivoting(NamedTuple):
    basis: Basis
    u: Array
    multipliers: Array
    settled: Array  # by row: the side that is active or excused
    entering: Array
    side: Array  # of the entering row; 0 once there is none
    pressure: Array  # the entering row's multiplier
    blocked: Array
    pivots: Array


def empty_basis(slots: int, x: Array) -> Basis:
    zeros = jnp.zeros(slots, x.dtype)
    frame, inverse = jnp.zeros((slots, x.size), x.dtype), jnp.zeros((slots, slots), x.dtype)
    return Basis(zeros.astype(jnp.int32), zeros, frame, inverse)


def dependence(like: Array) -> float:
    """A combination of unit rows this short, per unit of weight, counts as zero."""
    return epsilon(like) * (512 if is_double(like) else 8)


def shortest(rows: Rows, basis: Basis) -> Answer:
    basis = _release_negative(rows, basis)
    u = basis.displacement(_targets(rows, basis))
    settled = jnp.zeros_like(rows.upper).at[basis.rows].add(basis.signs)
    zero, count = jnp.zeros((), u.dtype), jnp.zeros((), jnp.int32)
    state = _Pivoting(basis, u, -basis.coefficients(u), settled, count, zero, zero, zero > 0, count)
    most = 100 + 30 * basis.rows.size
    state = lax.while_loop(
        lambda s: (s.side != 0) & ~s.blocked & (s.pivots < most),
        lambda s: _pivot(rows, s),
        _choose(rows, state),
    )
    basis = state.basis
    residual = _targets(rows, basis) - basis.signs * rows.times(state.u)[basis.rows]
    # One refinement, unless the rows are so nearly dependent that it would be all rounding.
    correction = basis.displacement(residual)
    u = state.u + jnp.where(norm(correction) <= epsilon(u) ** 0.5 * norm(state.u), correction, 0)
    conflict = -basis.coefficients(state.side * rows.row(state.entering))
    sizes = jnp.where(state.blocked, conflict, state.multipliers)
    # An equality may pull either way, which is a weight on its other side.
    flip = (sizes < 0) & _is_equality(rows, basis.rows)
    weights = Weights(
        jnp.append(basis.rows, state.entering),
        jnp.append(jnp.where(flip, -basis.signs, basis.signs), state.side * state.blocked),
        jnp.append(jnp.where(flip, -sizes, jnp.maximum(sizes, 0)), state.blocked.astype(u.dtype)),
    )
    finished = (state.blocked | (state.side == 0)) & jnp.all(jnp.isfinite(u))
    return Answer(u, basis, weights, state.blocked, finished)


def _is_equality(rows: Rows, index: Array) -> Array:
    return rows.lower[index] == rows.upper[index]


def _side(rows: Rows, index: Array, sign: Array) -> Array:
    return jnp.where(sign > 0, rows.upper[index], jnp.where(sign < 0, -rows.lower[index], 0))


def _targets(rows: Rows, basis: Basis) -> Array:
    return _side(rows, basis.rows, basis.signs)


def _release_negative(rows: Rows, basis: Basis) -> Basis:
    """Drop the rows of a warm start that would pull instead of push."""

    def pull(basis: Basis) -> Array:
        pulls = basis.inverse @ (_targets(rows, basis) @ basis.inverse)
        return jnp.where((basis.signs == 0) | _is_equality(rows, basis.rows), 0, pulls)

    def release(state: tuple[Basis, Array]) -> tuple[Basis, Array]:
        basis = _drop(state[0], argmax(state[1]))
        return basis, pull(basis)

    return lax.while_loop(lambda state: jnp.any(state[1] > 0), release, (basis, pull(basis)))[0]


def _choose(rows: Rows, state: _Pivoting) -> _Pivoting:
    activity = rows.times(state.u)
    fixed = (rows.lower == rows.upper) & (state.settled != 0)
    above = jnp.where(fixed | (state.settled > 0), -jnp.inf, activity - rows.upper)
    below = jnp.where(fixed | (state.settled < 0), -jnp.inf, rows.lower - activity)
    excess = jnp.maximum(above, below) - rows.noise - 4 * epsilon(activity) * norm(state.u)
    row = argmax(jnp.where(excess > 0, excess, 0))
    side = jnp.where(excess[row] > 0, jnp.where(above[row] >= below[row], 1, -1), 0)
    return state._replace(
        entering=row, side=side.astype(activity.dtype), pressure=0 * state.pressure
    )


def _pivot(rows: Rows, state: _Pivoting) -> _Pivoting:
    """Push on the entering row until it holds, or until an active row lets go."""
    basis, row = state.basis, state.entering
    normal = state.side * rows.row(row)
    inside = basis.frame @ normal
    outside = normal - inside @ basis.frame
    correction = basis.frame @ outside  # a second pass restores orthogonality
    inside, outside = inside + correction, outside - correction @ basis.frame
    shares, height = basis.inverse @ inside, norm(outside)
    excess = dot(normal, state.u) - _side(rows, row, state.side)

    tiny = dependence(height) * (1 + jnp.abs(shares).sum())
    dependent = (height <= tiny) | jnp.all(basis.signs != 0)
    full_step = jnp.where(dependent, jnp.inf, divide(jnp.maximum(excess, 0), height**2))
    yielding = (basis.signs != 0) & (shares > tiny) & ~_is_equality(rows, basis.rows)
    limits = jnp.where(yielding, divide(jnp.maximum(state.multipliers, 0), shares), jnp.inf)
    leaving = argmax(-limits)
    rounding = rows.noise[row] + dot(jnp.abs(shares), rows.noise[basis.rows]) + tiny * norm(state.u)
    # Huge shares make any excess look like rounding; then it is better to let a row go.
    slight = (limits[leaving] == jnp.inf) | (jnp.abs(shares).sum() < epsilon(height) ** -0.25)
    excused = dependent & slight & (excess <= rounding) & (state.pressure == 0)
    blocked = dependent & ~excused & (limits[leaving] == jnp.inf)
    drops = ~excused & (limits[leaving] < full_step)
    adds = ~dependent & ~drops
    step = jnp.where(drops | adds, jnp.minimum(full_step, limits[leaving]), 0)

    slots, indices = jnp.arange(basis.rows.size), jnp.arange(rows.upper.size)
    slot = adds & (slots == argmax(basis.signs == 0))
    multipliers = jnp.where(slot, state.pressure + step, state.multipliers - step * shares)
    settled = jnp.where(drops & (indices == basis.rows[leaving]), 0, state.settled)
    basis = Basis(
        jnp.where(slot, row, basis.rows),
        jnp.where(slot, state.side, basis.signs),
        jnp.where(slot[:, None], divide(outside, height), basis.frame),
        jnp.where(slot, divide(slot - shares, height)[:, None], basis.inverse),
    )
    state = state._replace(
        basis=when(drops, lambda basis: _drop(basis, leaving), basis),
        u=state.u - jnp.where(dependent, 0, step) * outside,
        multipliers=jnp.where(drops & (slots == leaving), 0, multipliers),
        settled=jnp.where((adds | excused) & (indices == row), state.side, settled),
        pressure=state.pressure + step,
        blocked=blocked,
        pivots=state.pivots + 1,
    )
    return select(adds | excused, _choose(rows, state), state)


def _drop(basis: Basis, slot: Array) -> Basis:
    """Reflect the frame so that only the leaving row needs its slot's vector, then clear it."""
    here = jnp.arange(basis.rows.size) == slot
    dual = basis.inverse[slot]
    mirror = divide(dual, norm(dual)) + jnp.where(dual[slot] < 0, -1, 1) * here
    scaled = mirror * (2 / dot(mirror, mirror))
    frame = basis.frame - jnp.outer(scaled, mirror @ basis.frame)
    inverse = basis.inverse - jnp.outer(basis.inverse @ mirror, scaled)
    return Basis(
        basis.rows,
        jnp.where(here, 0, basis.signs),
        jnp.where(here[:, None], 0, frame),
        jnp.where(here[:, None] | here, 0, inverse),
    )
