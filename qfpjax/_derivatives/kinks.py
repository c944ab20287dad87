"""Find every kink that pins a minimum or a nearest point, by probing around it.

A solver stops once some pieces balance. At the tip of a norm, two opposite ones do, although x is
held in every direction; or it holds more than there are kinks. Derivatives need exactly one piece
for each direction that is held, and one more.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qfpjax._core.control import select, when
from qfpjax._core.factors import pseudo_inverse
from qfpjax._core.numerics import argmax, dot, epsilon, norm, scattered, unit
from qfpjax._cutting.newton import models
from qfpjax._cutting.optimality import Active, of_objective
from qfpjax._problem import Call, Problem
from qfpjax._solution import Status
from qfpjax._stages.base import Outcome
from qfpjax._stages.loop import full_precision

_SMOOTH = 0.1  # a change of gradient within this share of what curvature explains is no kink


class Pieces(NamedTuple):
    """Of one row. Gradients are carried on to x, and are in scaled variables."""

    size: Array
    points: Array
    gradients: Array
    bends: Array  # what carrying them on has added
    frame: Array  # orthonormal rows that span the gradients' differences

    def unblocked(self, vectors: Array) -> Array:
        """The part along which none of these kinks holds x."""
        return vectors - (vectors @ self.frame.T) @ self.frame


@jax.jit
@full_precision
def with_all_kinks(call: Call, outcome: Outcome) -> Active:
    doubtful = (outcome.status == Status.SUCCESS) & ~outcome.settled
    return when(doubtful, lambda old: _each_row(Problem(call), outcome.x, old), outcome.active)


def _each_row(problem: Problem, x: Array, old: Active) -> Active:
    """Probe the rows that have several pieces, and the objective's weightiest."""
    siblings = (old.rows == old.rows[:, None]) & (old.weights != 0)
    shares = old.weights * of_objective(problem, old)
    waiting = (old.weights != 0) & (siblings.sum(axis=1) > 1)
    waiting |= (shares > 0) & (jnp.arange(shares.size) == argmax(shares))

    def next_row(state: tuple[Active, Array]) -> tuple[Active, Array]:
        row = old.rows[jnp.argmax(state[1])]
        return _completed(problem, x, state[0], row), state[1] & (old.rows != row)

    return lax.while_loop(lambda state: state[1].any(), next_row, (old, waiting))[0]


def _completed(problem: Problem, x: Array, old: Active, row: Array) -> Active:
    """Replace the pieces of one row, unless probing misses a kink."""
    mine = (old.rows == row) & (old.weights != 0)
    free = mine | (old.weights == 0)
    # Pieces that are still far from x show that Newton's method has not brought it to the kink.
    size = jnp.max(jnp.abs(x) / old.scale) + 1e-3
    spread = jnp.max(norm((old.points - x) / old.scale), where=mine, initial=0) * (mine.sum() > 1)
    reach = jnp.clip(spread, epsilon(x) ** 0.38 * size, epsilon(x) ** 0.3 * size)
    found = _probe(problem, x, old, row, reach, free.sum())

    gradients, carried, _ = models(problem, x, old)
    straight = norm((carried - gradients) * old.scale) <= _SMOOTH * norm(gradients * old.scale)
    others = jnp.where(mine, 0, old.weights) @ jnp.where(mine[:, None], 0, carried)
    others += problem.polyhedron()[0].combine(old.linear)
    others += x - problem.given if problem.objective is None else 0
    weight = jnp.sum(old.weights, where=mine)
    # The row's weight is shared out again, so that the forces still balance. Beside a tip, a
    # gradient that is carried on would magnify any error in x.
    present, forces = jnp.arange(old.rows.size) < found.size, found.gradients - found.bends
    differences = (forces - forces[0]) * present[:, None]
    # The objective's weights must keep their sum; a constraint's may change theirs.
    differences = differences.at[0].set(forces[0] * (dot(of_objective(problem, old), mine) == 0))
    wanted = -others * old.scale - weight * forces[0]
    weights = wanted @ pseudo_inverse(differences, 16 * epsilon(x))
    weights = weights.at[0].add(weight - weights[1:].sum())
    # A piece that carries nothing still holds x in place.
    weights = jnp.where(weights == 0, epsilon(x) ** 2, weights) * present

    source = jnp.cumsum(free) - 1
    points = jnp.where(found.size > 1, found.points, x)
    new = old._replace(
        rows=jnp.where(free, row, old.rows),
        points=jnp.where(free[:, None], points[source], old.points),
        weights=jnp.where(free, weights[source], old.weights),
    )
    # Along a curved ridge the solver holds more pieces than there are kinks, so counts can mislead.
    jumps = jnp.where((mine & straight)[:, None], carried * old.scale - found.gradients[0], 0)
    covered = norm(found.unblocked(jumps)).max() <= _SMOOTH * norm(jumps).max()
    sound = jnp.all(jnp.isfinite(new.weights)) & (
        covered | (found.size >= jnp.sum(mine & straight))
    )
    return select(sound & ((found.size > 1) | (mine.sum() > 1)), new, old)


def _probe(
    problem: Problem, x: Array, active: Active, row: Array, reach: Array, most: Array
) -> Pieces:
    """Step both ways along a direction that no known kink blocks, until one shows no new kink."""

    def look(headings: Array) -> tuple[Array, Array, Array]:
        points = jax.vmap(problem.clip)(x + reach * unit(headings)[0] * active.scale)
        ones = jnp.ones_like(points[:, 0])
        probes = active._replace(rows=jnp.full(ones.size, row), points=points, weights=ones)
        gradients, carried, _ = models(problem, x, probes)
        return points, carried * active.scale, (carried - gradients) * active.scale

    def extend(state: tuple[Pieces, Array]) -> tuple[Pieces, Array]:
        pieces, count, unblocked = state[0], state[0].size, state[0].unblocked
        # Slightly off the known kinks, since a norm has no gradient at its very tip.
        generic = scattered(count, x)
        heading = unit(unblocked(generic))[0] + epsilon(x) ** 0.2 * scattered(count + 500, x)
        points, gradients, bends = look(jnp.stack([heading, -heading]))
        jumps = unblocked(unblocked(gradients - pieces.gradients[0]))
        side = argmax(norm(jumps))
        noise = epsilon(x) ** 0.3 * (norm(gradients[side]) + norm(pieces.gradients[0]))
        kink = norm(jumps[side]) > _SMOOTH * norm(unblocked(bends[side])) + noise
        more = Pieces(
            count + 1,
            pieces.points.at[count].set(points[side]),
            pieces.gradients.at[count].set(gradients[side]),
            pieces.bends.at[count].set(bends[side]),
            pieces.frame.at[count].set(unit(jumps[side])[0]),
        )
        return select(kink, more, pieces), kink

    point, gradient, bend = look(scattered(0, x)[None])
    zeros = jnp.zeros_like(active.points)
    first = Pieces(jnp.int32(1), zeros + point, zeros + gradient, zeros + bend, zeros)
    searching = lambda state: state[1] & (state[0].size < most)  # noqa: E731
    return lax.while_loop(searching, extend, (first, jnp.asarray(True)))[0]
