"""Multipliers: from the solvers' rows to the user's, and back for a warm start."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.numerics import finite, joined, taken, where
from qfpjax._problem import Problem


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
    given = jnp.asarray(warm.multipliers, x.dtype)
    rows = [
        block.own_multipliers(taken(given, block.origins), x) / block.slope_ratio(x)
        if block in problem.blocks
        else jnp.zeros(block.size, x.dtype)
        for block in problem.smooth + problem.linear
    ]
    rows += [bounds] * problem.bounded
    usable = warm.usable & jnp.all(jnp.isfinite(x)) & problem.in_domain(x)
    return usable, x, finite(joined(rows))
