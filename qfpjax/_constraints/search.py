"""Cuts for a function that is only known to be quasiconvex.

At any z where f(z) > 0, the half-space through z with normal grad f(z) holds {f <= 0}. To make it
deep, each row keeps its lowest known point, and z is taken where the segment from x to that point
enters the set. The searches only compare values, so they depend on the level sets of f alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qfpjax._constraints.block import Block, Cut, Request, Sweep, is_noise, unclipped
from qfpjax._core.control import select, when
from qfpjax._core.node import PyTree
from qfpjax._core.numerics import (
    divide,
    dot,
    epsilon,
    is_double,
    nan_to_inf,
    norm,
    power_of_two,
    scattered,
    unit,
)
from qfpjax._model.functions import pick

_MOST_ROWS_PER_SWEEP = 8
_CHORDS_PER_STEP = 8
_CHORD_HALVINGS = 11
_OCTAVES = 64.0  # a search covers step lengths over this many powers of two
_LONGEST_CHORD = 20.0  # in octaves above the size of x


class Lowest(NamedTuple):
    """The lowest known point of a row, or of each row."""

    point: Array
    value: Array


def _bisect(
    probe: Callable[[Array, PyTree], tuple[Array, PyTree]],
    found: PyTree,
    halvings: int,
    like: Array,
) -> tuple[Array, PyTree]:
    """The largest exponent in (-_OCTAVES, 0) at which `probe` passes, and what it gathered."""

    def halve(_: int, state: tuple[Array, Array, PyTree]) -> tuple[Array, Array, PyTree]:
        low, width, found = state
        passed, found = probe(low + width, found)
        return jnp.where(passed, low + width, low), width / 2, found

    low = jnp.asarray(-_OCTAVES, like.dtype)
    low, _, found = lax.fori_loop(0, halvings, halve, (low, -low / 2, found))
    return low, found


class SearchBlock(Block):
    searches = True

    def remember(self, x: Array) -> Lowest:
        unknown = jnp.full(self.size, jnp.inf, x.dtype)
        return Lowest(jnp.broadcast_to(x, (self.size, x.size)), unknown)

    def learn(self, x: Array, indices: Array, memory: Lowest, request: Request) -> Lowest:
        values = self.values(x)
        lower = (values < memory.value) | (memory.value == jnp.inf)
        memory = Lowest(
            jnp.where(lower[:, None], x, memory.point),
            jnp.where(lower, nan_to_inf(values), memory.value),
        )
        unknown = self.violated(memory.value, request.level)
        needed = unknown[indices]

        def explore(memory: Lowest) -> Lowest:
            rows = indices
            if 1 < len(indices) < self.size:  # idle places go to the rows that will be next
                waiting = self.worst_rows(jnp.where(unknown, values, -jnp.inf), len(indices))
                rows = jnp.where(needed, indices, waiting)
            return self._explore(x, rows, memory, request)

        return when(needed.any(), explore, memory)

    def cut(self, x: Array, index: Array, memory: Lowest, request: Request) -> Cut:
        row, target = self.function.at(index), pick(memory.point, index)
        lowest = pick(memory.value, index)
        shallow = self.violated(lowest, request.level)
        # Tie rules can give a wrong gradient at a special x, so a cut is never made at x itself.
        nudge = 1e-7 * request.scale * scattered(request.turn, x)
        target = jnp.where(jnp.all(target == x), request.clip(x + nudge), target)

        def outside(exponent: Array, _: None) -> tuple[Array, None]:
            value = row(lax.stop_gradient(x + jnp.exp2(exponent) * (target - x)))
            return self.violated(lax.stop_gradient(value), request.level), None

        exponent, _ = _bisect(outside, None, request.halvings, x)
        # With no point of the set known, a cut has depth only if it is made above the lowest one.
        rising = row(lax.stop_gradient(x + 0.75 * (target - x))) >= lowest
        share = jnp.minimum(
            jnp.exp2(exponent), jnp.where(shallow, jnp.where(rising, 0.75, 2**-10), 1)
        )
        if request.exact:  # a fine search ends on the boundary, where rounding decides the side
            heading, length = unit((target - x) / request.scale)
            span = divide(dot(jnp.abs(heading), jnp.abs(x / request.scale) + 1e-3), length)
            blur = (1e-12 if is_double(x) else epsilon(x)) * lax.stop_gradient(span)
            share -= jnp.minimum(blur, share / 2)
        # A branch makes XLA store the point. Computed twice, it could round in two ways, and the
        # derivative of a maximum would then find no entry equal to it, and be zero.
        point = when(share > 0, lambda x: request.clip(x + share * (target - x)), x)
        normal, slope = self.normal(point, index)
        value = row(point)
        valid = self.violated(value, request.level) | (~shallow & (exponent > -_OCTAVES))
        valid &= ~jnp.isnan(value)
        # Quasiconvexity puts a lower point behind the cut; if it is not, trust nothing.
        level_with = shallow & (value <= lowest + 64 * epsilon(x) * jnp.abs(lowest))
        valid &= level_with | (dot(normal, point - target) >= 0)
        if not self.function.direction:
            valid &= ~(shallow & is_noise(normal, slope, value, point))
        # By continuity the set stays clear of the plane itself. Crediting a few rounding errors
        # for that lets cuts that only touch, around a positive minimum, prove it empty.
        resolution = dot(jnp.abs(normal), jnp.abs(point) + 1e-3 * request.scale) * epsilon(x)
        clearance = jnp.minimum(64 * resolution, 1e-3 * divide(value - request.level, slope))
        depth = dot(normal, x - point) + jnp.where(shallow & valid, lax.stop_gradient(clearance), 0)
        return Cut(normal, depth, point, jnp.where(valid, slope, 0), shallow)

    def tangent(self, x: Array, index: Array) -> Cut:
        normal, slope = self.normal(x, index)
        return Cut(normal, jnp.zeros_like(slope), x, slope)

    def sweep(self, x: Array, memory: Lowest, request: Request) -> tuple[Sweep, Lowest]:
        if request.exact or self.size <= _MOST_ROWS_PER_SWEEP:
            return super().sweep(x, memory, request)
        # More cuts save steps, but ever fewer; a step must in any case evaluate every row.
        count = min(max(4, round(0.7 * self.size**0.5)), _MOST_ROWS_PER_SWEEP)
        indices = self.worst_rows(self.values(x), count)
        cuts, memory = self.cuts(x, indices, memory, request)
        depths = jnp.zeros(self.size, x.dtype).at[indices].set(jnp.maximum(cuts.depth, 0))
        return Sweep(depths, lambda weights: dot(cuts.normal.T, weights[indices])), memory

    def _explore(self, x: Array, indices: Array, memory: Lowest, request: Request) -> Lowest:
        """Descend on each of some rows alone, and offer what is found to every row."""
        starts = Lowest(memory.point[indices], memory.value[indices])
        size = power_of_two(jnp.maximum(norm(x / request.scale), 1))
        ends = jax.vmap(lambda i, start: self._descend(i, start, size, request))(indices, starts)
        if len(indices) == self.size:
            return ends
        offers = nan_to_inf(lax.stop_gradient(jax.vmap(self.values)(ends.point)))
        best = jnp.min(offers, axis=0)
        better = self.violated(memory.value, request.level) & (best < memory.value)
        points = jnp.where(better[:, None], ends.point[jnp.argmin(offers, axis=0)], memory.point)
        values = jnp.where(better, best, memory.value)
        return Lowest(points.at[indices].set(ends.point), values.at[indices].set(ends.value))

    def _descend(self, index: Array, start: Lowest, size: Array, request: Request) -> Lowest:
        """Parallel tangents, by chords: down the gradient, then along the last two moves."""
        row = self.function.at(index)

        def turn(
            count: Array, state: tuple[Lowest, Lowest, Lowest]
        ) -> tuple[Lowest, Lowest, Lowest]:
            older, old, current = state
            downhill = -self.gradient(current.point, index) * request.scale
            downhill = jnp.where(jnp.isnan(downhill), 0, downhill)
            random = scattered(request.turn * _CHORDS_PER_STEP + count + index, downhill)
            # The second chord starts from an older, higher level, so a kink cannot jam it.
            across = (count % 2 == 1) & (count > 1)
            origin = select(across, older, current)
            heading = jnp.where(across, (current.point - older.point) / request.scale, downhill)
            jammed = jnp.all(heading == 0) | ((count == 1) & ~(current.value < old.value))
            heading = unit(jnp.where(jammed, random, heading))[0] * request.scale * size
            found = self._chord(row, origin, heading, request)
            accept = self.violated(current.value, request.level) & (found.value <= current.value)
            return select(across, current, old), current, select(accept, found, current)

        def step(
            count: Array, state: tuple[Lowest, Lowest, Lowest]
        ) -> tuple[Lowest, Lowest, Lowest]:
            searching = self.violated(state[2].value, request.level)
            return when(searching, lambda state: turn(count, state), state)

        return lax.fori_loop(0, _CHORDS_PER_STEP, step, (start, start, start))[2]

    def _chord(
        self, row: Callable[[Array], Array], origin: Lowest, heading: Array, request: Request
    ) -> Lowest:
        """The middle of the chord that a ray cuts from the level set of its origin."""

        def at(exponent: Array) -> tuple[Lowest, Array]:
            step = jnp.exp2(exponent + _LONGEST_CHORD) * heading
            point = request.clip(origin.point + step)
            value = lax.stop_gradient(row(lax.stop_gradient(point)))
            value = nan_to_inf(jnp.where(request.allows(lax.stop_gradient(point)), value, jnp.inf))
            if request.clip is unclipped:
                return Lowest(point, value), jnp.asarray(True)
            lost = (origin.point + step - point) / request.scale
            return Lowest(point, value), 2 * norm(lost) <= norm(step / request.scale)

        def rank(value: Array) -> Array:
            # All points of the set rank alike, so that an endless chord ends at a near one.
            return jnp.where(self.violated(value, request.level), value, -jnp.inf)

        def probe(exponent: Array, best: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            seen, unbent = at(exponent)
            score = rank(seen.value)
            better = (score < best[1]) | ((score == best[1]) & (exponent < best[0]))
            return (seen.value <= origin.value) & unbent, select(better, (exponent, score), best)

        nothing = jnp.asarray(-_OCTAVES, heading.dtype), jnp.asarray(jnp.inf, heading.dtype)
        end, (exponent, score) = _bisect(probe, nothing, _CHORD_HALVINGS, heading)
        middle = at(end - 1)[0]
        closed = end < -1
        return select(closed & (rank(middle.value) <= score), middle, at(exponent)[0])
