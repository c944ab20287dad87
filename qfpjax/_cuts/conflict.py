"""A conflict among the sides of a region, as a certificate.

It is checked against the sides themselves, so that no error in the factors can pass.
"""

import jax.numpy as jnp
from jax import Array

from qfpjax._core.numerics import added_up, dot, finite, where
from qfpjax._core.tolerances import tolerances
from qfpjax._cuts.active_set import ActiveSet
from qfpjax._cuts.region import Region
from qfpjax._optimality.certificate import Conflict, users_rows


def examine(region: Region, answer: ActiveSet) -> Conflict:
    basis, eps = answer.basis, tolerances(answer.u)
    correction = basis.coefficients(region.to_u(region.combine(answer.weights)))
    weights = answer.weights - added_up(correction, basis.rows, answer.weights.size)
    weights = where(
        answer.blocked & (weights > tolerances(weights).dependence * jnp.max(weights)), weights, 0
    )
    slacks = finite(region.slacks)
    mass = region.magnitudes.combine(weights / region.lengths)
    residual = jnp.abs(region.combine(weights)) + eps.machine * mass
    cancels = jnp.all(residual <= eps.root * mass)
    parallel = jnp.all(residual <= eps.parallel * mass)
    rounding = dot(weights, 2 * region.noise + eps.rounding * jnp.abs(slacks))
    if len(basis.rows) == len(mass) and region.axes is None:
        # Where the sides span every direction, slightly other weights cancel exactly.
        shifts = 16 * jnp.abs(basis.inverse) @ (jnp.abs(basis.frame) @ region.to_u(residual))
        exact = cancels & jnp.all(basis.of_slots(weights) > shifts)
        rounding += exact * dot(shifts, jnp.abs(basis.of_slots(slacks)))
        residual = where(exact, 0, residual)
    return Conflict(weights, dot(weights, slacks), rounding, residual, cancels, parallel)


def rows_involved(region: Region, weights: Array) -> tuple[Array, ...]:
    problem = region.problem
    of_cuts, upper, lower = region.sides(weights)
    smooth = of_cuts
    if problem.smooth:
        smooth = added_up(of_cuts, region.bundle.cuts.row, problem.smooth_size)
    return users_rows(problem, smooth, upper, lower)
