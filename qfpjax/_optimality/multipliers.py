"""Multipliers: from the solvers' rows to the user's, and back for a warm start."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.numerics import finite, joined, where
from qfpjax._problem import Problem


def to_user(problem: Problem, x: Array, multipliers: Array) -> tuple[Array, Array]:
    """One for each of the user's rows, and one for each variable's bounds."""
    blocks = problem.smooth + problem.linear
    *by_block, bounds = jnp.split(
        multipliers, np.cumsum([block.size for block in blocks], dtype=int)
    )
    rows = [by_block[blocks.index(block)] for block in problem.blocks]
    for k, block in enumerate(problem.blocks):
        if isinstance(ratio := block.slope_ratio(x), Array):
            rows[k] = where(rows[k] != 0, rows[k] * ratio, 0)
    return joined([*rows, np.zeros(0, x.dtype)]), bounds if problem.bounded else jnp.zeros_like(x)


def from_warm(problem: Problem) -> tuple[Array, Array, Array]:
    """Whether the warm start can be used, its point, and its multipliers by the solvers' rows."""
    warm, layout = problem.call.warm, problem.call.layout
    assert warm is not None
    x = problem.clip(layout.flatten(warm.x))
    sizes = np.cumsum([block.size for block in problem.blocks], dtype=int)
    given = jnp.split(jnp.asarray(warm.multipliers, x.dtype), sizes)
    rows = [
        given[problem.blocks.index(block)] / block.slope_ratio(x)
        if block in problem.blocks
        else jnp.zeros(block.size, x.dtype)
        for block in problem.smooth + problem.linear
    ]
    rows += [layout.flatten(warm.bound_multipliers)] * problem.bounded
    usable = warm.usable & jnp.all(jnp.isfinite(x)) & problem.in_domain(x)
    return usable, x, finite(joined(rows))
