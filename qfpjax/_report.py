"""From the stages' `Outcome` to the user's `Solution`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._cutting.optimality import no_active_set
from qfpjax._problem import Call, Problem
from qfpjax._solution import History, Solution, Status
from qfpjax._stages.base import Outcome, first_outcome
from qfpjax._stages.loop import full_precision


@jax.jit
def blank_outcome(call: Call) -> Outcome:
    """The first outcome of a run that will say which constraints hold its answer in place."""
    problem = Problem(call)
    return first_outcome(problem)._replace(active=no_active_set(problem, problem.start))


def completed(call: Call, outcome: Outcome) -> tuple[Outcome, Array | None]:
    """Fill the rest of the trail with the result, and give its violations."""
    return _complete_trail(call, outcome) if call.history else (outcome, None)


@jax.jit
@full_precision
def _complete_trail(call: Call, outcome: Outcome) -> tuple[Outcome, Array]:
    problem = Problem(call)
    early = jnp.arange(call.history)[:, None] < outcome.steps
    trail = jnp.where(early, outcome.trail, outcome.x)  # type: ignore[arg-type]
    violations = jax.lax.map(lambda x: problem.assess(x)[0], trail, batch_size=16)
    return outcome._replace(trail=trail), violations


def to_solution(call: Call, outcome: Outcome, violations: Any) -> Solution:
    """Works on JAX arrays of one member, and on NumPy arrays of a batch."""
    xp: Any = np if isinstance(outcome.x, np.ndarray) else jnp
    layout, conflict = call.layout, outcome.conflict
    if len(conflict) != 1:
        conflict = (
            xp.concatenate([xp.zeros((*outcome.steps.shape, 0), bool), *conflict], axis=-1),
        )
    solution = Solution(
        x=layout.unflatten(outcome.x),
        status=outcome.status,
        violation=outcome.violation,
        steps=outcome.steps,
        radius=outcome.radius,
        conflict=conflict[0],
        history=History(layout.unflatten(outcome.trail), violations) if call.history else None,
    )
    if call.objective is None:
        return solution
    sign = -1 if call.maximizing else 1
    bound = xp.where(outcome.status == int(Status.INFEASIBLE), xp.inf, outcome.bound)
    return solution.replace(value=sign * outcome.value, bound=sign * bound)
