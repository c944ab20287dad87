"""The derivative of `solve`, whose answer depends on its path: run the iterations again."""

import jax
import jax.numpy as jnp
from jax import Array

from qfpjax._derivatives.attach import Answer, directional, masked
from qfpjax._problem import Call, Problem
from qfpjax._solution import Status
from qfpjax._stages.base import Outcome
from qfpjax._stages.loop import Plan, run_plan


def unrolled(
    plan: Plan,
    limit: int,
    call: Call,
    indices: tuple[int, ...],
    tangents: list[Array],
    outcome: Outcome,
    answer: Answer,
) -> Answer:
    kept = (outcome.status == Status.SUCCESS) | (outcome.status == Status.MAX_STEPS)
    kept &= ~jnp.isnan(outcome.violation)
    moved = kept & (outcome.steps > 0)

    def iterate(call: Call) -> Array:
        call = call.replace(history=0, max_steps=jnp.where(moved, call.max_steps, 0))
        return run_plan(call, plan, None, limit).x

    # A start that is feasible is returned as it is, whatever the functions' derivatives are there.
    path = masked(moved, directional(iterate, call, indices, masked(moved, tangents)))
    start = directional(lambda call: Problem(call).start, call, indices, tangents)
    return path + masked(kept & ~moved, start), jax.tree.map(jnp.zeros_like, answer[1])
