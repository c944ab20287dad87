"""Where to look next when x gives no cut: at a NaN, a kink, an inflection or on a plateau."""

import jax.numpy as jnp
from jax import Array, lax

from qfpjax._core.numerics import is_double, power_of_two, scattered, where
from qfpjax._problem.problem import Problem

_RETREATS = 8
_RUNGS = 48  # doublings of the distance
MOST_FAILED_CUTS = _RETREATS + 4 * _RUNGS


def escape(problem: Problem, x: Array, sound: Array, failed_cuts: Array) -> Array:
    """The next point to try, after so many in vain. Any point that gives a cut will do.

    The first few retreat towards `sound`, the last point that gave one. The others lie ever further
    from it: both ways along a scattered direction, then along the diagonal, where orthants lie.
    """
    size = power_of_two(jnp.maximum(jnp.max(jnp.abs(sound)), 1))
    shortest = size * (2.0**-26 if is_double(x) else 2.0**-16)
    rung = jnp.maximum(failed_cuts - _RETREATS, 0) >> 2
    distance = shortest * jnp.exp2(rung.astype(x.dtype))
    heading = where((failed_cuts & 2) == 0, scattered(rung, x), 1)
    offset = lax.stop_gradient(where((failed_cuts & 1) == 0, distance, -distance) * heading)
    return problem.clip(where(failed_cuts < _RETREATS, (x + sound) / 2, sound) + offset)
