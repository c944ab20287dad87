"""The optimality conditions where only multipliers say which rows hold x, as after the cuts."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.numerics import finite, joined, where
from qfpjax._kkt.conditions import Answer
from qfpjax._problem.problem import Problem
from qfpjax._problem.standard.form import Standard


def is_equality(problem: Problem) -> Any:
    if not problem.polyhedron_size:
        return np.zeros(problem.smooth_size, bool)
    _, lower, upper = problem.polyhedron()
    return joined([np.zeros(problem.smooth_size, bool), lower == upper])


def is_active(problem: Problem, multipliers: Array) -> Array:
    """The rows that count as equalities."""
    pressed = multipliers != 0
    return pressed | is_equality(problem) if problem.polyhedron_size else pressed


def linear_residuals(problem: Problem, x: Array, multipliers: Array) -> Array:
    """By how much each row of the polyhedron exceeds the side that its multiplier points to."""
    matrix, lower, upper = problem.polyhedron()
    # An equality has both sides to answer to; splitting its derivative keeps their sum right.
    side = where(lower == upper, (lower + upper) / 2, where(multipliers > 0, upper, lower))
    return matrix.times(x) - finite(side)


def answer_of(form: Standard, multipliers: Array, ties: int) -> Answer:
    """For a form `at_samples`. The pieces that hold the ties have even shares."""
    problem, even = form.problem, np.full(ties + 1, 1 / (ties + 1), form.dtype)
    costs = multipliers[form.counts.curved : problem.smooth_size]
    pieces = joined([even[:0], *(a for a in (costs, even) if a.size > 1)])
    duals = form.duals(problem.start, multipliers, None)
    duals += jnp.pad(pieces, (0, duals.size - pieces.size))
    frames: Any = [np.zeros(shape, form.dtype) for shape in form.frame_shapes()]
    offsets: Any = np.zeros(form.outer.kinks, form.dtype)
    return Answer(offsets[:0], offsets, duals + form.is_cost, (duals != 0) | form.equal, frames)
