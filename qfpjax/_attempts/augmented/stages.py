"""The method of multipliers for `project` and for `minimize`: how each starts, and when it ends."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._attempts.augmented.loop import AugmentedLagrangian, KKTCheck
from qfpjax._core.control import select
from qfpjax._core.numerics import NO, dot, length, where
from qfpjax._core.tolerances import tolerances
from qfpjax._loop.stage import Outcome, Run, code
from qfpjax._optimality.conditions import typical_size
from qfpjax._optimality.gap import LEAST_SIZE, allowed_gap, reported
from qfpjax._optimality.minima import FirstOrder, converges_quadratically, is_minimum, jitter
from qfpjax._optimality.products import Products
from qfpjax._solution import Status

_SAFETY = 4  # Newton's decrement is only an estimate, and is reported this many times as wide
_WARM_DAMPING = 1e-3
_CHORD = 1e-3  # of the size of x


class NearestByProducts(AugmentedLagrangian):
    def start(self, outcome: Outcome) -> Run:
        return self.first_run(outcome, *self.warmed(outcome.x), 0, None)

    def span(self, x: Array) -> Array:
        return x - self.problem.given

    def test_convergence(self, check: KKTCheck, own: None) -> tuple[Array, Array, None]:
        """The step that is left is short, and not because curvature hides a force."""
        problem, x, eps = self.problem, check.at.x, tolerances(check.step)
        metric = jnp.ones_like(x) if problem.metric is None else problem.metric
        scale = jnp.sqrt(jnp.diag(metric) if metric.ndim == 2 else metric)
        distance = length(scale * self.span(x))
        rounding = eps.comparison * length(scale * x) + eps.negligible * length(scale)
        short = length(scale * check.step) <= eps.loose * distance + rounding
        pull = length(self.rows.pull(x) / scale)
        return short, length(check.residual / scale) <= eps.stationary * pull + 4 * rounding, None


class LastStep(NamedTuple):
    step: Array
    curvature: Array  # along that step
    decrement: Array
    quadratic: Any  # Newton's method has converged as it does to a minimum with curvature
    suboptimality: Array  # how far below the value the optimum may be


class MinimumByProducts(AugmentedLagrangian):
    def start(self, outcome: Outcome) -> Run:
        problem, zero = self.problem, self.problem.zero
        warm, x, multipliers = self.warmed(outcome.x)
        inner = (x > problem.lower) & (x < problem.upper)
        x = problem.clip(
            x + inner * jitter(x, typical_size(problem, x)) * self.rows.noise[: x.size]
        )
        evidence = LastStep(jnp.zeros_like(x), zero, zero, NO, zero)
        damping = where(warm, zero + _WARM_DAMPING, 1)
        return self.first_run(outcome, warm, x, multipliers, damping, evidence)

    def span(self, x: Array) -> Array:
        return typical_size(self.problem, x) + LEAST_SIZE * self.problem.unit()

    def turn(self, run: Run) -> Run:
        following, soft = super().turn(run), self.problem.soft
        if not (soft and soft.is_alone):
            return following
        nothing = jax.tree.map(jnp.zeros_like, run.own)
        ended = Run(soft.without_slacks(run.x), run.steps, code(Status.SUCCESS), nothing)
        return select(self.problem.costs_nothing(run.x), ended, following)

    def test_convergence(self, check: KKTCheck, own: LastStep) -> tuple[Array, Array, LastStep]:
        problem, at, eps = self.problem, check.at, tolerances(check.step)
        value = jnp.max(where(self.rows.of_objective, at.values, -np.inf))
        size, span = jnp.abs(at.x) + LEAST_SIZE * problem.unit(), self.span(at.x)
        slopes = jnp.abs(at.combine(check.weights * self.rows.of_objective))
        free = (at.x > problem.inside(problem.lower)) & (at.x < problem.inside(problem.upper))
        diagonal = check.diagonal * free
        first_order = FirstOrder(
            value=value,
            suboptimality=check.gap + _SAFETY * check.decrement,
            allowed=allowed_gap(problem, value, at.x, slopes, diagonal),
            force=length(check.residual * span),
            slope=at.steepness(check.weights, span),
            rise=jnp.maximum(dot(slopes, size), at.steepness(check.weights, size)),
        )

        curvatures = own.curvature, dot(own.step, check.hessian(own.step))
        decrements = own.decrement, check.decrement
        quadratic = converges_quadratically(curvatures, decrements, own.quadratic)
        quadratic &= dot(diagonal, span**2) > eps.machine * jnp.abs(value)
        # Far down a valley that never ends, its slope is lost in the rounding of its sides.
        way = (at.x - problem.start) * free
        quadratic &= dot(way, check.hessian(way)) >= eps.least_gap * dot(diagonal, way**2)
        curved = quadratic & (first_order.force <= eps.loose * self._chord(check, span, free))

        short = jnp.all(jnp.abs(check.step) <= eps.root * span)
        curvature = dot(check.step, check.hessian(check.step))
        evidence = LastStep(
            check.step, curvature, check.decrement, quadratic, first_order.suboptimality
        )
        return short, is_minimum(problem, first_order, curved), evidence

    def _chord(self, check: KKTCheck, span: Array, free: Array) -> Array:
        """The curvature across the span of x. That at a tip is endless, and excuses no force."""
        at, weights = check.at, check.weights
        ends = at.x + _CHORD * span * free * jnp.sign(self.rows.noise[: span.size])
        far = Products(self.rows, self.problem.clip(ends)).force(weights) - at.force(weights)
        tangent = length(check.diagonal * free * span**2)
        return jnp.minimum(length(far * free * span) / _CHORD, tangent)

    def finish(self, run: Run, outcome: Outcome) -> Outcome:
        problem, ended = self.problem, super().finish(run, outcome)
        value = problem.reported_value(ended.x)
        # Much further off, a slope that is lost in rounding could add up.
        radius = jnp.max(self.span(ended.x))
        suboptimality = run.own.own.suboptimality + tolerances(value).rounding * jnp.abs(value)
        return reported(problem, ended._replace(value=value), value - suboptimality, radius)
