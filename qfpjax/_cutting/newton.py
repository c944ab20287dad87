"""Refine a nearest point or a minimum by Newton's method on its optimality conditions."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from qfpjax._core.control import select
from qfpjax._core.numerics import divide, dot, epsilon, norm, unit
from qfpjax._cutting.optimality import (
    Active,
    Residual,
    dense_solver,
    held_rows,
    of_objective,
    over_pieces,
)
from qfpjax._problem import Problem, closeness

_NEWTON_STEPS = 3

State = tuple[Array, Active, Array]  # and how far the forces were from balance, a step earlier


def model(f: Callable[[Array], Array], point: Array, x: Array) -> tuple[Array, Array, Array]:
    """The gradient at a point, and that gradient and the value carried on to x."""
    (value, gradient), (_, bend) = jax.jvp(jax.value_and_grad(f), (point,), (x - point,))
    bend = jnp.where(jnp.isfinite(bend), bend, 0)
    return gradient, gradient + bend, value + dot(gradient + bend / 2, x - point)


def models(problem: Problem, x: Array, active: Active) -> tuple[Array, Array, Array]:
    return over_pieces(problem, active, functools.partial(model, x=x), active.points)


def _merge(problem: Problem, x: Array, active: Active) -> Active:
    """Join cuts of one row whose gradients differ by no more than curvature explains."""
    gradients, carried, _ = models(problem, x, active)
    gradients, carried = gradients * active.scale, carried * active.scale
    present = active.weights != 0

    def distances(vectors: Array) -> Array:
        return lax.map(lambda vector: norm(vectors - vector), vectors)

    slack = epsilon(x) ** 0.4 * norm(gradients)
    same = distances(carried) <= 0.25 * distances(gradients) + slack
    same |= distances(unit(carried)[0]) <= epsilon(x) ** 0.25 * (of_objective(problem, active) == 0)
    same &= (active.rows == active.rows[:, None]) & present & present[:, None]
    leader = jnp.argmin(jnp.where(same, norm((active.points - x) / active.scale), jnp.inf), axis=1)
    leader = leader[leader][leader[leader]]
    return active._replace(weights=jnp.zeros_like(active.weights).at[leader].add(active.weights))


def _relocate(problem: Problem, x: Array, active: Active) -> Active:
    """Move each piece's point to x, or just to its side of a kink, if it stays that piece."""
    gradients, carried, _ = models(problem, x, active)
    siblings = (active.rows == active.rows[:, None]) & (active.weights != 0)
    mean = divide(
        siblings.astype(x.dtype) @ carried, siblings.sum(axis=1, keepdims=True).astype(x.dtype)
    )
    apart = jnp.where(siblings.sum(axis=1, keepdims=True) > 1, (carried - mean) * active.scale, 0)
    reach = epsilon(x) ** 0.5 * (norm(x / active.scale) + 1e-3)
    drift = norm((gradients - carried) * active.scale)
    allowed = 0.5 * drift + epsilon(x) ** 0.3 * norm(carried * active.scale)

    def attempt(kept: Array, headings: Array) -> tuple[Array, None]:
        points = problem.clip(x + reach * unit(headings)[0] * active.scale)
        found = over_pieces(problem, active, lambda f, point: jax.grad(f)(point), points)
        same = norm((found - carried) * active.scale) <= allowed
        return jnp.where(same[:, None], points, kept), None

    # At the tip of a norm, a piece lives only on the ray through its old point.
    rays = (active.points - x) / active.scale
    return active._replace(points=lax.scan(attempt, active.points, jnp.stack([rays, apart]))[0])


def refine(problem: Problem, x: Array, active: Active) -> tuple[Array, Active]:
    """Newton's method: cuts alone fix x only to the square root of their accuracy."""
    active = _merge(problem, x, active)
    levelled = of_objective(problem, active)
    value = problem.value(x) if problem.objective else jnp.zeros((), x.dtype)
    linear_only = active._replace(weights=0 * active.weights)

    def newton(count: int, state: State) -> State:
        x, active, _ = state
        _, gradients, values = models(problem, x, active)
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
        return (
            x,
            _relocate(problem, x, active._replace(linear=linear, weights=weights)),
            norm(force),
        )

    refined, sharper, imbalance = lax.fori_loop(0, _NEWTON_STEPS, newton, (x, active, norm(x)))
    sound = problem.separate(refined, active.scale).met & problem.assess(refined)[1]
    if problem.objective is None:
        # x was the projection onto a superset, so the true one is hardly further from the start.
        distance = norm(x - problem.given)
        sound &= imbalance <= closeness(x) ** 0.5 * (distance + norm(x))
        sound &= norm(refined - x) <= epsilon(x) ** 0.2 * (distance + norm(x))
        sound &= norm(refined - problem.given) <= distance + epsilon(x) ** 0.5 * (
            distance + norm(x)
        )
    else:
        slope = jnp.max(dot(jnp.abs(models(problem, x, active)[0]), jnp.abs(x)) * levelled)
        # x may have been a little outside the constraints, and so better than the optimum.
        allowance = (1e-2 * problem.call.gap + 8 * epsilon(x)) * jnp.abs(value) + 8 * closeness(
            x
        ) * slope
        sound &= problem.value(refined) <= value + allowance
    return select(sound, (refined, sharper), (x, active))
