"""Newton's method on the KKT conditions, for functions that are smooth or cannot be read.

Kinks are found by samples around x. Each try brings x onto the kinks that wide samples see, and
confirms the result with narrow ones. Samples that miss a kink leave no point at which the gradients
balance, so the next try spreads them further. A kink that holds x by a negative share is let go.
If that leads nowhere, the samples had missed a thin piece, and the next try takes others. The
last try is narrow throughout, for an answer that lies just beside a kink.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.control import select
from qfpjax._core.numerics import NO, finite, joined, length, scattered, take, where
from qfpjax._core.tolerances import tolerances
from qfpjax._cuts.polish.newton import newton_step
from qfpjax._cuts.polish.ties import Survey, Unknowns
from qfpjax._cuts.region import Region
from qfpjax._loop.stage import Outcome, kink_samples, no_kinks
from qfpjax._optimality.gap import least_size, relative_gap
from qfpjax._problem.standard.samples import Kinks
from qfpjax._solution import Status

_TRIES, _WIDE_STEPS, _NARROW_STEPS, _RELEASE_STEPS = 6, 4, 4, 4
_WIDENING, _NARROWING = 8, 64  # of the samples' distance from x: between tries, and within one
_NEAREST = 4096  # rounding errors of x, within which a sample shows nothing
_LARGEST_SHARE = 4  # a larger one shows that the samples do not surround the gradients
_LEAST_SHARE = 1e-5  # a smaller one may be a negative one that the search has not yet shown
_MOMENTUM, _MOST_DESCENTS = 0.93, 384  # of the search for positive shares
_PERTURBATION = 0.1  # a sample towards a cut's point is turned by this much, to get off any ridge
_NOISE = 4  # rounding errors of the objective, by which two values may be in the wrong order


class Balance(NamedTuple):
    """Derivatives must see the very samples that balanced, since a thin piece holds few."""

    x: Array
    multipliers: Array
    centre: Array  # of the samples
    kinks: Kinks
    ambiguous: Array


class Refining(NamedTuple):
    unknowns: Unknowns
    tries: Array
    age: Array  # of the try
    spread: Array  # of the wide samples, over their first reach
    found: Array
    clear: Array  # which kinks hold x is beyond doubt
    balance: Balance
    cusps: Any  # for an objective: the tries that began at a cusp
    noise: Any  # and the rounding of its value


def polished(
    region: Region, outcome: Outcome, multipliers: Array, weights: Array, error: Array
) -> Outcome:
    """As `finish.refined`."""
    problem, x, solved = region.problem, outcome.x, outcome.status == Status.SUCCESS
    samples = Samples(region, x, multipliers, weights, error)
    first = Unknowns(x, multipliers, samples.even_shares)
    last_age = _WIDE_STEPS + _NARROW_STEPS

    def refine(state: Refining) -> Refining:
        at, narrow = state.unknowns, state.age >= _WIDE_STEPS
        # Rounding may be why the earlier tries failed, so its floor rises too, but more slowly.
        least = samples.least_spread * jnp.sqrt(state.spread)
        spread = jnp.maximum(where(narrow, state.spread / _NARROWING, state.spread), least)
        offsets, reach = samples.offsets(state.tries, spread), spread * samples.reach
        seen = Survey(problem, at, offsets)
        new, settled = newton_step(seen, reach, narrow)
        cusp = seen.is_cusp() if problem.objective else NO
        surround = jnp.max(jnp.abs(new.shares)) <= _LARGEST_SHARE
        settled &= surround & ~cusp
        shares = where(surround, new.shares, first.shares)
        released = jnp.any(at.shares == 0)
        balanced = settled & narrow & ~released
        balance = Balance(new.x, new.multipliers, at.x, seen.kinks(shares), seen.ambiguous)
        balance = select(balanced | (state.tries + state.age == 0), balance, state.balance)

        # Samples whose shares stay negative are left out, until x moves.
        pushing, found = _positive_shares(shares, seen.ties, balanced), state.found | balanced
        held = settled & narrow & found
        clear = held & (jnp.min(pushing) >= 0) & ~balance.ambiguous
        pushing = where(pushing > _LEAST_SHARE, pushing, 0)
        shares = where(held, pushing / jnp.sum(pushing), where(released, first.shares, shares))
        age = jnp.maximum(state.age + 1, settled * np.int32(_WIDE_STEPS))
        again = age == last_age + found * np.int32(_RELEASE_STEPS)
        spread = where(again & ~found, _WIDENING * state.spread, state.spread)
        return Refining(
            select(again, first, new._replace(shares=shares)),
            state.tries + again,
            where(again, 0, age),
            where(again & (state.tries == _TRIES - 2), 1 / _NARROWING, spread),
            found,
            clear,
            balance,
            problem.objective and state.cusps + (cusp & (state.age == 0)),
            problem.objective and jnp.fmin(seen.value_rounding(), state.noise),
        )

    count: Any = np.int32(0)
    tallies = (problem.objective and first for first in (count, x.dtype.type(np.inf)))
    unrefined = Balance(x, multipliers, x, no_kinks(x, len(first.shares)), NO)
    last = lax.while_loop(
        lambda state: solved & ~state.clear & (state.tries < _TRIES),
        refine,
        Refining(first, count, count, x.dtype.type(1), NO, NO, unrefined, *tallies),
    )
    refined, refined_multipliers, centre, kinks, _ = last.balance
    violation, sound = problem.assess(refined)
    sound &= last.found
    if problem.objective is None:  # x is the projection onto a superset, so the true one is near
        distance, sample_radius = length(x - problem.given), length(samples.reach)
        sample_radius += problem.precision.rounding * length(x)  # by which x clears its rows
        near = (
            jnp.sqrt(distance * (tolerances(x).fine * distance + sample_radius / 4)) + sample_radius
        )
        moved = length(refined - x)
        sound &= moved <= near
        # Rounding may fail the better point on a row. That makes x no more the projection.
        refuted = last.found & ~sound & (moved > sample_radius)
        outcome = outcome._replace(status=where(refuted, np.int32(Status.STALLED), outcome.status))
    else:
        value, best, bound = problem.value(refined), outcome.value, outcome.bound
        allowed = jnp.maximum(
            bound + relative_gap(problem) * jnp.abs(value), best + (best - bound) / 8
        )
        sound &= value <= allowed + _NOISE * last.noise
        # At a cusp no slope bounds the value, and no derivative follows from the samples.
        cusp = solved & ~(sound & last.clear) & (2 * last.cusps > last.tries)
        outcome = outcome._replace(
            status=where(cusp, np.int32(Status.STALLED), outcome.status),
            value=where(sound, value, best),
            # The least of many rounded values is too low, and so is the bound that hangs from it.
            bound=where(sound & (value > allowed), bound + (value - allowed), bound),
        )
    x, multipliers = select(sound, (refined, refined_multipliers), (x, multipliers))
    # The offsets lead to the very points that were tried: one rounding error away may be a kink.
    return outcome._replace(
        x=x,
        violation=where(sound, violation, outcome.violation),
        differentiable=sound & last.clear,
        multipliers=None if outcome.multipliers is None else multipliers,
        kinks=outcome.kinks and kinks._replace(offsets=(centre + kinks.offsets) - x),
    )


def _positive_shares(shares: Array, ties: Array, wanted: Array) -> Array:
    """Shares that give the same gradient, and are positive if any such are.

    Otherwise they end up negative for just the samples across the kinks that do not hold x.
    """

    def descend(state: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        shares, move, count = state
        negative = jnp.minimum(shares, 0)
        move = _MOMENTUM * move - negative + jnp.mean(negative) + ties @ (negative @ ties)
        return shares + move, move, count + 1

    def any_negative(state: tuple[Array, Array, Any]) -> Array:
        return wanted & (jnp.min(state[0]) < 0) & (state[2] < _MOST_DESCENTS)

    return lax.while_loop(any_negative, descend, (shares, 0 * shares, np.int32(0)))[0]


class Samples:
    """Offsets from x: towards the points of the weightiest cuts, and at random."""

    def __init__(
        self, region: Region, x: Array, multipliers: Array, weights: Array, error: Array
    ) -> None:
        problem, scale, count = region.problem, region.bundle.scale, kink_samples(region.problem)
        size = jnp.abs(x) + (least_size(problem) if problem.objective else 0)
        nearest = _NEAREST * tolerances(x).machine * size
        self.reach = reach = jnp.maximum(error * scale, nearest)
        self.least_spread = jnp.max(nearest / reach)
        self.even_shares: Any = np.full(count, 1 / count, x.dtype)
        if count == 1:
            self._aims = self._scatter = self._least_offset = jnp.zeros((1, x.size), x.dtype)
            return
        sizes, weightiest = lax.top_k(weights[: region.places], x.size + 1)
        towards = (take(region.bundle.cuts.point, weightiest) - x) / reach
        towards = finite(towards / where(sizes > 0, length(towards) / x.size**0.5, 0)[:, None])
        towards = joined([towards, np.zeros((count - x.size - 1, x.size), x.dtype)])
        places = np.arange(count)[:, None]
        if problem.objective:  # a scale that was read off few cuts may mislead
            even = jnp.maximum(error * jnp.min(scale), nearest)
            reach = where((places > x.size) & (places % 2 == 0), even, reach)
        if problem.bounded:
            room = jnp.minimum(x - problem.lower, problem.upper - x) * (multipliers[-x.size :] == 0)
            reach = jnp.minimum(reach, room / 64)
        self._aims, self._least_offset = towards * reach, jnp.minimum(nearest, reach) / 4
        self._scatter = reach * np.where(places > x.size, 2, 2 * _PERTURBATION).astype(x.dtype)

    def offsets(self, tries: Array, spread: Array) -> Array:
        """Each try has other directions."""
        offsets = self._aims + self._scatter * scattered(tries, self._aims)
        # A sample that is rounded onto x would lie on the kink, and on none of its pieces.
        return spread * offsets + jnp.sign(offsets) * self._least_offset
