"""Leave a point where no cut can be made: a NaN, a kink, an inflection or a plateau."""

import jax.numpy as jnp
from jax import Array, lax

from qfpjax._core.control import select
from qfpjax._core.numerics import is_double, power_of_two, scattered
from qfpjax._problem import Problem

ATTEMPTS = 12
_RETREATS = 8
_RUNGS = 48


def escape(problem: Problem, x: Array, sound: Array, attempt: Array) -> Array:
    """A point near x that may do better, found by values alone; x itself if there is none.

    Even attempts settle for a tiny move, which is enough to get off a kink. Odd ones look ever
    further for a lower value. A NaN first retreats towards `sound`, an earlier iterate.
    """
    problem, here, sound = (
        Problem(problem.call.frozen()),
        lax.stop_gradient(x),
        lax.stop_gradient(sound),
    )
    size = power_of_two(jnp.maximum(jnp.max(jnp.abs(here)), 1))
    shortest = size * (2.0**-26 if is_double(x) else 2.0**-16)
    culprits = ~(problem.values(here) <= 0)

    def badness(point: Array) -> tuple[Array, Array]:
        rows = problem.values(point)
        fences = [part.block.values(point) for part in problem.domains]
        outside = sum((~(fence < 0)).sum() for fence in fences)
        undefined = jnp.where(outside > 0, rows.size + outside, (~(rows < jnp.inf)).sum())
        height = jnp.max(rows, where=culprits & jnp.isfinite(rows), initial=-jnp.inf)
        for fence in fences:
            height = jnp.where(outside > 0, -jnp.inf, height)
            height = jnp.maximum(height, jnp.max(fence, where=fence >= 0, initial=-jnp.inf))
        return undefined, height

    undefined, height = badness(here)

    def attempt_next(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count = state[0]
        rung, side = jnp.divmod(count - _RETREATS, 4)
        # Both ways along a scattered direction, then along the diagonal, where orthants lie.
        heading = jnp.where(side < 2, scattered(rung + _RUNGS * attempt, here), 1)
        offset = (
            jnp.where(side % 2 == 0, 1, -1) * shortest * jnp.exp2(rung.astype(x.dtype)) * heading
        )
        retreat = (sound - here) * (1 - 0.625 ** (count + 1).astype(x.dtype))
        offset = jnp.where(count < _RETREATS, retreat, offset)
        new_undefined, new_height = badness(problem.clip(here + offset))
        moved = jnp.any(problem.clip(here + offset) != here)
        lower = (new_height < height) | ((attempt % 2 == 0) & (undefined == 0))
        better = (new_undefined < undefined) | ((new_undefined == undefined) & lower)
        return count + 1, offset, better & moved

    first = jnp.where(undefined > 0, 0, _RETREATS).astype(jnp.int32)
    _, offset, found = lax.while_loop(
        lambda state: ~state[2] & (state[0] < _RETREATS + 4 * _RUNGS),
        attempt_next,
        (first, jnp.zeros_like(here), jnp.asarray(False)),
    )
    return select(found, problem.clip(x + offset), x)
