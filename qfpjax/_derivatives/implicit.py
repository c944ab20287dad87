"""Derivatives of nearest points and minima, from their KKT conditions."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from qfpjax._core.control import any_member
from qfpjax._core.numerics import dot, where
from qfpjax._derivatives.attach import Answer, Tangents, where_it_exists
from qfpjax._loop.stage import Kinks, Outcome
from qfpjax._optimality.conditions import Conditions, Unknowns, is_kinked, linear_misses
from qfpjax._problem import Call, Problem

_REFINEMENTS = 3  # each removes the error of the last, and makes one more order of derivative exact


@where_it_exists
def implicit(call: Call, tangents: Tangents, outcome: Outcome, answer: Answer) -> Answer:
    assert outcome.kinks is not None and outcome.multipliers is not None
    kinks, signs = outcome.kinks, outcome.multipliers
    system = Conditions(Problem(call.frozen()), outcome.x, signs, kinks)

    kinked = any_member(is_kinked(kinks))

    def conditions(call: Call, at: Unknowns, sampled: bool) -> tuple[Array, Unknowns]:
        function = functools.partial(
            lagrangian,
            Problem(call),
            system.held,
            signs,
            kinks if sampled else None,
        )
        if call.projecting:
            return jnp.zeros_like(outcome.value), jax.grad(function)(at)
        return jax.value_and_grad(function)(at)

    def refine(change: tuple[Array, Unknowns], _: None) -> tuple[tuple[Array, Unknowns], None]:
        def shift(sampled: bool) -> Any:
            at = Unknowns(answer.x, answer.multipliers, answer.shares)
            return tangents.along(
                functools.partial(conditions, sampled=sampled), call, (at, change[1])
            )

        if system.sampled:
            value, residual = lax.cond(
                kinked,
                *(jax.checkpoint(functools.partial(shift, flag)) for flag in (True, False)),
            )
        else:
            value, residual = shift(False)
        return (value, jax.tree.map(jnp.subtract, change[1], system.solve(residual))), None

    nothing = jax.tree.map(
        jnp.zeros_like, (outcome.value, Unknowns(outcome.x, signs, kinks.shares))
    )
    (value, change), _ = lax.scan(refine, nothing, length=_REFINEMENTS)
    return Answer(change.x, value, change.multipliers, change.shares)


def lagrangian(
    problem: Problem,
    held: Array,
    signs: Array,
    kinks: Kinks | None,
    at: Unknowns,
) -> Array:
    """Rows that hold nothing in place are kept out, since they may have no derivative at x."""
    x, smooth = at.x, problem.smooth_size
    total: Any = 0

    def rows(x: Array) -> Array:
        inside = x + lax.stop_gradient(problem.inside(x) - x) if problem.bounded else x
        return where(held[:smooth], problem.smooth_values(inside), 0)

    def pieces(offset: Array) -> Array:
        """The smooth pieces that a sample lies on, carried on to x."""
        return jnp.subtract(*jax.jvp(rows, (x + offset,), (offset,)))

    if problem.smooth and kinks is None:
        total += dot(at.multipliers[:smooth], rows(x))
    elif problem.smooth:
        # A row's pieces meet at the kink. Their rounding, times a stiff multiplier's change, would not.
        values = jax.vmap(pieces)(kinks.offsets)
        total += dot(at.shares, dot(values - lax.stop_gradient(values), at.multipliers[:smooth]))
    if problem.polyhedron_size:
        total += dot(
            at.multipliers[smooth:],
            where(held[smooth:], linear_misses(problem, x, signs[smooth:]), 0),
        )
    if problem.call.projecting:
        total += dot(x - problem.given, problem.weighted(x - problem.given)) / 2
    return total
