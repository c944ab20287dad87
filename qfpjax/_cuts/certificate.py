"""What a conflict that involves the objective's cuts says about the optimum."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.numerics import between, divide, dot, length, where
from qfpjax._core.tolerances import tolerances
from qfpjax._cuts.region import Region
from qfpjax._optimality.certificate import Conflict
from qfpjax._optimality.rounds import Best, Rounds

_WIDTH_USED = 0.8  # of the closing width; the rest lets the bound reach far


class Certificate(NamedTuple):
    width: Array  # no better point lies deeper than this behind the objective's cuts
    leftover: Array  # what the weighted sides fail to cancel, beyond their rounding
    closed: Array
    suboptimality: Array  # how far below the best value the optimum may then be
    enclosed: Array  # that does not rest on the edge of the round's neighbourhood
    reach: Array  # how far from the best point it holds
    tight: Array  # weights on the normals of the sides that hold the best point in place


def certify(
    rounds: Rounds, best: Best, region: Region, conflict: Conflict, levelled: Array
) -> Certificate:
    """`levelled` marks the sides that are the objective's cuts."""
    problem, x, weights, scale = region.problem, best.x, conflict.weights, region.bundle.scale
    on_objective = dot(weights, levelled)
    shares = divide(weights * levelled, on_objective)
    slopes = region.of_cuts(region.bundle.cuts.slope) * region.lengths
    slope = dot(shares, slopes)
    sizes = jnp.abs(x) + tolerances(x).machine * rounds.unit
    across = region.magnitudes.combine(shares / region.lengths)
    size = dot(across, sizes)

    leftover = length(conflict.residual * scale) - 2 * tolerances(x).dependence * jnp.sum(weights)
    leftover = jnp.maximum(leftover, 0) * length(sizes / scale)
    # A scale that no longer suits x could hide a whole variable in that rounding.
    mass = region.magnitudes.combine(weights / region.lengths)
    leftover = jnp.maximum(
        leftover, dot(conflict.residual - 2 * tolerances(x).dependence * mass, sizes)
    )
    room = jnp.maximum(conflict.room, 0) + leftover
    width = where(on_objective > 0, divide(room, on_objective), np.inf)
    allowed = rounds.closing_width(best, slope, size, dot(across, rounds.unit))

    # Cuts whose slopes differ widely would overstate the gap by their plain mean. The harmonic one
    # is exact for a convex objective, and the mean by size keeps a flat cut from deciding alone.
    by_size = divide(dot(region.magnitudes.combine(shares * slopes / region.lengths), sizes), size)
    steepness = between(by_size, divide(1, jnp.sum(divide(shares, slopes))), slope)

    pushes = region.split(weights)[1][-x.size :]
    fenced = where(pushes > 0, region.box[1] < problem.upper, region.box[0] > problem.lower)
    # A side that is far from x has a weight too, but one that vanishes with the gap.
    slacks = region.slacks - region.matrix.times(x - region.anchor) / region.lengths
    tight = weights > jnp.sum(weights) * divide(slacks, size)
    return Certificate(
        width=width,
        leftover=leftover,
        closed=width <= _WIDTH_USED * allowed,
        suboptimality=0 * allowed if rounds.stepped else 2 * steepness * allowed,
        enclosed=dot(jnp.abs(pushes), fenced) == 0,
        reach=(allowed - width) * on_objective / length(conflict.residual),
        tight=where(rounds.stepped or tight, weights / region.lengths, 0),
    )
