"""Newton's steps after cutting planes, which alone fix x only to the root of their accuracy."""

import jax
from jax import Array

from qfpjax._core.numerics import divide, dot, joined, where
from qfpjax._cuts.bundle import by_row
from qfpjax._cuts.polish.tries import polished
from qfpjax._cuts.region import Region
from qfpjax._interior.stages import Refinement
from qfpjax._loop.stage import Outcome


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
    problem, bundle, soft = region.problem, region.bundle, None
    if problem.soft:  # each cut of the objective has the hinges' slopes at its point
        assert problem.objective is not None
        is_cost = bundle.cuts.row >= problem.smooth_size - problem.objective.size
        shares = is_cost * divide(region.split(weights)[0], bundle.cuts.slope)
        slopes = jax.vmap(problem.soft.multipliers, out_axes=1)(bundle.cuts.point)
        soft = dot(where(shares > 0, slopes, 0), divide(shares, shares.sum()))
    if not problem.call.has_conditions:
        outcome = outcome._replace(soft_multipliers=soft if problem.call.multipliers else None)
        return polished(region, outcome, multipliers, weights, error)
    rough = outcome._replace(multipliers=multipliers, soft_multipliers=soft)
    found = Refinement(problem, rough).result()
    if outcome.multipliers is not None:
        return found
    return found._replace(multipliers=None, soft_multipliers=None)
