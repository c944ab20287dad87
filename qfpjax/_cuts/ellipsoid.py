"""The ellipsoid method (Shor, Yudin and Nemirovskii), for a few variables."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.control import select, when
from qfpjax._core.numerics import (
    NO,
    argmax,
    between,
    divide,
    dot,
    length,
    nan_to_inf,
    scattered,
    unit,
    where,
)
from qfpjax._core.tolerances import tolerances
from qfpjax._cuts.equalities import Equalities
from qfpjax._loop.stage import RUNNING, Outcome, Run, Stage, begin_run, first_status, unless
from qfpjax._optimality.gap import extent, reported
from qfpjax._optimality.minima import is_undercut
from qfpjax._optimality.rounds import Best, Round, Rounds
from qfpjax._problem.constraints.linear import LinearBlock
from qfpjax._problem.problem import Problem
from qfpjax._solution import Status

_TRIMMING_PERIOD = 32
_MOST_FAILED_CUTS = 96
_DEEPEST = 0.9  # of the half-width; a deeper cut would flatten the ellipsoid beyond its rounding


class Cut(NamedTuple):
    """The half-space normal . (y - x) <= -depth. The slope is zero if there is none."""

    normal: Array
    depth: Array
    slope: Array


class EllipsoidState(NamedTuple):
    """Every better point lies in {centre + axes @ u : |u| <= 1}. The run's x is cut next."""

    centre: Array
    axes: Array
    best: Best
    failed_cuts: Array  # steps in a row without a useful cut
    now: Round


class EllipsoidMethod(Stage):
    def __init__(self, problem: Problem, differentiable: bool = False) -> None:
        super().__init__(problem, differentiable)
        assert problem.objective is not None
        self.objective, self.rounds = problem.objective, Rounds(problem, boxes=False)
        self.unit = self.rounds.unit
        self.equalities = Equalities(problem, self.unit)
        self.dimension = jnp.maximum(self.equalities.dimension, 2).astype(self.unit.dtype)

    def numbers_held(self) -> int:
        return super().numbers_held() + 4 * (self.unit.size**2 + self.objective.size)

    def _opened(self, best: Best, now: Round) -> EllipsoidState:
        axes = now.radius * self.equalities.axes
        # Off the start, where tie rules may give a gradient that is none.
        centre = now.centre + 2e-4 / self.rounds.first_radius * dot(axes, scattered(0, now.centre))
        return EllipsoidState(
            self.equalities.onto(centre), axes, best, jnp.zeros((), jnp.int32), now
        )

    def start(self, outcome: Outcome) -> Run:
        x, (best, now) = outcome.x, self.rounds.first(outcome.x)
        violation, solved = self.problem.assess(x)
        state = self._opened(best.offered(x, self.problem.value(x), solved & (violation <= 0)), now)
        return begin_run(outcome._replace(x=state.centre), state)

    def _separate(self, x: Array, now: Round) -> tuple[Array, Cut]:
        """Whether x meets everything to within rounding, and if not, one cut against it."""
        problem = self.problem
        zero = jnp.zeros((), x.dtype)
        met, found = jnp.asarray(True), Cut(jnp.zeros_like(x), zero, zero)
        for block in problem.blocks + problem.domains:
            values = nan_to_inf(block.values(x))
            worst, row = jnp.max(values), argmax(values)
            value, gradient = block.function.tangent(problem.inside(x), row)
            normal, slope = unit(gradient)
            distance = divide(value, slope)
            if isinstance(block, LinearBlock):
                worst += jnp.max(where(values == worst, block.rounding(x), 0)) * (worst > -np.inf)
            near = distance <= tolerances(x).resolution * extent(normal, x, self.unit)
            excused = (
                (worst <= problem.tol) & near & ((slope > 0) | (worst <= 0)) & (not block.strict)
            )
            cuts = block.violated(worst, 0) & ~excused
            depth = where(distance < np.inf, distance, 0) * block.convex
            met, found = met & ~cuts, select(cuts, Cut(normal, depth, slope), found)
        outward = divide(x - now.centre, self.unit)
        distance = length(outward)
        fence = Cut(divide(outward, self.unit), distance * (distance - now.radius), zero + 1)
        met, found = met & (distance <= now.radius), select(distance > now.radius, fence, found)
        if not problem.bounded:
            return met, found
        beyond = x - problem.clip(x)
        normal = where(
            np.arange(x.size) == argmax(divide(jnp.abs(beyond), self.unit)), jnp.sign(beyond), 0
        )
        outside = jnp.any(beyond != 0)
        return met & ~outside, select(outside, Cut(normal, dot(normal, beyond), zero + 1), found)

    def turn(self, run: Run) -> Run:
        """Cut at x: against a row that it misses, or else against the objective. Then shrink."""
        x, state, eps = run.x, run.own, tolerances(run.x)
        value, descent = self._descent(x)
        met, cut = self._separate(x, state.now)
        best, cut = state.best.offered(x, value, met), select(met, descent, cut)

        size, image = extent(cut.normal, x, self.unit), dot(state.axes.T, cut.normal)
        width = length(image)
        share = divide(cut.depth + dot(cut.normal, state.centre - x), width)
        useful = self._is_valid(x, cut, best, value, met) & (share > -0.5 / self.dimension)

        remaining, slope = width * between(1 - share, 0, 1), descent.slope
        allowed = self.rounds.closing_width(best, slope, size, dot(jnp.abs(cut.normal), self.unit))
        closed = met & useful & (share >= 0) & (remaining <= allowed) & (not self.rounds.stepped)
        closed &= value - best.value <= 2 * slope * width + eps.comparison * jnp.abs(value)
        collapsed = useful & ((share >= 1) | ~(width > eps.machine * 1e-3 * size))

        shrunk = self._shrunk(state, divide(image, width), jnp.minimum(share, _DEEPEST))
        centre, axes = select(useful & ~closed, shrunk, (state.centre, state.axes))
        state = EllipsoidState(
            centre, axes, best, where(useful, 0, state.failed_cuts + 1), state.now
        )
        ending = first_status(
            (closed, Status.SUCCESS),
            (run.steps >= self.max_steps, Status.MAX_STEPS),
            (
                collapsed | (best.value == -np.inf) | (state.failed_cuts >= _MOST_FAILED_CUTS),
                Status.STALLED,
            ),
        )
        state = when(run.steps % _TRIMMING_PERIOD == 0, self._trimmed, state)
        bound = best.value - 2 * slope * jnp.maximum(remaining, eps.resolution * size / 2)
        status, state = when(
            (ending != RUNNING) | self.rounds.is_outgrown(best, state.now),
            lambda _: self._end_round(run, state, ending, bound),
            (ending, state),
        )
        x = where(state.failed_cuts == 0, state.centre, self._elsewhere(state, run.steps))
        return Run(x, run.steps + (status == RUNNING), status, state)

    def _descent(self, x: Array) -> tuple[Array, Cut]:
        """The objective's value, and its cut."""
        values = nan_to_inf(self.objective.values(x))
        normal, slope = unit(
            self.objective.function.gradient(self.problem.inside(x), argmax(values))
        )
        return jnp.max(values), Cut(normal, 0 * slope, slope)

    def _is_valid(self, x: Array, cut: Cut, best: Best, value: Array, met: Array) -> Array:
        """A valid cut never takes the best point away, and is more than the noise of a plateau."""
        eps, size = tolerances(x), extent(cut.normal, x, self.unit)
        loses = dot(cut.normal, best.x - x) + cut.depth > eps.root * (size + length(best.x - x))
        tied = met & (value - best.value <= self.rounds.gap * jnp.abs(best.value))
        rise = cut.slope * dot(jnp.abs(cut.normal), jnp.abs(x) + self.unit)
        steep = ~met | (rise > eps.comparison * jnp.abs(value)) | self.rounds.stepped
        return (cut.slope > 0) & (~(loses & (best.value < np.inf)) | tied) & steep

    def _shrunk(self, state: EllipsoidState, axis: Array, depth: Array) -> tuple[Array, Array]:
        """The least ellipsoid around what a cut leaves. `axis` and `depth` are in the unit ball."""
        n, stride = self.dimension, dot(state.axes, axis)
        across, along = jnp.sqrt(n * n * (1 - depth**2) / (n * n - 1)), n * (1 - depth) / (n + 1)
        centre = self.equalities.onto(state.centre - (1 + n * depth) / (n + 1) * stride)
        return centre, across * state.axes + (along - across) * stride[:, None] * axis

    def _elsewhere(self, state: EllipsoidState, steps: Array) -> Array:
        """Where to cut when the centre gives nothing: beside it, or towards the best point."""
        tries = state.failed_cuts >> 1
        spread = jnp.minimum(0.1 / self.dimension * jnp.exp2(tries.astype(state.centre.dtype)), 1)
        beside = state.centre + spread * dot(state.axes, unit(scattered(steps, state.centre))[0])
        share = jnp.exp2(-(1 + ((tries - 1) & 15)).astype(state.centre.dtype))
        nearer = state.best.x + share * (state.centre - state.best.x)
        return self.equalities.onto(where((state.failed_cuts & 1) == 1, beside, nearer))

    def _trimmed(self, state: EllipsoidState) -> EllipsoidState:
        """Axes that no cut touches grow without end, and would swamp the short ones."""
        scaled = divide(state.axes, self.unit[:, None])
        longest = unit(scaled.T[argmax(length(scaled.T))])[0]
        axis, width = unit(dot(scaled.T, longest))
        n = self.dimension
        reach = state.now.radius + length(divide(state.centre - state.now.centre, self.unit))
        share = divide(reach, width)
        across, along = jnp.sqrt(n * jnp.maximum(1 - share**2, 0) / (n - 1)), jnp.sqrt(n) * share
        axes = across * state.axes + (along - across) * dot(state.axes, axis)[:, None] * axis
        return state._replace(axes=where((width > 0) & (along < 0.25), axes, state.axes))

    def _end_round(
        self, run: Run, state: EllipsoidState, ending: Array, bound: Array
    ) -> tuple[Array, EllipsoidState]:
        now = state.now
        span = length(divide(state.axes, self.unit[:, None]).ravel())
        enclosed = length(divide(state.centre - now.centre, self.unit)) + span < 0.99 * now.radius
        status, best, now = self.rounds.conclude(
            state.best, now, ending, bound, enclosed, span + np.inf
        )
        status = first_status(
            ((status == RUNNING) & (run.steps >= self.max_steps), Status.MAX_STEPS), default=status
        )
        return status, self._opened(best, now)

    def finish(self, run: Run, outcome: Outcome) -> Outcome:
        problem, best, now = self.problem, run.own.best, run.own.now
        violation, solved = problem.assess(best.x)
        status = first_status(
            ((run.status == Status.SUCCESS) & ~solved, Status.STALLED), default=run.status
        )
        ended = outcome._replace(
            x=best.x, status=status, violation=violation, steps=run.steps, value=best.value
        )
        ended = unless(is_undercut(problem, best.x, now.bound), ended)
        ended = reported(problem, ended._replace(differentiable=NO), now.bound, now.covered)
        return ended._replace(is_provisional=(ended.status == Status.SUCCESS) & problem.call.polish)
