"""Step an optimum back from linear rows whose rounding alone exceeds `tol`."""

import jax.numpy as jnp
from jax import Array, lax

from qfpjax._core.control import when
from qfpjax._core.numerics import argmax, dot, epsilon
from qfpjax._problem import Problem

_MOST_SWEEPS = 32


def retreat(problem: Problem, x: Array) -> Array:
    """A point within a few rounding errors of x that may be called a solution, or else x."""
    blocks = [block for block in problem.linear if not block.strict]

    def sweep(state: tuple[Array, int]) -> tuple[Array, int]:
        point = state[0]
        for block in blocks:
            rounding = block.rounding(point)
            excess = block.values(point) + rounding - problem.tol
            row = argmax(excess / rounding.clip(problem.tol))
            cut = block.tangent(point, row)
            room = cut.depth + 2 * epsilon(x) * dot(jnp.abs(cut.normal), jnp.abs(point))
            point = problem.clip(point - jnp.where(excess[row] > 0, room, 0) * cut.normal)
        return point, state[1] + 1

    def unsolved(point: Array) -> Array:
        return ~problem.assess(point)[1]

    def back(x: Array) -> Array:
        point, _ = lax.while_loop(lambda s: unsolved(s[0]) & (s[1] < _MOST_SWEEPS), sweep, (x, 0))
        return jnp.where(unsolved(point), x, point)

    return when(unsolved(x), back, x) if blocks else x
