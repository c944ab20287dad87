"""The derivative of `solve`, whose answer depends on its path: run the iterations again."""

import jax.numpy as jnp
from jax import Array

from qfpjax._core.numerics import where
from qfpjax._derivatives.attach import Answer, Tangents, has_derivative, masked
from qfpjax._loop.driver import Plan
from qfpjax._loop.plans import run_plan
from qfpjax._loop.stage import Outcome, first_outcome
from qfpjax._problem.call import Call
from qfpjax._problem.problem import Problem


def unrolled(
    plan: Plan, limit: int, call: Call, tangents: Tangents, outcome: Outcome, answer: Answer
) -> Answer:
    kept = has_derivative(outcome)
    moved = kept & (outcome.steps > 0)

    def iterate(call: Call) -> Array:
        call = call.replace(history=0, max_steps=where(moved, call.max_steps, 0))
        return run_plan(call, plan, limit, outcome.stages).x

    # A start that is feasible is returned as it is, whatever the functions' derivatives are there.
    path = masked(moved, masked(moved, tangents).along(iterate, call))
    start = tangents.along(lambda call: first_outcome(Problem(call)).x, call)
    return Answer(path + masked(kept & ~moved, start), jnp.zeros_like(answer.value), None, None)
