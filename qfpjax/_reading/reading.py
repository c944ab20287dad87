"""What is read of a call's functions."""

import dataclasses
import functools
import math
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from qfpjax._core.node import Node, static
from qfpjax._model.matrices import SPARSE_COST, Dense, Sparse, read_matrix
from qfpjax._reading import shortcuts
from qfpjax._reading.data import Data
from qfpjax._reading.domains import Domain, domain_of
from qfpjax._reading.graph import Value, ancestors
from qfpjax._reading.matrices import matrix_of
from qfpjax._reading.memory import interned, remembered
from qfpjax._reading.opposed import opposed
from qfpjax._reading.quadratic import is_open_form
from qfpjax._reading.ranks import SORTED
from qfpjax._reading.reader import Reader, Rule
from qfpjax._reading.rules import RULES
from qfpjax._reading.source import Source
from qfpjax._reading.storage import Storage
from qfpjax._reading.terms import LINEAR_KINDS, Kind, Options, Sorter, Term

# Steps without a rule that a later one looks past
_LOOKED_PAST = ("stop_gradient", "is_finite", "gt", "ge", "lt", "le", *SORTED)


@dataclasses.dataclass(frozen=True, eq=False)
class Terms:
    """Those of one function. Compiled solvers are reused as long as this object is."""

    terms: tuple[Term, ...]
    shortcuts: tuple[Value, ...]
    is_final: bool  # a closer look at the data would find no more
    means: tuple[Value, ...]  # see `evaluate`
    domain: Domain
    has_entropy: bool
    has_open_form: bool  # rows are unread, and hold a quadratic form whose matrix is not at hand


class Group(NamedTuple):
    """Linear rows that share one matrix, with their terms laid end to end."""

    storage: Storage
    members: tuple[tuple[int, int], ...]  # a constraint, and one of its terms
    pairs: bytes  # what `opposed` has found

    @property
    def is_stored(self) -> bool:
        return self.storage == Storage.STORED

    def lines(self) -> np.ndarray:
        return np.frombuffer(self.pairs, int).reshape(-1, 3)


class Reading(Node):
    terms: tuple[Terms | None, ...] = static(default=())  # by constraint; None if it is not read
    goals: tuple[Terms | None, ...] = static(default=())  # the same, by item of the objective
    in_logs: bool = static(default=False)  # it is a geometric programme
    open_linear: tuple[int, ...] = static(default=())  # if these `Linear` ones have the right signs
    groups: tuple[Group, ...] = static(default=())
    inside: tuple[int, ...] = static(default=())  # constraints whose domain holds the bounds
    convex_objective: bool = static(default=False)
    assumed: tuple[tuple[Value, ...], ...] = static(default=())  # for soft rows to be convex
    matrices: tuple[Dense | Sparse, ...] = ()  # of the stored groups
    shortcuts: tuple[list[Any] | None, ...] = ()  # their matrices, by constraint

    @property
    def is_in_doubt(self) -> bool:
        read = filter(None, self.terms + self.goals * self.in_logs)
        return bool(self.open_linear) or not all(a.is_certain for own in read for a in own.terms)

    @property
    def means(self) -> tuple[Value, ...]:
        return tuple(mean for own in self.terms + self.goals if own for mean in own.means)


def terms_of(source: Source, options: Options, owner: int | None) -> Terms | None:
    """A thorough reading rests on far more of the data, so it is made only if it may help."""

    def sorted_terms(thorough: bool) -> Terms | None:
        try:
            reader = Reader(source.graph, source, RULES, thorough, in_logs=options.in_logs)
            terms = tuple(Sorter(reader, options).terms())
        except RecursionError:  # thousands of steps in a row
            return None
        curved = [term.top.value for term in terms if term.kind not in LINEAR_KINDS]
        plain = source.data is None and not (options.is_goal or options.in_logs)
        arrays = shortcuts.candidates(reader, curved) if plain else ()
        read = [term.top.value for term in terms if term.kind != Kind.ASSUMED]
        domain = domain_of(reader, read)
        unread = ancestors(term.top.value for term in terms if term.kind == Kind.ASSUMED)
        is_final = not any(map(_may_improve, terms)) and (thorough or domain == Domain())
        has_open_form = any(is_open_form(reader, a) for a in unread)
        rest = tuple(reader.means), domain, reader.has_entropy, has_open_form
        key = arrays, is_final, *rest, *(term.key() for term in terms)
        return interned(source, key, Terms(terms, arrays, is_final, *rest))

    if not source.is_readable:
        return None
    for thorough in False, True:
        found = remembered(
            (thorough, source.is_bounded, options, owner),
            [source],
            functools.partial(sorted_terms, thorough),
        )
        if found is None or found.is_final:
            break
    return found


def _may_improve(term: Term) -> bool:
    if term.kind != Kind.ASSUMED:
        return not term.is_certain
    return _has_rules([pick.value for pick in term.inner])


def _has_rules(values: list[Value]) -> bool:
    steps = (a.op for a in ancestors(values) if a.moves and a.op != "input")
    return all(op in _LOOKED_PAST or RULES.get(op, Rule()).curvature for op in steps)


def shortcuts_of(source: Source, terms: Terms) -> list[np.ndarray] | None:
    def work_out() -> list[np.ndarray] | None:
        return shortcuts.matrices(Data(source), source.graph.of_x, terms.shortcuts)

    return remembered(terms.shortcuts, [source], work_out) if terms.shortcuts else None


def convexity(source: Source, negated: bool, in_logs: bool) -> tuple[Value, ...] | None:
    """The data that must not be negative for all entries, or their negatives, to be convex.

    None if that would not be enough.
    """

    def work_out(thorough: bool) -> tuple[Value, ...] | None:
        try:
            reader = Reader(source.graph, source, RULES, thorough, in_logs=in_logs)
        except RecursionError:
            return None
        found = map(reader.curvature, source.graph.outputs)
        holds = all(np.all(a.concave if negated else a.convex) for a in found)
        return tuple(reader.assumed) if holds else None

    if not source.is_readable or not _has_rules(source.graph.outputs):
        return None
    for thorough in False, True:
        topic = "convex", thorough, source.is_bounded, negated, in_logs
        if (found := remembered(topic, [source], functools.partial(work_out, thorough))) == ():
            break
    return found


def grouped(
    sources: Sequence[Source | None], terms: Sequence[Terms | None], pairs: bool, apart: list[int]
) -> tuple[tuple[Group, ...], tuple[Dense | Sparse, ...]]:
    """The groups of one-sided rows and bands, and the matrices of those that are stored."""
    members: dict[Any, list[tuple[int, int]]] = {}
    for owner, (source, own) in enumerate(zip(sources, terms, strict=True)):
        for k, term in enumerate(own.terms if own else ()):
            if source and term.kind in (Kind.LINEAR, Kind.BAND):
                # The length of `Rows` may vary.
                alone = owner if owner in apart or source.data is not None else None
                members.setdefault((term.storage, alone), []).append((owner, k))
    found = [
        _group(storage, tuple(own), sources, terms, pairs and alone is None)
        for (storage, alone), own in members.items()
    ]
    return tuple(a for a, _ in found), tuple(b for _, b in found if b is not None)


def _group(
    storage: Storage, members: tuple[tuple[int, int], ...], sources: Any, terms: Any, pairs: bool
) -> tuple[Group, Any]:
    own: list[Term] = [terms[owner].terms[k] for owner, k in members]
    pairs = pairs and sum(term.rows.size for term in own if _can_pair(term)) > 1
    if not pairs and storage != Storage.STORED:
        return Group(storage, members, b""), None
    owners = list(dict.fromkeys(owner for owner, _ in members))

    def work_out() -> tuple[Group, Any]:
        by_owner = {k: Data(sources[k]) for k in owners}
        parts = [(by_owner[k], sources[k].name, a) for (k, _), a in zip(members, own, strict=True)]
        lines = _pairs(parts) if pairs else np.zeros((0, 3), int)
        matrix = _stored(parts, lines[:, 1]) if storage == Storage.STORED else None
        return Group(storage, members, lines.tobytes()), matrix

    # Which inputs are one array decides which rows are opposed.
    names = [sources[k].name(place) for k in owners for place in range(len(sources[k].leaves))]
    alike = tuple(map(names.index, names))
    topic = members, pairs, alike, *(weakref.ref(terms[k]) for k in owners)
    return remembered(topic, [sources[k] for k in owners], work_out)


def _can_pair(term: Term) -> bool:
    return term.kind == Kind.LINEAR and term.width == 1 and all(a.is_shift for a in term.links)


def _pairs(parts: list[tuple[Data, Any, Term]]) -> np.ndarray:
    eligible = np.concatenate([np.full(term.rows.size, _can_pair(term)) for *_, term in parts])
    try:
        lines = opposed([part for part in parts if _can_pair(part[-1])])
    except RecursionError:
        return np.zeros((0, 3), int)
    lines[:, :2] = np.flatnonzero(eligible)[lines[:, :2]]
    return lines


def _stored(parts: list[tuple[Any, Any, Term]], dropped: np.ndarray) -> Dense | Sparse:
    pieces = []
    for data, _, term in parts:
        (pick,) = term.inner
        found = matrix_of(data, pick.value, data.inputs.graph.of_x)
        assert found is not None
        pieces.append(found[0][pick.places] * (1 if term.capped else -1))
    matrix = scipy.sparse.vstack(pieces, "csr")
    kept = np.delete(np.arange(matrix.shape[0]), dropped)
    matrix = matrix[kept].astype(parts[0][2].top.value.dtype)
    if math.prod(matrix.shape) <= SPARSE_COST * matrix.nnz:
        return Dense(matrix.toarray())
    return read_matrix(matrix, "A")
