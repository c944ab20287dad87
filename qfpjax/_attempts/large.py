"""The method of multipliers for `project` and for `minimize`: how each starts, and when it ends."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._attempts.augmented import AugmentedLagrangian, Check
from qfpjax._core.numerics import NO, dot, epsilon, length, where
from qfpjax._loop.stage import Outcome, Run
from qfpjax._optimality.conditions import typical_size
from qfpjax._optimality.gap import LEAST_SIZE, allowed_gap, plateau_width, reported
from qfpjax._optimality.products import Products

_SAFETY = 4  # Newton's decrement is only an estimate, and is reported this many times as wide
_STEADY = 0.1  # by no more than this share does the curvature of a quadratic minimum change
_WARM_DAMPING = 1e-3
_LEAST_BEND = 32  # rounding errors of the curvature, below which a direction is flat
_CHORD = 1e-3  # of the size of x


class NearestByProducts(AugmentedLagrangian):
    def start(self, outcome: Outcome) -> Run:
        return self.first_run(outcome, *self.warmed(outcome.x), 0, None)

    def span(self, x: Array) -> Array:
        return x - self.problem.given

    def judge(self, check: Check, own: None) -> tuple[Array, Array, None]:
        """The step that is left is short, and not because curvature hides a force."""
        problem, x, eps = self.problem, check.at.x, epsilon(check.step)
        metric = jnp.ones_like(x) if problem.metric is None else problem.metric
        scale = jnp.sqrt(jnp.diag(metric) if metric.ndim == 2 else metric)
        distance = length(scale * self.span(x))
        rounding = 8 * eps * length(scale * x) + eps**1.5 * length(scale)
        short = length(scale * check.step) <= eps**0.65 * distance + rounding
        pull = length(self.rows.pull(x) / scale)
        return short, length(check.residual / scale) <= eps**0.45 * pull + 4 * rounding, None


class Evidence(NamedTuple):
    step: Array
    curvature: Array  # along that step
    decrement: Array
    quadratic: Any  # Newton's method has converged as it does to a minimum with curvature
    drop: Array  # how far below the value the optimum may be


class MinimumByProducts(AugmentedLagrangian):
    def start(self, outcome: Outcome) -> Run:
        problem, zero = self.problem, outcome.radius
        warm, x, multipliers = self.warmed(outcome.x)
        # Off the start, where tie rules may give a gradient that is none.
        size = jnp.abs(x) + LEAST_SIZE * typical_size(problem, x)
        inner = (x > problem.lower) & (x < problem.upper)
        x = problem.clip(x + epsilon(x) ** 0.6 * inner * size * self.rows.noise[: x.size])
        evidence = Evidence(jnp.zeros_like(x), zero, zero, NO, zero)
        damping = where(warm, zero + _WARM_DAMPING, 1)
        return self.first_run(outcome, warm, x, multipliers, damping, evidence)

    def span(self, x: Array) -> Array:
        return typical_size(self.problem, x) + LEAST_SIZE * self.problem.unit()

    def judge(self, check: Check, own: Evidence) -> tuple[Array, Array, Evidence]:
        """The gap is closed, and this is no mere ledge."""
        problem, at, eps = self.problem, check.at, epsilon(check.step)
        value = jnp.max(where(self.rows.of_objective, at.values, -np.inf))
        size = jnp.abs(at.x) + LEAST_SIZE * problem.unit()
        span = self.span(at.x)
        steepness = at.steepness(check.weights, span)
        slopes = jnp.abs(at.combine(check.weights * self.rows.of_objective))
        rise = jnp.maximum(dot(slopes, size), at.steepness(check.weights, size))
        free = (at.x > problem.inside(problem.lower)) & (at.x < problem.inside(problem.upper))
        diagonal = check.diagonal * free
        drop = check.gap + _SAFETY * check.decrement

        # Either real slopes cancel, or the objective curves upward as a quadratic does.
        force = length(check.residual * span)
        balanced = (force <= eps**0.45 * steepness) & (rise > 64 * eps * jnp.abs(value))
        balanced &= drop <= 2 * rise * plateau_width(problem)
        now = dot(own.step, check.hessian(own.step))
        steady = jnp.abs(now - own.curvature) <= _STEADY * own.curvature
        quadratic = steady & (own.quadratic | (check.decrement < own.decrement / 100))
        quadratic &= dot(diagonal, span**2) > eps * jnp.abs(value)
        # Far down a valley that never ends, its slope is lost in the rounding of its sides.
        way = (at.x - problem.start) * free
        quadratic &= dot(way, check.hessian(way)) >= _LEAST_BEND * eps * dot(diagonal, way**2)
        # The tip of a norm has any curvature, which must not excuse a force. So the curvature
        # is measured across the span of x.
        ends = at.x + _CHORD * span * free * jnp.sign(self.rows.noise[: span.size])
        far = Products(self.rows, problem.clip(ends)).force(check.weights) - at.force(check.weights)
        chord = jnp.minimum(length(far * free * span) / _CHORD, length(diagonal * span**2))
        balanced |= quadratic & (force <= eps**0.6 * chord)

        short = jnp.all(jnp.abs(check.step) <= eps**0.5 * span)
        closed = drop <= allowed_gap(problem, value, at.x, slopes, diagonal)
        curvature = dot(check.step, check.hessian(check.step))
        return (
            short,
            closed & balanced,
            Evidence(check.step, curvature, check.decrement, quadratic, drop),
        )

    def finish(self, run: Run, outcome: Outcome) -> Outcome:
        problem, ended = self.problem, super().finish(run, outcome)
        value = problem.value(ended.x)
        known = (ended.violation <= problem.tol) | (not problem.call.fallback)
        # Much further off, a slope that is lost in rounding could add up.
        radius = jnp.max(self.span(ended.x))
        drop = run.own.own.drop + 3 * epsilon(value) * jnp.abs(value)
        ended = ended._replace(value=where(known, value, np.inf))
        return reported(problem, ended, value - drop, radius)
