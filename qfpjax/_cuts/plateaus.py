"""Whether cuts that have closed in on x show a minimum, for an objective that may jump.

They confine the better points to a sliver as thin as rounding. A continuous objective cannot fall
far in it. One that moves in steps can: its next level may be a plane, a face or a single point.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.numerics import argmax, dot, finite, unit, where
from qfpjax._core.tolerances import tolerances
from qfpjax._optimality.gap import LEAST_SIZE, may_jump, relative_gap
from qfpjax._problem.problem import Problem

_STEPS = 32  # of a walk, and of a bisection


def is_lowest(problem: Problem, x: Array, points: Array, weights: Array) -> Array:
    """The objective's cuts that hold x were made at `points`, and have these weights."""
    value, uphill = problem.value(x), _uphill(problem, x)
    flat, rise = _ahead(problem, x, value, uphill)
    # Cuts from a higher level say nothing about the points of this one that lie between them.
    levels = jax.vmap(problem.value)(jax.vmap(problem.inside)(points))
    own = dot(weights, where(weights > 0, levels - value, 0)) / jnp.sum(weights) <= rise
    cornered = jnp.all(_free(problem, x, uphill) == 0)
    active = _goes_on_behind(problem, x, value) & _meets_the_set(problem, x, value, uphill)
    return cornered | (own & where(flat, active, ~may_jump(problem, x)))


def _uphill(problem: Problem, x: Array) -> Array:
    assert problem.objective is not None
    return unit(problem.objective.function.gradient(x, argmax(problem.objective.values(x))))[0]


def _free(problem: Problem, x: Array, uphill: Array) -> Array:
    """Without the entries along which a bound stops the descent."""
    return unit(where(where(uphill > 0, x <= problem.lower, x >= problem.upper), 0, uphill))[0]


def _stride(problem: Problem, x: Array, normal: Array) -> Array:
    """Several times the width of the sliver."""
    return tolerances(x).fine * dot(jnp.abs(normal), jnp.abs(x) + LEAST_SIZE * problem.unit())


def _ahead(problem: Problem, x: Array, value: Array, uphill: Array) -> tuple[Array, Array]:
    """Whether x is on a plateau, and the rise of the value that is not a jump."""
    eps = tolerances(x)
    shares = (eps.fine * 2.0 ** np.arange(-np.log2(eps.fine))).astype(x.dtype)
    size = dot(jnp.abs(uphill), jnp.abs(x) + problem.unit())
    points = jax.vmap(problem.clip)(x + size * shares[:, None] * uphill)
    rises = jax.vmap(problem.value)(points) - value
    noise = relative_gap(problem) * jnp.abs(value) + eps.resolution * jnp.max(finite(rises))
    level = (rises[1:] == rises[:-1]) & jnp.any(points[1:] != points[:-1], axis=1)
    # Rounding makes steps of a smooth minimum too, but tiny ones.
    flat = jnp.any(level) & ~jnp.any((rises > 0) & (rises <= noise))
    return flat, noise + where(flat, 0, finite(jnp.abs(rises[len(shares) // 3])))


def _goes_on_behind(problem: Problem, x: Array, value: Array) -> Array:
    """Whether a walk downhill, through the constraints, leaves the sliver on the same level."""

    def step(z: Array, _: None) -> tuple[Array, Array]:
        normal = _free(problem, z, _uphill(problem, z))
        stride = _stride(problem, x, normal)
        return problem.clip(z - stride * normal), dot(normal, x - z) >= stride

    end, onward = lax.scan(step, x, length=_STEPS)
    level = problem.value(end) >= value
    if problem.linear and not problem.curved:
        # Or else a lower level begins only past a side, as `floor` has it.
        level |= problem.assess(_edge(problem, x, end, value))[0] == 0
    return level & jnp.all(onward[_STEPS // 2 :])


def _meets_the_set(problem: Problem, x: Array, value: Array, uphill: Array) -> Array:
    """False if x owes its level to lying a rounding error outside the constraints."""
    far = problem.clip(x + _stride(problem, x, uphill) * uphill)
    violations = [problem.assess(point)[0] for point in (x, _edge(problem, x, far, value))]
    return (jnp.minimum(*violations) <= 0) | (problem.value(far) == value)


def _edge(problem: Problem, x: Array, far: Array, value: Array) -> Array:
    """The last point of x's level on the way to `far`."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        level = problem.value(middle) == value
        return where(level, middle, ends[0]), where(level, ends[1], middle)

    return lax.fori_loop(0, _STEPS, halve, (x, far))[0]
