"""Deep cuts for a function that is only known to be quasiconvex, one probe at a time.

At any z where f(z) > 0, the half-space through z with normal grad f(z) holds {f <= 0}. To make it
deep, z is moved downhill along a ray from x, by Newton's method inside a bracket, until it is just
outside the set or the ray stops descending. The deepest cut that was seen is kept.

Arrays have one entry for each row that is searched. Lengths are in variables divided by a scale.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.numerics import (
    NO,
    YES,
    divide,
    dot,
    finite,
    length,
    norm,
    power_of_two,
    root,
    unit,
    where,
)
from qfpjax._core.tolerances import tolerances
from qfpjax._problem.constraints.block import Block
from qfpjax._problem.problem import Problem

MOST_PROBES = 24
_LEAST_DESCENT = 0.25  # cosine between gradient and heading at which a ray still counts as downhill
_SHORTFALL = 1e-3  # of a Newton step, so that it ends outside the set
_NARROW_BRACKET = 0.8  # low / high, at which a ray that misses the set has been followed enough
_RETREAT = 16  # by how much a first probe that went too far is shortened
_LONGEST_LEAP = 256  # in units of the size of x


class Search(NamedTuple):
    heading: Array  # zero for the gradient at x; a shorter one tolerates less descent
    reach: Array  # of the next probe; zero for the first, which is at x
    low: Array  # the furthest probe that was outside and downhill
    high: Array  # the nearest that was not
    excess: Array  # over the level, at `low`
    distance: Array  # from x to the set, to first order; infinite if it is flat, NaN if undefined
    normal: Array  # of the deepest cut; zero if there is none
    depth: Array
    slope: Array
    remaining: Array  # from the cut to the set, to first order
    beyond: Any  # the normal at the last probe that was outside but not downhill
    responsive: Array  # the values confirm that the gradient is more than rounding
    done: Array


def new_search(heading: Array, wanted: Any, bends: bool = True) -> Search:
    """`heading` has a line for each row. Those that are not `wanted` get no cut."""
    vectors, zeros = jnp.zeros_like(heading), jnp.zeros(len(heading), heading.dtype)
    no = jnp.zeros(len(heading), bool)
    bracket, cut = (zeros, zeros, zeros + np.inf, zeros, zeros), (vectors, zeros, zeros, zeros)
    return Search(heading, *bracket, *cut, vectors if bends else None, no, ~wanted)


class Probed(NamedTuple):
    """What the rows say at their probes."""

    values: Array
    gradients: Array
    allowed: Array


def look(block: Block, rows: Array, points: Array) -> Probed:
    values, gradients = jax.vmap(block.function.tangent)(points, rows)
    allowed = np.ones(len(rows), bool) if block.domain is None else jax.vmap(block.allows)(points)
    return Probed(values, gradients, allowed)  # type: ignore[arg-type]


class Rays(NamedTuple):
    """What stays the same while some rows are searched from x."""

    problem: Problem
    look: Callable[[Array], Probed]
    x: Array
    scale: Any
    level: Array  # cut towards f <= level
    convex: Any  # rows whose linearisation needs no search
    stepped: Any  # rows that may be flat although they have a direction
    precision: float  # the share of the depth that may be left

    def probe(self, search: Search, first: Any) -> Search:
        problem, x, scale = self.problem, self.x, self.scale
        size = _length(search.heading)
        points = problem.inside(x - (search.reach / size)[:, None] * search.heading * scale)
        values, gradients, allowed = self.look(points)
        normal, slope = unit(gradients * scale)
        excess = values - self.level
        gap = divide(jnp.maximum(excess, 0), slope)
        heading = where(
            jnp.all(search.heading == 0, axis=1, keepdims=True), self._free(normal), search.heading
        )
        size = _length(heading)
        cosine = dot(normal, heading) / size

        outside = where(allowed, (slope > 0) & (first | (excess > 0)), NO)
        noise = tolerances(x).cutoff * jnp.abs(values)
        falls = where(
            self.stepped, YES, first | (excess < search.excess - noise) | (excess == np.inf)
        )
        valid = outside & falls
        downhill = valid & (cosine > _LEAST_DESCENT * size)
        depth = dot(normal, (x - points) / scale)
        depth = where(self.convex, depth + gap, depth)
        deeper = valid & (excess < np.inf) & (first | (depth > search.depth))
        deeper &= ~search.done
        low, high = (
            where(downhill, search.reach, search.low),
            where(downhill, search.high, search.reach),
        )

        ahead = jnp.minimum(divide(excess, slope * cosine), np.finfo(x.dtype).max ** 0.5)
        # From beyond the set, Newton's steps may be far too short. So they must halve the bracket.
        creeps = ~downhill & (2 * (high - low) > search.high - search.low)
        reach = self._next_reach(search.reach, ahead, low, high, creeps)
        resolution = tolerances(x).rounding * dot(jnp.abs(normal), jnp.abs(points / scale))
        responsive = search.responsive | (
            ~(first | search.done) & (jnp.abs(excess - search.excess) > noise)
        )
        arrived = downhill & (gap <= self.precision * low + resolution) & responsive
        missed = ~downhill & (first | ((excess > 0) & (low > _NARROW_BRACKET * high)))
        spent = jnp.minimum(reach, high - low) <= resolution
        return Search(
            heading=heading,
            reach=reach,
            low=low,
            high=high,
            excess=where(downhill, excess, search.excess),
            distance=where(
                first & ~search.done,
                where((slope > 0) | (excess <= 0), gap, np.inf + jnp.sum(gradients, axis=1)),
                search.distance,
            ),
            normal=where(deeper[:, None], normal, search.normal),
            depth=where(deeper, depth, search.depth),
            slope=where(deeper, slope, search.slope),
            remaining=where(deeper, where(self.convex, 0, gap), search.remaining),
            beyond=None
            if search.beyond is None
            else where((outside & ~downhill)[:, None], self._free(normal), search.beyond),
            responsive=where(self.convex | self.stepped, YES, responsive),
            done=where(self.convex, YES, search.done | arrived | missed | spent),
        )

    def _free(self, normal: Array) -> Array:
        """Downhill, but not into a bound that x is on."""
        problem, x = self.problem, self.x
        if not problem.bounded:
            return normal
        return where(where(normal > 0, x <= problem.lower, x >= problem.upper), 0, normal)

    def _next_reach(
        self, reach: Array, ahead: Array, low: Array, high: Array, creeps: Array
    ) -> Array:
        """Newton's step where it serves; else the middle of the bracket, or a longer ray."""
        size = power_of_two(length(self.x / self.scale) + 1)
        newton = reach + ahead - _SHORTFALL * jnp.abs(ahead)
        # Where f grows fast its steps are short, and where f is nearly flat far too long.
        hurried = where(ahead > reach / _RETREAT, jnp.maximum(newton, 2 * reach), newton)
        onward = jnp.minimum(hurried, _LONGEST_LEAP * (reach + size))
        middle = where(low > 0, root(low * finite(high)), high / _RETREAT)
        serves = (newton > low) & (newton < high) & (ahead > -reach / 4) & ~creeps
        # Steps back must gain on the bracket, or they could creep up to the set from inside.
        newton = where(reach < high, newton, jnp.minimum(newton, high - (high - low) / _RETREAT))
        return where(high == np.inf, onward, where(serves, newton, middle))


def _length(headings: Array) -> Array:
    """Never zero, so that it can be divided by, and differentiated."""
    return jnp.sqrt(
        dot(headings, headings) + tolerances(headings).machine * tolerances(headings).tiny
    )


def bent(search: Search) -> Array:
    """The heading for a row's next search.

    A ray that a kink has stopped at once turns along it, towards the shortest mean of the normals
    on its two sides (Gilbert, 1966). Any other starts afresh.
    """
    heading, turn = search.heading, search.beyond - search.heading
    heading += jnp.clip(divide(-dot(heading, turn), dot(turn, turn)), 0, 1)[:, None] * turn
    jammed = (search.depth < search.remaining / 16) & jnp.any(search.beyond != 0, axis=1)
    return where((jammed & (norm(heading) > tolerances(heading).root))[:, None], heading, 0)
