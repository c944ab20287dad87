"""What the reading of a call adds to its problem: log x, domains, and an objective's logarithm."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.numerics import NO, joined, taken, where
from qfpjax._model.coordinates import Logarithms
from qfpjax._model.functions import Scope, Vector
from qfpjax._problem.call import Call
from qfpjax._problem.constraints.block import Block
from qfpjax._problem.constraints.convex import ConvexBlock
from qfpjax._problem.constraints.geometric import signs_hold
from qfpjax._problem.constraints.objectives import Objective
from qfpjax._problem.constraints.read import goals_of, source_of
from qfpjax._problem.constraints.read_logs import straighten
from qfpjax._reading.applied import Part
from qfpjax._reading.reading import Terms
from qfpjax._reading.source import Source
from qfpjax._reading.terms import Kind


def _sources(call: Call, scope: Scope) -> list[tuple[Source, Terms]]:
    """Of the functions that are read: the constraints, and then the objective's."""
    items = *call.constraints[: len(call.reading.terms)], *goals_of(call.objective)
    pairs = zip(items, call.reading.terms + call.reading.goals, strict=False)
    return [(source, own) for item, own in pairs if own and (source := source_of(item, scope))]


def box_of(call: Call) -> tuple[bool, Array, Array]:
    """Whether x has bounds, and those. A function with no value below zero gives one too."""
    layout, reading = call.layout, call.reading
    floors = [terms.domain.variables for terms in reading.terms + reading.goals if terms]
    open_side: Any = np.full(layout.size, np.inf, layout.dtype)
    lower, upper = map(layout.flatten, call.bounds) if call.bounds else (-open_side, open_side)
    if any(floors):
        is_floored = np.isin(np.arange(layout.size), np.concatenate(floors))
        lower = where(is_floored & (lower < 0), 0, lower)
    return call.bounds is not None or any(floors), lower, upper


def is_on_an_edge(call: Call, x: Array) -> Any:
    """Whether the operand of an entropy is zero, where that has no derivative by its data."""
    read = filter(None, call.reading.terms + call.reading.goals)
    places = [k for terms in read if terms.has_entropy for k in terms.domain.variables]
    return jnp.any(taken(x, np.unique(places)) == 0) if places else NO


def logarithms(call: Call, start: Array, lower: Array, upper: Array) -> Logarithms:
    scope = Scope(call.layout, call.args)
    linear = [call.constraints[k] for k in call.reading.open_linear]
    holds = signs_hold(linear, _sources(call, scope), scope)
    return Logarithms(start, lower, upper, call.radius, holds)


def read_domain(
    call: Call, scope: Scope, blocks: list[Block], objective: Objective | None
) -> Block | None:
    """The domains that bounds do not give. The blocks that need it are told of it."""
    parts = [(source, terms.domain) for source, terms in _sources(call, scope) if terms.domain.size]
    if not parts:
        return None
    size = sum(source.copies * part.size for source, part in parts)
    rows = Vector(size, lambda x: joined([part.rows(source, x) for source, part in parts]))
    domain = ConvexBlock(rows)
    domain.strict = True
    owners = [k for k, terms in enumerate(call.reading.terms) if terms and terms.domain.size]
    for block in [*blocks, *filter(None, [objective])]:
        if block is objective or block.owner in owners:
            block.domain = block.domain or domain
    return domain


def straighten_product(call: Call, scope: Scope, objective: Objective) -> None:
    """Newton's steps see an objective that is one product by its logarithm."""
    goals = call.reading.goals
    if len(goals) == 1 and goals[0]:
        term, *others = goals[0].terms
        if term.kind == Kind.SIDED and not others:
            straighten(objective, Part(_sources(call, scope)[-1][0], [term]))
