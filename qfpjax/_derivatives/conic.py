"""Derivatives of nearest points and minima whose kinks were lifted, from their KKT conditions."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from qfpjax._core.compiling import own_settings
from qfpjax._core.numerics import finite
from qfpjax._derivatives.attach import Answer, Tangents, where_it_exists
from qfpjax._lifted import Lifted
from qfpjax._loop.stage import Outcome
from qfpjax._optimality.conic import ConicConditions, PrimalDual, all_multipliers, packed, unpacked
from qfpjax._problem import Call, Problem


def _flat(unknowns: PrimalDual) -> Array:
    return ravel_pytree(unknowns)[0]


@where_it_exists
def conic(call: Call, tangents: Tangents, outcome: Outcome, answer: Answer) -> Answer:
    fixed, lifted = Lifted(Problem(call.frozen())), Lifted(Problem(call))
    near = unpacked(fixed, outcome.x, outcome.lifted)
    conditions = ConicConditions(fixed, near, jnp.zeros(fixed.curved, fixed.dtype))
    moving = unpacked(fixed, answer.x, answer.shares)
    # Higher derivatives need the unknowns to move with the answer.
    at = jax.tree.map(lambda a, b: a + (b - lax.stop_gradient(b)), conditions.at, moving)

    def of_data(call: Call) -> tuple[Array, PrimalDual]:
        lifted = Lifted(Problem(call))
        return conditions.lagrangian(lifted, at)[0], conditions.residuals(lifted, at)

    value, right = tangents.along(of_data, call)
    # JAX cannot transpose a linear solve with a tree of which some leaves are plainly zero.
    flat, unravel = ravel_pytree(right)

    def solver(refined: Any) -> Any:
        def solve(apply: Any, right: Array) -> Array:
            found, _ = refined(lambda a: unravel(apply(_flat(a))), unravel(right))
            return finite(_flat(found))

        return own_settings()(solve)

    _, apply = jax.linearize(lambda a: _flat(conditions.residuals(lifted, unravel(a))), _flat(at))
    change = lax.custom_linear_solve(apply, -flat, *map(solver, conditions.solvers()))
    change = unravel(change)
    multipliers = tangents.along(
        lambda call, at: all_multipliers(Lifted(Problem(call)), at), call, (at, change)
    )
    if lifted.is_straightened:  # the steps that were left out may have data of their own
        x = lifted.x_of(at.point)
        own, straight = tangents.along(lambda call: Lifted(Problem(call)).costs(x), call)
        value = own + lifted.slope(x) * (value - straight)
    value = jnp.zeros_like(value) if call.projecting else value
    return Answer(fixed.x_of(change.point), value, multipliers, packed(fixed, change))
