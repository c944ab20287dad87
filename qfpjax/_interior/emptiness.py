"""How the duals of the least squared violation prove a convex set empty."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.cones import Cone, column_sums
from qfpjax._core.control import when
from qfpjax._core.numerics import divide, dot, finite, joined, where
from qfpjax._core.tolerances import tolerances
from qfpjax._interior.state import Point, State
from qfpjax._kkt.expansions import expanded, noise
from qfpjax._loop.stage import Outcome, code
from qfpjax._optimality.certificate import Conflict, prove_empty, users_rows
from qfpjax._problem.standard.form import Standard, transposed
from qfpjax._problem.standard.kinks import split
from qfpjax._solution import Status


def refuted(form: Standard, state: State, relaxed: Any, outcome: Outcome) -> Outcome:
    """The outcome, or `INFEASIBLE` if the duals of the last point prove that."""
    problem, point, compliances = form.problem, state.last.point, state.scales.compliances

    def examined(outcome: Outcome) -> Outcome:
        predicted = finite(state.last.prediction.duals)
        frames, _, pieces = form.cones.aligned(point.frames, 0 * predicted, predicted, 1)
        duals = where(form.is_hard | form.is_bound, predicted, 0)
        duals /= jnp.max(jnp.abs(duals))
        conflict = _conflict(form, duals, point._replace(duals=pieces, frames=frames))
        x = form.x_of(point.variables)
        empty, radius = prove_empty(problem, x, conflict, lambda: -form.rows(duals))
        # An equality's dual is never quite zero.
        work = compliances * duals**2
        by_row = form.rows(where(work > tolerances(work).machine * jnp.max(work), duals, 0))
        _, _, curved, _, _, linear, _ = split(by_row, list(form.counts))
        involved = users_rows(problem, curved, *(jnp.maximum(a, 0) for a in (linear, -linear)))
        return outcome._replace(
            status=where(empty, code(Status.INFEASIBLE), outcome.status),
            radius=where(empty, radius, outcome.radius),
            conflict=tuple(empty & flags for flags in involved),
        )

    wanted = relaxed & (outcome.status == Status.STALLED) & problem.coordinates.holds
    return when(wanted, examined, jax.tree.map(jnp.asarray, outcome))


def _mixed(cone: Cone, element: Array, shares: Array) -> Array:
    return column_sums(shares * element)


def _conflict(form: Standard, duals: Array, point: Point) -> Conflict:
    """A convex row is at least its tangent, and a kink at least any mix of its pieces."""
    kinks, cones, eps = form.kinks, form.cones, tolerances(duals)
    sizes, skipped = [form.problem.start.size, kinks.extras], bool(form.hinged.size)
    shares = []
    if kinks.groups:
        own = cones.parts(cones.shares(point.duals + eps.tiny**4 * cones.diagonal))[skipped:]
        for group, frame, part in zip(kinks.groups, point.frames[skipped:], own, strict=True):
            like = jax.ShapeDtypeStruct((group.cone.width, group.columns), form.dtype)
            shares.append(
                transposed(jax.tree_util.Partial(group.cone.coordinates, frame), like)(part)
            )

    def image(variables: Array, shares: list[Array] = shares) -> Array:
        x, extra = split(variables, sizes)
        exact = kinks.exact(x, _mixed, shares, extra)
        return joined([np.zeros(form.counts.pieces + 1, form.dtype), exact.rows])

    at, weights = point.variables[: sum(sizes)], form.rows(duals)
    local = expanded(form, image, at, weights)
    products = [form.matrix.times(form.x_of(at))] if form.linear else []
    by_row = joined([image(at), *products])
    room, gradient = -dot(duals, form.values(by_row)), jnp.abs(local.combine(weights))
    mass, curvatures = local.abs_combine(jnp.abs(weights)), local.curvatures()
    if kinks.groups:  # at a tie, a row's slope is what is left of its pieces'
        unlike = [a * noise(a, 1)[0] for a in shares]
        mass += jnp.abs(jax.grad(lambda at: dot(weights[: form.nonlinear], image(at, unlike)))(at))
    size = dot(jnp.abs(duals), jnp.abs(form.sides(by_row)) + jnp.abs(form.limits))
    size += dot(mass, jnp.abs(at))
    residual = gradient + eps.machine * mass
    if kinks.extras:  # one may be as large as the pieces of its kink, wherever x is
        (residual, left), (mass, own) = split(residual, sizes), split(mass, sizes)
        room += dot(left, jnp.abs(at[sizes[0] :]))
        residual, curvatures = residual + jnp.max(divide(left, own)) * mass, form.x_of(curvatures)
    # Where all slopes along a variable vanish, its scale shows in the curvature.
    cancels = jnp.all(residual <= eps.root * (mass + finite(jnp.sqrt(jnp.abs(room) * curvatures))))
    parallel = jnp.all(residual <= eps.parallel * mass)
    return Conflict(duals, finite(room), eps.comparison * size, residual, cancels, parallel)
