"""The table of rules, by primitive. A step that is not in it leaves its rows unread."""

import functools
from typing import Any

import numpy as np

from qfpjax._reading import host, loops, spans
from qfpjax._reading.choices import Extreme, choice_of
from qfpjax._reading.curves import CURVES, Curve, curve_of, exponent_of
from qfpjax._reading.facts import AFFINE, ANYWHERE, FALSE, UNKNOWN, Curvature, Span
from qfpjax._reading.graph import Value
from qfpjax._reading.matrices import sources, spread, summed
from qfpjax._reading.quadratic import factors_of, form_of, is_squared_modulus
from qfpjax._reading.ranks import Ranked, ranked_of
from qfpjax._reading.reader import Reader, Rule

_ROOT_ROUNDING = 2  # errors by which a rounded 1 / p may fall short of undoing the power p


def _all_affine(reader: Reader, value: Value) -> bool:
    return all(reader.curvature(a).is_affine for a in value.inputs)


def _linear(reader: Reader, value: Value) -> Curvature:
    """With weights of any sign."""
    return AFFINE if _all_affine(reader, value) else UNKNOWN


def _carried(reader: Reader, value: Value) -> Curvature:
    """Moves and sums keep what all their entries have."""
    if ranked := ranked_of(reader, value):
        return _ranked(reader, ranked)
    parts = host.carried(value)
    if sum(a.moves for a in parts) != sum(a.moves for a in value.inputs):
        return _chosen(reader, value)  # an index or a choice depends on x
    by_field = zip(*map(reader.curvature, parts), strict=True)
    return Curvature(*(reader.throughout(value, list(flags)) for flags in by_field))


def _ranked(reader: Reader, ranked: Ranked) -> Curvature:
    inner = reader.curvature(ranked.source.inputs[0])
    if ranked.source.op in ("eigh", "svd"):
        holds = np.all(inner.affine)
    else:
        holds = np.all(inner.convex if ranked.largest else inner.concave)
    return Curvature(FALSE, holds & ranked.is_convex, holds & (not ranked.is_convex))


def _chosen(reader: Reader, value: Value) -> Curvature:
    choice = choice_of(reader, value)
    if choice is None:
        return UNKNOWN
    if isinstance(choice, Extreme):
        both = reader.curvature(choice.pieces[0]) & reader.curvature(choice.pieces[1])
        return Curvature(FALSE, both.convex & choice.largest, both.concave & (not choice.largest))
    right, left = (
        Span(*[np.float64(number)] * 2).times(reader.span(data) if data else _ONE)
        for number, data in choice[1:]
    )
    slopes = np.minimum(right.low, left.low) >= 0, np.maximum(right.high, left.high) <= 0
    return _composed(
        reader, Curve(choice.operand, *slopes, right.low >= left.high, right.high <= left.low)
    )


def _least_degree(reader: Reader, value: Value) -> Any:
    """A sum or maximum of p-th powers is a p-th power: that of a p-norm."""
    if not np.any(reader.curvature(value).convex) or (value.op == "gather" and _fills(value)):
        return 0.0
    degrees = [reader.degree(a) for a in host.carried(value)]
    return _by_degree(degrees, lambda p: reader.throughout(value, [a >= p for a in degrees]))


def _fills(value: Value) -> bool:
    return value.params["fill_value"] is not None and value.params["fill_value"] < 0


def _by_degree(degrees: list[Any], reaches: Any) -> Any:
    candidates = np.unique(np.concatenate([np.unique(a) for a in degrees]))
    found: list[Any] = [np.where(reaches(p), p, 0.0) for p in candidates[candidates > 1]]
    return functools.reduce(np.maximum, [np.float64(0), *found])


def _sum(reader: Reader, value: Value) -> Curvature:
    found = _carried(reader, value)
    if np.all(found.convex | found.concave):
        return found
    if value.op == "add" and (exponents := _under_logsumexp(reader, value)):
        argument, places = exponents
        convex = np.broadcast_to(reader.curvature(argument).convex, argument.shape).ravel()
        return Curvature(FALSE, convex[places].all(1).reshape(value.shape), FALSE)
    return _form(reader, value) if factors_of(reader, value) else found


def _origin(reader: Reader, value: Value, places: np.ndarray) -> tuple[Value, np.ndarray]:
    """Follow entries back through changes of shape."""
    while value.op in host.MOVES and len(value.inputs) == 1 and value.inputs[0].is_real:
        found = sources(reader, value)
        assert found is not None
        value, places = value.inputs[0], found[places]
    return value, places


def _under_logsumexp(reader: Reader, value: Value) -> tuple[Value, np.ndarray] | None:
    """log(sum(exp(a - m))) + m does not depend on m. Gives a, and its places by entry."""
    for logarithm, shift in value.inputs, value.inputs[::-1]:
        part, places = _origin(reader, logarithm, spread(value, logarithm))
        for op in "log", "abs", "reduce_sum", "exp":
            if part.op == op:
                places = summed(part)[places] if op == "reduce_sum" else places
                part, places = _origin(reader, part.inputs[0], places)
            elif op != "abs":
                break
        else:
            if part.op == "sub" and part.is_real:
                inner = _origin(reader, part.inputs[1], spread(part, part.inputs[1])[places])
                outer = _origin(reader, shift, spread(value, shift))
                if inner[0] is outer[0] and np.all(inner[1] == outer[1][:, None]):
                    return part.inputs[0], spread(part, part.inputs[0])[places]
    return None


def _form(reader: Reader, value: Value) -> Curvature:
    return Curvature(FALSE, *form_of(reader, value)[:2])


def _or_square(rule: Any, squared: Any, otherwise: Any) -> Any:
    """The span or degree of a step that may be a quadratic form."""

    def found(reader: Reader, value: Value) -> Any:
        if not factors_of(reader, value):
            return rule(reader, value)
        return squared if np.all(form_of(reader, value).is_square) else otherwise

    return found


def _difference(reader: Reader, value: Value) -> Curvature:
    return reader.curvature(value.inputs[0]) & reader.curvature(value.inputs[1]).negated()


def _extreme(reader: Reader, value: Value) -> Curvature:
    """Maxima, soft ones too, and minima."""
    found = _carried(reader, value)
    if ranked_of(reader, value):
        return found
    if "min" in value.op:
        return Curvature(FALSE, FALSE, found.concave)
    return Curvature(FALSE, found.convex, FALSE)


def _composed(reader: Reader, curve: Curve | None) -> Curvature:
    if curve is None:
        return UNKNOWN
    inner = reader.curvature(curve.operand)
    up = inner.affine | (curve.rising & inner.convex) | (curve.falling & inner.concave)
    down = inner.affine | (curve.rising & inner.concave) | (curve.falling & inner.convex)
    return Curvature(FALSE, curve.convex & up, curve.concave & down)


def _curve(reader: Reader, value: Value) -> Curvature:
    return _composed(reader, curve_of(reader, value))


def _size(reader: Reader, value: Value) -> Curvature:
    """abs and hypot are convex in an input that is affine, or that only grows in size."""
    convex: Any = True
    for part in value.inputs:
        inner = reader.curvature(part)
        if not inner.is_affine:
            low, high = reader.span(part)
            convex = convex & (
                inner.affine | (inner.convex & (low >= 0)) | (inner.concave & (high <= 0))
            )
    return Curvature(FALSE, np.asarray(convex), FALSE)


def _power_degree(reader: Reader, value: Value) -> Any:
    base, exponent = value.inputs[0], exponent_of(reader, value)
    if exponent is None:
        return 0.0
    of_size = reader.curvature(base).affine & np.equal(exponent % 2, 0)
    degree = of_size * 1.0 if np.all(of_size) else np.maximum(reader.degree(base), of_size)
    return np.where(exponent > 0, exponent * degree, 0.0)


def _power(reader: Reader, value: Value) -> Curvature:
    if not value.is_real:
        return UNKNOWN
    if np.all(exponent_of(reader, value) == 1):
        inner = reader.curvature(value.inputs[0])
        return inner if value.op == "integer_pow" else inner._replace(affine=FALSE)
    found = _curve(reader, value)
    if np.all(found.convex):
        return found
    least = 1 - _ROOT_ROUNDING * np.finfo(value.dtype).eps
    return found._replace(convex=found.convex | (_power_degree(reader, value) >= least))


def _logarithm(reader: Reader, value: Value) -> Curvature:
    if not value.is_real:
        return UNKNOWN
    return _curve(reader, value)._replace(convex=reader.degree(value.inputs[0]) == np.inf)


def _exponential_degree(reader: Reader, value: Value) -> Any:
    return np.where(reader.curvature(value.inputs[0]).convex, np.inf, 0.0)


def _scaling(value: Value) -> tuple[Value, Value] | None:
    """The moving factor of a product or quotient, and the data that scales it."""
    moving = [a for a in value.inputs if a.moves]
    first, last = value.inputs[0], value.inputs[-1]
    if moving == [first] and len(value.inputs) == 2:
        return first, last
    return (last, first) if moving == [last] and value.op != "div" else None


def _reached(reader: Reader, value: Value, weights: Any, entries: Any) -> Any:
    """Whether any of the flagged entries goes into an entry, with a flagged weight."""
    if not (np.any(weights) and np.any(entries)):
        return FALSE
    if value.op in ("mul", "div"):
        return weights & entries
    factors = (entries, weights) if value.inputs[0].moves else (weights, entries)
    found = spans.multiplied(reader, value, *factors)
    return np.True_ if found is None else found > 0


def _product(reader: Reader, value: Value) -> Curvature:
    if (scaling := _scaling(value)) is None:
        if value.op in ("mul", "div") and curve_of(reader, value):
            return _power(reader, value) if value.op == "mul" else _curve(reader, value)
        return _form(reader, value)
    inner = reader.curvature(scaling[0])
    if inner.is_affine or not np.any(inner.convex | inner.concave):
        return AFFINE if inner.is_affine else UNKNOWN
    low, high = reader.weight(scaling[1])
    if value.op == "div":  # by a zero of either sign
        low, high = np.where(high == 0, -1, low), np.where(high == 0, 1, high)

    def lacks(first: Any, second: Any) -> Any:
        return _reached(reader, value, high > 0, ~first) | _reached(reader, value, low < 0, ~second)

    affine = inner.affine if value.op in ("mul", "div") else FALSE
    return Curvature(affine, ~lacks(*inner[1:]), ~lacks(*inner[:0:-1]))


def _product_degree(reader: Reader, value: Value) -> Any:
    if (scaling := _scaling(value)) is None:
        return _power_degree(reader, value) if value.op == "mul" else 0.0
    degree, (low, high) = reader.degree(scaling[0]), reader.span(scaling[1])
    if not np.any(degree > 1) or not np.all((low >= 0) & ((high > 0) | (value.op != "div"))):
        return 0.0
    return _by_degree([degree], lambda p: ~_reached(reader, value, high > 0, degree < p))


def _real_part(reader: Reader, value: Value) -> Curvature:
    square = is_squared_modulus(reader, value)
    return Curvature(FALSE, np.True_, FALSE) if square else _linear(reader, value)


_SIGNED, _ONE = Span(np.float64(-1), np.float64(1)), Span(np.float64(1), np.float64(1))
RULES: dict[str, Rule] = {
    **dict.fromkeys(CURVES, Rule(_curve, spans.of_monotone)),
    **dict.fromkeys([*host.MOVES, *host.SUMS], Rule(_carried, spans.of_monotone, _least_degree)),
    "add": Rule(_sum, spans.of_monotone, _least_degree),
    "reduce_sum": Rule(
        _sum,
        _or_square(spans.of_monotone, spans.POSITIVE, ANYWHERE),
        _or_square(_least_degree, 2.0, 0.0),
    ),
    "sub": Rule(_difference, spans.of_difference),
    "neg": Rule(
        lambda reader, value: reader.curvature(value.inputs[0]).negated(),
        lambda reader, value: reader.span(value.inputs[0]).negated(),
    ),
    **dict.fromkeys(
        host.PRODUCTS,
        Rule(
            _product,
            _or_square(spans.of_product, spans.POSITIVE, ANYWHERE),
            _or_square(_product_degree, 2.0, 0.0),
        ),
    ),
    "div": Rule(_product, spans.of_quotient, _product_degree),
    **dict.fromkeys(
        ("max", "reduce_max", "cummax"), Rule(_extreme, spans.of_monotone, _least_degree)
    ),
    **dict.fromkeys(
        ("min", "reduce_min", "cummin", "logaddexp"), Rule(_extreme, spans.of_monotone)
    ),
    "abs": Rule(_size, spans.of_size, _least_degree),
    "hypot": Rule(_size, spans.of_size),
    "cosh": Rule(_curve, spans.of_size),
    **dict.fromkeys(
        ("pow", "integer_pow", "square", "sqrt", "rsqrt"),
        Rule(_power, spans.of_power, _power_degree),
    ),
    **dict.fromkeys(("log", "log2", "log1p"), Rule(_logarithm, spans.of_monotone)),
    **dict.fromkeys(("exp", "exp2"), Rule(_curve, spans.of_monotone, _exponential_degree)),
    **dict.fromkeys(("imag", "conj", "complex", "fft"), Rule(_linear)),
    "real": Rule(
        _real_part,
        lambda reader, value: spans.POSITIVE if is_squared_modulus(reader, value) else ANYWHERE,
        lambda reader, value: 2.0 * is_squared_modulus(reader, value),
    ),
    **dict.fromkeys(("sin", "cos", "sign"), Rule(span=lambda reader, value: _SIGNED)),
    "svd": Rule(span=lambda reader, value: ANYWHERE if value.place else spans.POSITIVE),
    "scan": Rule(loops.of_scan),
    "cond": Rule(loops.of_branches),
}
