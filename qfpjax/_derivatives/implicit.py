"""Derivatives of nearest points and minima, from their KKT conditions."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qfpjax._core.factors import pseudo_inverse
from qfpjax._core.numerics import dot, joined, where
from qfpjax._derivatives.attach import Answer, Tangents, where_it_exists
from qfpjax._kkt.sampled.conditions import Conditions, Unknowns, linear_residuals
from qfpjax._loop.stage import Kinks, Outcome
from qfpjax._problem.call import Call
from qfpjax._problem.problem import Problem

_REFINEMENTS = 3  # each removes the error of the last, and makes one more order of derivative exact
_LEAST_SHOWN = 0.003  # of a kink's jump, as the polish saw it; less than this is rounding


class Shift(NamedTuple):
    """How the smooth rows' part of the Lagrangian changes."""

    value: Any
    gradient: Any
    values: Array  # by row
    ties: Any  # by normal of the kinks
    shares: Any  # by sample


@where_it_exists
def implicit(call: Call, tangents: Tangents, outcome: Outcome, answer: Answer) -> Answer:
    assert outcome.kinks is not None and outcome.multipliers is not None
    kinks, signs, valued = outcome.kinks, outcome.multipliers, not call.projecting
    system = Conditions(Problem(call.frozen()), outcome.x, signs, kinks)
    smooth = system.problem.smooth_size
    weights = answer.multipliers[:smooth]

    def shift(sampled: bool, change: Unknowns) -> Shift:
        terms = functools.partial(_smooth_slopes, system.active, kinks.offsets if sampled else None)
        moving = (answer.x, change.x), (weights, change.multipliers[:smooth])
        (sample_gradients, _), (gradient, values) = tangents.with_value(terms, call, *moving)
        if sampled:
            # All pieces of a row meet at x, so their values count only by how they change.
            mixes = _mixes(kinks, lax.stop_gradient(sample_gradients))
            ties, shares = mixes @ (values @ weights), change.shares @ mixes
            gradient, values = (
                answer.shares @ gradient + shares @ sample_gradients,
                answer.shares @ values,
            )
        else:
            ties, shares = jnp.zeros_like(change.shares), jnp.zeros_like(kinks.shares)
        return Shift(values @ weights if valued else None, gradient, values, ties, shares)

    def others(call: Call, *at: Array) -> Any:
        problem = Problem(call)
        function = functools.partial(_linear_terms, problem, system.active, signs)
        value, (gradient, row_residuals) = jax.value_and_grad(function, (0, 1))(*at)
        if not valued:
            gradient += problem.weighted(at[0] - problem.given)
        return value if valued else None, (gradient, row_residuals)

    def refine(state: tuple[Unknowns, Any, Array], _: None) -> tuple[Any, None]:
        change = state[0]
        if system.sampled:
            branches = (jax.checkpoint(functools.partial(shift, flag)) for flag in (True, False))
            part = lax.cond(system.kinked, *branches, change)
        else:
            part = shift(False, change) if smooth else Shift(0, 0, weights, *[change.shares] * 2)
        moving = (answer.x, change.x), (answer.multipliers, change.multipliers)
        value, (gradient, row_residuals) = tangents.along(others, call, *moving)
        residual = Unknowns(
            gradient + part.gradient, joined([part.values, row_residuals[smooth:]]), part.ties
        )
        change = jax.tree.map(jnp.subtract, change, system.solve(residual))
        return (change, value + part.value if valued else None, part.shares), None

    unknowns = Unknowns(outcome.x, signs, outcome.x if system.sampled else kinks.shares)
    first = jax.tree.map(
        jnp.zeros_like, (unknowns, outcome.value if valued else None, kinks.shares)
    )
    (change, value, shares), _ = lax.scan(refine, first, length=_REFINEMENTS)
    value = value if valued else jnp.zeros_like(outcome.value)
    soft = jax.tree.map(jnp.zeros_like, answer.soft_multipliers)
    return Answer(change.x, value, change.multipliers, shares, soft)


def _smooth_slopes(
    active: Array, offsets: Array | None, call: Call, x: Array, weights: Array
) -> tuple[Array, Array]:
    """The rows' gradient and their values; by sample, if there are offsets."""
    rows = functools.partial(_active_rows, Problem(call), active)

    def piece(offset: Array, x: Array) -> Array:
        """The smooth piece that a sample lies on, carried on to x."""
        return jnp.subtract(*jax.jvp(rows, (x + offset,), (offset,)))

    def slopes(function: Callable[[Array], Array]) -> tuple[Array, Array]:
        values, pullback = jax.vjp(function, x)
        return pullback(weights)[0], values

    if offsets is None:
        return slopes(rows)
    return jax.vmap(lambda offset: slopes(functools.partial(piece, offset)))(offsets)


def _mixes(kinks: Kinks, sample_gradients: Array) -> Array:
    """By row, the mix of the samples whose gradients add up to one of the normals.

    Each compiled copy of a function rounds in its own way, and may put a sample on another side of
    a kink. So the mixes must come from the very gradients that they are used with.
    """
    jumps = (
        sample_gradients - sample_gradients[:1]
    )  # exact, however weak a kink is beside the gradients
    parts = jnp.inner(jumps, kinks.duals)
    return pseudo_inverse(parts - jnp.mean(parts, axis=0), _LEAST_SHOWN, relative=False)


def lagrangian(
    problem: Problem, active: Array, signs: Array, x: Array, multipliers: Array
) -> Array:
    """At a point with no kink."""
    value = _linear_terms(problem, active, signs, x, multipliers)
    if problem.call.projecting:
        value += dot(x - problem.given, problem.weighted(x - problem.given)) / 2
    if problem.smooth:
        value += dot(multipliers[: problem.smooth_size], _active_rows(problem, active, x))
    return value


def _active_rows(problem: Problem, active: Array, x: Array) -> Array:
    """Rows that hold nothing in place are kept out, since they may have no derivative at x."""
    inside = x + lax.stop_gradient(problem.inside(x) - x) if problem.bounded else x
    return where(active[: problem.smooth_size], problem.smooth_values(inside), 0)


def _linear_terms(
    problem: Problem, active: Array, signs: Array, x: Array, multipliers: Array
) -> Array:
    """Those of the linear rows and the bounds."""
    if not problem.polyhedron_size:
        return jnp.zeros((), x.dtype)
    smooth = problem.smooth_size
    row_residuals = where(active[smooth:], linear_residuals(problem, x, signs[smooth:]), 0)
    return dot(multipliers[smooth:], row_residuals)
