"""Newton's method on the KKT conditions: cuts alone fix x only to the root of their accuracy."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.control import select
from qfpjax._core.numerics import (
    NO,
    divide,
    dot,
    epsilon,
    finite,
    joined,
    length,
    take,
    where,
)
from qfpjax._fallback.bundle import by_row
from qfpjax._fallback.region import Region
from qfpjax._loop.stage import Kinks, Outcome, kink_samples, no_kinks
from qfpjax._optimality.conditions import Conditions, Unknowns, is_equality
from qfpjax._optimality.gap import relative_gap
from qfpjax._problem import Problem
from qfpjax._solution import Status

_STEPS_PER_TRY, _TRIES = 5, 5
_WIDENING = 8  # of the samples' distance from x, with each try
_NEAREST_SAMPLES = 16  # rounding errors of x
_SETTLED = 0.25  # of the samples' distance: a shorter step changes no sample's piece
_LARGEST_SHARE = 4  # a larger one shows that the samples do not surround the forces
_BLUR = 0.1  # a sample towards a cut's point is turned by this much, to get off any ridge


class Refining(NamedTuple):
    unknowns: Unknowns
    spread: Array  # a factor on the samples' offsets
    centre: Array  # of the last samples
    converged: Array
    steps: Array
    carried: Any  # for an objective: the steps whose samples lay on smooth pieces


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


def polished(
    region: Region, outcome: Outcome, multipliers: Array, weights: Array, error: Array
) -> Outcome:
    """The outcome with x refined, if that converges, stays feasible and is no worse.

    `error` is about how far x may be from a kink that holds it, in the region's scale. Samples that
    miss such a kink leave no point at which the forces balance, so each try spreads them further.
    """
    problem, x, eps = region.problem, outcome.x, epsilon(outcome.x)
    nearest = _NEAREST_SAMPLES * eps * jnp.abs(x)
    reach = jnp.maximum(error * region.bundle.scale, nearest)
    even = jnp.maximum(error * jnp.min(region.bundle.scale), nearest) if problem.objective else None
    kinks = _samples(region, x, multipliers, weights, reach, even)
    first, solved = Unknowns(x, multipliers, kinks.shares), outcome.status == Status.SUCCESS

    def refine(state: Refining) -> Refining:
        near = Kinks(state.spread * kinks.offsets, state.unknowns.shares)
        unknowns, converged, carries = _newton_step(
            problem, state.unknowns, near, state.spread * reach
        )
        again = ~converged & (lax.rem(state.steps, np.int32(_STEPS_PER_TRY)) == _STEPS_PER_TRY - 1)
        spread = where(again, _WIDENING * state.spread, state.spread)
        unknowns = select(again, first, unknowns)
        carried = problem.objective and state.carried + carries.astype(np.int32)
        return Refining(unknowns, spread, state.unknowns.x, converged, state.steps + 1, carried)

    refined, spread, centre, converged, _, carried = lax.while_loop(
        lambda state: solved & ~state.converged & (state.steps < _STEPS_PER_TRY * _TRIES),
        refine,
        Refining(first, x.dtype.type(1), x, NO, np.int32(0), problem.objective and np.int32(0)),  # type: ignore[arg-type]
    )
    violation, sound = problem.assess(refined.x)
    value = outcome.value
    if problem.objective is not None:
        value = problem.value(refined.x)
        allowed = outcome.bound + relative_gap(problem) * jnp.abs(value)
        sound &= value <= jnp.maximum(allowed, outcome.value + (outcome.value - outcome.bound) / 8)
        # At a cusp no slope bounds the value, and no derivative follows from the samples.
        cusp = solved & ~converged & (carried < _STEPS_PER_TRY)
        outcome = outcome._replace(status=where(cusp, np.int32(Status.STALLED), outcome.status))
    else:  # x was the projection onto a superset, so the true one is not far from it
        sound &= length(refined.x - x) <= eps**0.3 * length(x - problem.given) + length(reach)
    sound &= converged
    kept = select(sound, refined, first)
    # Derivatives must see the very samples that balanced, since a narrow piece may hold only one.
    offsets = spread * kinks.offsets + (centre - refined.x)
    return outcome._replace(
        x=kept.x,
        violation=where(sound, violation, outcome.violation),
        value=where(sound, value, outcome.value),
        differentiable=sound & (jnp.max(jnp.abs(refined.shares)) <= _LARGEST_SHARE),
        multipliers=None if outcome.multipliers is None else kept.multipliers,
        kinks=outcome.kinks and Kinks(where(sound, offsets, kinks.offsets), kept.shares),
    )


def _samples(
    region: Region, x: Array, multipliers: Array, weights: Array, reach: Array, even: Array | None
) -> Kinks:
    """Towards the points of the weightiest cuts, and at random.

    A scale that was read off few cuts may mislead, so then every other sample has an `even` reach.
    """
    problem, count = region.problem, kink_samples(region.problem)
    if count == 1:
        return no_kinks(x)
    sizes, weightiest = lax.top_k(weights[: region.places], x.size + 1)
    towards = (take(region.bundle.cuts.point, weightiest) - x) / reach
    towards = finite(towards * ((sizes > 0) / length(towards))[:, None])
    random = np.random.default_rng(0).normal(size=(count, x.size)).astype(x.dtype)
    if even is not None:
        places = np.arange(count)[:, None]
        reach = where((places > x.size) & (places % 2 == 0), even, reach)
    if problem.bounded:
        room = jnp.minimum(x - problem.lower, problem.upper - x) * (multipliers[-x.size :] == 0)
        reach = jnp.minimum(reach, room / 64)
    aimed = towards + _BLUR / x.size**0.5 * random[: x.size + 1]
    aimed *= x.size**0.5 / length(aimed)[:, None]
    return Kinks(joined([aimed, random[x.size + 1 :]]) * reach, jnp.full(count, 1 / count, x.dtype))


def _newton_step(
    problem: Problem, at: Unknowns, kinks: Kinks, reach: Array
) -> tuple[Unknowns, Array, Array]:
    """A row whose multiplier changes sign is let go, and one that becomes violated is held."""
    x, multipliers, shares = at
    eps, smooth, equal = epsilon(x), problem.smooth_size, is_equality(problem)
    system = Conditions(problem, x, multipliers, kinks)
    force, values, pieces = system.residual
    terms, others = dot(jnp.abs(system.gradients), jnp.abs(x)), multipliers.size - system.general
    blocks = problem.smooth + problem.linear
    levelled = np.pad(problem.by_row(lambda block: block is problem.objective, blocks), (0, others))
    strict = np.pad(problem.by_row(lambda block: block.strict, blocks), (0, others))
    clearance = joined([problem.clearance(terms), np.zeros(others, x.dtype)])
    misses = where(
        strict, 0, values + where(levelled | equal, 0, jnp.sign(multipliers) * clearance)
    )
    step = system.solve(Unknowns(force, misses, pieces))
    moved, following = x - step.x, multipliers - step.multipliers

    excess = values[:smooth] - dot(system.gradients[:smooth], step.x)
    if problem.objective is not None:
        excess -= levelled[:smooth] * dot(excess, (levelled * following)[:smooth])
    sides: Any = [(excess > 8 * eps * terms[:smooth]).astype(x.dtype)]
    if problem.polyhedron_size:
        matrix, lower, upper = problem.polyhedron()
        activity, noise = matrix.times(moved), 2 * eps * matrix.map(jnp.abs).times(jnp.abs(x))
        sides.append((activity > upper + noise).astype(x.dtype) - (activity < lower - noise))
    following = where(equal | (following * jnp.sign(multipliers) > 0), following, 0)
    following = where(system.held, following, joined(sides) * np.finfo(x.dtype).tiny ** 0.5)
    if problem.objective is not None:
        following = where(levelled, divide(following, dot(following, levelled)), following)

    same = jnp.all(system.held == ((following != 0) | equal))
    converged = (
        same & (length(step.x / reach) <= _SETTLED) & system.explains(force) & system.carries
    )
    return (
        Unknowns(problem.clip(moved), following, shares - step.shares),
        converged,
        jnp.asarray(system.carries),
    )
