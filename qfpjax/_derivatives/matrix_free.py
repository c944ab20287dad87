"""Derivatives of large nearest points and minima, from their KKT conditions and no matrix."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._attempts.augmented.loop import has_fallback
from qfpjax._core.compiling import own_settings
from qfpjax._core.numerics import finite, joined, where
from qfpjax._derivatives.attach import Answer, Tangents, where_it_exists
from qfpjax._derivatives.implicit import lagrangian
from qfpjax._derivatives.polyhedral import solved_again
from qfpjax._loop.stage import Outcome
from qfpjax._optimality.conditions import is_active
from qfpjax._optimality.large_conditions import LargeConditions
from qfpjax._problem import Call, Problem


@where_it_exists
def matrix_free(call: Call, tangents: Tangents, outcome: Outcome, answer: Answer) -> Answer:
    fixed, signs, size = Problem(call.frozen()), outcome.multipliers, answer.x.size
    assert signs is not None
    active, system = is_active(fixed, signs), LargeConditions(fixed, outcome.x, signs)

    def total(call: Call, flat: Array) -> Array:
        # The weights of the objective's rows keep their sum.
        rows, bounds = jnp.split(flat[size:] - signs, [system.rows.size])
        multipliers = signs + joined([system.rows.tied(system.active, rows), bounds])
        return lagrangian(Problem(call), active, signs, flat[:size], multipliers)

    flat, conditions = jnp.concatenate([answer.x, answer.multipliers]), jax.grad(total, 1)

    def apply(change: Array) -> Array:
        return jax.jvp(functools.partial(conditions, call), (flat,), (change,))[1]

    @own_settings()
    def solve(_: object, right: Array) -> Array:
        found, solved = system.solve(right)
        if has_fallback(fixed):
            return solved_again(~solved, fixed.call, outcome, right, found)
        # A member that was not flagged must not get a wrong derivative in silence.
        return where(outcome.differentiable & ~solved, np.nan, finite(found))

    value, right = tangents.along(lambda call: jax.value_and_grad(total, 1)(call, flat), call)
    change = lax.custom_linear_solve(apply, -right, solve, symmetric=True)
    return Answer(change[:size], value, change[size:], jnp.zeros_like(answer.shares))
