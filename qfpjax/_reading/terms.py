"""Sort a function's rows into terms: rows of one kind that share their steps.

Each row is followed down through moves and monotone steps, for as long as that leads to a simpler
description of its set. Where a kind rests on data, a term's rows have it together or not at all,
so that other data seldom needs another compilation.
"""

import enum
import functools
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from qfpjax._reading import host
from qfpjax._reading.curves import exponent_of
from qfpjax._reading.data import Data
from qfpjax._reading.facts import Span
from qfpjax._reading.graph import Value, ancestors
from qfpjax._reading.links import Link, Pick, level_of, link_of, moved
from qfpjax._reading.logs import Factors, factors_in
from qfpjax._reading.matrices import summed
from qfpjax._reading.ranks import ranked_of
from qfpjax._reading.reader import Reader
from qfpjax._reading.storage import Storage, storage_of
from qfpjax._reading.summands import sides_of

_MOST_LINKS = 32
_LOGARITHMS, _EXPONENTIALS = ("log", "log2", "log1p"), ("exp", "exp2", "expm1", "cosh", "sinh")


class Kind(enum.Enum):
    LINEAR = enum.auto()  # an affine array is on one side of a level
    BAND = enum.auto()  # its size is at most a level
    FRACTIONAL = enum.auto()  # a ratio of two is on one side of a level
    CONVEX = enum.auto()  # the row itself is
    PEELED = enum.auto()  # a convex array is below a level, or a concave one above
    RATIO = enum.auto()  # the same, for a ratio that `Ratio` would accept
    SIDED = enum.auto()  # a log-convex array is below a log-concave one
    ASSUMED = enum.auto()


LINEAR_KINDS = Kind.LINEAR, Kind.BAND, Kind.FRACTIONAL
_MAY_BE_PRODUCTS = Kind.CONVEX, Kind.PEELED, Kind.ASSUMED


class Options(NamedTuple):
    """What the call has a use for."""

    optimum: bool  # it projects or minimises
    one_to_one: bool  # its method numbers the rows, so none may become several
    copies: int  # of the function, in `Rows`
    negated: bool = False  # it is an objective to be maximised
    is_goal: bool = False
    in_logs: bool = False  # its rows are read as functions of log x


class Term(NamedTuple):
    rows: np.ndarray  # among the function's; one that stands for several is repeated
    top: Pick  # the rows, in the user's units
    inner: tuple[Pick, ...]  # the array whose level decides them; for a ratio, two
    links: tuple[Link, ...] = ()
    capped: bool = True  # the rows hold below the level, not above it
    kind: Kind = Kind.ASSUMED
    storage: Storage | None = None
    width: int = 1  # how many entries each row stands for
    dual: float = 1.0  # a row's multiplier is this norm of its entries'
    is_equality: bool = False
    conditions: tuple[Value, ...] = ()  # data that must not be negative
    has_pole: bool = False  # a denominator is not known to be positive
    is_pole_tested: bool = False  # but a run finds out
    unused: tuple[Value, ...] = ()  # curved arrays that only share a step with the inner ones
    may_lack_level: bool = False  # for some data, no value of the inner array makes a row zero
    is_steep: bool = False  # it grows so fast that its linearisation says little from afar
    sides: Any = None  # `Sides`, for that kind
    factors: Factors | None = None  # of those

    def only(self, chosen: Any) -> "Term":
        return self._replace(
            rows=self.rows[chosen],
            top=self.top.only(chosen),
            inner=tuple(pick.only(chosen) for pick in self.inner),
            links=tuple(a._replace(data=tuple(p.only(chosen) for p in a.data)) for a in self.links),
        )

    def as_it_stands(self, kind: Kind) -> "Term":
        """The rows themselves, with nothing peeled."""
        return Term(self.rows, self.top, (self.top,), kind=kind)

    @property
    def is_certain(self) -> bool:
        return not (self.conditions or self.has_pole or self.may_lack_level)

    @property
    def is_straight(self) -> bool:
        return all(link.straight for link in self.links)

    def key(self) -> Any:
        """Equal for terms of one graph that give the same program."""
        of = Pick.key
        links = [(link.op, link.total, link.straight, *map(of, link.data)) for link in self.links]
        sides = self.sides and [tuple((a.key(), a.sign) for a in side) for side in self.sides[1:3]]
        others = tuple(self._replace(sides=sides and tuple(sides)))[4:]
        return self.rows.tobytes(), of(self.top), *map(of, self.inner), *links, *others


class Sorter:
    def __init__(self, reader: Reader, options: Options) -> None:
        self.reader, self.options = reader, options

    def terms(self) -> list[Term]:
        found, first = [], 0
        for output in self.reader.graph.outputs:
            whole = Pick(output, np.arange(output.size))
            found += self._sorted(
                Term(first + whole.places, whole, (whole,), capped=not self.options.negated)
            )
            first += output.size
        found = [part for term in found for part in self._by_sides(term)]
        return sorted(found, key=lambda term: term.rows[0])

    def _by_sides(self, term: Term) -> list[Term]:
        """Products are cut by their logarithms, in which even the convex ones bend less."""
        reader, found, is_left = self.reader, [], np.ones(term.rows.size, bool)
        is_read = term.kind != Kind.ASSUMED and not term.has_pole
        if not reader.in_logs and (term.has_pole or term.kind not in _MAY_BE_PRODUCTS):
            return [term]
        if is_read and not reader.in_logs and not _has_product(ancestors([term.top.value])):
            return [term]
        sign = -1 if self.options.negated else 1
        for sides in sides_of(reader, term.top, sign, self.options.is_goal):
            factors = factors_in(reader, [a.pick.value for a in sides.above + sides.below])
            own = term.only(sides.chosen).as_it_stands(Kind.SIDED)
            own = own._replace(sides=sides, factors=factors, conditions=self._conditions(own))
            is_sure = set(own.conditions) <= set(term.conditions)
            if factors and (
                reader.in_logs or not is_read or (is_sure and _has_product(factors.products))
            ):
                found.append(own._replace(is_equality=sides.is_equality))
                is_left[sides.chosen] = False
        return found + [term.only(is_left)] * bool(is_left.any())

    def _sorted(self, term: Term) -> list[Term]:
        (pick,) = term.inner
        if not term.rows.size or not pick.value.is_real:
            return [self._assumed(term)] if term.rows.size else []
        curvature = self.reader.curvature(pick.value)
        if curvature.is_affine and self.reader.in_logs:  # data, since no step is linear in log x
            return [self._curved(term)]
        if curvature.is_affine:
            return [self._linear(term, Kind.LINEAR) or self._curved(term)]
        # Past a step with indices, rows would be sorted by data.
        indexed = len(host.carried(pick.value)) < len(pick.value.inputs)
        settled = indexed and self._bends_right(term) and not pick.of(curvature.affine).any()
        settled |= ranked_of(self.reader, pick.value) is not None
        if pick.value.op in host.MOVES and not settled and (parts := self._moved(term)):
            return [found for part in parts for found in self._sorted(part)]
        deeper = self._split(term) or self._through_link(term) or self._ratio(term)
        return [self._curved(term)] if deeper is None else deeper

    def _moved(self, term: Term) -> list[Term] | None:
        if (found := moved(self.reader, term.inner[0])) is None:
            return None
        parts = [term.only(chosen)._replace(inner=(pick,)) for chosen, pick in found]
        if not term.links and term.width == 1:
            parts = [part._replace(top=part.inner[0]) for part in parts]
        splits_a_row = term.width > 1 and len(parts) > 1
        return [p._replace(dual=1.0) for p in parts] if splits_a_row else parts

    def _through_link(self, term: Term) -> list[Term] | None:
        (pick,) = term.inner
        found = link_of(self.reader, pick, term.capped) if len(term.links) < _MOST_LINKS else None
        if found is None:
            return None
        link, operand, capped = found
        # A root or logarithm that leaves the rows convex, as a norm's does, deepens their cuts.
        if self._bends_right(term) and self._flattens(pick.value):
            return None
        deeper = self._sorted(
            term._replace(inner=(operand,), links=(*term.links, link), capped=capped)
        )
        if self._bends_right(term) and any(
            part.kind == Kind.ASSUMED or part.has_pole for part in deeper
        ):
            return None
        return deeper

    def _flattens(self, value: Value) -> bool:
        exponent = exponent_of(self.reader, value)
        is_root = exponent is not None and bool(np.all((exponent > 0) & (exponent < 1)))
        if not is_root and value.op not in _LOGARITHMS:
            return False
        return bool(np.all(self.reader.curvature(value).convex))

    def _bends_right(self, term: Term) -> bool:
        (pick,) = term.inner
        curvature = self.reader.curvature(pick.value)
        return bool(pick.of(curvature.convex if term.capped else curvature.concave).all())

    def _curved(self, term: Term) -> Term:
        if term.width > 1 or not self._bends_right(term):
            return self._assumed(term)
        if term.is_straight:
            term = term.as_it_stands(Kind.CONVEX)
        else:
            term = term._replace(kind=Kind.PEELED, may_lack_level=not self._has_level(term))
        return term._replace(conditions=self._conditions(term), is_steep=_is_steep(term))

    def _assumed(self, term: Term) -> Term:
        return Term(term.rows, term.top, term.inner)

    def _conditions(self, term: Term) -> tuple[Value, ...]:
        parts = set(ancestors([term.top.value])) if self.reader.assumed else ()
        return tuple(value for value in self.reader.assumed if value in parts)

    def _level(self, term: Term) -> Span | None:
        """The signs of the level, if there is one and its data is at hand."""
        if not all(self.reader.is_exact(pick.value) for link in term.links for pick in link.data):
            return None
        return self.reader.inputs.ask(functools.partial(_signs_of_level, term))

    def _has_level(self, term: Term) -> bool:
        partial = [k for k, link in enumerate(term.links, 1) if not link.total]
        return not partial or bool(self._level(term._replace(links=term.links[: partial[-1]])))

    def _linear(self, term: Term, kind: Kind) -> Term | None:
        """A linear row needs a level that certainly exists, and a matrix that can be kept."""
        if not self._has_level(term):
            return None
        rests_on_signs = kind == Kind.FRACTIONAL or not all(link.is_shift for link in term.links)
        if rests_on_signs and self._conditions(term):
            return None
        values = [pick.value for pick in term.inner]
        storage = storage_of(self.reader, values, self.options.optimum, self.options.copies)
        if storage is None or (kind == Kind.FRACTIONAL and storage == Storage.STORED):
            return None
        is_equality = kind == Kind.BAND and self._is_at_zero(term)
        unused = (a for a in ancestors(values) if not np.any(self.reader.curvature(a).affine))
        return term._replace(
            kind=kind, storage=storage, is_equality=is_equality, unused=tuple(unused)
        )

    def _is_at_zero(self, term: Term) -> bool:
        """As the function spells it: a level that is data may move, and have a derivative."""
        data = ancestors(pick.value for link in term.links for pick in link.data)
        return not any(a.op == "input" for a in data) and self._level(term) == (0, 0)

    def _is_affine(self, value: Value) -> bool:
        return value.is_real and self.reader.curvature(value).is_affine

    def _split(self, term: Term) -> list[Term] | None:
        """Rows that are several linear ones: a size, a maximum, or a norm that is to be zero."""
        (pick,), value = term.inner, term.inner[0].value
        if term.capped and value.op == "abs" and self._is_affine(value.inputs[0]):
            band = self._linear(term._replace(inner=(pick.operand(value.inputs[0]),)), Kind.BAND)
            return None if band is None else [band]
        if self.options.one_to_one or not self._bends_right(term):
            return None
        if value.op == ("reduce_max" if term.capped else "reduce_min") and value.inputs[0].size:
            found = self._sorted(_widened(term, value.inputs[0], summed(value)[pick.places]))
            wanted = self.options.optimum or all(part.is_equality for part in found)
            linear = all(part.kind in (Kind.LINEAR, Kind.BAND) for part in found)
            return found if wanted and linear else None
        norm = self._norm(pick) if term.capped and term.width == 1 else None
        if norm is None or not self._is_at_zero(term):
            return None
        operand, places, order = norm
        dual = order / (order - 1) if order > 1 else np.inf
        band = self._linear(_widened(term, operand, places)._replace(dual=dual), Kind.BAND)
        return None if band is None else [band]

    def _norm(self, pick: Pick) -> tuple[Value, np.ndarray, float] | None:
        """The affine array of which the entries are a p-norm or its power, its places, and p."""
        value, places, order = pick.value, pick.places, 1.0
        if value.op in ("sqrt", "pow") and self._flattens(value):
            value, places = value.inputs[0], pick.operand(value.inputs[0]).places
        if value.op == "dot_general" and not value.shape and len(set(value.inputs)) == 1:
            vector = value.inputs[0]
            lines = np.tile(np.arange(vector.size), (places.size, 1))
            return (
                (vector, lines, 2.0) if self._is_affine(vector) and len(vector.shape) == 1 else None
            )
        if value.op == "reduce_sum" and value.inputs[0].size:
            value, places = value.inputs[0], summed(value)[places]
        else:
            places = places[:, None]
        exponent = exponent_of(self.reader, value)
        if exponent is not None and not np.ndim(exponent) and exponent >= 1:
            value, order = value.inputs[0], float(exponent)
        if value.op == "abs" and self._is_affine(value.inputs[0]):
            return value.inputs[0], places, order
        return (value, places, order) if order % 2 == 0 and self._is_affine(value) else None

    def _ratio(self, term: Term) -> list[Term] | None:
        (pick,), reader = term.inner, self.reader
        if pick.value.op != "div" or not all(a.moves and a.is_real for a in pick.value.inputs):
            return None
        top, bottom = map(pick.operand, pick.value.inputs)
        low, high = reader.span(bottom.value)
        if term.width > 1 or bottom.of(high <= 0).any():
            return None
        term = term._replace(inner=(top, bottom), has_pole=not bottom.of(low > 0).all())
        both_affine = self._is_affine(top.value) and self._is_affine(bottom.value)
        if both_affine and (fractional := self._linear(term, Kind.FRACTIONAL)):
            return [fractional]
        over, under = reader.curvature(top.value), reader.curvature(bottom.value)
        if not term.capped:
            over, under = over.negated(), under.negated()
        if not (top.of(over.convex).all() and bottom.of(under.concave).all()):
            return None
        # At a negative level a curved denominator bends the wrong way, unless nothing is below it.
        any_level = bottom.of(under.convex).all() or top.of(reader.span(top.value).low >= 0).all()
        if not any_level and ((level := self._level(term)) is None or level.low < 0):
            return None
        term = term._replace(kind=Kind.RATIO, may_lack_level=not self._has_level(term))
        return [term._replace(conditions=self._conditions(term), is_steep=_is_steep(term))]


def _signs_of_level(term: Term, data: Data) -> Span | None:
    level, sound = level_of(
        term.links, np, np.zeros(term.rows.size, term.top.value.dtype), data.array
    )
    return Span(level.min(), level.max()).rounded_outward() if np.all(sound) else None


def _is_steep(term: Term) -> bool:
    """Whether an exponential reaches the inner arrays, with no logarithm on the way."""
    values = [pick.value for pick in term.inner]
    logarithms = {value for value in ancestors(values) if value.op in _LOGARITHMS}
    return any(
        value.moves and (value.op in _EXPONENTIALS or (value.op == "pow" and value.inputs[1].moves))
        for value in ancestors(values, logarithms)
    )


def _has_product(values: Collection[Value]) -> bool:
    """Of different factors that move."""
    factors = ({a for a in value.inputs if a.moves} for value in values if value.op == "mul")
    return any(len(a) > 1 for a in factors) or any(
        a.moves and a.op == "reduce_prod" for a in values
    )


def _widened(term: Term, value: Value, places: np.ndarray) -> Term:
    """Each row stands for a line of places."""
    count, width = places.shape
    term = term.only(np.repeat(np.arange(count), width))
    return term._replace(inner=(Pick(value, places.ravel()),), width=term.width * width)
