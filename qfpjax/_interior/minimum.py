"""When the interior-point method has proved a minimum.

It reads its gap off its duals, and counts several times the parts that it can only estimate. Its
system must be definite by more than rounding, and confine the nearly optimal points to a
neighbourhood of x; for quasiconvex functions, a minimum so enclosed is global. For convex ones it
is enough that the dual residual is all rounding. All these tests are numerical.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.numerics import NO, YES, between, dot, length, where
from qfpjax._core.tolerances import tolerances
from qfpjax._interior.start import Start
from qfpjax._interior.state import State, Trial
from qfpjax._interior.unbounded import Ray
from qfpjax._kkt.expansions import noise
from qfpjax._loop.stage import first_status
from qfpjax._optimality.gap import LEAST_SIZE, allowed_gap, plateau_width, typical_size
from qfpjax._problem.standard.form import Standard
from qfpjax._solution import Status

_SAFETY = 10  # on the parts of the gap that are only estimated
_WIDEST = 1e4  # valley, in units, that counts as closed
_LEAST_CURVATURE = 1e3  # times the errors of the value, that a real curvature must add
_MOST_ROUNDING = 0.03  # the share of any curvature that may be rounding
_MOST_EXTRA_STEPS = 12  # after a proof, to make x accurate and show which rows are active
_STEADY = 0.1  # by no more than this share may the curvature change along a chord
_ALONE = 0.01  # of the size of x
_CHORD = 16  # steps


class Evidence(NamedTuple):
    span: Array  # the change of the cost over which its model is trusted
    work: Array  # of the terms of the Lagrangian's gradient, across the size of x
    proofs: Any  # steps that could have ended the run
    cost: Array
    suboptimality: Array  # how far below the cost the optimum may be
    radius: Array  # within which that holds
    is_accurate: Any  # and x is the only minimiser nearby
    is_flat: Any  # a convex objective has no slope at x, and so needs no multipliers; or None
    first_slope: Array  # across one unit
    best: Array
    best_cost: Array  # infinite until a point has met the rows
    tip: Any
    ray: Ray | None


class Tip(NamedTuple):
    """At the tip of a norm that is not read, the curvature soars, and no slope explains it."""

    first_curvatures: Array  # by variable
    steepest: Array  # by variable, the largest slope so far
    is_reached: Any


class Minimum:
    def __init__(self, form: Standard) -> None:
        self._form, problem = form, form.problem
        self._unit = problem.unit()
        self._moving = where(self._unit > 0, self._unit, 1)
        self._is_convex, is_kinked = problem.has_convex_cost(), bool(form.cones.kinks)
        self._may_be_flat = bool(problem.soft) or (
            problem.call.reading.convex_objective and is_kinked
        )

    def first(self, start: Start) -> Evidence:
        problem, x = self._form.problem, self._form.problem.start
        may_fall = problem.call.proves and problem.goal and not problem.coordinates.are_logs
        return Evidence(
            span=4 * start.scales.energy,
            work=problem.zero,
            proofs=np.int32(0),
            cost=start.value,
            suboptimality=problem.zero,
            radius=problem.zero,
            is_accurate=NO,
            is_flat=NO if self._may_be_flat else None,
            first_slope=jnp.maximum(start.slope, start.scales.energy),
            best=x,
            best_cost=problem.infinity,
            tip=None if problem.call.is_read else Tip(0 * x, 0 * x, NO),
            ray=Ray(x, problem.infinity, x, NO) if may_fall else None,
        )

    def _span(self, state: State) -> Array:
        point, span = state.last.point, state.last.evidence.span
        shorter = between(10 * dot(point.slacks, point.duals), span / 8, span / 2)
        return where(state.step_length < 1, shorter, 3 * span)

    def regularisation(self, state: State) -> tuple[Any, Any]:
        """A quasiconvex cost may be concave along its gradient, and a valley of equal values has
        no curvature. Neither cure moves the optimum."""
        old = state.last.evidence
        energy = old.suboptimality / _SAFETY + tolerances(old.cost).machine * jnp.abs(old.cost)
        energy = where(state.last.merit_bound < np.inf, energy, state.scales.energy)
        # Along a flat valley, rounding would else move x ever further as the gap closes.
        return 1 / self._span(state), energy * (_WIDEST / 32) ** -2 + tolerances(
            energy
        ).loose * old.work

    def test(self, trial: Trial, state: State) -> tuple[Array, Array, Evidence]:
        """The gap is closed, x is on no ledge and in no sloping valley, and it is accurate."""
        form, problem, old, x = self._form, self._form.problem, state.last.evidence, trial.x
        eps, local, step = tolerances(x), trial.local, trial.predictor.change.variables
        size, decrement = jnp.abs(x) + LEAST_SIZE * self._unit, trial.decrement
        suboptimality = 2 * trial.gap + _SAFETY * (trial.infeasibility + jnp.abs(decrement))
        if form.cones.kinks > form.outer.kinks:  # a piece above its level costs the kink's price
            excess = form.cones.maxima(trial.values)[form.outer.kinks :]
            prices = form.cones.traces(trial.weights)[form.outer.kinks :]
            suboptimality += dot(prices, jnp.maximum(excess, 0))
        weights = form.rows(jnp.abs(trial.weights), 1)
        gradient_sizes, curvatures = (
            form.x_of(local.abs_combine(weights)),
            form.x_of(local.curvatures()),
        )
        value, scale = trial.cost, form.slope(x)
        if form.is_straightened:
            value = problem.value(x)
        allowed = (
            allowed_gap(
                problem, value, x, scale * gradient_sizes, scale * curvatures, old.first_slope
            )
            / scale
        )

        # A small gradient proves nothing on a ledge. Real slopes must cancel, or the cost curve up.
        duals = trial.weights + trial.predictor.change.duals
        wrong = where(trial.is_paired & form.cones.diagonal, jnp.minimum(duals, 0), 0)
        gradient = form.x_of(local.combine(form.rows(duals - wrong)))
        if problem.bounded:  # beside a bound with an infinite slope, the predicted dual lags behind
            room = where(gradient > 0, x - problem.lower, problem.upper - x)
            is_stopped = room <= jnp.fmin(
                eps.stationary * self._unit, trial.gap / jnp.abs(gradient)
            )
            gradient = where(is_stopped, 0, gradient)
        slopes, of_cost = gradient_sizes, ~form.is_hard & ~form.is_bound
        if not of_cost.all():
            slopes = form.x_of(local.abs_combine(weights * form.rows(of_cost, 1)))
        rise, curve = dot(slopes, size), dot(curvatures, size**2)
        cancels = length(gradient * self._unit) <= eps.stationary * length(slopes * self._unit)
        cancels &= rise > eps.noise * jnp.abs(trial.cost)
        cancels &= suboptimality <= 2 * plateau_width(problem) * rise
        extent, wide_curve = length(size / self._moving), dot(curvatures, (size + self._unit) ** 2)
        quadratic = self._is_curved(trial, size, extent, curve, wide_curve)
        # Beyond the fallback's radius, rounding could hide the very slope that led there.
        is_near = jnp.all(jnp.abs(x - problem.start) <= _WIDEST**3 * self._moving)
        # After rejected steps, the regularisation and not the curvature may keep the step short.
        span = self._span(state)
        is_bottom = quadratic & (-2 * trial.predictor.rises[form.cost] <= span)
        is_bottom &= length(gradient * size) <= eps.stationary * curve
        stationary = (cancels & is_near) | is_bottom

        is_enclosed, is_alone = self._extent(trial, state, suboptimality, curvatures)
        radius: Any = np.inf
        is_held, is_flat = is_enclosed, NO
        if self._is_convex or form.cones.kinks or state.last.axes is None:
            # Along a valley, only the barriers and the proximal term would balance a slope.
            if state.last.axes is None:
                left = gradient + form.x_of(local.hessian_times(step))
            else:  # the same, free of the stiff sides' rounding
                left = form.x_of(trial.proximal * step + local.combine(form.rows(wrong)))
            wide = typical_size(problem, x)
            rounding = eps.noise * length((gradient_sizes + curvatures * jnp.abs(x)) * wide)
            is_held |= length(left * wide) <= rounding
            is_held &= jnp.all(eps.coarse * jnp.abs(x) <= self._moving) | is_enclosed
            stationary |= (
                self._is_convex & problem.coordinates.holds & (length(gradient * wide) <= rounding)
            )
            if state.last.axes is None:
                suboptimality += where(is_held, 0, dot(jnp.abs(left), wide))
                is_held, radius = YES, where(is_held, np.inf, jnp.min(wide))
        is_settled = stationary & is_held | (old.proofs > 0)
        if problem.coordinates.are_logs and self._is_convex:  # a slope that fades towards a wall
            fall = dot(jnp.abs(gradient), problem.upper - problem.lower)
            is_settled |= problem.coordinates.holds & (fall <= allowed / _SAFETY)
            suboptimality += where(stationary & is_held, 0, jnp.minimum(fall, allowed / _SAFETY))
        proved = (suboptimality <= allowed) & is_settled
        work = dot(gradient_sizes, size)
        blur = eps.noise * (jnp.abs(trial.cost) + work + curve)
        proved &= (trial.cost - suboptimality - blur <= old.best_cost) & (state.shift == 0)
        proved &= state.last.merit_bound < np.inf
        # Beside a pole on a bound, the curvature would excuse any slope.
        proved &= eps.coarse * dot(jnp.abs(gradient), self._unit) <= old.first_slope
        is_short = length(form.x_of(step) / self._moving) <= 4 * eps.root * extent
        is_accurate = trial.prediction.is_identified & is_short
        if not of_cost.all():  # the predictor misses a side that only just holds x
            miss = jnp.abs(trial.values + trial.predictor.rises)
            miss = where(~of_cost & trial.prediction.is_active, miss, 0)
            terms = trial.noise / eps.machine + extent * state.scales.reaches
            is_accurate &= jnp.all(miss <= eps.fine * terms)
        is_spent = (old.proofs >= _MOST_EXTRA_STEPS) | (trial.gap < eps.machine * work) & (
            old.proofs > 0
        )
        reached = proved & (is_accurate | is_spent | (not problem.call.polish))
        excess = where(form.equal, jnp.abs(trial.values) - 16 * trial.noise, trial.values)
        meets_rows = jnp.all(where(form.cones.diagonal & ~form.is_soft, excess, 0) <= 0)
        if problem.soft and problem.goal is None:
            is_flat = problem.costs_nothing(x)
        elif self._may_be_flat:
            is_flat = meets_rows & jnp.all(jax.grad(problem.value)(x) == 0)

        better = meets_rows & is_near & (trial.cost < old.best_cost)
        error, ray = trial.gap + trial.infeasibility + decrement, old.ray
        astray = ~is_near & ~quadratic, Status.STALLED
        if ray:
            ray = ray.towards(problem, x)
            astray = ray.is_endless, Status.UNBOUNDED
            # A descent that keeps doubling its way has not stalled, if the set is not empty.
            way = jnp.max(jnp.abs(x - problem.start) / form.x_of(state.scales.widths))
            error /= where(ray.violation <= problem.tol, 1 + way, 1) ** 2
        evidence = Evidence(
            span=span,
            work=work,
            proofs=old.proofs + proved,
            cost=trial.cost,
            suboptimality=where(
                is_flat, 0, suboptimality + 2 * dot(jnp.abs(trial.weights), trial.noise)
            ),
            radius=jnp.asarray(where(is_flat, np.inf, radius + problem.zero)),
            is_accurate=is_short & is_alone & ~is_flat,
            is_flat=is_flat if self._may_be_flat else None,
            first_slope=old.first_slope,
            best=where(better, x, old.best),
            best_cost=where(better, trial.cost, old.best_cost),
            tip=old.tip and self._tip(old.tip, state, x, gradient_sizes, curvatures),
            ray=ray,
        )
        return first_status(astray, (reached | is_flat, Status.SUCCESS)), error, evidence

    def _tip(
        self, old: Tip, state: State, x: Array, gradient_sizes: Array, curvatures: Array
    ) -> Tip:
        """Whether a few roundings of x outweigh any slope so far."""
        eps, steepest = tolerances(x), jnp.maximum(old.steepest, gradient_sizes)
        first_curvatures = where(state.last.merit_bound == np.inf, curvatures, old.first_curvatures)
        rounding_slope = eps.finest * jnp.abs(x) * (curvatures - first_curvatures / eps.root)
        return Tip(first_curvatures, steepest, jnp.any(rounding_slope > steepest))

    def _is_curved(
        self, trial: Trial, size: Array, extent: Array, curve: Array, wide_curve: Array
    ) -> Array:
        """Whether the curvature is real, and stays as it is far beyond Newton's step.

        `extent` is the size of x in units. The curves are the rise across it, and one unit more.
        """
        form, eps, at = self._form, tolerances(curve), trial.point.variables
        step = form.x_of(trial.predictor.change.variables) + eps.machine * noise(size, 1)[0] * size
        stretch = jnp.maximum(_CHORD, eps.stationary * extent / length(step / self._moving))
        chord = jnp.pad(
            form.problem.inside(trial.x + stretch * step) - trial.x, (0, at.size - size.size)
        )
        gradients = jax.vmap(trial.local.first_order)(jnp.stack([at, at + chord]))[1]
        tangent = dot(chord, trial.local.hessian_times(chord))
        steady = jnp.abs(dot(chord, gradients[1] - gradients[0]) - tangent) < _STEADY * tangent
        rounding = eps.machine * jnp.abs(trial.cost)
        steady &= curve > _LEAST_CURVATURE / _WIDEST**2 * (trial.gap + rounding)
        # On a saturated plateau, the computed curvature is that of the value's rounding errors.
        return steady & (wide_curve > _LEAST_CURVATURE * rounding)

    def _extent(self, trial: Trial, state: State, suboptimality: Array, curvatures: Array) -> Any:
        """Whether Newton's system confines the nearly optimal points to a neighbourhood of x; and
        whether it does so closely, as it would not along an edge of minimisers."""
        form, eps = self._form, tolerances(suboptimality)
        if state.last.axes is None:  # which shows only the edges along an axis
            active = (
                trial.local.abs_combine(
                    jnp.sqrt(form.rows(trial.system.stiffness * trial.prediction.is_active, 1))
                )
                ** 2
            )
            return NO, jnp.all(
                form.x_of(trial.proximal) <= _ALONE * (curvatures + form.x_of(active))
            )
        extents = form.x_of(length(trial.system.inverse.axes))
        size = jnp.abs(trial.x) + self._moving
        enclosed = extents * jnp.sqrt(suboptimality) <= _WIDEST**0.5 * size
        enclosed &= form.x_of(trial.proximal) * extents**2 <= _MOST_ROUNDING
        # The system inherits the rounding of the last axes, if those were far longer.
        enclosed &= (
            eps.machine * form.x_of(length(state.last.axes)) ** 2 <= _MOST_ROUNDING * extents**2
        )
        # Along a flat valley, the only curvature is the rounding of that across it.
        enclosed = jnp.all(enclosed) & (eps.machine * dot(curvatures, extents**2) < _MOST_ROUNDING)
        widths = extents * jnp.sqrt(trial.gap)
        return enclosed, enclosed & jnp.all(widths <= _ALONE * size)
