"""The sides at a trial point: their values, and slacks and duals that suit those."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from qfpjax._core.control import select
from qfpjax._core.numerics import NO, between, dot, where
from qfpjax._core.tolerances import tolerances
from qfpjax._interior import phases as phase
from qfpjax._interior.start import yielded
from qfpjax._interior.state import Point, Sides, State
from qfpjax._problem.standard.form import Standard


def sides_at(
    form: Standard, state: State, tol: Any, count: Array, relaxed: Any, warm: Any
) -> Sides:
    """`tol` is by side, and `count` that of the products that make up the gap."""
    problem, cones, scales, last = form.problem, form.cones, state.scales, state.last
    product: Any = None if warm is NO else dot(last.point.slacks, last.point.duals) / count
    point = _moved(form, state)
    values, pieces, levels, raised = _values(form, point, last.point, warm, product)
    variables, slacks, duals, frames = point
    terms, users_terms = last.terms if last.terms.ndim == 2 else (last.terms, last.terms)
    cost, noise = values[form.cost], tolerances(values).machine * terms
    # Bounds hold exactly, but any other row must clear its own rounding.
    values += where(form.is_hard & form.inequality, problem.clearance(users_terms, tol), 0)
    give, is_paired, weights = form.compliance, form.inequality, duals
    if give is not None:
        cost += dot(give * duals, duals) / 2
    if relaxed is not NO:
        values -= phase.allowances(form, state, tol)
        slacks, duals = _caught_up(relaxed * scales.compliances, values, slacks, duals)
        give = relaxed * scales.compliances + (0 if give is None else give)
        is_off = relaxed & (form.is_cost | form.is_squared)
        is_paired, weights = is_paired & ~is_off, where(is_off, 0, duals)
    values = values if give is None else values - give * duals

    # A slack is the room that its side really has, unless that is far less than was planned.
    room = slacks - (values + slacks) + between(values + slacks, -2 * noise, 2 * noise)
    least = where(room > 0, slacks / 10, slacks)
    slacks = where(is_paired & cones.diagonal, jnp.maximum(least, room), slacks)
    if warm is not NO:  # the sign of balance * dual - room says which sides hold x
        crossed = where(form.is_bound, jnp.minimum(room, point.slacks), room)  # x was clipped
        reset = yielded(scales.balance * duals - crossed, product, scales.balance)
        pair = select(warm & is_paired & cones.diagonal, (reset, product / reset), (slacks, duals))
        room += 0 if give is None else give * (pair[1] - duals)
        (slacks, duals), weights = pair, where(warm, pair[1], weights)
    counts = is_paired | form.equal
    values = where(counts, -room, 0)
    residuals, mean_duals = jnp.abs(values + slacks), where(is_paired, cones.means(duals), 1)
    if cones.is_curved:  # a slack that is askew costs only to second order
        askew = values**2 / where(is_paired, cones.means(slacks), 1)
        infeasibility = dot(jnp.abs(weights), residuals) + dot(~cones.diagonal * mean_duals, askew)
    else:
        infeasibility = dot(where(is_paired, mean_duals, jnp.abs(duals)), counts * residuals)
    point = Point(variables, slacks, duals, frames)
    return Sides(
        point, cost, values, noise, weights, is_paired, infeasibility, give, pieces, levels, raised
    )


def _moved(form: Standard, state: State) -> Point:
    old, direction = state.last[:2]
    variables, slacks, duals = (
        a + state.step_length * b for a, b in zip(old[:3], direction[:3], strict=True)
    )
    frames, slacks, duals = form.cones.aligned(old.frames, slacks, duals, state.scales.balance)
    if form.problem.bounded:
        variables = form.with_x(variables, form.problem.inside(form.x_of(variables)))
    return Point(variables, slacks, duals, frames)


def _values(
    form: Standard, point: Point, last: Point, warm: Any, product: Any
) -> tuple[Array, Array, Any, Any]:
    """By side; the outer pieces and their levels; and how those raise the other sides.

    A level is set afresh, since curvature has moved the pieces off their linear models.
    """
    outer, (pieces, values) = form.outer, form.levelled(point.variables, point.frames)
    if not outer.kinks:
        return values(pieces[:0]), pieces, None, None
    planned = outer.traces(outer.shares(point.duals) * (pieces + point.slacks))
    levels = jnp.maximum(planned, outer.maxima(pieces + point.slacks / 10))
    if warm is not NO:
        margins = product / outer.traces(jnp.maximum(point.duals, last.duals))
        levels = where(warm, outer.maxima(pieces) + margins, levels)
    values, raised = jax.linearize(values, levels)
    return values + pieces - outer.spread(levels), pieces, levels, raised


def _caught_up(give: Array, values: Array, slacks: Array, duals: Array) -> tuple[Array, Array]:
    """Where a curved row that gives way lags behind its model, the pair that suits its value.

    The dual would else collapse, and take the curvature along. Their product stays.
    """
    lags, product = (values > 2 * give * duals) & (give * slacks > 0), slacks * duals
    own = yielded(where(lags, values, 1), where(lags, product, 1), where(lags, give, 1))
    return select(lags, (own, product / own), (slacks, duals))
