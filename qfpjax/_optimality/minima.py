"""Checks around a minimum that need only values."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.numerics import NO, argmax, dot, length, unit
from qfpjax._core.tolerances import tolerances
from qfpjax._optimality.gap import LEAST_SIZE
from qfpjax._problem.problem import Problem

_DESCENTS = 12  # points that are tried downhill, each a quarter as far as the last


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
