"""The optimality conditions at a nearest point or a minimum, and the inverse of their derivative.

A row with a kink at the answer holds it in place with several smooth *pieces*. Each piece is
represented by a point at which the row's gradient is that piece's.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qfpjax._core.control import when
from qfpjax._core.factors import eigh, pseudo_inverse
from qfpjax._core.numerics import divide, dot, epsilon, is_double, norm, unit
from qfpjax._cutting.active_set import Weights
from qfpjax._cutting.bundle import first_rows
from qfpjax._cutting.region import Region
from qfpjax._problem import Problem


class Active(NamedTuple):
    """Multipliers at an answer. A piece whose weight is zero is absent."""

    linear: Array  # by row of `Problem.polyhedron`; positive at the upper side
    rows: Array
    points: Array
    weights: Array
    scale: Array


class Residual(NamedTuple):
    """The conditions, all zero at the answer; also the unknowns that they determine."""

    x: Array
    value: Array
    linear: Array
    pieces: Array


def no_active_set(problem: Problem, x: Array) -> Active:
    count = min(x.size, 1000) + 1 if problem.smooth_blocks else 0
    weights = jnp.zeros(count, x.dtype)
    linear = jnp.zeros_like(problem.polyhedron()[1])
    points = jnp.broadcast_to(x, (count, x.size))
    return Active(linear, weights.astype(jnp.int32), points, weights, jnp.ones_like(x))


def active_set_of(region: Region, weights: Weights) -> Active:
    """Read multipliers off the weights of a projection, or of the conflict that ends a descent."""
    problem, pool = region.problem, region.bundle.pool
    linear, cuts = jnp.split(region.spread(weights), [region.linear_rows])
    active = no_active_set(problem, region.anchor)._replace(
        linear=linear, scale=region.bundle.scale
    )
    if not problem.smooth_blocks:
        return active
    sizes = jnp.where(pool.slope < jnp.inf, divide(cuts, pool.slope), 0)
    count = min(active.rows.size, sizes.size)
    order = jnp.argsort(-sizes)[:count]
    active = active._replace(
        rows=active.rows.at[:count].set(pool.row[order]),
        points=active.points.at[:count].set(pool.point[order]),
        weights=active.weights.at[:count].set(sizes[order]),
    )
    if problem.objective is None:
        return active
    total = dot(active.weights, of_objective(problem, active))
    return active._replace(linear=divide(linear, total), weights=divide(active.weights, total))


def of_objective(problem: Problem, active: Active) -> Array:
    if problem.objective is None:
        return jnp.zeros_like(active.weights)
    return of_block(problem, active, len(problem.curved)).astype(active.weights.dtype)


def of_block(problem: Problem, active: Active, block: int) -> Array:
    """Which pieces belong to one of the smooth blocks."""
    first, last = first_rows(problem)[block : block + 2]
    return (active.rows >= first) & (active.rows < last) & (active.weights != 0)


def _over_block(
    problem: Problem, active: Active, block: int, apply: Callable[..., Any], points: Array
) -> Any:
    """Stack `apply(row, point)` over the pieces; zeros for those of other blocks, or absent."""
    function, mine = problem.smooth_blocks[block].function, of_block(problem, active, block)
    # Under vmap, a place is evaluated if any member needs it. The others repeat a sound piece.
    source = jnp.where(mine, jnp.arange(mine.size), jnp.argmax(mine))
    rows = jnp.clip(active.rows[source] - first_rows(problem)[block], 0, function.size - 1)

    def evaluate(row: Array, point: Array) -> Any:
        return apply(function.at(row), point)

    shapes = jax.eval_shape(evaluate, rows[0], points[0])
    zeros = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    return lax.map(
        lambda piece: when(piece[0], lambda _: evaluate(*piece[1:]), zeros),
        (mine, rows, points[source]),
    )


def over_pieces(problem: Problem, active: Active, apply: Callable[..., Any], points: Array) -> Any:
    blocks = range(len(problem.smooth_blocks))
    return total([_over_block(problem, active, block, apply, points) for block in blocks])


def total(trees: list[Any]) -> Any:
    return jax.tree.map(lambda first, *rest: sum(rest, first), *trees)


def held_rows(problem: Problem, active: Active) -> Array:
    _, lower, upper = problem.polyhedron()
    return (active.linear != 0) | (lower == upper)


def conditions(
    problem: Problem, x: Array, active: Active, unknown: Residual, block: int | None
) -> Residual:
    """One term of the conditions near (x, active), smooth in the unknowns and in the problem.

    There is a term for each smooth block, and with `block` None, one for all that is linear.
    """
    if block is not None:
        offsets = active.points - x
        values, gradients = _over_block(
            problem,
            active,
            block,
            lambda f, point: jax.value_and_grad(f)(point),
            unknown.x + offsets,
        )
        nothing = jax.tree.map(jnp.zeros_like, unknown)
        return nothing._replace(
            x=unknown.pieces @ gradients, pieces=values - dot(gradients, offsets)
        )
    matrix, lower, upper = problem.polyhedron()
    held, levelled = held_rows(problem, active), of_objective(problem, active)
    # An equality has both sides to answer to; splitting its derivative keeps their sum right.
    side = jnp.where(
        lower == upper, (lower + upper) / 2, jnp.where(active.linear > 0, upper, lower)
    )
    pull = unknown.x - problem.given if problem.objective is None else 0
    return Residual(
        pull + matrix.combine(jnp.where(held, unknown.linear, 0)),
        levelled.max(initial=0) - dot(unknown.pieces, levelled),
        jnp.where(held, matrix.times(unknown.x) - side, 0),
        -levelled * jnp.where(levelled > 0, unknown.value, 0),
    )


def _curvature(problem: Problem, active: Active) -> Array:
    size = active.scale.size
    total = jnp.eye(size, dtype=active.scale.dtype) * (problem.objective is None)

    def add(k: Array, total: Array) -> Array:
        rows, points, weights = (lax.dynamic_slice_in_dim(a, k, 1) for a in active[1:4])
        piece = active._replace(rows=rows, points=points, weights=weights)
        hessian = over_pieces(problem, piece, lambda f, point: jax.hessian(f)(point), piece.points)[
            0
        ]
        return total + piece.weights[0] * jnp.where(jnp.isfinite(hessian), hessian, 0)

    if not problem.smooth_blocks:
        return total
    last = jnp.max(jnp.where(active.weights != 0, jnp.arange(active.rows.size) + 1, 0))
    return lax.fori_loop(0, last, add, total)


def _tempered_scale(problem: Problem, active: Active, curvature: Array, gradients: Array) -> Array:
    """Shrink variables whose curvature would swamp the others', as that of |x|^1.5 does near 0."""
    scale = active.scale
    bends, usual = jnp.abs(jnp.diag(curvature)) * scale**2, scale**2
    if problem.objective is not None:  # no curvature is usual here, so only for those on a bound
        bound = held_rows(problem, active)[-scale.size :]
        others = jnp.max(bends, where=~bound, initial=0) + norm(active.weights @ gradients * scale)
        usual = jnp.where(bound, others, jnp.inf)
    swamps = (bends > 1e3 * usual) & (usual > 0)
    return scale * jnp.sqrt(jnp.where(swamps, divide(1e3 * usual, bends), 1))


def dense_solver(
    problem: Problem, active: Active, gradients: Array
) -> Callable[[Residual], Residual]:
    """Invert the derivative of `conditions`, by least squares where rows repeat or answers tie."""
    matrix, curvature = problem.polyhedron()[0], _curvature(problem, active)
    scale = _tempered_scale(problem, active, curvature, gradients)
    size, held = scale.size, held_rows(problem, active)
    chosen = jnp.argsort(~held * 2 + (active.linear == 0), stable=True)[: 2 * size]
    levelled = of_objective(problem, active)
    normals = (
        jnp.concatenate([jax.vmap(matrix.row)(chosen) * held[chosen, None], gradients]) * scale
    )
    curvature *= scale * scale[:, None]
    # The value is one more variable, in a unit that makes its rows as steep as they are long.
    steepest = jnp.max(norm(gradients * scale) * levelled, initial=0)
    rise = jnp.maximum(steepest, 1e-3 * jnp.max(jnp.abs(curvature)))
    rise = jnp.where(rise > 0, rise, 1)
    normals = jnp.column_stack([normals, jnp.pad(-rise * levelled, (chosen.size, 0))])
    normals, lengths = unit(normals)
    curvature = jnp.pad(curvature, (0, 1))
    double = is_double(scale)
    inverse = pseudo_inverse(normals, 1e-9 if double else 1e-5)
    tangent = jnp.eye(size + 1, dtype=scale.dtype) - inverse @ normals
    bends, axes = eigh(tangent @ curvature @ tangent)
    flat = (1e-12 if problem.objective is None else 1e-8) if double else 1e-5
    typical, present = jnp.max(jnp.abs(curvature)), active.weights != 0
    # Beside the tip of a norm, curvature is huge in the very directions that the pieces hold.
    kinked = (
        jnp.sum((active.rows == active.rows[:, None]) & present & present[:, None]) > present.sum()
    )
    beside = jnp.maximum(steepest + jnp.max(jnp.abs(bends)), 16 * epsilon(scale) / flat * typical)
    curved = jnp.abs(bends) > flat * jnp.where(kinked, jnp.minimum(beside, typical), typical)
    axes = tangent @ axes
    reduced = (axes * jnp.where(curved, 1 / jnp.where(curved, bends, 1), 0)) @ axes.T

    def solve(right: Residual) -> Residual:
        force = jnp.append(right.x * scale, right.value * rise)
        move = inverse @ divide(jnp.concatenate([right.linear[chosen], right.pieces]), lengths)
        move += reduced @ (force - curvature @ move)
        weights = divide((force - curvature @ move) @ inverse, lengths)
        linear = jnp.zeros_like(right.linear).at[chosen].set(weights[: chosen.size])
        return Residual(move[:-1] * scale, move[-1] * rise, linear, weights[chosen.size :])

    return solve
