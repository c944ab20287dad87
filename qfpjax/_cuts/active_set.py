"""The shortest u with N u <= sides, by Goldfarb and Idnani's dual active-set method.

The rows of N have length one. Each active row has a slot. The rows of `frame` are an orthonormal
basis of their span, and `inverse @ frame` is the transposed pseudo-inverse of the active rows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.numerics import (
    NO,
    added_up,
    argmax,
    divide,
    dot,
    length,
    where,
)
from qfpjax._core.tolerances import tolerances
from qfpjax._model.functions import pick

EMPTY = np.int32(2**30)  # the row of a slot that holds none


class UnitRows(NamedTuple):
    times: Callable[[Array], Array]
    row: Callable[[Array], Array]
    sides: Array
    noise: Array  # violations up to this size are rounding
    firm: Array  # a conflict with these rows is reported, however slight


class Basis(NamedTuple):
    """The active rows and their factors. It can warm-start a problem with other sides."""

    rows: Array
    frame: Array
    inverse: Array
    multipliers: Array

    def of_slots(self, by_row: Array) -> Array:
        return by_row.at[self.rows].get(mode="fill", fill_value=0, wrap_negative_indices=False)

    def displacement(self, change: Array) -> Array:
        """The shortest u that changes each active row by so much."""
        return (change @ self.inverse) @ self.frame

    def coefficients(self, vector: Array) -> Array:
        """The weights of the active rows that come nearest to a vector."""
        return self.inverse @ (self.frame @ vector)

    def emptied(self, flag: Array) -> "Basis":
        """Forget the factors, and the rounding that they have gathered, if the flag is set."""
        return Basis(where(flag, EMPTY, self.rows), *(where(flag, 0, part) for part in self[1:]))


class ActiveSet(NamedTuple):
    u: Array
    basis: Basis
    weights: Array  # by row: the multipliers, or those of a conflict
    blocked: Array  # the weighted rows add up to 0 <= something negative
    solved: Array  # neither blocked nor out of pivots


class _Pivoting(NamedTuple):
    basis: Basis
    u: Array
    excused: Array  # by row: violated by rounding alone
    entering: Array
    pressure: Array  # the entering row's multiplier, while it waits for a slot
    shares: Array  # of the active rows in the entering one
    blocked: Array
    going: Array
    pivots: Array


def empty_basis(slots: int, x: Array) -> Basis:
    shapes = (slots, x.size), (slots, slots), (slots,)
    return Basis(jnp.full(slots, EMPTY), *(jnp.zeros(shape, x.dtype) for shape in shapes))


def shortest(rows: UnitRows, basis: Basis, wanted: Array) -> ActiveSet:
    slots, count = basis.rows.size, rows.sides.size
    zero: Any = rows.sides.dtype.type(0)
    fields: Any = (
        np.zeros(basis.frame.shape[1], zero.dtype),
        np.zeros(count, bool),
        np.int32(0),
        zero,
    )
    first = _Pivoting(basis, *fields, basis.multipliers, NO, wanted, np.int32(0))  # type: ignore[call-arg]
    most = 100 + 30 * slots
    state = lax.while_loop(lambda s: s.going & (s.pivots < most), lambda s: _pivot(rows, s), first)
    basis, u, blocked = state.basis, state.u, state.blocked
    weights = added_up(
        jnp.maximum(where(blocked, -state.shares, basis.multipliers), 0), basis.rows, count
    )
    weights += blocked & (np.arange(count, dtype=np.int32) == state.entering)
    return ActiveSet(u, basis, weights, blocked, ~state.going & ~blocked & (length(u) < np.inf))


def _pivot(rows: UnitRows, state: _Pivoting) -> _Pivoting:
    """Drop a row whose multiplier is negative, or else add the most violated one, making room."""
    basis, waiting = state.basis, state.pressure > 0
    along = basis.of_slots(rows.sides) @ basis.inverse
    # Without one refinement, nearly parallel rows would seem violated, and trade places for ever.
    along += basis.of_slots(rows.sides - rows.times(along @ basis.frame)) @ basis.inverse
    u, wanted, distance = along @ basis.frame, -(basis.inverse @ along), length(along)
    is_negative = (wanted < -tolerances(u).machine * distance) & ~waiting
    retreats = jnp.any(is_negative)

    excess = rows.times(u) - rows.sides - rows.noise - tolerances(u).rounding * distance
    excess = (
        where((excess > 0) & ~state.excused, excess, 0)
        .at[basis.rows]
        .set(0, mode="drop", wrap_negative_indices=False)
    )
    entering = where(waiting, state.entering, argmax(excess))
    violation = pick(excess, entering)
    advances = (waiting | (violation > 0)) & ~retreats
    normal = rows.row(entering)
    inside = basis.frame @ normal
    outside = normal - inside @ basis.frame
    correction = basis.frame @ outside  # a second pass restores orthogonality
    outside -= correction @ basis.frame
    shares, height = basis.inverse @ (inside + correction), length(outside)
    mass, free = jnp.sum(jnp.abs(shares)), basis.rows == EMPTY
    tiny = tolerances(u).dependence * (1 + mass)
    dependent = advances & ((height <= tiny) | ~jnp.any(free))

    # The multipliers move towards those wanted, or give way to the entering row, until one is zero.
    present = where(retreats | waiting, basis.multipliers, jnp.maximum(wanted, 0))
    decline = where(retreats, present - wanted, shares)
    limits = where(is_negative | (advances & (shares > tiny)), present / decline, np.inf)
    leaving, step = argmax(-limits), jnp.min(limits)
    # Huge shares make any excess look like rounding; then it is better to let a row go.
    slight = (step == np.inf) | (mass < 1 / tolerances(u).coarse)
    rounding = dot(jnp.abs(shares), basis.of_slots(rows.noise)) + tiny * distance
    excused = dependent & slight & ~(waiting | pick(rows.firm, entering)) & (violation <= rounding)
    # Making room first, where it will be needed, avoids a basis of nearly dependent rows.
    room_first = (state.pressure + step) * height**2 < violation
    drops = (step < np.inf) & ~excused & (retreats | dependent | room_first)
    adds = advances & ~(dependent | drops)
    blocked = dependent & ~excused & ~drops
    step = where(drops, step, 0)

    # A reflection leaves the leaving row as the only one that needs its slot's vector.
    here = np.arange(free.size, dtype=np.int32) == where(drops, leaving, argmax(free))
    dual = pick(basis.inverse, leaving)
    mirror = dual / length(dual)
    mirror = where(drops, mirror + here * jnp.sign(mirror + np.finfo(u.dtype).tiny), 0)
    scaled = divide(2 * mirror, dot(mirror, mirror))
    frame = basis.frame - scaled[:, None] * (mirror @ basis.frame)
    inverse = basis.inverse - (basis.inverse @ mirror)[:, None] * scaled
    changed, shrink = here & (drops | adds), where(adds, 1 / height, 0)
    its_row = changed[:, None]
    basis = Basis(
        where(changed, where(adds, entering, EMPTY), basis.rows),
        where(its_row, outside * shrink, frame),
        where(changed, ((here - shares) * shrink)[:, None], where(its_row, 0, inverse)),
        where(changed, state.pressure * adds, jnp.maximum(present - step * decline, 0)),
    )
    return _Pivoting(
        basis,
        u,
        state.excused | (excused & (np.arange(excess.size, dtype=np.int32) == entering)),
        entering,
        where(advances & drops, state.pressure + step + np.finfo(u.dtype).tiny, 0),
        shares,
        blocked,
        (retreats | advances) & ~blocked,
        state.pivots + 1,
    )
