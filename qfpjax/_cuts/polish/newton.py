"""One Newton step on the KKT conditions, which also corrects the choice of active rows."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.numerics import divide, dot, joined, length, where
from qfpjax._core.tolerances import tolerances
from qfpjax._cuts.polish.model import stationary
from qfpjax._cuts.polish.ties import Survey, Unknowns
from qfpjax._kkt.held import is_active, is_equality, linear_residuals
from qfpjax._problem.problem import Problem

_SETTLED = 0.75  # of the samples' distance: after a shorter step they still surround x


def newton_step(seen: Survey, reach: Array, final: Array) -> tuple[Unknowns, Array]:
    """Where the step ends, and whether it is settled.

    A row whose multiplier changes sign is let go, and one that becomes violated is held.
    A `final` step, whose samples are narrow, is settled only if it ends on the rows that hold x.
    """
    problem, (x, multipliers, shares) = seen.problem, seen.at
    eps, smooth, equal = tolerances(x), problem.smooth_size, is_equality(problem)
    gradient, values, ties = seen.residuals()
    terms, others = dot(jnp.abs(seen.gradients), jnp.abs(x)), multipliers.size - seen.general
    blocks = problem.smooth + problem.linear
    levelled = np.pad(problem.by_row(lambda block: block is problem.objective, blocks), (0, others))
    strict = np.pad(problem.by_row(lambda block: block.strict, blocks), (0, others))
    clearance = joined(
        [problem.clearance(terms, problem.row_tolerances(blocks)), np.zeros(others, x.dtype)]
    )
    inset = where(levelled | equal, 0, jnp.sign(multipliers) * clearance)
    step, unmet = stationary(seen, levelled, gradient, where(strict, 0, values + inset), ties)
    moved, following = x - step.x, multipliers - step.multipliers

    excess = values[:smooth] - dot(seen.gradients[:smooth], step.x)
    if problem.objective is not None:
        excess -= levelled[:smooth] * dot(excess, (levelled * following)[:smooth])
    sides: Any = [(excess > eps.comparison * terms[:smooth]).astype(x.dtype)]
    if problem.polyhedron_size:
        matrix, lower, upper = problem.polyhedron()
        activity, noise = matrix.times(moved), eps.product * matrix.map(jnp.abs).times(jnp.abs(x))
        sides.append((activity > upper + noise).astype(x.dtype) - (activity < lower - noise))
    following = where(equal, following, where(following * jnp.sign(multipliers) > 0, following, 0))
    following = where(seen.active, following, joined(sides) * np.finfo(x.dtype).tiny ** 0.5)
    if problem.objective is not None:
        following = where(levelled, divide(following, dot(following, levelled)), following)

    same = jnp.all(seen.active == is_active(problem, following))
    # No step cancels a gradient along a flat direction.
    settled = same & (length(unmet) <= eps.root * seen.gradient_size) & seen.carries
    settled &= length(step.x / reach) <= _SETTLED
    unknowns = Unknowns(problem.clip(moved), following, shares - step.shares)
    if problem.objective is not None and problem.blocks:
        # The objective's rounding can hide a kink, or fake one. Then x misses a row that holds it.
        left = jnp.abs(_values(problem, unknowns.x, multipliers) + inset)[: seen.general]
        holding = (seen.active & ~levelled & ~strict)[: seen.general]
        settled &= ~jnp.any(
            final & holding & (left > eps.comparison * terms + eps.coarse * problem.tol)
        )
    return unknowns, settled


def _values(problem: Problem, x: Array, multipliers: Array) -> Array:
    """Of all rows at x itself, where the conditions know only the samples' mean."""
    values = [problem.smooth_values(problem.inside(x))]
    if problem.polyhedron_size:
        values.append(linear_residuals(problem, x, multipliers[problem.smooth_size :]))
    return joined(values)
