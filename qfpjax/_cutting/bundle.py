"""The remembered cuts of the curved constraints and the objective."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._constraints.block import Cut
from qfpjax._core.control import when
from qfpjax._core.node import PyTree
from qfpjax._core.numerics import divide, dot, epsilon, least, power_of_two
from qfpjax._cutting.active_set import Basis, empty_basis
from qfpjax._model.matrices import Dense, Matrix, Stack
from qfpjax._problem import Problem, extent

_CUTS_PER_BLOCK = 4
_LARGEST_FULL_MEMORY = 1000  # variables; beyond that, a fixed number of cuts is kept
_LARGEST_BASIS = 2_000_000  # numbers
_SCALE_TOLERANCE = 2.0**9  # variables whose scales differ by less are left alone


class Pool(NamedTuple):
    """Half-spaces normal . y <= offset. An empty place has an infinite offset."""

    normal: Array
    offset: Array
    noise: Array  # rounding in the offset
    row: Array  # among the rows of `Problem.smooth_blocks`
    point: Array
    slope: Array
    shallow: Array
    used: Array  # the last step at which the cut was made or active


class Bundle(NamedTuple):
    pool: Pool
    basis: Basis
    memories: list[PyTree]
    scale: Array  # of the variables: the metric of all projections


class Findings(NamedTuple):
    """What the constraints said about a point."""

    depth: Array  # of the deepest cut, relative to the size of the point
    shallow: Array
    blind: Array  # something is violated, yet gave no cut


def _capacities(problem: Problem) -> tuple[int, int, int]:
    """Places in the pool, linear rows with bounds, and slots in the basis."""
    size, blocks = problem.start.size, len(problem.smooth_blocks)
    places = 2 * size + 12 if size <= _LARGEST_FULL_MEMORY else 128
    places = (places + _CUTS_PER_BLOCK * blocks) if blocks else 0
    boxed = problem.bounded or problem.objective is not None
    rows = sum(block.size for block in problem.linear) + size * boxed
    return places, rows, min(size, rows + places)


def is_affordable(problem: Problem) -> bool:
    """Whether the dense factors are small enough to be worth a try for mere feasibility."""
    return _capacities(problem)[2] * problem.start.size <= _LARGEST_BASIS


def numbers_held(problem: Problem) -> int:
    places, rows, slots = _capacities(problem)
    searched = sum(part.block.size for part in problem.curved if part.block.searches)
    return 8 * (problem.start.size * (2 * places + slots + 3 * searched) + slots**2) + 24 * rows


def empty_bundle(problem: Problem, x: Array, scale: Array) -> Bundle:
    places, _, slots = _capacities(problem)
    vectors, numbers = jnp.zeros((places, x.size), x.dtype), jnp.zeros(places, x.dtype)
    counts = jnp.zeros(places, jnp.int32)
    pool = Pool(
        vectors, numbers + jnp.inf, numbers, counts, vectors, numbers, numbers > 0, counts - 1
    )
    memories = [part.block.remember(x) if part.block.searches else () for part in problem.curved]
    return Bundle(pool, empty_basis(slots, x), memories, scale)


def first_rows(problem: Problem) -> list[int]:
    """Where each of the smooth blocks starts, and where the last ends."""
    return np.cumsum([0, *(block.size for block in problem.smooth_blocks)]).tolist()


def keep(problem: Problem, bundle: Bundle, x: Array, cuts: Cut, rows: Array, step: Array) -> Bundle:
    """Put stacked cuts in the places of those that have been idle longest."""
    pool, basis = bundle.pool, bundle.basis
    places = jnp.arange(pool.row.size)
    held = basis.rows - problem.polyhedron()[0].shape[0]
    active = jnp.any((held[:, None] == places) & (basis.signs != 0)[:, None], axis=0)
    used = jnp.where(active, step, pool.used)
    oldest = least(2 * used + active, rows.size)
    real = jnp.any(cuts.normal != 0, axis=1)
    target = jnp.where(real & ~active[oldest], oldest, pool.row.size)
    sizes = dot(jnp.abs(cuts.normal), jnp.maximum(jnp.abs(x), jnp.abs(cuts.point)))
    fresh = Pool(
        cuts.normal,
        dot(cuts.normal, x) - cuts.depth,
        lax.stop_gradient(4 * epsilon(x) * (sizes + jnp.abs(cuts.depth))),
        rows,
        lax.stop_gradient(cuts.point),
        lax.stop_gradient(cuts.slope),
        cuts.shallow & real,
        jnp.full_like(rows, step),
    )
    pool = jax.tree.map(
        lambda old, new: old.at[target].set(new, mode="drop"), pool._replace(used=used), fresh
    )
    return bundle._replace(pool=pool)


def consult(
    problem: Problem, bundle: Bundle, x: Array, step: Array, level: Array, halvings: int
) -> tuple[Bundle, Findings]:
    """Add cuts for the worst rows of each curved block; outside a domain, for domains only."""
    no = jnp.asarray(False)
    found, any_cut, any_violated = Findings(jnp.zeros((), x.dtype), no, no), no, no
    inside = problem.in_domain(x)
    for k, (part, first) in enumerate(zip(problem.curved, first_rows(problem), strict=False)):
        block = part.block
        request = problem.request(part, level, scale=bundle.scale, turn=step, halvings=halvings)
        values = lax.stop_gradient(block.values(x))
        violated = jnp.any(block.violated(values, request.level)) & (inside | block.strict)
        rows = block.worst_rows(values, _CUTS_PER_BLOCK)
        vectors, numbers = jnp.zeros((rows.size, x.size), x.dtype), jnp.zeros(rows.size, x.dtype)
        cuts, memory = when(
            violated,
            lambda state, b=block, rows=rows, r=request: b.cuts(x, rows, state[1], r),  # type: ignore[misc]
            (Cut(vectors, numbers, vectors, numbers, numbers > 0), bundle.memories[k]),
        )
        memories = [*bundle.memories[:k], memory, *bundle.memories[k + 1 :]]
        bundle = keep(problem, bundle._replace(memories=memories), x, cuts, first + rows, step)
        depths = lax.stop_gradient(divide(cuts.depth, extent(cuts.normal, x, bundle.scale)))
        found = found._replace(
            depth=jnp.maximum(found.depth, depths.max()),
            shallow=found.shallow | jnp.any(cuts.shallow),
        )
        any_cut, any_violated = any_cut | jnp.any(cuts.normal != 0), any_violated | violated
    return bundle, found._replace(blind=any_violated & ~any_cut)


def restarted(bundle: Bundle) -> Bundle:
    """Forget the factors, and the rounding that they have gathered."""
    return bundle._replace(basis=jax.tree.map(jnp.zeros_like, bundle.basis))


def rescaled(problem: Problem, bundle: Bundle) -> Bundle:
    """Adopt the scales that the known rows suggest, if they are far from the present ones."""
    matrices: list[Matrix] = [
        *(block.matrix for block in problem.linear),
        Dense(bundle.pool.normal),
    ]
    matrix = lax.stop_gradient(Stack(matrices))
    present = jnp.log2(bundle.scale)
    wanted = _balance(matrix, present)
    change = wanted - present
    far = change.max() - change.min() > np.log2(_SCALE_TOLERANCE)
    scale = power_of_two(jnp.exp2(wanted))
    return when(far, lambda bundle: restarted(bundle)._replace(scale=scale), bundle)


def _balance(matrix: Matrix, columns: Array) -> Array:
    """Curtis and Reid's scaling: bring the logarithms of the non-zero entries near zero."""
    pattern = matrix.map(lambda a: (a != 0).astype(a.dtype))
    logs = matrix.map(lambda a: jnp.log2(jnp.where(a != 0, jnp.abs(a), 1)))
    across, down = jnp.ones_like(columns), jnp.ones(matrix.shape[0], columns.dtype)
    in_row, in_column = pattern.times(across), pattern.combine(down)
    row_logs, column_logs = logs.times(across), logs.combine(down)

    def sweep(_: int, columns: Array) -> Array:
        rows = -divide(row_logs + pattern.times(columns), in_row)
        return jnp.where(
            in_column > 0, -divide(column_logs + pattern.combine(rows), in_column), columns
        )

    balanced = lax.fori_loop(0, 12, sweep, columns)
    return jnp.clip(balanced - jnp.mean(balanced - columns), -40, 40)
