"""What a conflict among the sides of a region proves.

It is checked against the sides themselves, so that no error in the factors can pass.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.numerics import added_up, dot, epsilon, finite, is_double, length, where
from qfpjax._fallback.active_set import Answer, dependence
from qfpjax._fallback.region import Region
from qfpjax._problem import Problem

_NORMAL_ROUNDING = 6
_PARALLEL_REACH = 32  # sizes of x that a proof from parallel sides must cover


class Conflict(NamedTuple):
    """The weighted sides add up to e . (y - anchor) <= room, with |e| <= residual by entry."""

    weights: Array
    room: Array
    rounding: Array  # of the room
    residual: Array
    cancels: Array  # in each variable separately
    parallel: Array  # they do so to within the rounding of the normals


def examine(region: Region, answer: Answer) -> Conflict:
    basis, eps = answer.basis, epsilon(answer.u)
    correction = basis.coefficients(region.to_u(region.combine(answer.weights)))
    weights = answer.weights - added_up(correction, basis.rows, answer.weights.size)
    weights = where(answer.blocked & (weights > dependence(weights) * jnp.max(weights)), weights, 0)
    slacks = finite(region.slacks)
    mass = region.magnitudes.combine(weights / region.lengths)
    residual = jnp.abs(region.combine(weights)) + eps * mass
    cancels = jnp.all(residual <= eps**0.5 * mass)
    parallel = jnp.all(residual <= _NORMAL_ROUNDING * eps * mass)
    rounding = dot(weights, 2 * region.noise + 4 * eps * jnp.abs(slacks))
    if len(basis.rows) == len(mass) and region.axes is None:
        # Where the sides span every direction, slightly other weights cancel exactly.
        shifts = 16 * jnp.abs(basis.inverse) @ (jnp.abs(basis.frame) @ region.to_u(residual))
        exact = cancels & jnp.all(basis.of_slots(weights) > shifts)
        rounding += exact * dot(shifts, jnp.abs(basis.of_slots(slacks)))
        residual = where(exact, 0, residual)
    return Conflict(weights, dot(weights, slacks), rounding, residual, cancels, parallel)


def prove_empty(problem: Problem, anchor: Array, conflict: Conflict) -> tuple[Array, Array]:
    """Whether the conflict pushes every solution far enough from the start, and how far."""
    given, start, residual = problem.call.radius, problem.start, conflict.residual
    default = (1e6 if is_double(anchor) else 1e3) * jnp.maximum(jnp.abs(start), 1)
    reach = jnp.abs(anchor - start)
    if problem.bounded:
        corner = jnp.maximum(problem.upper - anchor, anchor - problem.lower)
        boxed = corner <= (default if given is None else given)
        reach = where(boxed, corner, reach)
    gap = -conflict.room - conflict.rounding - dot(residual, reach)
    residual = where(boxed, 0, residual) if problem.bounded else residual
    radius = gap / length(residual)
    if given is not None:
        return (gap > 0) & (radius >= given), radius
    # Rows that only look dependent because a variable has a huge scale must not count.
    needed = dot(residual, default)
    holds = (gap > needed) & (conflict.cancels | (gap > 1e6 * needed))
    # Any room that parallel sides leave further out is narrower than their rounding there.
    near = _PARALLEL_REACH * dot(residual, jnp.abs(anchor) + jnp.abs(start))
    return holds | (conflict.parallel & (gap > near)), radius


def rows_involved(region: Region, weights: Array) -> tuple[Array, ...]:
    """Flags for the user's rows, by constraint. A domain counts as part of its constraint."""
    problem = region.problem
    of_cuts, linear = region.split(weights, 1)
    smooth = (
        added_up(of_cuts, region.bundle.cuts.row, problem.smooth_size)
        if problem.smooth
        else of_cuts
    )
    flags: dict[int | None, Array] = {}
    for blocks, sizes in (problem.smooth, smooth), (problem.linear, linear):
        for block, first in zip(blocks, np.cumsum([0, *(b.size for b in blocks)]), strict=False):
            if block.owner is not None:
                rows, size = sizes[first : first + block.size] > 0, problem.blocks[block.owner].size
                rows = rows if block.size == size else jnp.broadcast_to(rows.any(), size)
                flags[block.owner] = flags[block.owner] | rows if block.owner in flags else rows
    return tuple(flags[owner] for owner in range(len(problem.blocks)))
