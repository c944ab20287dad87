"""What the optimisers share: when a gap is closed, and how far around the start to look.

Each searches a bounded neighbourhood at a time. If the answer may lie beyond it, the next round
searches one that is much larger.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._constraints.block import Cut, is_noise
from qfpjax._core.control import select, when
from qfpjax._core.numerics import divide, dot, epsilon, is_double, norm
from qfpjax._cutting.retreat import retreat
from qfpjax._problem import Problem, extent
from qfpjax._solution import Status
from qfpjax._stages.base import RUNNING, Outcome, Run, Stage, code, first_status, has_status


class Best(NamedTuple):
    x: Array
    value: Array  # infinite until a point has met the constraints
    highest: Array  # of the values seen

    def offered(self, x: Array, value: Array, met: Array) -> "Best":
        better, higher = (
            met & (value < self.value),
            met & (value > self.highest) & (value < jnp.inf),
        )
        return Best(
            jnp.where(better, x, self.x),
            jnp.where(better, value, self.value),
            jnp.where(higher, value, self.highest),
        )


class Round(NamedTuple):
    centre: Array  # the best point of the rounds before
    value: Array  # and its value; infinite in the first round
    radius: Array  # in units of `Optimiser.unit`
    bound: Array
    covered: Array  # the radius within which `bound` holds


class Optimiser(Stage):
    @staticmethod
    def takes(outcome: Outcome) -> Array:
        return has_status(outcome, Status.SUCCESS) & (outcome.bound == -np.inf)

    def __init__(self, problem: Problem, differentiable: bool = False) -> None:
        super().__init__(problem, differentiable)
        assert problem.objective is not None
        self.objective, x = problem.objective, problem.start
        self.unit = jnp.minimum(jnp.maximum(jnp.abs(x), 1), problem.upper - problem.lower)
        self.gap = jnp.maximum(jnp.asarray(problem.call.gap, x.dtype), 32 * epsilon(x))
        self.growth = 1e4 if is_double(x) else 1e2
        self.first_radius = 1.001 * x.size**0.5
        self.least_unit = jnp.min(self.unit, where=self.unit > 0, initial=jnp.inf)
        given = problem.call.radius
        self.last_radius = self.growth**3 if given is None else given / self.least_unit

    def first_round(self, x: Array) -> tuple[Best, Round]:
        endless = jnp.asarray(jnp.inf, x.dtype)
        met = self.problem.separate(x, self.unit).met
        best = Best(x, endless, -endless).offered(x, self.problem.value(x), met)
        zero = jnp.zeros_like(endless)
        return best, Round(x, endless, zero + self.first_radius, -endless, zero)

    def is_sound(self, cut: Cut, x: Array, value: Array, met: Array, best: Best) -> Array:
        """Whether a cut at x can be believed. A valid one never takes the best point away."""
        size = extent(cut.normal, x, self.unit)
        loses = dot(cut.normal, best.x - x) + cut.depth > epsilon(x) ** 0.5 * size
        tied = met & (value - best.value <= self.gap * jnp.abs(best.value))
        sound = ~(loses & ~tied & (best.value < jnp.inf)) & (cut.slope > 0)
        if self.objective.function.direction:
            return sound
        return sound & ~(met & (is_noise(cut.normal, cut.slope, value, x) | (value == jnp.inf)))

    def closing_width(self, best: Best, slope: Array, size: Array) -> Array:
        """The gap is closed once no better point lies deeper than this behind the objective's cuts.

        Then the optimum is at least best - L * width, for a Lipschitz constant L across that width
        (Konnov). Twice the slope at the cuts stands in for L. So that a plateau's tiny slope cannot
        pass, the width must also be small against `size`, that of x.
        """
        relative = divide(self.gap * jnp.abs(best.value), 2 * slope)
        relative = jnp.minimum(relative, jnp.sqrt(self.gap) / 10 * size)
        # An optimum of zero has no relative error: go to the resolution of x instead.
        resolution = jnp.maximum(1e-4 * self.gap, 16 * epsilon(size)) * size
        if self.objective.function.direction:  # its length is no slope
            return resolution
        absolute = divide(self.gap * (best.highest - best.value), 2 * slope)
        return jnp.maximum(relative, jnp.minimum(absolute, resolution))

    def has_improved(self, best: Best, now: Round) -> Array:
        """Whether this round has gone below the bound of the one before."""
        return now.bound - best.value > self.gap * jnp.abs(best.value)

    def conclude(
        self, best: Best, now: Round, ending: Array, bound: Array, enclosed: Array
    ) -> tuple[Array, Best, Round]:
        """Given how a round ended, end the run or set up the next round.

        `enclosed` says that every better point is known to lie inside this round's neighbourhood.
        """
        problem, closed = self.problem, ending == Status.SUCCESS
        corner = jnp.maximum(problem.upper - now.centre, now.centre - problem.lower)
        enclosed |= norm(divide(corner, self.unit)) <= now.radius
        inner = jnp.max(divide(jnp.abs(best.x - now.centre), self.unit)) <= now.radius / (
            2 * self.first_radius
        )
        improved = self.has_improved(best, now)
        later = now.value < jnp.inf
        confirmed = later & ~improved
        last = (now.radius >= 0.999 * self.last_radius) & jnp.any(jnp.isinf(corner))
        # Any fall below the last bound may be the start of a long, gentle slope.
        level = last | (best.value >= now.bound - 4 * epsilon(best.value) * jnp.abs(best.value))
        status = first_status(
            (best.value == -jnp.inf, Status.UNBOUNDED),
            (closed & (enclosed | (confirmed & level) | (last & inner)), Status.SUCCESS),
            (closed & last, Status.UNBOUNDED),
            (closed, RUNNING),
            # A wide round that fails through rounding takes nothing from a local optimum.
            (confirmed & (now.covered > 0) & (ending != Status.MAX_STEPS), Status.SUCCESS),
            # Far out, a steady descent may end in overflow or rounding.
            (later & improved & last & ~inner & (ending != Status.MAX_STEPS), Status.UNBOUNDED),
            default=ending,
        )
        searched = jnp.where(enclosed, jnp.inf, now.radius * self.least_unit)
        wider = now.radius * self.growth
        following = Round(
            best.x,
            best.value,
            jnp.where(now.radius < self.last_radius, jnp.minimum(wider, self.last_radius), wider),
            bound,
            jnp.where(inner, searched, 0),
        )
        # Along a valley of equal values, keep the point nearer to the start.
        kept = select(
            confirmed & (status == Status.SUCCESS),
            best._replace(x=now.centre, value=now.value),
            best,
        )
        ended = now._replace(
            bound=jnp.where(confirmed, now.bound, bound),
            covered=jnp.where(closed | (status == Status.UNBOUNDED), searched, now.covered),
        )
        return status, kept, select(status == RUNNING, following, ended)

    def report(self, run: Run, outcome: Outcome, x: Array, bound: Array, radius: Array) -> Outcome:
        """The outcome at x. A minimum stands only if x, as it is returned, passes every check."""
        problem, optimal = self.problem, run.status == Status.SUCCESS
        inside = when(optimal, functools.partial(retreat, problem), x)
        value = problem.value(inside)
        allowed = jnp.maximum(problem.value(x), bound + self.gap * jnp.abs(value))
        x = jnp.where(value <= allowed, inside, x)
        (violation, solved), value = problem.assess(x), problem.value(x)
        return outcome._replace(
            x=x,
            status=jnp.where(optimal & ~solved, code(Status.STALLED), run.status),
            violation=violation,
            radius=radius,
            value=value,
            bound=jnp.where(optimal & solved, jnp.minimum(bound, value), -jnp.inf),
        )


class Screen(Stage):
    """Pass feasible starts straight to the optimiser, so that they skip the search for one."""

    def start(self, outcome: Outcome) -> Run:
        solved = self.problem.assess(outcome.x)[1]
        status = first_status((solved, Status.SUCCESS), default=Status.STALLED)
        return Run(outcome.x, outcome.steps, status, solved, ())

    def step(self, run: Run) -> Run:
        return run

    def review(self, run: Run) -> Run:
        return run

    def finish(self, run: Run, outcome: Outcome) -> Outcome:
        return outcome._replace(status=run.status, violation=self.problem.assess(run.x)[0])
