"""Newton's method on the KKT conditions: cuts alone fix x only to the root of their accuracy."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.control import select
from qfpjax._core.numerics import (
    divide,
    dot,
    epsilon,
    finite,
    is_double,
    joined,
    length,
    take,
    unit,
    where,
)
from qfpjax._fallback.bundle import by_row
from qfpjax._fallback.region import Region
from qfpjax._loop.stage import Kinks, Outcome, kink_samples, no_kinks
from qfpjax._optimality.conditions import Conditions, Unknowns, is_equality, typical_size
from qfpjax._optimality.gap import allowed_gap
from qfpjax._problem import Problem
from qfpjax._solution import Status

_MOST_STEPS = 8
_BLUR = 1e-2  # a sample towards a cut's point is turned by this much, to get off any ridge


class Refining(NamedTuple):
    unknowns: Unknowns
    converged: Array
    rise: Array  # of the objective, across the size of x
    steps: Array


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


def polished(region: Region, outcome: Outcome, multipliers: Array, weights: Array) -> Outcome:
    """The outcome with x refined, if that converges, stays feasible and is no worse."""
    problem, x, eps = region.problem, outcome.x, epsilon(outcome.x)
    kinks = _samples(region, x, multipliers, weights)
    first = Unknowns(x, multipliers, kinks.shares)
    solved, no = outcome.status == Status.SUCCESS, np.False_
    refined, converged, rise, _ = lax.while_loop(
        lambda state: solved & ~state.converged & (state.steps < _MOST_STEPS),
        lambda state: _newton_step(problem, kinks, state),
        Refining(first, no, 0 * outcome.violation, np.int32(0)),  # type: ignore[arg-type]
    )
    violation, sound = problem.assess(refined.x)
    value = outcome.value
    if problem.objective is None:
        # x was the projection onto a superset, so the true one is hardly further from y.
        sound &= length(refined.x - x) <= eps**0.25 * length(
            x - problem.given
        ) + eps**0.75 * length(x)
    else:
        value = problem.value(refined.x)
        sound &= value <= outcome.value + allowed_gap(problem, value, rise, 0) / 8 + 8 * eps * rise
    sound &= converged
    kept = select(sound, refined, first)
    return outcome._replace(
        x=kept.x,
        violation=where(sound, violation, outcome.violation),
        value=where(sound, value, outcome.value),
        differentiable=sound,
        multipliers=None if outcome.multipliers is None else finite(kept.multipliers),
        kinks=outcome.kinks and kinks._replace(shares=kept.shares),
    )


def _samples(region: Region, x: Array, multipliers: Array, weights: Array) -> Kinks:
    """Towards the points of the weightiest cuts, and at random: far beyond the error of x."""
    problem, count = region.problem, kink_samples(region.problem)
    if count == 1:
        return no_kinks(x)
    size = typical_size(problem, x)
    weightiest = lax.top_k(weights[: region.places], x.size + 1)[1]
    towards = unit((take(region.bundle.cuts.point, weightiest) - x) / size)[0]
    random = np.random.default_rng(0).normal(size=(count, x.size)).astype(x.dtype) / x.size**0.5
    headings = joined(
        [
            towards * (take(weights, weightiest) > 0)[:, None] + _BLUR * random[: x.size + 1],
            random[x.size + 1 :],
        ]
    )
    reach = (1e-6 if is_double(x) else 2e-4) * size
    if problem.bounded:
        room = jnp.minimum(x - problem.lower, problem.upper - x) * (multipliers[-x.size :] == 0)
        reach = jnp.minimum(reach, room / 64)
    return Kinks(unit(headings)[0] * reach, jnp.full(count, 1 / count, x.dtype))


def _newton_step(problem: Problem, kinks: Kinks, state: Refining) -> Refining:
    """A row whose multiplier changes sign is let go, and one that becomes violated is held."""
    x, multipliers, shares = state.unknowns
    eps, smooth, equal = epsilon(x), problem.smooth_size, is_equality(problem)
    system = Conditions(problem, x, multipliers, kinks._replace(shares=shares))
    force, values, pieces = system.residual
    terms = dot(jnp.abs(system.gradients), jnp.abs(x))
    others = (0, multipliers.size - smooth)
    levelled = np.pad(problem.by_row(lambda block: block is problem.objective), others)
    strict = np.pad(
        problem.by_row(lambda block: block.strict, problem.smooth + problem.linear),
        (0, multipliers.size - system.general),
    )
    clearance = joined([problem.clearance(terms), np.zeros(multipliers.size - terms.size, x.dtype)])
    misses = where(
        strict, 0, values + where(levelled | equal, 0, jnp.sign(multipliers) * clearance)
    )
    step = system.solve(Unknowns(force, misses, pieces))

    moved = x - step.x
    excess = values[:smooth] - dot(system.gradients[:smooth], step.x)
    if problem.objective is not None:
        excess -= levelled[:smooth] * dot(
            excess, levelled[:smooth] * (multipliers - step.multipliers)[:smooth]
        )
    sides: Any = [(excess > 8 * eps * terms[:smooth]).astype(x.dtype)]
    if problem.polyhedron_size:
        matrix, lower, upper = problem.polyhedron()
        activity, noise = matrix.times(moved), 8 * eps * matrix.map(jnp.abs).times(system.size)
        sides.append((activity > upper + noise).astype(x.dtype) - (activity < lower - noise))
    following = multipliers - step.multipliers
    following = where(equal | (following * jnp.sign(multipliers) > 0), following, 0)
    following = where(system.held, following, joined(sides) * np.finfo(x.dtype).tiny ** 0.5)
    if problem.objective is not None:
        following = where(levelled, divide(following, dot(following, levelled)), following)

    same = jnp.all(system.held == ((following != 0) | equal))
    short = length(step.x / system.size) <= eps**0.5
    scale = length(system.pulls * system.scale) + eps**0.5 * length(
        dot(jnp.abs(system.hessian), system.size) * system.scale
    )
    balanced = length(force * system.scale) <= 8 * eps**0.4 * scale
    rise = dot(system.pulls, system.size)
    return Refining(
        Unknowns(problem.clip(moved), following, shares - step.shares),
        same & short & balanced,
        rise,
        state.steps + 1,
    )
