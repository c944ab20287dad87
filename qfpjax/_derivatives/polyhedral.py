"""Derivatives of nearest points of polyhedra, by matrix products that a batch shares."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._attempts.reduced import Reduced
from qfpjax._core.compaction import compacted
from qfpjax._core.compiling import own_settings
from qfpjax._core.numerics import divide, dot, epsilon, length, where
from qfpjax._derivatives.attach import Answer, Tangents, masked
from qfpjax._derivatives.implicit import has_derivative, lagrangian
from qfpjax._fallback.bundle import is_affordable
from qfpjax._loop.stage import Outcome, no_kinks
from qfpjax._optimality.conditions import Conditions, Unknowns, is_equality
from qfpjax._problem import Call, Problem

_MOST_ITERATIONS = 20_000


class Krylov(NamedTuple):
    weights: Array
    residual: Array
    heading: Array
    image: Array  # of the heading
    energy: Array
    count: Array


def polyhedral(call: Call, tangents: Tangents, outcome: Outcome, answer: Answer) -> Answer:
    kept = has_derivative(outcome)
    return masked(kept, _tangent(call, masked(kept, tangents), outcome, answer))


@jax.jit
@own_settings()
def _tangent(call: Call, tangents: Tangents, outcome: Outcome, answer: Answer) -> Answer:
    fixed, signs, size = Problem(call.frozen()), outcome.multipliers, answer.x.size
    assert signs is not None
    held = (signs != 0) | is_equality(fixed)

    # One flat vector, since JAX cannot transpose a solve some of whose inputs are known zeros.
    def conditions(call: Call, flat: Array) -> Array:
        at = Unknowns(flat[:size], flat[size:], answer.shares)
        return jnp.concatenate(
            jax.grad(functools.partial(lagrangian, Problem(call), held, signs, None))(at)[:2]
        )

    def apply(change: Array) -> Array:
        return jax.jvp(functools.partial(conditions, call), (flat,), (change,))[1]

    flat, reduced = jnp.concatenate([answer.x, answer.multipliers]), Reduced(fixed)

    @own_settings()
    def solve(_: object, right: Array) -> Array:
        found, poor = _solve(reduced, held[reduced.loose], right[:size], right[size:])
        if not (call.fallback and is_affordable(fixed)):
            return found
        inputs = fixed.call, outcome.x, signs, right
        return compacted(poor, solve_densely, inputs, found, 64 * size * outcome.x.nbytes)

    right = tangents.along(lambda call: conditions(call, flat), call)
    change = lax.custom_linear_solve(apply, -right, solve, symmetric=True)
    return Answer(
        change[:size], jnp.zeros_like(answer.value), change[size:], jnp.zeros_like(answer.shares)
    )


def _solve(reduced: Reduced, held: Array, force: Array, misses: Array) -> tuple[Array, Array]:
    """Conjugate residuals on the active rows' Gram matrix; and whether they fell short."""

    def gram(weights: Array) -> Array:
        return held * reduced.gram_times(weights)

    force *= reduced.scale
    base = reduced.onto_equalities(force, misses)
    target = where(held, -reduced.slack(base, misses), 0)
    size = jnp.max(jnp.abs(target), initial=0)
    target = divide(target, size)
    accuracy, most = epsilon(target) ** 0.7, min(4 * force.size + 16, _MOST_ITERATIONS)

    def unfinished(state: Krylov) -> Array:
        # The second test ends a least-squares problem, whose residual never vanishes.
        square = dot(state.residual, state.residual)
        return (
            (square > accuracy**2) & (state.energy > accuracy**1.5 * square) & (state.count < most)
        )

    def step(state: Krylov) -> Krylov:
        share = divide(state.energy, dot(state.image, state.image))
        residual = state.residual - share * state.image
        mapped = gram(residual)
        energy = dot(residual, mapped)
        carry = divide(energy, state.energy)
        weights = state.weights + share * state.heading
        return Krylov(
            weights,
            residual,
            residual + carry * state.heading,
            mapped + carry * state.image,
            energy,
            state.count + 1,
        )

    image = gram(target)
    first = Krylov(0 * target, target, target, image, dot(target, image), jnp.asarray(np.int32(0)))
    weights = lax.while_loop(unfinished, step, first).weights
    x = base - size * reduced.matrix.combine(weights)
    multipliers = reduced.all_multipliers(size * weights, force - x)
    return jnp.concatenate([x * reduced.scale, multipliers]), length(
        gram(weights) - target
    ) > 100 * accuracy


@own_settings()
def solve_densely(inputs: tuple[Call, Array, Array, Array], _: Array) -> Array:
    call, x, multipliers, right = inputs
    kinks = no_kinks(x)
    system = Conditions(Problem(call), x, multipliers, kinks)
    return jnp.concatenate(
        system.solve(Unknowns(right[: x.size], right[x.size :], kinks.shares))[:2]
    )
