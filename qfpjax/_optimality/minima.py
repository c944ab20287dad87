"""The test of a smooth minimum, for Newton's method with matrices and without.

A small gradient proves nothing for a quasiconvex function, which may have a ledge or a plateau.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.numerics import NO, argmax, dot, length, unit
from qfpjax._core.tolerances import tolerances
from qfpjax._optimality.gap import LEAST_SIZE, plateau_width
from qfpjax._problem import Problem

_STEADY = 0.1  # by no more than this share does the curvature of a quadratic minimum change
_DESCENTS = 12  # points that are tried downhill, each a quarter as far as the last
_QUICKENING = 100  # by so much Newton's decrement must once have fallen in one step


class FirstOrder(NamedTuple):
    value: Array
    suboptimality: Array  # how far below it the optimum may be
    allowed: Array  # the most that `suboptimality` may be
    force: Array  # the length of the Lagrangian's gradient
    slope: Array  # that of the objective's alone, before its rows cancel each other
    rise: Array  # of the objective, across the size of x


def is_minimum(problem: Problem, at: FirstOrder, is_curved: Array) -> Array:
    """The gap is closed; and real slopes cancel, or the objective `is_curved` upward."""
    eps = tolerances(at.value)
    cancels = (at.force <= eps.stationary * at.slope) & (at.rise > eps.noise * jnp.abs(at.value))
    cancels &= at.suboptimality <= 2 * at.rise * plateau_width(problem)
    return (at.suboptimality <= at.allowed) & (cancels | is_curved)


def converges_quadratically(
    curvatures: tuple[Array, Array], decrements: tuple[Array, Array], did_before: Any
) -> Array:
    """Each pair is from before and after the last step; the curvatures are along that step."""
    steady = jnp.abs(curvatures[1] - curvatures[0]) <= _STEADY * curvatures[0]
    return steady & (did_before | (decrements[1] < decrements[0] / _QUICKENING))


def is_undercut(problem: Problem, x: Array, bound: Any = None) -> Any:
    """Whether a feasible point straight downhill of x beats the bound, or is nearer to y.

    The cuts of a row that is not quasiconvex may hold x where no row does.
    """
    if not problem.curved:
        return NO
    eps = tolerances(x)
    if problem.objective is None:

        def cost(x: Array) -> Array:
            return jnp.sqrt(dot(x - problem.given, problem.weighted(x - problem.given)))

        way, rounding = x - problem.given, jnp.sqrt(dot(x, problem.weighted(x)))
        bound = (1 - eps.stationary) * cost(x) - eps.loose * rounding
    else:
        cost, size = problem.value, jnp.abs(x) + LEAST_SIZE * problem.unit()  # type: ignore[assignment]
        slopes = size * problem.objective.function.gradient(x, argmax(problem.objective.values(x)))
        way, bound = size * unit(slopes)[0], bound - eps.noise * length(slopes)
    points = problem.clip(x - (4.0 ** -np.arange(_DESCENTS)).astype(x.dtype)[:, None] * way)
    costs, violations = jax.vmap(lambda z: (cost(z), problem.violation(z)))(points)
    return jnp.any((violations < 0) & (costs < bound))


def jitter(x: Array, unit: Array) -> Array:
    """How far to move off a start, where tie rules may give a gradient that is none."""
    return tolerances(x).loose * (jnp.abs(x) + LEAST_SIZE * unit)
