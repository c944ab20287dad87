"""How far around the start an optimiser looks.

It searches a bounded neighbourhood at a time. If the answer may lie beyond it, the next round
searches one that is much larger.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.control import select
from qfpjax._core.numerics import between, divide, where
from qfpjax._core.tolerances import tolerances
from qfpjax._loop.stage import RUNNING, first_status
from qfpjax._optimality.gap import GAP_USED, LEAST_SIZE, plateau_width, relative_gap
from qfpjax._problem.problem import Problem
from qfpjax._solution import Status

_GROWTH = 1e4  # of the radius, from one round to the next
_HURRIED_GROWTH = 16.0  # of a neighbourhood that descent has outgrown


class Best(NamedTuple):
    x: Array
    value: Array  # infinite until a point has met the constraints
    first: Array  # the value of the first that did

    def offered(self, x: Array, value: Array, met: Array, ties: bool = False) -> "Best":
        better = met & ((value <= self.value) if ties else (value < self.value))
        first = where(better & (self.value == np.inf), value, self.first)
        return Best(where(better, x, self.x), where(better, value, self.value), first)


class Round(NamedTuple):
    centre: Array  # the best point of the rounds before
    value: Array  # and its value; infinite in the first round
    radius: Array  # in units of `Rounds.unit`
    bound: Array
    covered: Array  # the radius within which `bound` holds


class Rounds:
    def __init__(self, problem: Problem, boxes: bool) -> None:
        """The neighbourhoods are balls, or else `boxes`."""
        assert problem.objective is not None
        self.problem, self.unit, self.gap = problem, problem.unit(), relative_gap(problem)
        self.stepped = bool(problem.objective.function.direction)  # its gradients are no slopes
        self.order = np.inf if boxes else 2
        self.first_radius: float = 1.001 * (1 if boxes else self.unit.size**0.5)
        self.least_unit = jnp.min(where(self.unit > 0, self.unit, np.inf))
        given = problem.radius
        self.last_radius = _GROWTH**3 if given is None else given / self.least_unit

    def first(self, x: Array) -> tuple[Best, Round]:
        """An earlier stage may have run far down a valley, where rounding fills a small round."""
        zero = jnp.zeros((), x.dtype)
        endless, gone = zero + np.inf, jnp.max(divide(jnp.abs(x - self.problem.start), self.unit))
        radius = self.first_radius * jnp.maximum(gone / _HURRIED_GROWTH, 1)
        return Best(x, endless, endless), Round(x, endless, radius, -endless, zero)

    def closing_width(self, best: Best, slope: Array, size: Array, unit: Array) -> Array:
        """The gap is closed once no better point lies deeper than this behind the objective's cuts.

        Then the optimum is at least best - L * width, for a Lipschitz constant L across that width
        (Konnov). Twice the slope at the cuts stands in for L. `size` and `unit` are those of x,
        across the cuts.
        """
        eps, padded = tolerances(size), size + LEAST_SIZE * unit
        if self.stepped:
            return eps.resolution * padded
        relative = divide(GAP_USED * self.gap * jnp.abs(best.value), 2 * slope)
        relative = jnp.minimum(relative, plateau_width(self.problem) * padded)
        # A minimum of zero has no relative error, and if smooth no slope to measure rounding by.
        smooth = divide(eps.negligible * (best.first - best.value), 2 * slope)
        at_zero = between(smooth, eps.resolution * padded, eps.fine * padded)
        rounding = where(jnp.abs(best.value) <= 2 * slope * at_zero, at_zero, eps.resolution * size)
        if self.problem.linear:  # which x must clear by its rounding in the user's precision
            rounding = jnp.maximum(rounding, self.problem.precision.resolution * size)
        return jnp.maximum(relative, rounding)

    def has_improved(self, best: Best, now: Round) -> Array:
        """Whether this round has gone below the bound of the one before."""
        return now.bound - best.value > self.gap * jnp.abs(best.value)

    def is_outgrown(self, best: Best, now: Round) -> Array:
        """Whether descent has reached the edge, so that closing this round would be wasted."""
        offset = jnp.linalg.norm(divide(best.x - now.centre, self.unit), self.order)
        falling = (now.value == np.inf) | self.has_improved(best, now)
        return (offset > 0.9 * now.radius) & falling & (now.radius < 0.999 * self.last_radius)

    def conclude(
        self, best: Best, now: Round, ending: Array, bound: Array, enclosed: Array, reach: Array
    ) -> tuple[Array, Best, Round]:
        """Given how a round ended (RUNNING if outgrown), end the run or set up the next.

        `enclosed` says that the bound does not rest on the edge of this round's neighbourhood, and
        `reach` how far from the best point it then holds.
        """
        problem, closed = self.problem, ending == Status.SUCCESS
        corner = jnp.maximum(problem.upper - now.centre, now.centre - problem.lower)
        whole = jnp.linalg.norm(divide(corner, self.unit), self.order) <= now.radius
        offset = jnp.max(divide(jnp.abs(best.x - now.centre), self.unit))
        inner = offset <= now.radius / (2 * self.first_radius)
        improved, later = self.has_improved(best, now), now.value < np.inf
        confirmed = later & ~improved
        last = (now.radius >= 0.999 * self.last_radius) & jnp.any(corner == np.inf)
        # Any fall below the last bound may be the start of a long, gentle slope.
        level = last | (
            best.value >= now.bound - tolerances(best.value).rounding * jnp.abs(best.value)
        )
        unspent = ending != Status.MAX_STEPS
        status = first_status(
            (best.value == -np.inf, Status.UNBOUNDED),
            (closed & (enclosed | whole | (confirmed & level) | (last & inner)), Status.SUCCESS),
            (closed & last, Status.UNBOUNDED),
            (closed | (ending == RUNNING), RUNNING),
            # A wide round that fails through rounding takes nothing from a local optimum.
            (confirmed & (now.covered > 0) & unspent, Status.SUCCESS),
            # Far out, a steady descent may end in overflow or rounding.
            (later & improved & last & ~inner & unspent, Status.UNBOUNDED),
            default=ending,
        )
        fence = where(
            whole, np.inf, (now.radius - offset * (status != Status.UNBOUNDED)) * self.least_unit
        )
        searched = where(closed, jnp.minimum(where(enclosed, np.inf, fence), reach), fence)
        wider = now.radius * where(closed, _GROWTH, _HURRIED_GROWTH)
        wider = where(now.radius < self.last_radius, jnp.minimum(wider, self.last_radius), wider)
        following = Round(
            best.x,
            best.value,
            wider,
            where(closed, bound, np.inf),
            where(inner & closed, searched, 0),
        )
        # Along a valley of equal values, keep the point nearer to the start.
        nearer = confirmed & (status == Status.SUCCESS) & (best.value >= now.bound)
        kept = select(nearer, best._replace(x=now.centre, value=now.value), best)
        stands = confirmed & (best.value >= now.bound)
        searched = where(nearer, jnp.maximum(searched, now.covered), searched)
        ended = now._replace(
            bound=where(stands | ~closed, now.bound, bound),
            covered=where(closed | (status == Status.UNBOUNDED), searched, now.covered),
        )
        return status, kept, select(status == RUNNING, following, ended)
