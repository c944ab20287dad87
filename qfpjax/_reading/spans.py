"""Interval arithmetic, by kind of step."""

import functools
from typing import Any

import numpy as np

from qfpjax._reading import host
from qfpjax._reading.curves import exponent_of
from qfpjax._reading.facts import ANYWHERE, FALSE, Span
from qfpjax._reading.graph import Value
from qfpjax._reading.reader import Reader

POSITIVE = Span(np.float64(0), np.float64(np.inf))
_EDGES = {"log": 0.0, "log2": 0.0, "log1p": -1.0}


def of_monotone(reader: Reader, value: Value) -> Span:
    """For a step whose entries rise with those of all inputs that it carries."""
    spans = [reader.span(a) for a in host.carried(value)]
    if value.op in _EDGES:
        spans = [Span(*(np.maximum(end, _EDGES[value.op]) for end in spans[0]))]
    if value.op in host.ENTRYWISE and value.op != "select_n":
        low, high = (host.ENTRYWISE[value.op](*ends) for ends in zip(*spans, strict=True))
        falls = low > high  # as a function of one variable may
        return Span(np.where(falls, high, low), np.where(falls, low, high))
    overall = [span.overall() for span in spans]
    low, high = min(a.low for a in overall), max(a.high for a in overall)
    fill = value.params["fill_value"] if value.op == "gather" else None
    fills = fill is not None and not np.isnan(fill)
    alike = all(np.all(a.low == low) and np.all(a.high == high) for a in spans)
    if fills or not alike or (low, high) not in (ANYWHERE, POSITIVE):
        ends = [reader.passed_on(value, list(ends)) for ends in zip(*spans, strict=True)]
        if ends[0] is not None:
            return Span(*ends)
    if value.op in host.SUMS:
        return Span(np.where(low >= 0, 0.0, -np.inf), np.where(high <= 0, 0.0, np.inf))
    return ANYWHERE if fills else Span(low, high)


def of_difference(reader: Reader, value: Value) -> Span:
    first, second = map(reader.span, value.inputs)
    return Span(first.low - second.high, first.high - second.low)


def of_size(reader: Reader, value: Value) -> Span:
    """For abs, cosh and hypot, which rise with the sizes of their inputs."""
    sizes = [_size(reader.span(a)) for a in value.inputs]
    return Span(*(host.ENTRYWISE[value.op](*ends) for ends in zip(*sizes, strict=True)))


def _size(span: Span) -> Span:
    return Span(np.maximum(np.maximum(span.low, -span.high), 0), np.maximum(-span.low, span.high))


def of_power(reader: Reader, value: Value) -> Span:
    span, exponent = reader.span(value.inputs[0]), exponent_of(reader, value)
    if exponent is None:
        return Span(np.where(span.low >= 0, 0.0, -np.inf), np.inf)
    odd, even = np.equal(exponent % 2, 1), np.equal(exponent % 2, 0)
    ends = [
        np.where(even, size, np.where(odd, end, np.maximum(end, 0))) + 0.0
        for size, end in zip(_size(span), span, strict=True)
    ]
    pole = odd & (exponent < 0) & (span.low < 0) & (span.high >= 0)
    first, second = (end**exponent for end in ends)
    low, high = np.minimum(first, second), np.maximum(first, second)
    return Span(np.where(pole, -np.inf, low), np.where(pole, np.inf, high))


def of_quotient(reader: Reader, value: Value) -> Span:
    return reader.span(value.inputs[0]).times(reader.span(value.inputs[1]).reciprocal())


def multiplied(reader: Reader, value: Value, first: Any, second: Any) -> np.ndarray | None:
    """A product of stand-ins for its first and last input; None if its indices are open."""
    if not all(map(reader.is_exact, value.inputs[1:-1])):
        return None
    first, second = (
        np.broadcast_to(np.asarray(stand_in, float), a.shape)
        for stand_in, a in ((first, value.inputs[0]), (second, value.inputs[-1]))
    )
    return host.apply(value, [first, *map(reader.array, value.inputs[1:-1]), second])


def scaling(value: Value) -> tuple[Value, Value] | None:
    """The moving factor of a product or quotient, and the data that scales it."""
    moving = [a for a in value.inputs if a.moves]
    first, last = value.inputs[0], value.inputs[-1]
    if moving == [first] and len(value.inputs) == 2:
        return first, last
    return (last, first) if moving == [last] and value.op != "div" else None


def reached(reader: Reader, value: Value, weights: Any, entries: Any) -> Any:
    """Whether any of the flagged entries goes into an entry, with a flagged weight."""
    if not (np.any(weights) and np.any(entries)):
        return FALSE
    if value.op in ("mul", "div"):
        return weights & entries
    factors = (entries, weights) if value.inputs[0].moves else (weights, entries)
    found = multiplied(reader, value, *factors)
    return np.True_ if found is None else found > 0


def of_many_factors(reader: Reader, value: Value) -> Span:
    return POSITIVE if np.all(reader.span(value.inputs[0]).low >= 0) else ANYWHERE


def of_product(reader: Reader, value: Value) -> Span:
    first, second = reader.span(value.inputs[0]), reader.span(value.inputs[-1])
    if value.op == "mul":
        return of_power(reader, value) if len(set(value.inputs)) == 1 else first.times(second)
    if reader.thorough and all(map(reader.is_exact, value.inputs[:-1])):
        return _weighted(functools.partial(multiplied, reader, value), first.low, second)
    if reader.thorough and reader.is_exact(value.inputs[-1]) and len(value.inputs) == 2:
        return _weighted(lambda w, u: multiplied(reader, value, u, w), second.low, first)
    low, high = first.overall().times(second.overall())
    return Span(np.where(low >= 0, 0.0, -np.inf), np.where(high <= 0, 0.0, np.inf))


def _weighted(product: Any, weights: np.ndarray, span: Span) -> Span:
    positive, negative = np.maximum(weights, 0), np.maximum(-weights, 0)

    def most(span: Span) -> np.ndarray:
        total: Any = 0.0
        for part, end in (positive, span.high), (negative, -span.low):
            total = total + product(part, np.where(np.isfinite(end), end, 0))
            if np.isinf(end).any():
                total = np.where(product(part, np.isinf(end)) > 0, np.inf, total)
        return np.asarray(total)

    return Span(-most(span.negated()), most(span))
