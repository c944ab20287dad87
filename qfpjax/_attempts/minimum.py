"""The interior-point method for `minimize`: how it starts, and when it has proved a minimum."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._attempts.interior_point import InteriorPoint, State, Trial
from qfpjax._core.numerics import (
    NO,
    between,
    diagonal,
    divide,
    dot,
    epsilon,
    finite,
    is_double,
    length,
    product,
    scattered,
    where,
)
from qfpjax._loop.stage import Outcome, Run
from qfpjax._optimality.gap import LEAST_SIZE, allowed_gap, plateau_width, reported
from qfpjax._problem import Problem
from qfpjax._solution import Status

_WARMTH = 1e-2  # how far a warm start is taken to be from the answer, as a share of a cold one
_RISE_SHARE = 1 / 8  # of the rise on the way to the constraints, that the first gap must cover
_SAFETY = 10  # on the parts of the gap that are only estimated
_STEADY = 0.1  # by no more than this share does the curvature of a quadratic minimum change
_MOST_ROUNDING = 0.03  # the share of any curvature that may be rounding
_MOST_EXTRA_STEPS = 8  # after a proof, to make x accurate and show which rows are tight


class Evidence(NamedTuple):
    span: Array  # the change of value over which the rows' models are trusted
    hessian: Array
    quadratic: Array  # Newton's method has converged as it does to a minimum with curvature
    proofs: Array  # steps that could have ended the run
    value: Array
    drop: Array  # how far below the value the optimum may be
    accurate: Array
    first_bends: Array  # by variable
    steepest: Array  # by variable, the largest force so far
    on_tip: Array  # of a norm, whose curvature there no force explains
    first_slope: Array  # across one unit
    best: Array
    best_value: Array  # infinite until a point has met the rows


class MinimumByNewton(InteriorPoint):
    def __init__(self, problem: Problem, differentiable: bool = False) -> None:
        super().__init__(problem, differentiable)
        self.unit = problem.unit()
        self.moving = where(self.unit > 0, self.unit, 1)
        self.widest = (
            1e4 if is_double(self.unit) else 1e2
        )  # valley, in units, that counts as closed

    def scale(self) -> Array:
        return self.moving

    def start(self, outcome: Outcome) -> Run:
        problem, rows = self.problem, self.rows
        warm, x, earlier = self.warmed(outcome.x)
        warmth, size = where(warm, _WARMTH, 1.0).astype(x.dtype), jnp.max(jnp.abs(x))
        # Off the start, where tie rules may give a gradient that is none.
        x += epsilon(x) ** 0.6 * (jnp.abs(x) + LEAST_SIZE * self.unit) * scattered(0, x)
        x = self.inset(x, warmth**2 * jnp.minimum(self.unit, where(size > 0, size, 1)))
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
        slacks, weights = self.centred(slacks, mean, warm, earlier)
        zero, none, no = outcome.radius, 0 * x, NO
        axes = jnp.diag(self.moving) / jnp.sqrt(span)
        evidence = Evidence(
            span,
            0 * axes,
            no,
            outcome.steps,
            value,
            zero,
            no,
            none,
            none,
            no,
            steepest,
            outcome.x,
            zero + np.inf,
        )
        return self.first_run(outcome, x, slacks, weights, axes, evidence)

    def _value_within(self, x: Array, values: Array, gradients: Array) -> Array:
        """After a step towards the violated rows: the start may be the best without them."""
        rows = self.rows
        misses = where(rows.equal | (rows.barred & ~rows.of_objective & (values > 0)), values, 0)
        step = dot(gradients.T, divide(rows.rows(misses), length(gradients) ** 2))
        return self.problem.value(self.problem.clip(x - step / jnp.sum(misses != 0)))

    def cost(self, x: Array, values: Array) -> Array:
        return self.rows.top(values)

    def _span(self, state: State) -> Array:
        own, point = state.point.own, state.point
        gap = dot(point.slacks, where(self.rows.barred, point.weights, 0))
        return where(state.share < 1, between(10 * gap, own.span / 8, own.span / 2), 3 * own.span)

    def model(
        self, x: Array, gradients: Array, hessian: Any, weights: Array, gap: Array, state: State
    ) -> tuple[Any, Array]:
        # A quasiconvex row may bend the wrong way along its gradient, and nothing bends along a
        # valley of equal values. Neither cure moves the optimum.
        own, count = state.point.own, self.rows.smooth_size
        of_objective, span = weights[:count] * self.rows.of_objective[:count], self._span(state)
        hessian += product(gradients[:count].T * (of_objective / span), gradients[:count])
        size = self.widest * (self.moving + jnp.abs(x))
        hessian += jnp.diag((gap + own.drop / _SAFETY + epsilon(x) * jnp.abs(own.value)) / size**2)
        return 0.0, hessian

    def slope(
        self, pull: Any, gradients: Array, hessian: Array, weights: Array, state: State
    ) -> Array:
        count = self.rows.smooth_size
        of_objective = weights[:count] * self.rows.of_objective[:count]
        slope = dot(length(gradients[:count] * self.moving), of_objective)
        return slope + dot(jnp.abs(diagonal(hessian)), self.moving**2) * epsilon(slope) ** 0.25

    def least_gap(self, slope: Array) -> Array:
        return epsilon(slope) ** 0.75 * slope * ~jnp.any(self.rows.barred)

    def judge(self, trial: Trial, state: State) -> tuple[Array, Array, Evidence]:
        """The gap is closed, the nearly optimal points lie close by, and this is no mere ledge."""
        problem, rows, old, x, eps = (
            self.problem,
            self.rows,
            state.point.own,
            trial.x,
            epsilon(trial.x),
        )
        value, size = rows.top(trial.values), jnp.abs(x) + LEAST_SIZE * self.unit
        error = trial.gap + trial.infeasibility + trial.decrement
        drop = 2 * trial.gap + _SAFETY * (trial.infeasibility + trial.decrement)
        weights = rows.rows(trial.weights)
        slopes = dot(jnp.abs(trial.gradients.T), weights * rows.of_objective[: len(weights)])
        bends = jnp.abs(diagonal(trial.hessian))
        rise, bend = dot(slopes, size), dot(bends, size**2)

        # Either cuts with a real slope cancel, or the objective curves upward as a quadratic does.
        force = dot(trial.gradients.T, weights)
        balanced = length(force * self.unit) <= eps**0.4 * length(slopes * self.unit)
        balanced &= (drop <= 2 * rise * plateau_width(problem)) & (rise > 64 * eps * jnp.abs(value))
        last = x - state.point.x
        before, now = dot(last, dot(old.hessian, last)), dot(last, dot(trial.hessian, last))
        steady = jnp.abs(now - before) <= _STEADY * before
        quadratic = steady & (old.quadratic | (trial.decrement < before / 100))
        quadratic &= bend > 1e3 * (trial.gap + old.drop + eps * jnp.abs(value)) / self.widest**2
        # On a saturated plateau, the computed curvature is that of the value's rounding errors.
        wide = dot(bends, (size + self.unit) ** 2)
        quadratic &= wide > 1e3 * eps * jnp.abs(value)
        balanced |= quadratic & (length(force * size) <= eps**0.4 * bend)

        extents = length(trial.system.axes)
        enclosed = jnp.all(
            extents * jnp.sqrt(drop) <= self.widest**0.5 * (jnp.abs(x) + self.moving)
        )
        # Along a flat valley, the only curvature is the rounding of that across it.
        enclosed &= eps * dot(bends, extents**2) < _MOST_ROUNDING
        # The system inherits the rounding of the last axes, if those were far longer.
        enclosed &= jnp.all(eps * length(state.point.axes) ** 2 <= _MOST_ROUNDING * extents**2)
        pulls = dot(jnp.abs(trial.gradients.T), jnp.abs(weights))
        closed = drop <= allowed_gap(problem, value, x, pulls, bends, old.first_slope)
        proved = (
            closed & balanced & enclosed & (value - drop <= old.best_value) & (state.damping == 0)
        )
        accurate = trial.clear & (
            length(trial.bold.x / self.moving) <= eps**0.4 * length(size / self.moving)
        )
        reached = proved & (
            accurate | (old.proofs >= _MOST_EXTRA_STEPS) | (not problem.call.polish)
        )

        met = jnp.all(
            where(
                rows.equal,
                jnp.abs(trial.values)
                <= 16 * eps * rows.sides(dot(jnp.abs(trial.gradients), size), 1),
                (trial.values <= 0) | ~rows.barred | rows.of_objective,
            )
        )
        # Beyond the fallback's radius, rounding could hide the very slope that led there.
        near = jnp.all(jnp.abs(x - problem.start) <= self.widest**3 * self.moving)
        better = met & near & (value < old.best_value)
        # At a tip the curvature has soared, so that a few roundings of x outweigh any force so far.
        first_bends = where(state.point.ceiling == np.inf, bends, old.first_bends)
        wobble = eps**0.85 * jnp.abs(x) * (bends - first_bends / eps**0.5)
        steepest = jnp.maximum(old.steepest, pulls)
        evidence = Evidence(
            span=self._span(state),
            hessian=trial.hessian,
            quadratic=quadratic,
            proofs=old.proofs + proved,
            value=value,
            drop=drop,
            accurate=accurate,
            first_bends=first_bends,
            steepest=steepest,
            on_tip=jnp.any(wobble > steepest),
            first_slope=old.first_slope,
            best=where(better, x, old.best),
            best_value=where(better, value, old.best_value),
        )
        return reached, error, evidence

    def finish(self, run: Run, outcome: Outcome) -> Outcome:
        problem, own = self.problem, run.own.point.own
        # With a budget the last point is the answer. Otherwise the best is, or is passed on.
        falls_back = (run.status != Status.SUCCESS) & (
            problem.call.fallback & ((run.status == Status.STALLED) | (own.best_value < np.inf))
        )
        run = run._replace(x=where(falls_back, own.best, run.x))
        ended = self.landed(run, outcome, lambda x: problem.value(x) <= own.value + own.drop / 8)
        value = problem.value(ended.x)
        known = (ended.violation <= problem.tol) | (not problem.call.fallback)
        ended = reported(
            problem,
            ended._replace(
                value=where(known, value, np.inf),
                differentiable=ended.differentiable & own.accurate & ~own.on_tip,
            ),
            own.value - own.drop,
            np.inf,
        )
        if problem.call.fallback and problem.call.polish:
            return ended._replace(rough=own.on_tip & (ended.status == Status.SUCCESS))
        return ended
