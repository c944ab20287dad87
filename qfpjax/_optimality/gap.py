"""When `value` and `bound` are close enough, and how they are reported."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.numerics import NO, divide, dot, where
from qfpjax._core.tolerances import tolerances
from qfpjax._loop.stage import Outcome, first_status
from qfpjax._problem.constraints.quasiconvex import Quasiconvex
from qfpjax._problem.constraints.read import goals_of
from qfpjax._problem.problem import Problem
from qfpjax._reading.jumps import may_jump_near
from qfpjax._reading.source import Source
from qfpjax._solution import Status

LEAST_SIZE = 1e-3  # in units, of a variable near zero, where an optimum of zero has no other
GAP_USED = 0.85  # the rest is for the rounding of the value, and for its polish


def relative_gap(problem: Problem) -> Array:
    x = problem.start
    return jnp.maximum(jnp.asarray(problem.call.gap, x.dtype), tolerances(x).least_gap)


def typical_size(problem: Problem, x: Array) -> Array:
    """Of each variable, even of one that is zero."""
    largest = jnp.max(jnp.abs(x))
    size = jnp.abs(x) + jnp.minimum(problem.unit(), where(largest > 0, largest, 1))
    return where(size > 0, size, 1) if problem.bounded else size


def curved_size(problem: Problem, x: Array, slopes: Array, curvatures: Array) -> Array:
    """`typical_size`. Near the origin x says nothing of it, but the radii of curvature do.

    Across its least size, each variable changes the Lagrangian by as much as any other.
    """
    share, radii = tolerances(x).coarse, divide(slopes, curvatures)
    most = problem.unit() / share  # a curvature that is all rounding has a vast radius
    change = jnp.max(slopes * jnp.minimum(share * radii, most))
    least = divide(change, slopes + jnp.sqrt(change * curvatures))
    return jnp.fmax(typical_size(problem, x), jnp.minimum(least, most))


def least_size(problem: Problem) -> Array:
    """By variable. A minimum that is nearer to zero is all rounding, and has no size of its own."""
    return LEAST_SIZE * tolerances(problem.start).finest * problem.unit()


def extent(normal: Array, x: Array, unit: Any) -> Array:
    """The size of x along a direction, entry by entry, so that rescaling a variable cancels."""
    return dot(jnp.abs(normal), jnp.abs(x) + tolerances(x).machine * unit)


def plateau_width(problem: Problem) -> Array:
    """The share of the size of x to which better points must be confined.

    The value alone would not do: a plateau's tiny slope makes any width look like a small gap.
    """
    return jnp.sqrt(relative_gap(problem)) / 10


def allowed_gap(
    problem: Problem,
    value: Array,
    x: Array,
    slopes: Array,
    curvatures: Any,
    first_slope: Any = np.inf,
) -> Array:
    """`gap` of the value, or what rounding x leaves of it, if that is more.

    `slopes` and `curvatures` are the sizes of the objective's derivatives, by variable. Beside the
    tip of a norm, curvatures have no limit. So they count only for a minimum of zero, and only as
    far as the slope at the start bears them out.
    """

    def floor(size: Array) -> Array:
        return tolerances(x).resolution * dot(slopes, size)

    least = LEAST_SIZE * problem.unit()
    curvature = jnp.minimum(dot(curvatures * least, least), first_slope / tolerances(x).coarse)
    at_zero = floor(jnp.abs(x) + least) + tolerances(x).negligible * curvature
    rounding = where(jnp.abs(value) <= at_zero, at_zero, floor(jnp.abs(x)))
    return jnp.maximum(GAP_USED * relative_gap(problem) * jnp.abs(value), rounding)


def may_jump(problem: Problem, x: Array) -> Any:
    """Whether the objective may have a jump that a bound from its slopes near x would miss."""
    call, found = problem.call, NO
    for goal in goals_of(call.objective):
        if isinstance(goal, Quasiconvex):  # the other kinds are declared to be continuous
            source = Source(goal.f, problem.scope)
            found |= may_jump_near(
                source, x, lambda: plateau_width(problem) * (jnp.abs(x) + problem.unit())
            )
    return found


def reported(
    problem: Problem, outcome: Outcome, bound: Array, radius: Any, by_slopes: bool = True
) -> Outcome:
    """A minimum stands only if the objective is of the kind for which a local one is global."""
    assert problem.objective is not None
    credible = problem.objective.is_credible(outcome.x, problem.lower, problem.upper)
    if by_slopes:
        credible &= ~may_jump(problem, outcome.x)
    value = outcome.value
    bound = jnp.minimum(bound, value - tolerances(value).product * jnp.abs(value))
    if problem.is_projection:  # a projection is asked for x, which a heavy value hardly fixes
        credible &= outcome.differentiable | problem.is_fixed_by(value - bound, outcome.x)
    status = first_status(
        ((outcome.status == Status.SUCCESS) & ~credible, Status.STALLED), default=outcome.status
    )
    optimal = status == Status.SUCCESS
    return outcome._replace(
        status=status,
        bound=where(optimal, bound, -np.inf),
        radius=where(optimal | (status == Status.UNBOUNDED), radius, outcome.radius),
        differentiable=outcome.differentiable & optimal,
    )
