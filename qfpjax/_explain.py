"""`explain`: what is read of a problem's functions, and which stages would answer it."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from qfpjax._core.node import PyTree
from qfpjax._model.functions import Scope
from qfpjax._model.programs import unshared
from qfpjax._planning import outline, plan_of
from qfpjax._prepare import make_call
from qfpjax._problem.call import Call
from qfpjax._problem.constraints.base import Constraint
from qfpjax._problem.constraints.convex import Convex
from qfpjax._problem.constraints.geometric import is_in_orthant, is_unread, spoilers
from qfpjax._problem.constraints.read import goals_of, in_logs, source_of
from qfpjax._problem.constraints.soft import Soft, hardened
from qfpjax._reading.reader import Reader
from qfpjax._reading.reading import Terms
from qfpjax._reading.rules import RULES
from qfpjax._reading.source import Source
from qfpjax._reading.terms import LINEAR_KINDS, Kind
from qfpjax._reading.words import described, obstacle
from qfpjax._types import Bounds, Constraints, Objective

_DECLARED = {
    "Linear": "affine, as declared",
    "LinearFractional": "a ratio of affine functions, as declared",
    "Ratio": "a ratio, as declared",
    "Convex": "convex, as declared",
    "Semidefinite": "convex, a matrix inequality, as declared",
    "Sublevels": "given by its sublevel sets",
}
_STAGES = {
    "Persistent": "subgradient projections, to the end",
    "Projections": "subgradient projections",
    "Splitting": "operator splitting on the polyhedron",
    "DualAscent": "dual ascent on the polyhedron",
    "InteriorPoint": "an interior-point method",
    "EllipsoidMethod": "the ellipsoid method",
    "Bisection": "bisection on the level",
    "CuttingPlanes": "cutting planes",
}
_MOST_RUNS = 20  # of one constraint


class Explanation(str):
    """Text that shows as itself in a notebook too."""

    __repr__ = str.__str__


def explain(
    constraints: Constraints,
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    objective: Objective | None = None,
    bounds: Bounds | None = None,
) -> str:
    """Say what is known of each row, and which route a call would take. It solves nothing.

    For a row that is only assumed quasiconvex, it names the step and the source line at which
    reading stopped. The arguments are those of `solve`, or with `objective`, of `minimize`.
    """
    goal: dict[str, Any] = {} if objective is None else {"objective": objective}
    return explanation(functools.partial(make_call, x0, args, constraints, bounds, **goal))


def explanation(prepare: Callable[..., Call]) -> str:
    """`prepare` takes more options of `make_call`."""
    with unshared():  # an earlier function with the same steps has other source lines
        call = prepare()
        calls = {"maximize" if call.maximizing else "minimize": call}
        if not goals_of(call.objective):
            calls = {"solve": call}
        if "solve" in calls and call.method is None:
            calls["project"] = prepare(projecting=True)
    lines = [*_of_constraints(call), *_of_objective(call), *_of_variables(call)]
    for name, each in calls.items():
        first, *others = (_title(kind, each) for kind in dict.fromkeys(plan_of(each)))
        lines.append((f"route of {name}", ", then if need be ".join([first, *others])))
    width = max(len(label) for label, _ in lines)
    return Explanation("\n".join(f"{label:{width}}  {words}" for label, words in lines))


def _of_constraints(call: Call) -> Iterator[tuple[str, str]]:
    first, equalities = 0, _paired_equalities(call)
    for owner, (item, count) in enumerate(zip(call.constraints, outline(call).rows, strict=True)):
        source = source_of(item, Scope(call.layout, call.args), call.bounds)
        words = _by_row(call, hardened(item)[0], source, call.reading.terms[owner], count)
        words[equalities[owner]] = "equality, as two opposed affine rows"
        words += "; soft" * isinstance(item, Soft)
        runs = [(text, len(list(same))) for text, same in itertools.groupby(words)]
        for text, length in runs[:_MOST_RUNS]:
            yield _label(first, length), text
            first += length
        if rest := sum(length for _, length in runs[_MOST_RUNS:]):
            yield _label(first, rest), "in turn: " + " | ".join(dict.fromkeys(words[-rest:]))
            first += rest


def _of_objective(call: Call) -> Iterator[tuple[str, str]]:
    for item, terms in zip(goals_of(call.objective), call.reading.goals, strict=True):
        source = source_of(item, Scope(call.layout, call.args), call.bounds)
        count = source.copies * source.width if source else 1
        for text in dict.fromkeys(_by_row(call, item, source, terms, count)):
            yield (
                "objective",
                text.replace("quasiconvex", "quasiconcave") if call.maximizing else text,
            )


def _of_variables(call: Call) -> Iterator[tuple[str, str]]:
    """Whether it is a geometric programme; or what spoils it, if some rows would gain by that."""
    scope, goals = Scope(call.layout, call.args), goals_of(call.objective)
    if call.reading.in_logs:
        yield "variables", "a geometric programme, solved in log x"
    items = [*call.constraints, *goals]
    if call.reading.in_logs or call.projecting or not is_in_orthant(call.bounds, scope):
        return
    found = in_logs(call.constraints, goals, scope, call.bounds, call.maximizing)
    before, after = (own.terms + own.goals for own in (call.reading, found))
    gains = any(_unread_rows(a) - _unread_rows(b) for a, b in zip(before, after, strict=True))
    for place, term in itertools.islice(spoilers(items, after), int(gains)):
        source, row = source_of(items[place], scope, call.bounds), sum(outline(call).rows[:place])
        name = "the objective"
        if place < len(call.constraints):
            name = f"row {row + (term.rows[0] if term else 0)}"
        reason = f"this {type(items[place]).__name__} is not read in log x"
        if term and source:
            with np.errstate(all="ignore"):
                reason = obstacle(Reader(source.graph, source, RULES, True, in_logs=True), term)
        yield "variables", f"nearly a geometric programme, but for {name}: {reason}"


def _unread_rows(terms: Terms | None) -> set[int]:
    return {row for term in filter(is_unread, terms.terms if terms else ()) for row in term.rows}


def _by_row(
    call: Call, item: Constraint, source: Source | None, terms: Terms | None, count: int
) -> np.ndarray:
    declared = _DECLARED.get(type(item).__name__, "assumed quasiconvex, and cut as declared")
    words = np.full(count, declared, object)
    words[[k for k in getattr(item, "_equalities", None) or () if k < count]] = (
        "equality, as declared"
    )
    if source is None or terms is None:
        return words
    with np.errstate(all="ignore"):
        reader = Reader(source.graph, source, RULES, True, in_logs=call.reading.in_logs)
        for term in terms.terms:
            if (
                not isinstance(item, Convex)
                or reader.in_logs
                or term.kind in (*LINEAR_KINDS, Kind.CONVEX)
            ):
                words[source.rows(term.rows)] = described(reader, term)
    return words


def _paired_equalities(call: Call) -> list[list[int]]:
    """By constraint, the rows that make an equality with another."""
    found: list[list[int]] = [[] for _ in call.constraints]
    for group in call.reading.groups:
        terms: Any = call.reading.terms
        entries = [(owner, row) for owner, k in group.members for row in terms[owner].terms[k].rows]
        for entry in group.lines()[group.lines()[:, 2] == 1, :2].ravel():
            found[entries[entry][0]].append(entries[entry][1])
    return found


def _title(stage: type, call: Call) -> str:
    names = [kind.__name__ for kind in stage.__mro__]
    title = next((_STAGES[name] for name in names if name in _STAGES), names[0])
    if "InteriorPoint" not in names:
        return title
    return (
        title + ", with kinks as cones" * call.lifts + ", without a dense matrix" * bool(call.band)
    )


def _label(first: int, count: int) -> str:
    return f"row {first}" if count == 1 else f"rows {first} to {first + count - 1}"
