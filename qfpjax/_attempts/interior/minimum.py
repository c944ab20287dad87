"""The interior-point method for `minimize`: how it starts, and when it has proved a minimum."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._attempts.interior.path import PathState, Trial
from qfpjax._attempts.interior.smooth import Smooth
from qfpjax._attempts.interior.starts import centred, inset, warmed
from qfpjax._core.numerics import (
    NO,
    between,
    diagonal,
    divide,
    dot,
    finite,
    length,
    product,
    scattered,
    where,
)
from qfpjax._core.tolerances import tolerances
from qfpjax._loop.stage import Outcome, Run
from qfpjax._optimality.gap import LEAST_SIZE, allowed_gap, reported
from qfpjax._optimality.minima import FirstOrder, converges_quadratically, is_minimum, jitter
from qfpjax._problem import Problem
from qfpjax._solution import Status

_WARMTH = 1e-2  # how far a warm start is taken to be from the answer, as a share of a cold one
_RISE_SHARE = 1 / 8  # of the rise on the way to the constraints, that the first gap must cover
_SAFETY = 10  # on the parts of the gap that are only estimated
_WIDEST = 1e4  # valley, in units, that counts as closed
_LEAST_BEND = 1e3  # times the errors of the value, that a real curvature must add
_MOST_ROUNDING = 0.03  # the share of any curvature that may be rounding
_MOST_EXTRA_STEPS = 8  # after a proof, to make x accurate and show which rows are active


class Descent(NamedTuple):
    span: Array  # the change of value over which the rows' models are trusted
    hessian: Array
    quadratic: Any  # Newton's method has converged as it does to a minimum with curvature
    proofs: Any  # steps that could have ended the run
    value: Array
    suboptimality: Array  # how far below the value the optimum may be
    accurate: Any
    first_bends: Array  # by variable
    steepest: Array  # by variable, the largest force so far
    on_tip: Any  # of a norm, whose curvature there no force explains
    first_slope: Array  # across one unit
    best: Array
    best_value: Array  # infinite until a point has met the rows


class MinimumByNewton(Smooth):
    def __init__(self, problem: Problem, differentiable: bool = False) -> None:
        super().__init__(problem, differentiable)
        self.unit, self.relaxes = problem.unit(), False
        self.moving = where(self.unit > 0, self.unit, 1)

    def scale(self) -> Array:
        return self.moving

    def start(self, outcome: Outcome) -> Run:
        problem, rows = self.problem, self.rows
        warm, x, earlier = warmed(rows, outcome.x)
        warmth, size = where(warm, _WARMTH, 1.0).astype(x.dtype), jnp.max(jnp.abs(x))
        x += jitter(x, self.unit) * scattered(0, x)
        x = inset(problem, x, warmth**2 * jnp.minimum(self.unit, where(size > 0, size, 1)))
        values, gradients, _ = rows.evaluate(x)
        reach = rows.sides(length(gradients * self.unit), 1)
        value, steepest = rows.top(values), rows.top(reach)
        # A guess at how far the value may fall: to zero, unless that is out of reach, or here.
        fall = jnp.minimum(
            where(jnp.abs(value) > 1e-6 * steepest, jnp.abs(value), np.inf), steepest
        )
        fall = where(fall > 0, jnp.maximum(fall, 1e-3 * jnp.abs(value)), 1)
        if problem.blocks:
            rise = finite(self._value_within(x, values, gradients) - value)
            fall = jnp.maximum(fall, _RISE_SHARE * rise)
        span, fall = 2 * fall, fall * warmth**2
        slacks = where(rows.of_bounds, -values, jnp.maximum(jnp.abs(values), warmth * reach / 20))
        slacks = where(rows.levelled, value + fall / 2 - values, slacks)
        mean = (
            1 / dot(1 / slacks, rows.levelled)
            if rows.has_level
            else fall / 2 / jnp.sqrt(self.count)
        )
        slacks, duals = centred(rows, slacks, mean, warm, earlier)
        axes = jnp.diag(self.moving) / jnp.sqrt(span)
        evidence = Descent(
            span=span,
            hessian=0 * axes,
            quadratic=NO,
            proofs=np.int32(0),
            value=value,
            suboptimality=problem.zero,
            accurate=NO,
            first_bends=0 * x,
            steepest=0 * x,
            on_tip=NO,
            first_slope=steepest,
            best=outcome.x,
            best_value=problem.infinity,
        )
        return self.first_run(outcome, x, slacks, duals, axes, evidence)

    def _value_within(self, x: Array, values: Array, gradients: Array) -> Array:
        """After a step towards the violated rows: the start may be the best without them."""
        rows = self.rows
        residuals = where(
            rows.equal | (rows.inequality & ~rows.of_objective & (values > 0)), values, 0
        )
        step = dot(gradients.T, divide(rows.rows(residuals), length(gradients) ** 2))
        return self.problem.value(self.problem.clip(x - step / jnp.sum(residuals != 0)))

    def cost(self, trial: Trial) -> Array:
        return self.rows.top(trial.values)

    def _span(self, state: PathState) -> Array:
        own, point = state.point.own, state.point
        gap = dot(point.slacks, where(self.rows.inequality, point.duals, 0))
        return where(
            state.step_length < 1, between(10 * gap, own.span / 8, own.span / 2), 3 * own.span
        )

    def model(
        self, x: Array, gradients: Array, hessian: Any, duals: Array, gap: Array, state: PathState
    ) -> tuple[Any, Array]:
        # A quasiconvex row may bend the wrong way along its gradient, and nothing bends along a
        # valley of equal values. Neither cure moves the optimum.
        own, count = state.point.own, self.rows.smooth_size
        of_objective, span = duals[:count] * self.rows.of_objective[:count], self._span(state)
        hessian += product(gradients[:count].T * (of_objective / span), gradients[:count])
        size = _WIDEST * (self.moving + jnp.abs(x))
        hessian += jnp.diag(
            (gap + own.suboptimality / _SAFETY + tolerances(x).machine * jnp.abs(own.value))
            / size**2
        )
        return 0.0, hessian

    def slope(
        self, pull: Any, gradients: Array, hessian: Array, duals: Array, state: PathState
    ) -> Array:
        problem, count = self.problem, self.rows.smooth_size
        # The price of a slack is a force on x only as far as its row passes it on.
        moving = problem.soft.without_slacks(self.moving) if problem.soft else self.moving
        pulls = problem.by_row(
            lambda block: block in (problem.objective, problem.soft), self.rows.smooth
        )
        slope = dot(length(gradients[:count] * moving), duals[:count] * pulls)
        return slope + dot(jnp.abs(diagonal(hessian)), moving**2) * tolerances(slope).coarse

    def least_gap(self, slope: Array) -> Array:
        return tolerances(slope).finest * slope * ~jnp.any(self.rows.inequality)

    def test_convergence(self, trial: Trial, state: PathState) -> tuple[Array, Array, Descent]:
        """It is a minimum, the nearly optimal points lie close by, and x is accurate."""
        problem, rows, old, x = self.problem, self.rows, state.point.own, trial.x
        eps, unit = tolerances(x), problem.fine_unit(x) if problem.soft else self.unit
        value, size = rows.top(trial.values), jnp.abs(x) + LEAST_SIZE * unit
        suboptimality = 2 * trial.gap + _SAFETY * (trial.infeasibility + trial.decrement)
        duals, gradients = rows.rows(trial.duals), trial.local.gradients.T
        force, pulls = dot(gradients, duals), dot(jnp.abs(gradients), jnp.abs(duals))
        slopes = dot(jnp.abs(gradients), duals * rows.of_objective[: len(duals)])
        bends = jnp.abs(diagonal(trial.local.hessian))

        allowed = allowed_gap(problem, value, x, pulls, bends, old.first_slope)
        lengths = length(force * unit), length(slopes * unit)
        at, bend = (
            FirstOrder(value, suboptimality, allowed, *lengths, dot(slopes, size)),
            dot(bends, size**2),
        )
        quadratic = self._is_quadratic(
            trial, state, value, bend, dot(bends, (size + self.unit) ** 2)
        )
        proved = is_minimum(
            problem, at, quadratic & (length(force * size) <= eps.stationary * bend)
        )
        proved &= self._is_enclosed(trial, state, suboptimality, bends)
        proved &= (value - suboptimality <= old.best_value) & (state.damping == 0)
        short = length(trial.predictor.x / self.moving) <= eps.stationary * length(
            size / self.moving
        )
        accurate = trial.identified & short
        if problem.light_part:
            accurate &= problem.is_fixed_within(trial.predictor.x, x)
            room = length(trial.system.axes) * jnp.sqrt(trial.gap)  # that the gap leaves x
            accurate &= problem.is_fixed_by(trial.gap, x) | problem.is_fixed_within(room, x)
        reached = proved & (
            accurate | (old.proofs >= _MOST_EXTRA_STEPS) | (not problem.call.polish)
        )

        # At a tip the curvature has soared, so that a few roundings of x outweigh any force so far.
        first_bends = where(state.point.merit_bound == np.inf, bends, old.first_bends)
        rounding_force = eps.finest * jnp.abs(x) * (bends - first_bends / eps.root)
        steepest = jnp.maximum(old.steepest, pulls)
        better = self._is_candidate(trial, size) & (value < old.best_value)
        evidence = Descent(
            span=self._span(state),
            hessian=trial.local.hessian,
            quadratic=quadratic,
            proofs=old.proofs + proved,
            value=value,
            suboptimality=suboptimality,
            accurate=accurate,
            first_bends=first_bends,
            steepest=steepest,
            on_tip=jnp.any(rounding_force > steepest),
            first_slope=old.first_slope,
            best=where(better, x, old.best),
            best_value=where(better, value, old.best_value),
        )
        return reached, trial.gap + trial.infeasibility + trial.decrement, evidence

    def _is_quadratic(
        self, trial: Trial, state: PathState, value: Array, bend: Array, wide_bend: Array
    ) -> Array:
        """The bends are the curvature's rise across the size of x, and across a unit more."""
        old, last = state.point.own, trial.x - state.point.x
        before, now = (dot(last, dot(a, last)) for a in (old.hessian, trial.local.hessian))
        quadratic = converges_quadratically((before, now), (before, trial.decrement), old.quadratic)
        noise = tolerances(value).machine * jnp.abs(value)
        quadratic &= bend > _LEAST_BEND * (trial.gap + old.suboptimality + noise) / _WIDEST**2
        # On a saturated plateau, the computed curvature is that of the value's rounding errors.
        return quadratic & (wide_bend > _LEAST_BEND * noise)

    def _is_enclosed(
        self, trial: Trial, state: PathState, suboptimality: Array, bends: Array
    ) -> Array:
        """Whether Newton's system confines the nearly optimal points to a neighbourhood of x."""
        eps, extents = tolerances(suboptimality), length(trial.system.axes)
        widest = _WIDEST**0.5 * (jnp.abs(trial.x) + self.moving)
        enclosed = jnp.all(extents * jnp.sqrt(suboptimality) <= widest)
        # Along a flat valley, the only curvature is the rounding of that across it.
        enclosed &= eps.machine * dot(bends, extents**2) < _MOST_ROUNDING
        # The system inherits the rounding of the last axes, if those were far longer.
        return enclosed & jnp.all(
            eps.machine * length(state.point.axes) ** 2 <= _MOST_ROUNDING * extents**2
        )

    def _is_candidate(self, trial: Trial, size: Array) -> Array:
        """Whether the trial point meets the rows, and could be passed on as the best."""
        rows, values = self.rows, trial.values
        noise = tolerances(size).cutoff * rows.sides(dot(jnp.abs(trial.local.gradients), size), 1)
        holds = (values <= 0) | ~rows.inequality | rows.of_objective
        # Beyond the fallback's radius, rounding could hide the very slope that led there.
        near = jnp.abs(trial.x - self.problem.start) <= _WIDEST**3 * self.moving
        return jnp.all(where(rows.equal, jnp.abs(values) <= noise, holds)) & jnp.all(near)

    def finish(self, run: Run, outcome: Outcome) -> Outcome:
        problem, own = self.problem, run.own.point.own
        # With a budget the last point is the answer. Otherwise the best is, or is passed on.
        falls_back = (run.status != Status.SUCCESS) & (
            problem.call.fallback & ((run.status == Status.STALLED) | (own.best_value < np.inf))
        )
        run = run._replace(x=where(falls_back, own.best, run.x))
        ended = self.last_outcome(
            run, outcome, lambda x: problem.value(x) <= own.value + own.suboptimality / 8
        )
        ended = ended._replace(
            value=problem.reported_value(ended.x),
            differentiable=ended.differentiable & own.accurate & ~own.on_tip,
        )
        ended = reported(problem, ended, own.value - own.suboptimality, np.inf)
        if problem.call.fallback and problem.call.polish:
            return ended._replace(is_provisional=own.on_tip & (ended.status == Status.SUCCESS))
        return ended
