"""Derivatives of nearest points and minima, from the optimality conditions of the standard form."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.numerics import finite, joined, where
from qfpjax._core.seal import Sealed
from qfpjax._derivatives.attach import Answer, Tangents, where_it_exists
from qfpjax._kkt import conditions as kkt
from qfpjax._kkt.expansions import noise
from qfpjax._kkt.held import answer_of
from qfpjax._kkt.system import Unknowns
from qfpjax._loop.plans import compiled, options_for
from qfpjax._loop.stage import Outcome
from qfpjax._problem.call import Call
from qfpjax._problem.problem import Problem
from qfpjax._problem.standard.form import Standard, at_samples
from qfpjax._problem.standard.kinks import split


def _form(call: Call, outcome: Outcome, kinked: bool | None = None) -> Standard:
    if outcome.kinks is None:
        return Standard(Problem(call))
    assert outcome.multipliers is not None
    return at_samples(Problem(call), outcome.kinks, outcome.multipliers, kinked)


def _conditions(call: Call, outcome: Outcome) -> tuple[Standard, kkt.Conditions]:
    form = _form(call.frozen(), outcome)
    assert outcome.conditions is not None and outcome.multipliers is not None
    if outcome.kinks:
        answer = answer_of(form, outcome.multipliers, outcome.kinks.ties.shape[1])
    else:
        answer = kkt.Answer.unpacked(form, outcome.conditions)
    return form, kkt.Conditions(form, outcome.x, answer, outcome.differentiable)


def _solved(
    conditions: kkt.Conditions, call: Call, outcome: Outcome, tangents: Tangents, at: Unknowns
) -> Any:
    def linear(kinked: bool, change: Unknowns) -> Any:
        def residuals(call: Call, at: Unknowns) -> tuple[Any, Unknowns]:
            value, found = conditions.residuals(_form(call, outcome, kinked), at)
            return None if call.projecting else value, found

        return tangents.along(residuals, call, (at, change))

    if outcome.kinks and outcome.kinks.ties.size:
        return conditions.solve(functools.partial(outcome.kinks.branch, linear))
    return conditions.solve(functools.partial(linear, False))


@where_it_exists
def of_optimum(call: Call, tangents: Tangents, outcome: Outcome, answer: Answer) -> Answer:
    form, conditions = _conditions(call, outcome)
    # Higher derivatives need the unknowns to move with the answer.
    others, offsets, duals = split(answer.shares, form.answer_sizes()[:3])
    moving = Unknowns(joined([answer.x, others]), offsets, duals)
    at = jax.tree.map(lambda a, b: a + (b - lax.stop_gradient(b)), conditions.at, moving)
    value, change, _ = _solved(conditions, call, outcome, tangents, at)
    x, others = split(change.variables, [answer.x.size, others.size])
    multipliers = form.multipliers(x, change.duals)
    if form.is_straightened:  # the steps that were left out may have data of their own

        def of_data(call: Call, x: Array, duals: Array) -> Any:
            form = Standard(Problem(call))
            return form.multipliers(x, duals), form.costs(answer.x)

        both = (answer.x, x), (at.duals, change.duals)
        multipliers, (own, straight) = tangents.along(of_data, call, *both)
        value = own + Standard(Problem(call)).slope(answer.x) * (value - straight)
    shares = joined([others, change.offsets, change.duals])
    shares = jnp.pad(shares, (0, answer.shares.size - shares.size))
    value = jnp.zeros_like(answer.value) if value is None else value
    hard, soft = multipliers
    if soft is None:  # the samples have the soft rows in their cost
        soft = jax.tree.map(jnp.zeros_like, answer.soft_multipliers)
    return Answer(x, value, hard, shares, soft)


@dataclasses.dataclass(frozen=True)
class Exists(Sealed):
    """Whether the ties at an answer survive a random change of some of the call's leaves.

    Where more pieces tie than are independent, some changes part them, and x has no derivative that
    the conditions could give.
    """

    places: tuple[int, ...]

    def member(self, call: Call, outcome: Outcome) -> Array:
        return compiled(_ties_survive, options_for(call), "places")(self.places, call, outcome)


def _ties_survive(places: tuple[int, ...], call: Call, outcome: Outcome) -> Array:
    call, leaves, outcome = call.widened(), jax.tree.leaves(call), outcome.widened()
    conditions = _conditions(call, outcome)[1]

    def change(count: int, leaf: Array) -> Array:
        size = jnp.mean(jnp.abs(finite(leaf)))
        return noise(leaf, 1)[0] * np.cos(count).item() * where(size > 0, size, 1)

    changes = [change(count, leaves[place]) for count, place in enumerate(places)]
    _, found, drift = _solved(conditions, call, outcome, Tangents(places, changes), conditions.at)
    return conditions.is_negligible(drift, found)
