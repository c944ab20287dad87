"""Derivatives of nearest points of polyhedra, by matrix products that a batch shares."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from qfpjax._attempts.reduced import Reduced
from qfpjax._core.compaction import compacted
from qfpjax._core.compiling import own_settings
from qfpjax._core.numerics import epsilon, length, where
from qfpjax._derivatives.attach import Answer, Tangents, where_it_exists
from qfpjax._derivatives.implicit import lagrangian
from qfpjax._fallback.bundle import is_affordable
from qfpjax._loop.stage import Outcome, no_kinks
from qfpjax._optimality.conditions import Conditions, Unknowns, is_held
from qfpjax._problem import Call, Problem

_MOST_ITERATIONS = 20_000


@where_it_exists
def polyhedral(call: Call, tangents: Tangents, outcome: Outcome, answer: Answer) -> Answer:
    fixed, signs, size = Problem(call.frozen()), outcome.multipliers, answer.x.size
    assert signs is not None
    held = is_held(fixed, signs)

    # One flat vector, since JAX cannot transpose a solve some of whose inputs are known zeros.
    def conditions(call: Call, flat: Array) -> Array:
        slopes = jax.grad(functools.partial(lagrangian, Problem(call), held, signs), (0, 1))
        return jnp.concatenate(slopes(flat[:size], flat[size:]))

    def apply(change: Array) -> Array:
        return jax.jvp(functools.partial(conditions, call), (flat,), (change,))[1]

    flat, reduced = jnp.concatenate([answer.x, answer.multipliers]), Reduced(fixed)

    @own_settings()
    def solve(_: object, right: Array) -> Array:
        found, poor = _solve(reduced, held[reduced.loose], right[:size], right[size:])
        if call.fallback and is_affordable(fixed):
            return solved_again(poor, fixed.call, outcome, right, found)
        return found

    right = tangents.along(lambda call: conditions(call, flat), call)
    change = lax.custom_linear_solve(apply, -right, solve, symmetric=True)
    return Answer(
        change[:size], jnp.zeros_like(answer.value), change[size:], jnp.zeros_like(answer.shares)
    )


def _solve(reduced: Reduced, held: Array, force: Array, misses: Array) -> tuple[Array, Array]:
    """The changes of x and of the multipliers; and whether the iteration fell short."""
    force *= reduced.scale
    base = reduced.onto_equalities(force, misses)
    target = where(held, -reduced.slack(base, misses), 0)
    accuracy = epsilon(target) ** 0.7 * length(target)
    weights = reduced.solve_held(held, target, accuracy, min(4 * force.size + 16, _MOST_ITERATIONS))
    x = base - reduced.matrix.combine(weights)
    poor = length(held * reduced.gram_times(weights) - target) > 100 * accuracy
    return jnp.concatenate([x * reduced.scale, reduced.all_multipliers(weights, force - x)]), poor


def solved_again(poor: Array, call: Call, outcome: Outcome, right: Array, found: Array) -> Array:
    """By a factorisation, where an iteration has fallen short."""
    inputs, x = (call, outcome.x, outcome.multipliers, right), outcome.x
    return compacted(poor, _solve_densely, inputs, found, 64 * x.size * x.nbytes)


@own_settings()
def _solve_densely(inputs: tuple[Call, Array, Array, Array], _: Any) -> Array:
    call, x, multipliers, right = inputs
    kinks = no_kinks(x)
    system = Conditions(Problem(call), x, multipliers, kinks)
    change = system.solve(Unknowns(right[: x.size], right[x.size :], kinks.shares))
    return jnp.concatenate(change[:2])
