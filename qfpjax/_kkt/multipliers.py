"""Multipliers: from the solvers' rows to the user's, and back for a warm start."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.numerics import added_up, divide, finite, joined, taken, where
from qfpjax._problem.constraints.block import Block
from qfpjax._problem.problem import Problem

TIE = 0.005  # of a kink's reach, within which the pieces of a warm start count as tied


def to_user(problem: Problem, x: Array, multipliers: Array, soft: Any) -> tuple[Array, Array]:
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
    by_row = problem.by_user_row(rows)
    if problem.soft:
        pairs = zip(problem.soft.blocks, _split(soft, problem.soft.blocks), strict=True)
        reported = joined([block.reported_multipliers(own) for block, own in pairs])
        by_row += added_up(reported, problem.soft.origins.astype(np.int32), by_row.size)
    if problem.coordinates.are_logs:
        bounds = divide(bounds, problem.coordinates.slopes(x))
    return by_row, bounds if problem.bounded else jnp.zeros_like(x)


def _split(by_row: Array, blocks: list[Block]) -> list[Array]:
    return list(lax.split(by_row, [block.size for block in blocks]))


def from_warm(problem: Problem) -> tuple[Array, Array, Array, Array | None]:
    """Whether the warm start can be used, its point, and its multipliers: hard ones and soft."""
    warm, layout = problem.call.warm, problem.call.layout
    assert warm is not None
    x, bounds = map(layout.flatten, (warm.x, warm.bound_multipliers))
    x = problem.clip(problem.coordinates.inward(x))
    multipliers = jnp.asarray(warm.multipliers, x.dtype)
    bounds = bounds * problem.coordinates.slopes(x) if problem.coordinates.are_logs else bounds
    given, soft = _by_block(problem, x, multipliers), None
    rows = [
        block.own_multipliers(given[block], x) / block.slope_ratio(x)
        if block in given
        else jnp.zeros(block.size, x.dtype)
        for block in problem.smooth + problem.linear
    ]
    rows += [bounds] * problem.bounded
    usable = warm.usable & jnp.all(jnp.isfinite(x)) & problem.in_domain(x)
    if problem.soft:
        each = _split(taken(multipliers, problem.soft.origins), problem.soft.blocks)
        pairs = zip(problem.soft.blocks, each, strict=True)
        soft = finite(joined([block.own_multipliers(own, x) for block, own in pairs]))
    return usable, x, finite(joined(rows)), soft


def _by_block(problem: Problem, x: Array, multipliers: Array) -> dict[Block, Array]:
    """By `origins`. A row that was read as the largest of several is held by those at the top."""
    if not problem.blocks:
        return {}
    origins, count = problem.origins.astype(np.int32), multipliers.size
    given = taken(multipliers, origins)
    if origins.size > np.unique(origins).size:
        values = jnp.nan_to_num(joined([block.values_by_origin(x) for block in problem.blocks]))
        top = taken(jax.ops.segment_max(values, origins, count), origins)
        depths = finite(top - values)
        # New data that have moved the top may have parted the pieces by as much.
        width = jnp.abs(top) + TIE * taken(jax.ops.segment_max(depths, origins, count), origins)
        shares = jnp.maximum(1 - divide(depths, width), 0)
        given *= divide(shares, taken(added_up(shares, origins, count), origins))
    ends = np.cumsum([block.origins.size for block in problem.blocks])
    return dict(zip(problem.blocks, jnp.split(given, ends[:-1]), strict=True))
