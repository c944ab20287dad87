"""Derivatives of nearest points and minima, from their optimality conditions."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from qfpjax._core.compaction import compacted
from qfpjax._core.numerics import divide, dot, epsilon, norm
from qfpjax._cutting.bundle import is_affordable
from qfpjax._cutting.newton import models
from qfpjax._cutting.optimality import (
    Active,
    Residual,
    conditions,
    dense_solver,
    held_rows,
    of_block,
    total,
)
from qfpjax._cutting.reduced import Reduced
from qfpjax._derivatives.attach import Answer, directional, masked
from qfpjax._problem import Call, Problem
from qfpjax._solution import Status
from qfpjax._stages.base import Outcome
from qfpjax._stages.loop import full_precision


def implicit(
    call: Call, indices: tuple[int, ...], tangents: list[Array], outcome: Outcome, answer: Answer
) -> Answer:
    solved = outcome.status == Status.SUCCESS
    change = _tangent(
        call, indices, masked(solved, tangents), outcome.x, outcome.active, Residual(*answer)
    )
    return tuple(masked(solved, change))


@functools.partial(jax.jit, static_argnames="indices")
@full_precision
def _tangent(
    call: Call,
    indices: tuple[int, ...],
    tangents: list[Array],
    x: Array,
    active: Active,
    unknown: Residual,
) -> Residual:
    fixed = Problem(call.frozen())
    blocks = [None, *range(len(fixed.smooth_blocks))]

    def shift(block: int | None) -> Residual:
        # A block that holds nothing in place may have no derivative at x: keep it out altogether.
        used = jnp.asarray(True) if block is None else of_block(fixed, active, block).any()
        term = lambda call: conditions(Problem(call), x, active, unknown, block)  # noqa: E731
        return directional(term, call, indices, masked(used, tangents))

    def of_unknown(unknown: Residual) -> Residual:
        return total([conditions(Problem(call), x, active, unknown, block) for block in blocks])

    # One flat vector, since JAX cannot transpose a solve some of whose inputs are known zeros.
    right, unravel = ravel_pytree(total([shift(block) for block in blocks]))

    def apply(change: Array) -> Array:
        return ravel_pytree(jax.jvp(of_unknown, (unknown,), (unravel(change),))[1])[0]

    def solve(_: object, right: Array) -> Array:
        return ravel_pytree(solver(unravel(right)))[0]

    if fixed.smooth_blocks:
        solver = dense_solver(fixed, active, models(fixed, x, active)[1])
    else:
        solver = _polyhedral_solver(fixed, active)
    return unravel(lax.custom_linear_solve(apply, -right, solve, symmetric=True))


def _polyhedral_solver(problem: Problem, active: Active) -> Callable[[Residual], Residual]:
    """Conjugate residuals on the active rows' Gram matrix, by products that a batch shares."""
    reduced = Reduced(problem)
    matrix, held = reduced.matrix, held_rows(problem, active)[reduced.loose]

    def gram(weights: Array) -> Array:
        return held * reduced.gram_times(weights)

    def solve(right: Residual) -> Residual:
        base = reduced.onto_equalities(right.x, right.linear)
        target = -(held * reduced.slack(base, right.linear))
        size = jnp.max(jnp.abs(target), initial=0)
        target = divide(target, size)
        accuracy = max(epsilon(target) ** 0.7, 8 * epsilon(target))
        most = min(4 * right.x.size + 16, 20_000)

        def unfinished(state: tuple[Array, ...]) -> Array:
            # The second test ends a least-squares problem, whose residual never vanishes.
            _, residual, _, _, energy, count = state
            return (
                (norm(residual) > accuracy)
                & (energy > accuracy**1.5 * dot(residual, residual))
                & (count < most)
            )

        def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
            weights, residual, heading, image, energy, count = state
            length = divide(energy, dot(image, image))
            residual = residual - length * image
            mapped = gram(residual)
            carry = divide(dot(residual, mapped), energy)
            return (
                weights + length * heading,
                residual,
                residual + carry * heading,
                mapped + carry * image,
                dot(residual, mapped),
                count + 1,
            )

        image = gram(target)
        first: tuple[Array, ...] = (
            0 * target,
            target,
            target,
            image,
            dot(target, image),
            jnp.asarray(0),
        )
        weights = lax.while_loop(unfinished, step, first)[0]
        x = base - size * matrix.combine(weights)
        found = right._replace(x=x, linear=reduced.all_multipliers(size * weights, right.x - x))
        if not is_affordable(problem):
            return found
        poor = norm(gram(weights) - target) > 100 * accuracy
        held_bytes = 16 * base.size * base.nbytes
        return compacted(poor, _dense_solution, (problem.call, active, right), found, held_bytes)

    return solve


@full_precision
def _dense_solution(inputs: tuple[Call, Active, Residual], _: Residual) -> Residual:
    call, active, right = inputs
    return dense_solver(Problem(call), active, active.points)(right)
