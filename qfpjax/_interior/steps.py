"""Mehrotra's predictor and corrector: what each aims at, and how far it may go."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.control import select
from qfpjax._core.numerics import NO, YES, between, divide, dot, where
from qfpjax._core.tolerances import tolerances
from qfpjax._interior.state import Point, Prediction, Trial
from qfpjax._problem.standard.form import Standard

_SPARED = 0.005  # of a slack or a dual, by a step towards the boundary
_FASTEST = 1e-4  # the least share of the gap that a step leaves
_CAUTION = 0.1  # the share of a dual that a step spares, if the other errors equal the gap
_SHORT_STEP = 0.1  # a predictor that can go less far says little about the step
_IDENTIFIED = 0.05  # the most that an active side's dual, or another's slack, may still change
_SOARING = 1e-3  # of a bound's dual, that an entropy's curvature adds up to on the way there


def idle_bounds(form: Standard, local: Any, point: Point) -> Any:
    """Those that x has come very near, but from which an entropy's curvature keeps it."""
    problem, eps = form.problem, tolerances(point.slacks)
    if not (problem.bounded and any(own and own.has_entropy for own in problem.call.reading.goals)):
        return NO
    x, slopes = form.x_of(point.variables), local.abs_combine(form.rows(form.is_cost * 1.0, 1))
    curvatures = jnp.pad(form.x_of(local.curvatures()), (form.nonlinear + form.linear - x.size, 0))
    least = jnp.maximum(_SOARING * point.duals, eps.stationary * jnp.max(slopes))
    is_near = point.slacks < eps.root * jnp.max(jnp.abs(x))
    return is_near & (form.sides(curvatures, 1) * point.slacks > least)


def predicted(
    form: Standard, point: Point, change: Point, is_paired: Any, warm: Any, balance: Any, idle: Any
) -> Prediction:
    cones = form.cones
    is_paired = is_paired & cones.diagonal
    shrinks = divide(change.slacks, point.slacks)
    is_active = where(is_paired, (shrinks < -0.5) & ~idle, form.equal)
    changes = where(is_active, divide(change.duals, point.duals), shrinks)
    if warm is not NO:  # a slack was set by its balance, and may shrink just to the room it has
        shares = divide(point.slacks, balance * point.duals)
        changes = where(warm & is_active, jnp.maximum(jnp.abs(changes), shares), changes)
    is_clear = where(is_paired & ~idle, jnp.abs(changes), 0) < _IDENTIFIED
    is_identified = is_regular = jnp.all(is_clear)
    if cones.kinks > form.outer.kinks:  # as for a hinge that is zero, within a norm
        is_nested = cones.by_side(lambda group: group.is_nested, False)
        near = cones.traces((is_active | ~is_clear).astype(form.dtype))
        is_regular = jnp.all(is_clear | is_nested & (cones.spread(near) == 1))
    duals = point.duals + change.duals
    duals = where(is_paired, where(is_active, jnp.maximum(duals, 0), 0), duals)
    variables = point.variables + change.variables
    return Prediction(variables, duals, is_active, is_identified, is_regular)


def step_lengths(
    form: Standard, trial: Trial, change: Point, of_slack: Any, of_dual: Any
) -> tuple[Array, Array]:
    """How much of a step the slacks, and the duals, can take and lose at most so much."""
    used, is_paired = form.cones.used, trial.is_paired
    primal = used(where(is_paired, trial.point.slacks, 1), change.slacks)
    dual = used(where(is_paired, trial.point.duals, np.inf), change.duals)
    return of_slack / jnp.maximum(primal, of_slack), of_dual / jnp.maximum(dual, of_dual)


def corrected(
    form: Standard, trial: Trial, both: Any, count: Array, relaxed: Any, warm: Any
) -> tuple[Point, Any, Array, Array]:
    """The step, by how much it may raise the cost, the gap that it aims at, and other errors.

    A gap that closed ahead of those errors would jam x against the rows.
    """
    (solve, predictor), gap = both, trial.gap
    primal, dual = step_lengths(form, trial, predictor, 1, 1)
    slacks, duals = trial.point.slacks, trial.weights
    after = dot(slacks + primal * predictor.slacks, duals + dual * predictor.duals)
    errors, shrinking = trial.infeasibility + trial.imbalance, divide(after, gap)
    target_gap = between(jnp.maximum(after * shrinking**2, errors / 32), gap * _FASTEST, 2 * gap)

    target_gap = where(warm, 0, target_gap)
    # Mehrotra's correction is exact for cones and slacks, and only a guess for curved rows.
    taken = jnp.minimum(primal, dual)
    # The models of a geometric mean fail near its tip, where a bold step would overshoot.
    is_convex = form.problem.is_convex() and not form.problem.has_means
    is_exact = form.problem.call.lifts or not form.counts.curved
    trust = jnp.minimum(taken / _SHORT_STEP, 1) ** 2 if is_exact and is_convex else taken**2
    second_order = where(warm, 0, trust) * form.cones.product(predictor.slacks, predictor.duals)
    step, change = solve(target_gap / count, second_order)

    # Far from the central path, a dual that collapsed would take its row's curvature along.
    least = between(shrinking, _FASTEST, _SPARED)
    spared = between(divide(_CAUTION * errors, gap), least, 0.5)
    primal, dual = step_lengths(form, trial, change, 1 - least, 1 - spared)
    # A side that gives way makes its dual part of the point.
    is_joint: Any = relaxed if form.compliance is None else YES
    shorter = jnp.minimum(primal, dual)
    primal, dual = select(is_joint, (shorter, shorter), (primal, dual))
    primal, dual = where(warm, 1.0, primal), where(warm, 1.0, dual)
    direction = Point(primal * change.variables, primal * change.slacks, dual * change.duals)
    rise: Any = 0.0
    if is_convex and form.problem.objective:  # while the dual residual is large
        rise = primal * step.rises[form.cost]
        if form.compliance is not None:
            rise += dot(form.compliance * direction.duals, duals + direction.duals / 2)
        rise = jnp.maximum(rise, 0)
    return direction, rise, target_gap, errors
