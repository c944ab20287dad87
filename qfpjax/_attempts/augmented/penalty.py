"""The augmented Lagrangian at fixed multipliers, and one projected Newton step that lowers it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.krylov import Operator, conjugate_gradients
from qfpjax._core.numerics import NO, YES, between, dot, finite, where
from qfpjax._core.tolerances import tolerances
from qfpjax._optimality.products import AllRows
from qfpjax._problem import Problem

_MOST_ITERATIONS = 3000  # of conjugate gradients, in one pass
_MOST_PASSES = 12
_MOST_TRIALS = 24  # of a line search
_ARMIJO, _WOLFE = 1e-4, 0.5
_STRIDE = 4  # by which a line search grows or shrinks until it has a bracket


class Penalty(NamedTuple):
    rows: AllRows
    multipliers: Array
    stiffness: Array  # by row; the same for all rows of the objective
    lower: Array  # the sides that are aimed at
    upper: Array

    def weights(self, values: Array) -> Array:
        """The multipliers that these values call for."""
        over = jnp.maximum(self.multipliers + self.stiffness * (values - self.upper), 0)
        under = jnp.minimum(self.multipliers + self.stiffness * (values - self.lower), 0)
        places = np.flatnonzero(self.rows.of_objective)
        if places.size <= 1:
            return where(self.rows.of_objective, 1, over + under)
        own = slice(places[0], places[-1] + 1)
        pushed = self.multipliers[own] + self.stiffness[own] * (values[own] - values[own].max())
        return (over + under).at[own].set(_onto_simplex(pushed))

    def active(self, weights: Array) -> Array:
        return (weights != 0) | (self.lower == self.upper)

    def residuals(self, values: Array, weights: Array) -> Array:
        """How far each row is from the side that its weight points to, or else beyond a side."""
        nearest = between(values, self.lower, self.upper)
        side = where(weights > 0, self.upper, where(weights < 0, self.lower, nearest))
        top = jnp.max(where(self.rows.of_objective, values, -np.inf))
        return jnp.abs(
            values - where(self.rows.of_objective, where(weights > 0, top, values), side)
        )

    def merit(self, x: Array, values: Array) -> tuple[Array, Array]:
        """The augmented Lagrangian, and the size of its terms."""
        rows, weights = self.rows, self.weights(values)
        mean, change = (weights + self.multipliers) / 2, weights - self.multipliers
        own = weights * values - change**2 / (2 * self.stiffness)
        terms = where(rows.of_objective, own, mean * change / self.stiffness)
        distance = dot(x - rows.problem.given, rows.pull(x)) / 2
        return distance + jnp.sum(terms), distance + jnp.sum(jnp.abs(terms))


def _onto_simplex(point: Array) -> Array:
    counts = jnp.arange(1, point.size + 1, dtype=point.dtype)
    shares = jnp.maximum(point - jnp.max((jnp.cumsum(-jnp.sort(-point)) - 1) / counts), 0)
    return shares / jnp.sum(shares)


def is_pressed(problem: Problem, x: Array, force: Array) -> Array:
    """Which variables a bound holds against this gradient."""
    return ((x <= problem.lower) & (force >= 0)) | ((x >= problem.upper) & (force <= 0))


class NewtonStep(NamedTuple):
    step: Array
    free: Array
    passes: Any
    settled: Any  # the bounds took little from the last pass
    converged: Any
    indefinite: Any


def newton_step(
    problem: Problem, x: Array, force: Array, hessian: Operator, diagonal: Array, accuracy: Any
) -> NewtonStep:
    """Lower the quadratic model within the bounds.

    Clipping a step upsets the balance of stiff rows. So the variables that it takes to a bound are
    pinned there, and the others are solved for again.
    """
    least, most = problem.lower - x, problem.upper - x

    def solve(state: NewtonStep) -> NewtonStep:
        slope = force + hessian(state.step)
        found = conjugate_gradients(
            hessian, where(state.free, -slope, 0), state.free / diagonal, accuracy, _MOST_ITERATIONS
        )
        step, free = state.step + found.x, state.free
        settled: Any = YES
        if problem.bounded:
            whole, step = step, between(step, least, most)
            cut, free = step - whole, free & (step == whole)
            settled = dot(cut, hessian(cut)) <= -dot(force, step) / 8
            settled |= jnp.all(cut == 0)
        return NewtonStep(step, free, state.passes + 1, settled, found.converged, found.indefinite)

    no, free = NO, ~is_pressed(problem, x, force)
    found = lax.while_loop(
        lambda state: ~state.settled & (state.passes < _MOST_PASSES),
        solve,
        NewtonStep(jnp.zeros_like(x), free, np.int32(0), no, no, no),
    )
    descends = dot(force, found.step) < 0
    steepest = between(-force / diagonal, least, most)
    return found._replace(
        step=where(descends, found.step, steepest),
        converged=found.converged & found.settled & (descends | jnp.all(steepest == 0)),
    )


class LineSearch(NamedTuple):
    share: Array  # of the step: the next to try
    short: Array  # the longest share that is known to descend
    long: Array
    values: Array  # at `short`
    trials: Any
    found: Any


def moved(problem: Problem, x: Array, step: Array, share: Array) -> Array:
    """A whole step to a bound lands on it exactly, whatever the rounding."""
    step = share * step
    inner = where(step >= problem.upper - x, problem.upper, x + step)
    return problem.clip(where(step <= problem.lower - x, problem.lower, inner))


def line_search(
    penalty: Penalty, x: Array, values: Array, slope: Array, newton: NewtonStep, rounding: Array
) -> LineSearch:
    """For the strong Wolfe conditions. Where rounding hides the decrease, the slope decides."""
    rows, problem, step = penalty.rows, penalty.rows.problem, newton.step
    first, terms = penalty.merit(x, values)
    noise = tolerances(x).finest * terms + rounding

    def trial(state: LineSearch) -> LineSearch:
        share = state.share
        point = problem.inside(moved(problem, x, step, share))
        heading = where((share > 1) & is_pressed(problem, x + share * step, -step), 0, step)
        values, rises = jax.jvp(rows.values, (point,), (heading,))
        now = dot(penalty.weights(values), rises) + dot(rows.pull(point), heading)
        lower = penalty.merit(point, values)[0] <= first + _ARMIJO * share * slope + noise
        sound = lower & (now <= -_WOLFE * slope) & problem.in_domain(point)
        steep = (now < _WOLFE * slope) & (newton.indefinite | (state.long < np.inf))
        short, long = where(sound, share, state.short), where(sound, state.long, share)
        inner = where(short > 0, (short + long) / 2, long / _STRIDE)
        return LineSearch(
            where(long < np.inf, inner, _STRIDE * share),
            short,
            long,
            where(sound, finite(values), state.values),
            state.trials + 1,
            sound & ~steep,
        )

    zero = jnp.zeros_like(slope)
    return lax.while_loop(
        lambda state: ~state.found & (state.trials < _MOST_TRIALS),
        trial,
        LineSearch(zero + 1, zero, zero + np.inf, values, np.int32(0), NO),
    )
