"""The remembered cuts of the curved constraints and the objective."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.numerics import added_up, divide, power_of_two, take, where
from qfpjax._cuts.active_set import Basis, empty_basis
from qfpjax._cuts.oracle import HalfSpaces, counts
from qfpjax._model.matrices import Dense, Matrix, Stack, row_norms
from qfpjax._problem.problem import Problem

_LARGEST_FULL_MEMORY = 1000  # variables; beyond that, a fixed number of cuts is kept
_FIXED_MEMORY = 128
_LARGEST_BASIS = 2_000_000  # numbers
_WIDEST_SCALE = 2.0**24


class Bundle(NamedTuple):
    cuts: HalfSpaces
    used: Array  # the last step at which each was made or active
    basis: Basis
    scale: Array  # of the variables: the metric of all projections


def capacities(problem: Problem) -> tuple[int, int]:
    """Places for cuts, and slots in the basis."""
    size = problem.start.size
    places = 2 * size + 12 if size <= _LARGEST_FULL_MEMORY else _FIXED_MEMORY
    places = places + sum(counts(problem)) if problem.smooth else 0
    return places, size if problem.objective else min(size, problem.polyhedron_size + places)


def is_affordable(problem: Problem) -> bool:
    """Whether the dense factors are small enough to be worth a try."""
    return capacities(problem)[1] * problem.start.size <= _LARGEST_BASIS


def numbers_held(problem: Problem) -> int:
    (places, slots), size = capacities(problem), problem.start.size
    return (
        8 * (size * (2 * places + slots) + slots**2)
        + 48 * problem.polyhedron_size
        + 16 * problem.smooth_size
    )


def empty_bundle(problem: Problem, scale: Array) -> Bundle:
    places, slots = capacities(problem)
    vectors, numbers = jnp.zeros((places, scale.size), scale.dtype), jnp.zeros(places, scale.dtype)
    rows = jnp.zeros(places, jnp.int32)
    cuts = HalfSpaces(vectors, numbers + np.inf, numbers, numbers, numbers, rows, vectors)
    return Bundle(cuts, rows - 1, empty_basis(slots, scale), scale)


def keep(bundle: Bundle, cuts: HalfSpaces, step: Array) -> Bundle:
    """Put new cuts in the places of those that have been idle longest."""
    places = np.arange(bundle.used.size, dtype=np.int32)
    active = jnp.any(bundle.basis.rows[:, None] == places, axis=0)
    used = where(active, step, bundle.used)
    order = (used - step) * places.size + places
    rank = jnp.sum(order[:, None] < order, axis=0, dtype=jnp.int32)
    source = jnp.minimum(rank, len(cuts.row) - 1)
    new = jax.tree.map(lambda field: take(field, source), cuts)
    taken = (rank == source) & (new.offset < np.inf) & ~active
    cuts = jax.tree.map(
        lambda a, b: where(taken[:, None] if a.ndim == 2 else taken, a, b), new, bundle.cuts
    )
    return bundle._replace(cuts=cuts, used=where(taken, step, used))


def rescaled(problem: Problem, bundle: Bundle, tolerance: Array) -> tuple[Bundle, Array]:
    """Give the columns of the known rows one length, if theirs differ by more than `tolerance`."""
    parts: list[Matrix] = [block.matrix for block in problem.linear]
    matrix = lax.stop_gradient(Stack(parts + [Dense(bundle.cuts.normal)] * bool(problem.smooth)))
    scale = bundle.scale
    columns = jnp.sqrt(matrix.map(jnp.square).combine(row_norms(matrix, scale) ** -2)) * scale
    longest = jnp.max(columns)
    # An objective is also flat along a variable that is at its best, which the next steps reveal.
    most = _WIDEST_SCALE if problem.objective is None else _WIDEST_SCALE**0.5
    change = where(columns > 0, jnp.minimum(longest / columns, most), 1)
    far = jnp.max(change) > tolerance
    wanted = scale * change
    wanted = power_of_two(wanted * (jnp.min(scale) / jnp.min(wanted)))
    far &= jnp.max(wanted) < _WIDEST_SCALE**2 * jnp.min(scale)
    return bundle._replace(scale=where(far, wanted, scale)), far


def by_row(problem: Problem, bundle: Bundle, weights: Array) -> Array:
    """Turn weights on the cuts' normals into weights on the smooth rows' gradients."""
    return added_up(divide(weights, bundle.cuts.slope), bundle.cuts.row, problem.smooth_size)
