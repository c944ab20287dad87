"""Evaluate the problem at one point, and make valid cuts for the worst rows of each function."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.numerics import (
    NO,
    YES,
    argmax,
    dot,
    joined,
    largest,
    nan_to_inf,
    scattered,
    take,
    where,
)
from qfpjax._core.tolerances import tolerances
from qfpjax._cuts.search import Probed, Rays, look, new_search
from qfpjax._optimality.gap import extent
from qfpjax._problem.problem import Problem

CUTS_PER_BLOCK = 4
_MOST_PROBES = 14
_SHALLOW = 1e-2  # a cut that leaves more than this share of the way has not reached its set


class HalfSpaces(NamedTuple):
    """Half-spaces normal . y <= offset. Where there is none, the offset is infinite."""

    normal: Array
    offset: Array
    noise: Array  # rounding in the offset
    guess: Array  # by how much the offset could probably be lowered
    slope: Array  # the gradient over the normal
    row: Array  # among the rows of `Problem.smooth`
    point: Array  # near where the gradient was taken


class Findings(NamedTuple):
    violation: Array
    solved: Array
    value: Array  # of the objective
    wanted: Array  # the places in `cuts` of rows that needed one
    distance: Array  # from x to each one's set, to first order, less what rounding x explains
    defined: Array  # no value or gradient was NaN or infinite
    cuts: HalfSpaces
    is_flat: Any = NO  # the objective is convex, and has no slope at x


def counts(problem: Problem) -> list[int]:
    return [min(block.size, CUTS_PER_BLOCK) for block in problem.smooth]


def by_cut(problem: Problem, fact: Any) -> np.ndarray:
    """Repeat something that is known of each block for the cuts that it makes."""
    return np.repeat(np.array(list(map(fact, problem.smooth))), counts(problem))


def consult(
    problem: Problem,
    x: Array,
    scale: Any,
    level: Array,
    best: Any,
    heading: Any,
    precision: float,
    alive: Array,
    unrolled: bool,
) -> Findings:
    """Constraints are cut at `level`, and the objective at `best` or at its value, if lower."""
    values = {block: problem.constant(block.values(x)) for block in problem.blocks + problem.smooth}
    shares = {block: problem.units.shares(block, x) for block in problem.curved}
    violation, solved = problem.assess(
        problem.constant(x), [values[block] for block in problem.blocks], shares
    )
    inside = problem.in_domain(x)
    value = nan_to_inf(largest(values[problem.objective])) if problem.objective else violation
    rows, levels, wanted = [], [], []
    for block in problem.smooth:
        rows.append(block.worst_rows(values[block], CUTS_PER_BLOCK))
        own = _of_rows(values[block], rows[-1])
        if block is problem.objective:
            target = jnp.minimum(best, value)
            wanted.append(~(own < target) & inside)
            target = own if block.function.direction else target
        else:
            tops = 0 * level if block.strict else level * shares[block]
            target = tops if block.strict else _of_rows(block.give(tops), rows[-1])
            allowed = where(target > 0, _of_rows(tops, rows[-1]), 0) if block.reported else target
            wanted.append(where(block.strict or inside, block.violated(own, allowed), NO))
        levels.append(jnp.broadcast_to(target, own.shape))

    def look_at(points: Array) -> Probed:
        pieces = lax.split(points, counts(problem)) if len(rows) > 1 else [points]
        return jax.tree.map(
            lambda *parts: joined(list(parts)), *map(look, problem.smooth, rows, pieces)
        )

    # Tie rules can give a wrong gradient at a special x, so no cut is made at x itself.
    eps, unit, needed = tolerances(x), problem.unit(), joined(wanted)
    x += problem.constant(eps.machine * (jnp.abs(x) + eps.root * unit) * scattered(0, x))
    convex = by_cut(problem, lambda block: block.convex)
    stepped = by_cut(problem, lambda block: bool(block.function.direction))
    exact: Any = convex
    for block in problem.smooth:
        if block.is_convex is not None:
            exact = exact | (by_cut(problem, {block}.__contains__) & block.is_convex)
    rays = Rays(problem, look_at, x, scale, joined(levels), exact, stepped, precision)
    search = new_search(
        jnp.broadcast_to(jnp.asarray(heading, x.dtype), (convex.size, x.size)),
        needed & alive,
        bends=False,
    )
    if convex.all():
        search = rays.probe(search, YES)
    elif unrolled:
        search = lax.fori_loop(
            0, _MOST_PROBES, lambda k, search: rays.probe(search, k == 0), search
        )
    else:
        search = lax.while_loop(
            lambda s: ~jnp.all(s[1].done) & (s[0] < _MOST_PROBES),
            lambda s: (s[0] + 1, rays.probe(s[1], s[0] == 0)),
            (np.int32(0), search),
        )[1]

    normal = search.normal / scale
    size = problem.constant(extent(normal, x, unit))
    # Far out on a function that saturates, cancellation leaves a gradient with either sign.
    of_objective = by_cut(problem, lambda block: block is problem.objective)
    credible = search.distance <= eps.root * size
    if problem.objective:
        steep = search.slope * dot(jnp.abs(normal), jnp.abs(x) + unit) > eps.comparison * jnp.abs(
            value
        )
        credible = where(of_objective, steep, credible)
    real = (search.slope > 0) & (search.responsive | credible)
    # By continuity a set stays clear of the plane itself. Crediting a few rounding errors for that
    # lets cuts that only touch, around a positive minimum, prove it empty.
    shallow = search.remaining > _SHALLOW * search.depth
    credit = where(
        of_objective | stepped, 0, jnp.minimum(eps.noise * size, 1e-3 * search.remaining)
    )
    cuts = HalfSpaces(
        normal=where(real[:, None], normal, 0),
        offset=where(real, dot(normal, x) - search.depth - problem.constant(credit), np.inf),
        noise=problem.constant(
            eps.product * (dot(jnp.abs(normal), jnp.abs(x)) + jnp.abs(search.depth))
        ),
        guess=where(shallow, search.remaining, 0) if precision == 0 else search.remaining,
        slope=problem.constant(search.slope),
        row=joined(rows) + by_cut(problem, _first_rows(problem).get).astype(np.int32),
        point=problem.constant(x - search.low[:, None] * search.heading * scale),
    )
    distance = problem.constant(search.distance) - eps.rounding * size
    defined = jnp.all(jnp.isfinite(joined([values[block] for block in problem.smooth]))) & ~jnp.any(
        jnp.isnan(distance)
    )
    found = Findings(violation, solved, value, needed, distance, defined, cuts)
    if problem.objective and problem.call.reading.convex_objective:
        gradient = problem.objective.function.gradient(
            problem.inside(x), argmax(values[problem.objective])
        )
        return found._replace(is_flat=jnp.all(gradient == 0) & jnp.isfinite(value))
    return found


def _of_rows(by_row: Array, rows: Array) -> Array:
    return take(by_row, rows) if by_row.size > CUTS_PER_BLOCK else by_row


def _first_rows(problem: Problem) -> dict[Any, int]:
    return dict(
        zip(problem.smooth, np.cumsum([0, *(b.size for b in problem.smooth)]), strict=False)
    )
