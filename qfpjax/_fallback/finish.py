"""Newton's steps after cutting planes, which alone fix x only to the root of their accuracy."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.control import select
from qfpjax._core.numerics import joined, where
from qfpjax._core.tolerances import tolerances
from qfpjax._fallback.bundle import by_row
from qfpjax._fallback.polish import polished
from qfpjax._fallback.region import Region
from qfpjax._lifted import Lifted
from qfpjax._loop.stage import Outcome
from qfpjax._optimality.conic import all_multipliers, packed
from qfpjax._optimality.finish import MOST_STEPS, finished, guessed
from qfpjax._optimality.model import slack_changes
from qfpjax._problem import Problem
from qfpjax._solution import Status

_TIE = 64  # times the error of x, within which the pieces of a kink count as tied


def multipliers_of(region: Region, weights: Array) -> Array:
    """Turn weights on the normals of a region's sides into multipliers by row."""
    problem = region.problem
    of_cuts, linear = region.split(weights)
    smooth = by_row(problem, region.bundle, of_cuts) if problem.smooth else of_cuts
    if problem.objective is not None and problem.bounded:  # the edge of a round is no bound
        pushes = linear[problem.linear_size :]
        real = where(pushes > 0, region.box[1] == problem.upper, region.box[0] == problem.lower)
        linear = joined([linear[: problem.linear_size], pushes * real])
    return joined([smooth, linear[: problem.polyhedron_size]])


def refined(
    region: Region, outcome: Outcome, multipliers: Array, weights: Array, error: Array
) -> Outcome:
    """The outcome with x refined, if that converges, stays feasible and is no worse.

    `error` is about how far x may be from a kink that holds it, in the region's scale.
    """
    if region.problem.call.lifts:
        return _on_cones(region.problem, outcome, multipliers, error * region.bundle.scale)
    return polished(region, outcome, multipliers, weights, error)


def _on_cones(problem: Problem, outcome: Outcome, multipliers: Array, error: Array) -> Outcome:
    lifted, x = Lifted(problem), outcome.x
    widths = slack_changes(lifted, x, _TIE * (error + tolerances(x).machine * jnp.abs(x)))
    near = guessed(lifted, x, multipliers, widths)
    found = finished(lifted, near, where(outcome.status == Status.SUCCESS, MOST_STEPS, -1))
    refined, sound = lifted.x_of(found.at.point), found.solved
    if problem.objective is not None:
        value = problem.value(refined)
        # The least of many rounded values is too low, and so is the bound that hangs from it.
        raised = where(sound & (value > outcome.value), value - found.suboptimality, -np.inf)
        outcome = outcome._replace(
            value=where(sound, value, outcome.value), bound=jnp.maximum(outcome.bound, raised)
        )
    at = select(sound, found.at, near)
    return outcome._replace(
        x=where(sound, refined, x),
        violation=where(sound, found.violation, outcome.violation),
        differentiable=sound & found.differentiable,
        multipliers=all_multipliers(lifted, at) if problem.call.multipliers else None,
        lifted=packed(lifted, at) if problem.call.keeps_kinks else None,
    )
