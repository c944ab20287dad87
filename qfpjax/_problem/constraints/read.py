"""Read the functions of a call."""

from collections.abc import Sequence
from typing import Any

from qfpjax._core.numerics import YES
from qfpjax._model.functions import Scope
from qfpjax._problem.constraints.base import Constraint
from qfpjax._problem.constraints.convex import Convex
from qfpjax._problem.constraints.geometric import is_in_orthant, is_unread, open_linear, spoilers
from qfpjax._problem.constraints.largest import Largest
from qfpjax._problem.constraints.linear import Linear, LinearFractional
from qfpjax._problem.constraints.quasiconvex import Quasiconvex
from qfpjax._problem.constraints.semidefinite import Semidefinite
from qfpjax._problem.constraints.soft import Penalised, Soft
from qfpjax._reading.reading import Reading, Terms, convexity, grouped, shortcuts_of, terms_of
from qfpjax._reading.source import Source
from qfpjax._reading.terms import Kind, Options, Term


def source_of(item: Constraint | None, scope: Scope, bounds: Any = None) -> Source | None:
    """None where the user has said how to cut, or has given no function."""
    if isinstance(item, Soft):
        return source_of(item.constraint, scope, bounds)
    if isinstance(item, Quasiconvex):
        plain = item.holder is None and item.direction is None and item.domain is None
        return Source(item.f, scope, bounds) if plain else None
    return Source(item.f, scope, bounds) if isinstance(item, Convex) else None


def read(
    constraints: Sequence[Constraint],
    objective: Constraint | None,
    scope: Scope,
    bounds: Any,
    *,
    optimum: bool,
    maximizing: bool,
    one_to_one: bool,
    may_take_logs: bool,
) -> Reading:
    sources = [source_of(item, scope, bounds) for item in constraints]
    soft = [k for k, item in enumerate(constraints) if isinstance(item, Soft)]
    terms = tuple(
        terms_of(a, Options(optimum, one_to_one or k in soft, a.copies), k) if a else None
        for k, a in enumerate(sources)
    )
    goals = goals_of(objective)
    of_goals = goal_terms(goals, scope, bounds, maximizing)
    if may_take_logs and not soft and is_in_orthant(bounds, scope):
        in_x = Reading(terms, of_goals)
        if found := _geometric(constraints, goals, scope, bounds, maximizing, in_x):
            return found
    groups, matrices = grouped(sources, terms, pairs=not one_to_one, apart=soft)
    summed = _summed(constraints, objective) if soft else {}
    assumed = {
        name: _convexity(item, scope, bounds, maximizing and item in goals)
        for name, item in summed.items()
    }
    if unread := [name for name, found in assumed.items() if found is None]:
        bend = "concave" if maximizing and summed[unread[0]] in goals else "convex"
        raise TypeError(
            f"{unread[0]} is neither declared nor read as {bend}. Soft adds up rows and the "
            "objective, and a sum of quasiconvex functions is not quasiconvex. qfp.explain says "
            "what was read. To minimise the largest row instead, use qfp.minimize([c1, c2], x0)."
        )
    return Reading(
        terms=terms,
        goals=of_goals,
        groups=groups,
        inside=tuple(
            k
            for k, item in enumerate(constraints)
            if isinstance(item, LinearFractional) and item.is_defined_within(bounds, scope.layout)
        ),
        convex_objective=all(_convexity(item, scope, bounds, maximizing) == () for item in goals),
        assumed=tuple(found or () for found in assumed.values()),
        matrices=matrices,
        shortcuts=tuple(
            shortcuts_of(a, b) if a and b else None for a, b in zip(sources, terms, strict=True)
        ),
    )


def goal_terms(
    goals: Sequence[Constraint], scope: Scope, bounds: Any, negated: bool, in_logs: bool = False
) -> tuple[Terms | None, ...]:
    return tuple(
        terms_of(a, Options(False, True, a.copies, negated, True, in_logs), None) if a else None
        for a in (source_of(item, scope, bounds) for item in goals)
    )


def unread_terms(items: Sequence[Constraint], in_x: Reading) -> list[Term]:
    """Those that are only assumed, of the constraints and then the objective."""
    pairs = zip(items, in_x.terms + in_x.goals, strict=True)
    read = (own for item, own in pairs if own and not isinstance(item, Convex))
    return [term for own in read for term in own.terms if is_unread(term)]


def in_logs(
    constraints: Sequence[Constraint],
    goals: Sequence[Constraint],
    scope: Scope,
    bounds: Any,
    maximizing: bool,
) -> Reading:
    """The call as a function of log x, whether or not that makes it convex."""
    terms = tuple(
        terms_of(a, Options(False, True, a.copies, in_logs=True), k) if a else None
        for k, a in enumerate(source_of(item, scope, bounds) for item in constraints)
    )
    return Reading(
        terms=terms,
        goals=goal_terms(goals, scope, bounds, maximizing, True),
        in_logs=True,
        open_linear=open_linear(constraints),
        shortcuts=(None,) * len(terms),
    )


def _geometric(
    constraints: Sequence[Constraint],
    goals: Sequence[Constraint],
    scope: Scope,
    bounds: Any,
    maximizing: bool,
    in_x: Reading,
) -> Reading | None:
    """If rows that are only assumed in x are read in log x, and all others are too."""
    if not (unread := unread_terms([*constraints, *goals], in_x)) or None in in_x.goals:
        return None
    found = in_logs(constraints, goals, scope, bounds, maximizing)
    if any(spoilers([*constraints, *goals], found.terms + found.goals)):
        return None
    # With data that is not at hand, a ratio or a quadratic form is likelier meant for x.
    is_meant = not any(own and own.has_open_form for own in in_x.terms + in_x.goals)
    if found.is_in_doubt:
        return found if is_meant and any(term.kind == Kind.ASSUMED for term in unread) else None
    is_convex = all(_convexity(item, scope, bounds, maximizing, True) == () for item in goals)
    return found.replace(convex_objective=is_convex)


def goals_of(objective: Constraint | None) -> tuple[Constraint, ...]:
    if isinstance(objective, Penalised):
        return goals_of(objective.goal)
    if isinstance(objective, Largest):
        return objective.constraints
    return () if objective is None else (objective,)


def _summed(constraints: Sequence[Constraint], objective: Constraint | None) -> dict[str, Any]:
    """What a call with soft rows adds up, by name."""
    soft = [(k, item) for k, item in enumerate(constraints) if isinstance(item, Soft)]
    named = {f"constraints[{k}]": item.constraint for k, item in soft}
    for k, item in enumerate(goals_of(objective)):
        named[f"objective[{k}]" if k else "objective"] = item
    return named


def _convexity(
    item: Constraint, scope: Scope, bounds: Any, negated: bool, in_logs: bool = False
) -> tuple[Any, ...] | None:
    """The data that must not be negative for all rows to be convex; None if they may not be."""
    if isinstance(item, Linear):
        return None if negated and item.has_two_sides else ()
    if isinstance(item, Convex | Semidefinite) and not (negated or in_logs):
        return ()
    source = source_of(item, scope, bounds)
    return convexity(source, negated, in_logs) if source else None


def assumptions_hold(
    constraints: Sequence[Constraint], objective: Constraint | None, reading: Reading, scope: Scope
) -> Any:
    """Whether the data has the signs that make soft rows, and their objective, convex."""
    holds = YES
    for item, data in zip(_summed(constraints, objective).values(), reading.assumed, strict=False):
        if data and (source := source_of(item, scope)):
            holds &= source.are_not_negative(data)
    return holds
