"""Where the interior-point method starts."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._attempts.interior.barrier import Inequalities
from qfpjax._core.numerics import NO, YES, between, divide, scattered, where
from qfpjax._core.tolerances import tolerances
from qfpjax._loop.escape import MOST_FAILED_CUTS, escape
from qfpjax._optimality.multipliers import from_warm
from qfpjax._problem import Problem

FURTHEST_GUESS = 8  # times the size of y; where f saturates, f / |grad f| is far too long
INSET = 0.05  # how far inside its bounds a start is moved, in units of its size


def inset(problem: Problem, x: Array, size: Any) -> Array:
    """Functions are evaluated strictly inside the bounds."""
    if not problem.bounded:
        return x
    room = INSET * jnp.minimum(size, problem.upper - problem.lower)
    return between(x, problem.lower + room, problem.upper - room)


def off_centre(rows: Inequalities, x: Array, size: Any, slopes: Array) -> Array:
    """A row with no slope may be a norm at its tip, whose curvature would freeze x."""
    if not rows.smooth_size:
        return x
    flat = jnp.any(slopes[: rows.smooth_size] == 0)
    return x + flat * tolerances(x).coarse * size * scattered(0, x)


def defined(problem: Problem, x: Array, differentiable: bool = False) -> Array:
    """x, or a point where the curved functions are finite, if no fallback will look for one."""
    if not problem.call.proves:
        return x
    fixed, start = Problem(problem.call.frozen()), lax.stop_gradient(x)

    def is_undefined(state: tuple[Array, Any]) -> Array:
        values = fixed.smooth_values(fixed.inside(state[0]))
        return ~jnp.all(values < np.inf) & (state[1] < MOST_FAILED_CUTS)

    def escaped(state: tuple[Array, Any]) -> tuple[Array, Any]:
        return escape(fixed, start, start, state[1]), state[1] + 1

    tries: Any
    found, tries = lax.while_loop(is_undefined, escaped, (start, np.int32(0)))
    if differentiable:
        found = escape(problem, x, x, tries - 1)
    return where(tries == 0, x, found)


def warmed(rows: Inequalities, x: Array) -> tuple[Any, Array, Any]:
    """Whether there is a warm start, the point to start from, and its duals by side."""
    if rows.problem.call.warm is None:
        return NO, x, 0.0
    usable, point, multipliers = from_warm(rows.problem)
    own = multipliers[rows.problem.smooth_size - rows.smooth_size :]
    return usable, where(usable, point, x), rows.duals_of(own)


def start_is_nearest(problem: Problem, y: Array, excess: Array) -> Array:
    """A clipped y that is feasible is its projection, unless the metric couples variables."""
    inside = jnp.all(excess <= 0) & (jnp.all(y == problem.start) if problem.call.proves else YES)
    if problem.metric is None or problem.metric.ndim == 1:
        return inside
    return inside & jnp.all(problem.start == problem.given)


def centred(
    rows: Inequalities, slacks: Array, product: Array, warm: Any, earlier: Any
) -> tuple[Array, Array]:
    """Slacks and duals with one product, but for the rows that held a warm start."""
    slacks = where(slacks > 0, slacks, 1)
    if rows.problem.call.warm is None:
        return slacks, product / slacks
    held = warm & (earlier > 0) & rows.inequality
    slacks = where(held, jnp.minimum(slacks, divide(product, earlier)), slacks)
    duals = where(held, jnp.maximum(product / slacks, earlier), product / slacks)
    return slacks, where(rows.equal, warm * earlier, duals)
