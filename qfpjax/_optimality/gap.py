"""When `value` and `bound` are close enough, and how they are reported."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.numerics import dot, epsilon, where
from qfpjax._loop.stage import Outcome, first_status
from qfpjax._problem import Problem
from qfpjax._solution import Status

LEAST_SIZE = 1e-3  # in units, of a variable near zero, where an optimum of zero has no other
GAP_USED = 0.85  # the rest is for the rounding of the value, and for its polish
RESOLUTION = 14  # rounding errors of x, within which no two points are told apart


def relative_gap(problem: Problem) -> Array:
    x = problem.start
    return jnp.maximum(jnp.asarray(problem.call.gap, x.dtype), 32 * epsilon(x))


def extent(normal: Array, x: Array, unit: Any) -> Array:
    """The size of x along a direction, entry by entry, so that rescaling a variable cancels."""
    return dot(jnp.abs(normal), jnp.abs(x) + epsilon(x) * unit)


def plateau_width(problem: Problem) -> Array:
    """The share of the size of x to which better points must be confined.

    The value alone would not do: a plateau's tiny slope makes any width look like a small gap.
    """
    return jnp.sqrt(relative_gap(problem)) / 10


def allowed_gap(
    problem: Problem, value: Array, x: Array, slopes: Array, bends: Any, first_slope: Any = np.inf
) -> Array:
    """`gap` of the value, or what rounding x leaves of it, if that is more.

    `slopes` and `bends` are the sizes of the objective's first and second derivatives, by variable.
    Beside the tip of a norm, bends have no limit. So they count only for a minimum of zero, and
    only as far as the slope at the start bears them out.
    """

    def floor(size: Array) -> Array:
        return RESOLUTION * epsilon(x) * dot(slopes, size)

    least = LEAST_SIZE * problem.unit()
    bend = jnp.minimum(dot(bends * least, least), epsilon(x) ** -0.25 * first_slope)
    at_zero = floor(jnp.abs(x) + least) + epsilon(x) ** 1.5 * bend
    rounding = where(jnp.abs(value) <= at_zero, at_zero, floor(jnp.abs(x)))
    return jnp.maximum(GAP_USED * relative_gap(problem) * jnp.abs(value), rounding)


def reported(problem: Problem, outcome: Outcome, bound: Array, radius: Any) -> Outcome:
    """A minimum stands only if the objective is of the kind for which a local one is global."""
    assert problem.objective is not None
    credible = problem.objective.is_credible(outcome.x, problem.lower, problem.upper)
    status = first_status(
        ((outcome.status == Status.SUCCESS) & ~credible, Status.STALLED), default=outcome.status
    )
    optimal, value = status == Status.SUCCESS, outcome.value
    bound = jnp.minimum(bound, value - 2 * epsilon(value) * jnp.abs(value))
    return outcome._replace(
        status=status,
        bound=where(optimal, bound, -np.inf),
        radius=where(optimal | (status == Status.UNBOUNDED), radius, outcome.radius),
        differentiable=outcome.differentiable & optimal,
    )
