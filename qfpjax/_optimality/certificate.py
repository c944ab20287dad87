"""The one certificate of emptiness: weighted sides that add up to a contradiction (Farkas)."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.numerics import dot, length, where
from qfpjax._model.coordinates import Logarithms
from qfpjax._problem.constraints.block import Block
from qfpjax._problem.problem import Problem

_PARALLEL_REACH = 32  # sizes of x that a proof from parallel sides must cover
_BEYOND_A_WALL = 1e4  # in log x


class Conflict(NamedTuple):
    """The weighted sides add up to e . (y - anchor) <= room, with |e| <= residual by entry."""

    weights: Array
    room: Array
    rounding: Array  # of the room
    residual: Array
    cancels: Array  # in each variable separately
    parallel: Array  # they do so to within the rounding of the normals


def least_gap(problem: Problem, conflict: Conflict) -> Array:
    """An optimum's rows are cut with no tolerance, so the rounding of their data counts too."""
    return conflict.rounding * problem.coarseness if problem.feels_rounding else conflict.rounding


def prove_empty(
    problem: Problem, anchor: Array, conflict: Conflict, on_lower: Callable[[], Array]
) -> tuple[Array, Array]:
    """Whether the conflict pushes every solution far enough from the start, and how far.

    `on_lower` gives the weights of the lower sides, which end in those of the bounds.
    """
    given, start, residual = problem.radius, problem.start, conflict.residual
    default, reach = problem.default_radius(), jnp.abs(anchor - start)
    if problem.bounded:
        corner = jnp.maximum(problem.upper - anchor, anchor - problem.lower)
        boxed = corner <= (default if given is None else given)
        reach = where(boxed, corner, reach)
    gap = -conflict.room - least_gap(problem, conflict) - dot(residual, reach)
    if isinstance(problem.coordinates, Logarithms):  # x may be zero, so a wall proves nothing
        leaning = residual + jnp.maximum(on_lower()[-start.size :], 0)
        gap -= _BEYOND_A_WALL * dot(problem.coordinates.at_walls(problem.lower)[0], leaning)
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


def users_rows(problem: Problem, smooth: Array, upper: Array, lower: Array) -> tuple[Array, ...]:
    """By constraint, flags for the rows with a weight. A domain is part of its constraint."""
    found: dict[Block, Array] = {}
    for blocks, sides in (problem.smooth, (smooth, 0 * smooth)), (problem.linear, (upper, lower)):
        for block, first in zip(blocks, np.cumsum([0, *(b.size for b in blocks)]), strict=False):
            found[block] = block.by_origin(*(side[first : first + block.size] for side in sides))

    def with_domain(block: Block) -> Array:
        if block.domain is None:
            return found[block]
        outside = found[block.domain]
        return found[block] + (outside if outside.size == block.size else jnp.sum(outside))

    flags = problem.by_user_row(list(map(with_domain, problem.blocks))) > 0
    starts = np.cumsum([0, *problem.counts])
    return tuple(flags[first:last] for first, last in itertools.pairwise(starts))
