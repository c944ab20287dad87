"""Multipliers: from the solvers' rows to the user's, and back for a warm start."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._constraints.block import Block
from qfpjax._core.numerics import added_up, divide, finite, joined, taken, where
from qfpjax._problem import Problem

TIE = 0.005  # of a kink's reach, within which the pieces of a warm start count as tied


def to_user(problem: Problem, x: Array, multipliers: Array) -> tuple[Array, Array]:
    """One for each of the user's rows, and one for each variable's bounds."""
    blocks = problem.smooth + problem.linear
    *by_block, bounds = jnp.split(
        multipliers, np.cumsum([block.size for block in blocks], dtype=int)
    )
    rows = []
    for block in problem.blocks:
        own = by_block[blocks.index(block)]
        if isinstance(ratio := block.slope_ratio(x), Array):
            own = where(own != 0, own * ratio, 0)
        rows.append(block.reported_multipliers(own))
    return problem.by_user_row(rows), bounds if problem.bounded else jnp.zeros_like(x)


def from_warm(problem: Problem) -> tuple[Array, Array, Array]:
    """Whether the warm start can be used, its point, and its multipliers by the solvers' rows."""
    warm, layout = problem.call.warm, problem.call.layout
    assert warm is not None
    x, bounds = map(layout.flatten, (warm.x, warm.bound_multipliers))
    if problem.soft:
        x, bounds = problem.soft.lifted(x), jnp.pad(bounds, (0, problem.start.size - x.size))
    x = problem.clip(x)
    given = _by_block(problem, x, jnp.asarray(warm.multipliers, x.dtype))
    rows = [
        block.own_multipliers(given[block], x) / block.slope_ratio(x)
        if block in given
        else jnp.zeros(block.size, x.dtype)
        for block in problem.smooth + problem.linear
    ]
    rows += [bounds] * problem.bounded
    usable = warm.usable & jnp.all(jnp.isfinite(x)) & problem.in_domain(x)
    return usable, x, finite(joined(rows))


def _by_block(problem: Problem, x: Array, multipliers: Array) -> dict[Block, Array]:
    """By `origins`. A row that was read as the largest of several is held by those at the top."""
    if not problem.blocks:
        return {}
    origins, count = problem.origins.astype(np.int32), multipliers.size
    given = taken(multipliers, origins)
    if origins.size > count:
        values = jnp.nan_to_num(joined([block.values_by_origin(x) for block in problem.blocks]))
        top = taken(jax.ops.segment_max(values, origins, count), origins)
        depths = finite(top - values)
        # New data that have moved the top may have parted the pieces by as much.
        width = jnp.abs(top) + TIE * taken(jax.ops.segment_max(depths, origins, count), origins)
        shares = jnp.maximum(1 - divide(depths, width), 0)
        given *= divide(shares, taken(added_up(shares, origins, count), origins))
    ends = np.cumsum([block.origins.size for block in problem.blocks])
    return dict(zip(problem.blocks, jnp.split(given, ends[:-1]), strict=True))
