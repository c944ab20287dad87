"""The sizes of steps, slacks and duals with which a lifted problem starts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qfpjax._attempts.interior.barrier import Inequalities
from qfpjax._attempts.interior.emptiness import IDLE
from qfpjax._attempts.interior.starts import FURTHEST_GUESS
from qfpjax._attempts.interior.unbounded import Ray
from qfpjax._core.cones import column_maxima, column_sums
from qfpjax._core.numerics import divide, finite, length, where
from qfpjax._core.tolerances import tolerances
from qfpjax._lifted import Image, Lifted
from qfpjax._optimality.model import squares
from qfpjax._problem import Problem


class Scales(NamedTuple):
    size: Array  # of a step in each variable
    energy: Array  # of the cost, along such a step
    tether: Array  # by variable, within which it is anchored to the start
    margins: list[Array]  # by kink, of its element
    ray: Ray | None = None


def first_scales(
    lifted: Lifted, rows: Inequalities, exact: Image, point: Array, excess: Array
) -> tuple[Scales, Array]:
    """Beside them, by side, the least slack to start with."""
    problem = lifted.problem
    size, one = problem.start.size, jnp.ones((), point.dtype)
    centres = [a.share(0 * b) for a, b in zip(lifted.cones, exact.slacks, strict=True)]
    offsets = [column_sums(a * b) for a, b in zip(centres, exact.slacks, strict=True)]
    forward = jax.linearize(lambda own: lifted.image(own, offsets, centres), point)[1]
    raised = jax.linearize(lambda own: lifted.image(point, own, centres)[:2], offsets)[1]
    unit = problem.unit() if problem.objective else jnp.ones(size, point.dtype)
    if problem.soft:
        unit = _widened(problem, unit)
    if problem.metric is not None:
        unit = (jnp.diag(problem.metric) if problem.metric.ndim == 2 else problem.metric) ** -0.5
    changes = squares(forward, jnp.pad(unit, (0, point.size - size)))
    margins = [jnp.sqrt(column_maxima(a)) for a in changes.slacks]
    margins = [where(a > 0, a, jnp.max(a) + ~jnp.any(a > 0)) for a in margins]
    # What the margins add to each row and the cost: in all, and as a sum of squares
    added = raised(margins)
    prices = jax.linear_transpose(raised, offsets)((jnp.ones_like(exact.rows), one))[0]
    squared = raised([a * b**2 for a, b in zip(prices, margins, strict=True)])
    spans = rows.sides(jnp.sqrt(changes.rows + jnp.abs(squared[0])), 1)
    least = where(added[0] > 0, divide(squared[0], added[0]), jnp.sqrt(changes.rows))

    distance = jnp.max(divide(excess, spans), initial=0)
    extent = length(divide(problem.start, unit))
    if problem.objective is None:
        distance = jnp.minimum(distance, FURTHEST_GUESS * (extent + 1))
        distance = jnp.maximum(distance, tolerances(point).root * extent)
        distance += length((problem.start - problem.given) / unit)
        step, energy = where(distance > 0, distance, 1) / size**0.5, distance**2
    else:
        step = jnp.maximum(distance / size**0.5, 1)
        energy = step * (jnp.abs(added[1]) + jnp.sqrt(size * changes.cost))
    tether = step * unit + problem.unit() * (problem.objective is None)
    if problem.objective and not problem.soft:  # a faint slope shows a large unit
        pull = jax.linear_transpose(forward, point)
        weights = Image(0 * exact.rows, one, [a * b for a, b in zip(prices, centres, strict=True)])
        slopes = jnp.sqrt(lifted.x_of(squares(lambda a: pull(a)[0], weights)))
        natural = jnp.minimum(finite(energy / size / slopes), problem.default_radius())
        tether = jnp.maximum(tether, natural / IDLE)
    margins = [step * a for a in margins]
    scales = Scales(
        step * unit, where(energy > 0, energy, 1), where(tether > 0, tether, 1), margins
    )
    return scales, step * rows.sides(least, 1)


def _widened(problem: Problem, unit: Array) -> Array:
    """x may have to mend what soft rows are violated by, or other rows to share that."""
    soft, x = problem.soft, problem.inside(problem.start)
    assert soft is not None
    rows, forward = jax.linearize(soft.rows, x)
    rises = where(rows > 0, squares(forward, unit), 0)
    way = finite(divide(length(jnp.maximum(rows, 0)), jnp.sqrt(jnp.sum(rises))))
    return jnp.maximum(unit, way * soft.without_slacks(unit) + soft.shared(x))


def priced(lifted: Lifted, point: Array, by_row: Array, of_cones: list[Array]) -> list[Array]:
    """Raised to the kinks' prices. From far below, Mehrotra's correction would run wild."""
    shares = [cone.share(dual) for cone, dual in zip(lifted.cones, of_cones, strict=True)]
    image, pull = jax.vjp(lambda own: lifted.image(point, own, shares)[:2], lifted.no_offsets())
    (prices,) = pull((by_row, jnp.ones_like(image[1])))
    return [
        where(finite(price) > cone.trace(dual), price * share, dual)
        for cone, dual, share, price in zip(lifted.cones, of_cones, shares, prices, strict=True)
    ]
