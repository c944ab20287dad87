"""The optimality conditions at a nearest point or a minimum: Newton's refinement, and their solve.

A row with a kink at the answer holds it in place with several smooth *pieces*. Each piece is
represented by a point at which the row's gradient is that piece's.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qfpjax._core.control import any_member, select
from qfpjax._core.factors import eigh, pseudo_inverse
from qfpjax._core.numerics import divide, dot, epsilon, is_double, norm, unit
from qfpjax._cutting.active_set import Weights
from qfpjax._cutting.bundle import first_rows
from qfpjax._cutting.region import Region
from qfpjax._problem import Problem

_NEWTON_STEPS = 3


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
    total = dot(active.weights, _of_objective(problem, active))
    return active._replace(linear=divide(linear, total), weights=divide(active.weights, total))


def _of_objective(problem: Problem, active: Active) -> Array:
    if problem.objective is None:
        return jnp.zeros_like(active.weights)
    return ((active.rows >= first_rows(problem)[-2]) & (active.weights != 0)).astype(
        active.weights.dtype
    )


def _over_pieces(
    problem: Problem, active: Active, apply: Callable[..., Any], *inputs: Array
) -> Any:
    """Stack `apply(function, *inputs[k])` over the pieces; zeros for absent ones."""
    starts = first_rows(problem)

    def branch(k: int) -> Callable[..., Any]:
        function = problem.smooth_blocks[k].function
        row = lambda index: jnp.clip(index - starts[k], 0, function.size - 1)  # noqa: E731
        return lambda index, *rest: apply(lambda x: function.row(x, row(index)), *rest)

    branches = [branch(k) for k in range(len(starts) - 1)]
    shapes = jax.eval_shape(branches[0], active.rows[0], *(item[0] for item in inputs))

    def absent(*_: Any) -> Any:
        return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)

    def piece(item: tuple[Array, ...]) -> Any:
        present, index, *rest = item
        which = jnp.where(present, jnp.sum(index >= jnp.asarray(starts[1:-1], jnp.int32)) + 1, 0)
        # Unlike `where`, a switch keeps the NaN of a branch not taken out of derivatives.
        run = lambda: lax.switch(which, [absent, *branches], index, *rest)  # noqa: E731
        return lax.cond(any_member(present), run, absent)

    return lax.map(piece, (active.weights != 0, active.rows, *inputs))


def held_rows(problem: Problem, active: Active) -> Array:
    _, lower, upper = problem.polyhedron()
    return (active.linear != 0) | (lower == upper)


def conditions(problem: Problem, x: Array, active: Active, unknown: Residual) -> Residual:
    """The conditions near (x, active), as a smooth function of the unknowns and the problem."""
    matrix, lower, upper = problem.polyhedron()
    held = held_rows(problem, active)
    # An equality has both sides to answer to; splitting its derivative keeps their sum right.
    side = jnp.where(
        lower == upper, jnp.where(held, lower, 0) / 2 + jnp.where(held, upper, 0) / 2, 0
    )
    side = jnp.where(lower == upper, side, jnp.where(active.linear > 0, upper, lower))
    linear = jnp.where(held, matrix.times(unknown.x) - jnp.where(held, side, 0), 0)
    force = matrix.combine(jnp.where(held, unknown.linear, 0))
    force += unknown.x - problem.given if problem.objective is None else 0
    if not problem.smooth_blocks:
        return Residual(force, 0 * unknown.value, linear, unknown.pieces)
    offsets, levelled = active.points - x, _of_objective(problem, active)
    values, gradients = _over_pieces(
        problem, active, lambda f, point: jax.value_and_grad(f)(point), unknown.x + offsets
    )
    return Residual(
        force + unknown.pieces @ gradients,
        levelled.max() - dot(unknown.pieces, levelled),
        linear,
        values - dot(gradients, offsets) - levelled * unknown.value,
    )


def _models(problem: Problem, x: Array, active: Active) -> tuple[Array, Array, Array]:
    """Each piece's gradient at its point, and its gradient and value carried on to x."""

    def model(f: Callable[[Array], Array], point: Array) -> tuple[Array, Array, Array]:
        (value, gradient), (_, bend) = jax.jvp(jax.value_and_grad(f), (point,), (x - point,))
        bend = jnp.where(jnp.isfinite(bend), bend, 0)
        return gradient, gradient + bend, value + dot(gradient + bend / 2, x - point)

    return _over_pieces(problem, active, model, active.points)  # type: ignore[no-any-return]


def _curvature(problem: Problem, active: Active) -> Array:
    size = active.scale.size
    total = jnp.eye(size, dtype=active.scale.dtype) * (problem.objective is None)

    def add(k: Array, total: Array) -> Array:
        one = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, k, 1), active[1:4])
        piece = Active(active.linear, *one, active.scale)
        hessian = _over_pieces(
            problem, piece, lambda f, point: jax.hessian(f)(point), piece.points
        )[0]
        return total + piece.weights[0] * jnp.where(jnp.isfinite(hessian), hessian, 0)

    if not problem.smooth_blocks:
        return total
    last = jnp.max(jnp.where(active.weights != 0, jnp.arange(active.rows.size) + 1, 0))
    return lax.fori_loop(0, last, add, total)  # type: ignore[no-any-return]


def dense_solver(
    problem: Problem, active: Active, gradients: Array | None = None
) -> Callable[[Residual], Residual]:
    """Invert the derivative of `conditions`, by least squares where rows repeat or answers tie."""
    matrix, scale = problem.polyhedron()[0], active.scale
    size, held = scale.size, held_rows(problem, active)
    if gradients is None:
        grad = lambda f, point: jax.grad(f)(point)  # noqa: E731
        gradients = (
            _over_pieces(problem, active, grad, active.points)
            if active.rows.size
            else active.points
        )
    chosen = jnp.argsort(~held * 2 + (active.linear == 0), stable=True)[: 2 * size]
    levelled = _of_objective(problem, active)
    normals = (
        jnp.concatenate([jax.vmap(matrix.row)(chosen) * held[chosen, None], gradients]) * scale
    )
    curvature = _curvature(problem, active) * scale * scale[:, None]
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
    curved = jnp.abs(bends) > flat * jnp.max(jnp.abs(curvature))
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


def _merge(problem: Problem, x: Array, active: Active) -> Active:
    """Join cuts of one row whose gradients differ by no more than curvature explains."""
    gradients, carried, _ = _models(problem, x, active)
    gradients, carried = gradients * active.scale, carried * active.scale
    present = active.weights != 0

    def distances(vectors: Array) -> Array:
        return lax.map(lambda vector: norm(vectors - vector), vectors)

    slack = epsilon(x) ** 0.4 * norm(gradients)
    same = distances(carried) <= 0.25 * distances(gradients) + slack
    same |= distances(unit(carried)[0]) <= epsilon(x) ** 0.25 * (
        _of_objective(problem, active) == 0
    )
    same &= (active.rows == active.rows[:, None]) & present & present[:, None]
    leader = jnp.argmin(jnp.where(same, norm((active.points - x) / active.scale), jnp.inf), axis=1)
    leader = leader[leader][leader[leader]]
    return active._replace(weights=jnp.zeros_like(active.weights).at[leader].add(active.weights))


def _relocate(problem: Problem, x: Array, active: Active) -> Active:
    """Move each piece's point to x, or just to its own side of a kink at x, if it stays that piece."""
    gradients, carried, _ = _models(problem, x, active)
    siblings = (active.rows == active.rows[:, None]) & (active.weights != 0)
    mean = divide(
        siblings.astype(x.dtype) @ carried, siblings.sum(axis=1, keepdims=True).astype(x.dtype)
    )
    apart = jnp.where(siblings.sum(axis=1, keepdims=True) > 1, (carried - mean) * active.scale, 0)
    reach = epsilon(x) ** 0.5 * (norm(x / active.scale) + 1e-3)
    points = problem.clip(x + reach * unit(apart)[0] * active.scale)
    found = _over_pieces(problem, active, lambda f, point: jax.grad(f)(point), points)
    miss, drift = norm((found - carried) * active.scale), norm((gradients - carried) * active.scale)
    same = miss <= 0.5 * drift + epsilon(x) ** 0.3 * norm(carried * active.scale)
    return active._replace(points=jnp.where(same[:, None], points, active.points))


def refine(problem: Problem, x: Array, active: Active) -> tuple[Array, Active]:
    """Newton's method on the conditions. Cuts alone fix x only to the square root of their accuracy."""
    active = _merge(problem, x, active)
    levelled = _of_objective(problem, active)
    value = problem.value(x) if problem.objective else jnp.zeros((), x.dtype)
    linear_only = active._replace(weights=0 * active.weights)

    def newton(_: int, state: tuple[Array, Active]) -> tuple[Array, Active]:
        x, active = state
        _, gradients, values = _models(problem, x, active)
        matrix, lower, upper = problem.polyhedron()
        held = held_rows(problem, linear_only)
        miss = jnp.where(held, matrix.times(x) - jnp.where(linear_only.linear > 0, upper, lower), 0)
        force = matrix.combine(active.linear) + active.weights @ gradients
        force += x - problem.given if problem.objective is None else 0
        balance = levelled.max() - dot(active.weights, levelled)
        step = dense_solver(problem, active, gradients)(
            Residual(force, balance, miss, values - levelled * value)
        )
        # A multiplier that changes sign is kept tiny, so that its row stays on the same side.
        linear = active.linear - step.linear
        kept = (linear * linear_only.linear > 0) | (lower == upper)
        linear = jnp.where(kept, linear, epsilon(x) * linear_only.linear)
        weights = jnp.maximum(active.weights - step.pieces, epsilon(x) * active.weights)
        x = problem.clip(x - step.x)
        weights = jnp.where(active.weights != 0, weights, 0)
        return x, _relocate(problem, x, active._replace(linear=linear, weights=weights))

    refined, sharper = lax.fori_loop(0, _NEWTON_STEPS, newton, (x, active))
    sound = problem.separate(refined, active.scale).met & problem.assess(refined)[1]
    if problem.objective is None:
        # x was the projection onto a superset, so the true one is hardly further from the start.
        distance = norm(x - problem.given)
        sound &= norm(refined - x) <= epsilon(x) ** 0.2 * (distance + norm(x))
        sound &= norm(refined - problem.given) <= distance + epsilon(x) ** 0.5 * (
            distance + norm(x)
        )
    else:
        slope = jnp.max(dot(jnp.abs(_models(problem, x, active)[0]), jnp.abs(x)) * levelled)
        allowance = 1e-2 * problem.call.gap * jnp.abs(value) + 8 * epsilon(x) * (
            jnp.abs(value) + slope
        )
        sound &= problem.value(refined) <= value + allowance
    return select(sound, (refined, sharper), (x, active))
