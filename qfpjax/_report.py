"""From the stages' `Outcome` to the user's `Solution`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.compiling import own_settings
from qfpjax._core.numerics import where
from qfpjax._core.seal import Sealed
from qfpjax._kkt.multipliers import to_user
from qfpjax._loop.plans import compiled, options_for
from qfpjax._loop.stage import Outcome
from qfpjax._problem.call import Call
from qfpjax._problem.constraints.sublevels import Sublevels
from qfpjax._problem.problem import Problem
from qfpjax._solution import History, Solution, Status


class Extras(NamedTuple):
    """What is worked out from an outcome only if it was asked for."""

    trail: Array | None
    violations: Any
    multipliers: tuple[Array, Array] | None


@own_settings()
def extras_of(call: Call, outcome: Outcome) -> Extras:
    problem, trail, violations, multipliers = Problem(call), None, None, None
    if call.history:  # the rest of the trail repeats the result
        early = np.arange(call.history)[:, None] < outcome.steps
        fixed = Problem(call.frozen())
        x = jax.lax.stop_gradient(outcome.x)

        def violation(x: Array) -> Array:
            return fixed.violation(fixed.coordinates.inward(x))

        if call.records_x:
            trail = where(early, outcome.trail, x)
            violations = jax.lax.map(violation, trail, batch_size=16)
        else:
            violations = where(early, outcome.trail, violation(x))[:, 0]
    if outcome.multipliers is not None:
        answered = (outcome.status == Status.SUCCESS) | (outcome.status == Status.MAX_STEPS)
        both = outcome.multipliers, outcome.soft_multipliers
        kept = jax.tree.map(lambda own: where(answered, own, 0), both)
        multipliers = to_user(problem, problem.coordinates.inward(outcome.x), *kept)
    return Extras(trail, violations, multipliers)


def to_solution(call: Call, outcome: Outcome, extras: Extras) -> Solution:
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
    )
    if call.history:
        iterates = layout.unflatten(extras.trail) if call.records_x else None
        solution = solution.replace(history=History(iterates, extras.violations))
    if extras.multipliers is not None:
        rows, bounds = extras.multipliers
        solution = solution.replace(multipliers=rows, bound_multipliers=layout.unflatten(bounds))
    if xp is jnp:
        solution = solution.replace(differentiable=outcome.differentiable)
    if call.objective is None or getattr(call.objective, "distance", False):
        return solution
    sign = -1 if call.maximizing else 1
    bound = outcome.bound
    if not isinstance(call.objective, Sublevels):  # whose proof covers only its range of levels
        bound = xp.where(outcome.status == int(Status.INFEASIBLE), xp.inf, bound)
    return solution.replace(value=sign * outcome.value, bound=sign * bound)


@dataclasses.dataclass(frozen=True)
class Report(Sealed):
    def member(self, call: Call, outcome: Outcome) -> Solution:
        return compiled(_report, options_for(call))(call, outcome)


def _report(call: Call, outcome: Outcome) -> Solution:
    return to_solution(call, outcome, extras_of(call, outcome))
