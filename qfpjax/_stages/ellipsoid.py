"""The ellipsoid method, for a few variables."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qfpjax._constraints.block import Cut
from qfpjax._core.control import select, when
from qfpjax._core.numerics import argmax, divide, dot, epsilon, nan_to_inf, norm, scattered, unit
from qfpjax._cutting.equalities import Equalities
from qfpjax._problem import Problem, extent
from qfpjax._solution import Status
from qfpjax._stages.base import RUNNING, Outcome, Run, begin_run, code, first_status
from qfpjax._stages.rounds import Best, Optimiser, Round

_PERIOD = 32
_MOST_MISSES = 96


class State(NamedTuple):
    """Every better point lies in {centre + axes @ u : |u| <= 1}. The run's x is cut next."""

    centre: Array
    axes: Array
    best: Best
    misses: Array  # steps in a row without a useful cut
    ending: Array  # of this round
    drop: Array  # how far below the best value the optimum may be
    now: Round


class EllipsoidSearch(Optimiser):
    label = "ellipsoid"

    def __init__(self, problem: Problem, differentiable: bool = False) -> None:
        super().__init__(problem, differentiable)
        self.equalities = Equalities(problem, self.unit)
        self.dimension = jnp.maximum(self.equalities.dimension, 2).astype(self.unit.dtype)

    def numbers_held(self) -> int:
        return super().numbers_held() + 4 * (self.unit.size**2 + self.objective.size)

    def _open(self, run: Run, best: Best, now: Round) -> Run:
        axes = now.radius * self.equalities.axes
        # Off the start, where tie rules may give a gradient that is none.
        centre = self.equalities.onto(
            now.centre + 2e-4 / self.first_radius * dot(axes, scattered(0, run.x))
        )
        state = State(
            centre, axes, best, 0 * run.steps, code(RUNNING), jnp.zeros_like(now.bound), now
        )
        return run._replace(x=centre, own=state)

    def start(self, outcome: Outcome) -> Run:
        return self._open(begin_run(outcome, None), *self.first_round(outcome.x))

    def step(self, run: Run) -> Run:
        x, state, now = run.x, run.own, run.own.now
        values = self.objective.values(x)
        row = argmax(nan_to_inf(values))
        value = jnp.max(nan_to_inf(values))
        descent, below, _, slope, _ = self.objective.below(x, row, state.best.value)
        met, cut = self.problem.separate(x, self.unit)
        outward = divide(x - now.centre, self.unit)
        distance = norm(outward)
        astray = distance > now.radius
        met &= ~astray
        best = state.best.offered(x, value, met)
        normal = jnp.where(met, descent, jnp.where(astray, divide(outward, self.unit), cut.normal))
        depth = jnp.where(
            met, below, jnp.where(astray, distance * (distance - now.radius), cut.depth)
        )

        image = dot(state.axes.T, normal)
        width = norm(image)
        share = divide(depth + dot(normal, state.centre - x), width)
        n = self.dimension
        made = Cut(normal, depth, x, jnp.where(met, slope, cut.slope + astray))
        useful = self.is_sound(made, x, value, met, best) & (share > -0.5 / n)
        size = extent(normal, x, self.unit)
        remaining = width * jnp.clip(1 - share, 0, 1)
        drop = 2 * slope * remaining
        closed = met & useful & (remaining <= self.closing_width(best, slope, size))
        closed &= (share >= 0) & (
            value - best.value <= 2 * slope * width + 8 * epsilon(x) * jnp.abs(value)
        )
        collapsed = useful & ((share >= 1) | ~(width > epsilon(x) * 1e-3 * size))

        share = jnp.minimum(share, 0.9)
        across = jnp.sqrt(n * n * (1 - share * share) / (n * n - 1))
        along = n * (1 - share) / (n + 1)
        axis = divide(image, width)
        stride = dot(state.axes, axis)
        centre = self.equalities.onto(state.centre - (1 + n * share) / (n + 1) * stride)
        axes = across * state.axes + (along - across) * jnp.outer(stride, axis)
        centre, axes = select(useful & ~closed, (centre, axes), (state.centre, state.axes))
        misses = jnp.where(useful, 0, state.misses + 1)
        ending = first_status(
            (closed, Status.SUCCESS),
            (collapsed | (best.value == -jnp.inf), Status.STALLED),
            (misses < _MOST_MISSES, RUNNING),
            ((met | astray) & (value < jnp.inf), Status.ZERO_GRADIENT),
            default=Status.NON_FINITE,
        )
        state = State(centre, axes, best, misses, ending, drop, now)
        steps = run.steps + 1
        pause = (ending != RUNNING) | (steps % _PERIOD == 0) | (steps >= self.max_steps)
        return Run(
            when(~useful, lambda _: self._elsewhere(state, steps), centre),
            steps,
            run.status,
            pause,
            state,
        )

    def _elsewhere(self, state: State, steps: Array) -> Array:
        """Where to cut when the centre gives nothing: beside it, or towards the best point."""
        tries = (state.misses // 2).astype(state.centre.dtype)
        spread = jnp.minimum(0.1 / self.dimension * 2**tries, 1)
        beside = state.centre + spread * dot(state.axes, unit(scattered(steps, state.centre))[0])
        between = state.best.x + 0.5 ** (1 + (tries - 1) % 24) * (state.centre - state.best.x)
        return self.equalities.onto(jnp.where(state.misses % 2 == 1, beside, between))

    def review(self, run: Run) -> Run:
        state = run.own
        spent = (state.ending == RUNNING) & (run.steps >= self.max_steps)
        ending = jnp.where(spent, code(Status.MAX_STEPS), state.ending)
        run = run._replace(own=state._replace(axes=self._trimmed(state)))
        return when(ending != RUNNING, lambda run: self._end_round(run, ending), run)

    def _trimmed(self, state: State) -> Array:
        """Axes that no cut touches grow without end, and would swamp the short ones."""
        scaled = divide(state.axes, self.unit[:, None])
        longest = unit(scaled.T[argmax(norm(scaled.T))])[0]
        axis, width = unit(dot(scaled.T, longest))
        n = self.dimension
        reach = state.now.radius + norm(divide(state.centre - state.now.centre, self.unit))
        share = divide(reach, width)
        across, along = jnp.sqrt(n * jnp.maximum(1 - share**2, 0) / (n - 1)), jnp.sqrt(n) * share
        axes = across * state.axes + (along - across) * jnp.outer(dot(state.axes, axis), axis)
        return jnp.where((width > 0) & (along < 0.25), axes, state.axes)

    def _end_round(self, run: Run, ending: Array) -> Run:
        state, now = run.own, run.own.now
        span = norm(divide(state.axes, self.unit[:, None]).ravel())
        enclosed = norm(divide(state.centre - now.centre, self.unit)) + span < 0.99 * now.radius
        bound = state.best.value - state.drop
        status, best, now = self.conclude(state.best, now, ending, bound, enclosed)
        status = jnp.where(
            (status == RUNNING) & (run.steps >= self.max_steps), code(Status.MAX_STEPS), status
        )
        return self._open(run._replace(status=status), best, now)

    def finish(self, run: Run, outcome: Outcome) -> Outcome:
        best, now = run.own.best, run.own.now
        return self.report(run, outcome, best.x, now.bound, now.covered)
