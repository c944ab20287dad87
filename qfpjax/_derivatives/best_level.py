"""The derivative of the best level of a `Sublevels` objective.

Just past that level the sets are empty, and the least violation of their rows is a minimum like any
other. It stays at zero as the data change, which fixes how the level must move.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.numerics import where
from qfpjax._derivatives.attach import Answer, Derivative, Tangents, attach, masked
from qfpjax._derivatives.optimum import of_optimum
from qfpjax._loop.driver import Plan
from qfpjax._loop.plans import Solver
from qfpjax._loop.stage import Outcome
from qfpjax._model.functions import Scope, combine
from qfpjax._problem.call import Call
from qfpjax._problem.constraints.largest import Largest, stacked
from qfpjax._problem.constraints.objectives import Objective
from qfpjax._problem.constraints.sublevels import Sublevels
from qfpjax._solution import Status

# Rows are cut off at minus this, so that an open side has a value. It is also added to them all,
# since a minimum near zero has no relative gap.
_SHIFT = 1.0
_FINER = 1e-3  # the violation is only as large as the gap of the levels, and must be resolved


class Violation(Largest):
    """What is cut of some constraints, as one objective."""

    def objective(self, scope: Scope, maximizing: bool) -> Objective:
        rows = stacked([item.block(scope) for item in self.constraints], in_user_units=False)
        return Objective(combine(lambda a: where(a == -np.inf, -_SHIFT, a) + _SHIFT, rows), False)


def of_best_level(
    plan_of: Callable[[Call], Plan],
    call: Call,
    tangents: Tangents,
    outcome: Outcome,
    answer: Answer,
) -> Answer:
    """NaN where the least violation is not found; zero for whole levels."""
    assert isinstance(call.objective, Sublevels)
    if call.objective.integer:
        return jax.tree.map(jnp.zeros_like, answer)
    kept, sign = outcome.status == Status.SUCCESS, -1 if call.maximizing else 1
    # The level that was ruled out moves with the one that was reached.
    level = where(kept, answer.value + lax.stop_gradient(outcome.bound - answer.value), 0)

    def least_violation(call: Call, level: Array) -> Call:
        assert isinstance(call.objective, Sublevels)
        return call.replace(
            objective=Violation(call.objective.at(sign * level)),
            start=jax.tree.leaves(call.layout.unflatten(outcome.x)),
            max_steps=call.max_steps * kept,
            gap=call.gap * _FINER,
            maximizing=False,
            polish=True,
            multipliers=True,
            keeps_kinks=True,
            history=0,
        )

    fixed = least_violation(call, level).frozen()
    found = Solver(plan_of(fixed))(fixed)

    def minimum(call: Call, level: Array) -> tuple[Array, Array]:
        return attach(Derivative(of_optimum), least_violation(call, level), found)[0][:2]

    x, value = masked(kept, tangents).along(lambda call: minimum(call, level), call)
    x_slope, slope = jax.jvp(lambda t: minimum(call, t), (level,), (jnp.ones_like(level),))[1]
    sound = (found.status == Status.SUCCESS) & (slope < 0)
    change = value * where(kept, -1 / where(sound, slope, np.nan), 0)
    return masked(kept, Answer(x + x_slope * change, change, None, None))
