"""The table of rules, by primitive. A step that is not in it leaves its rows unread."""

import functools
from typing import Any

import numpy as np

from qfpjax._reading import entropies, host, loops, orders, spans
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
    is_convex = _power_degree(reader, value) >= 1 - _rounding(value)
    return found._replace(convex=found.convex | is_convex)


def _logarithm(reader: Reader, value: Value) -> Curvature:
    if not value.is_real:
        return UNKNOWN
    (operand,) = value.inputs
    found = _curve(reader, value)._replace(convex=reader.degree(operand) == np.inf)
    if np.all(found.convex | found.concave) and not reader.in_logs:
        return found
    own, inverse, sign = reader.orders(operand)
    concave = (own >= 0) & (sign > 0) & (value.op != "log1p")
    return Curvature(FALSE, found.convex | (inverse >= 0) & (sign > 0), found.concave | concave)


def _exponential_degree(reader: Reader, value: Value) -> Any:
    return np.where(reader.curvature(value.inputs[0]).convex, np.inf, 0.0)


def _by_orders(rule: Any = None) -> Any:
    """Where a rule leaves an entry unknown, it may be a product that is concave or log-convex."""

    def curvature(reader: Reader, value: Value) -> Curvature:
        found = rule(reader, value) if rule else UNKNOWN
        is_scaled = value.op in host.PRODUCTS and spans.scaling(value)
        if is_scaled or np.all(found.convex | found.concave) or not value.is_real:
            return found
        own, inverse, sign = reader.by_rule(value)
        bulges, sags = own <= 1 + _rounding(value), inverse >= 0
        if np.any(bulges):
            reader.means.append(value)
        convex, concave = np.where(sign < 0, bulges, sags), np.where(sign < 0, sags, bulges)
        return Curvature(found.affine, found.convex | convex, found.concave | concave)

    return curvature


def _rounding(value: Value) -> float:
    return _ROOT_ROUNDING * float(np.finfo(value.dtype).eps)


def _product(reader: Reader, value: Value) -> Curvature:
    if (scaling := spans.scaling(value)) is None:
        if value.op in ("mul", "div") and curve_of(reader, value):
            return _power(reader, value) if value.op == "mul" else _curve(reader, value)
        if factors_of(reader, value):
            return _form(reader, value)
        found = entropies.of_product(reader, value)
        is_convex = (_perspective_degree(reader, value) >= 1) | _is_xexp(reader, value)
        return found._replace(convex=found.convex | is_convex)
    inner = reader.curvature(scaling[0])
    if inner.is_affine or not np.any(inner.convex | inner.concave):
        return AFFINE if inner.is_affine else UNKNOWN
    low, high = reader.weight(scaling[1])
    if value.op == "div":  # by a zero of either sign
        low, high = np.where(high == 0, -1, low), np.where(high == 0, 1, high)

    def lacks(first: Any, second: Any) -> Any:
        reached = functools.partial(spans.reached, reader, value)
        return reached(high > 0, ~first) | reached(low < 0, ~second)

    affine = inner.affine if value.op in ("mul", "div") else FALSE
    return Curvature(affine, ~lacks(*inner[1:]), ~lacks(*inner[:0:-1]))


def _is_xexp(reader: Reader, value: Value) -> Any:
    for u, other in [value.inputs, value.inputs[::-1]] if value.op == "mul" else ():
        if other.op == "exp" and other.inputs[0] is u:
            return reader.curvature(u).convex & (reader.span(u).low >= 0)
    return FALSE


def _huber(reader: Reader, value: Value) -> Curvature:
    u, delta = value.inputs
    if delta.moves:
        return UNKNOWN
    return Curvature(FALSE, reader.curvature(u).affine & (reader.weight(delta).low >= 0), FALSE)


def _perspective_degree(reader: Reader, value: Value) -> Any:
    """A p-th power of what is convex, over an r-th of what is concave, is a (p - r)-th power."""
    found: Any = 0.0
    for top, other in [value.inputs, value.inputs[::-1]][: {"div": 1, "mul": 2}.get(value.op, 0)]:
        if value.is_real and top.moves and np.any((degree := reader.degree(top)) > 1):
            bottom = reader.orders(other) if value.op == "div" else reader.orders(other).inverted()
            left = degree - bottom.own
            found = np.maximum(found, np.where((left >= 1) & (bottom.sign > 0), left, 0))
    return found


def _product_degree(reader: Reader, value: Value) -> Any:
    if (scaling := spans.scaling(value)) is None:
        is_square = value.op == "mul" and len(set(value.inputs)) == 1
        return (_power_degree if is_square else _perspective_degree)(reader, value)
    degree, (low, high) = reader.degree(scaling[0]), reader.span(scaling[1])
    if not np.any(degree > 1) or not np.all((low >= 0) & ((high > 0) | (value.op != "div"))):
        return 0.0
    return _by_degree([degree], lambda p: ~spans.reached(reader, value, high > 0, degree < p))


def _real_part(reader: Reader, value: Value) -> Curvature:
    square = is_squared_modulus(reader, value)
    return Curvature(FALSE, np.True_, FALSE) if square else _linear(reader, value)


_SIGNED, _ONE = Span(np.float64(-1), np.float64(1)), Span(np.float64(1), np.float64(1))
RULES: dict[str, Rule] = {
    **dict.fromkeys(CURVES, Rule(_curve, spans.of_monotone)),
    **dict.fromkeys(host.MOVES, Rule(_carried, spans.of_monotone, _least_degree, orders.of_move)),
    **dict.fromkeys(host.SUMS, Rule(_carried, spans.of_monotone, _least_degree, orders.of_sum)),
    "add": Rule(_sum, spans.of_monotone, _least_degree, orders.of_sum),
    "reduce_sum": Rule(
        _sum,
        _or_square(spans.of_monotone, spans.POSITIVE, ANYWHERE),
        _or_square(_least_degree, 2.0, 0.0),
        orders.of_sum,
    ),
    "sub": Rule(_difference, spans.of_difference),
    "neg": Rule(
        lambda reader, value: reader.curvature(value.inputs[0]).negated(),
        lambda reader, value: reader.span(value.inputs[0]).negated(),
        orders=orders.of_negative,
    ),
    **dict.fromkeys(
        host.PRODUCTS,
        Rule(
            _by_orders(_product),
            _or_square(spans.of_product, spans.POSITIVE, ANYWHERE),
            _or_square(_product_degree, 2.0, 0.0),
            orders.of_product,
        ),
    ),
    "div": Rule(_by_orders(_product), spans.of_quotient, _product_degree, orders.of_product),
    **dict.fromkeys(
        ("reduce_prod", "cumprod"),
        Rule(_by_orders(), spans.of_many_factors, orders=orders.of_many_factors),
    ),
    **dict.fromkeys(
        ("max", "reduce_max", "cummax"),
        Rule(_extreme, spans.of_monotone, _least_degree, orders.of_sum),
    ),
    **dict.fromkeys(
        ("min", "reduce_min", "cummin"), Rule(_extreme, spans.of_monotone, orders=orders.of_sum)
    ),
    "logaddexp": Rule(_extreme, spans.of_monotone),
    "abs": Rule(_size, spans.of_size, _least_degree, orders.of_size),
    "hypot": Rule(_size, spans.of_size),
    "cosh": Rule(_curve, spans.of_size),
    "lgamma": Rule(_curve),
    "huber": Rule(_huber),
    **dict.fromkeys(
        ("pow", "integer_pow", "square", "sqrt", "rsqrt"),
        Rule(_by_orders(_power), spans.of_power, _power_degree, orders.of_power),
    ),
    "cbrt": Rule(_by_orders(_curve), spans.of_monotone, orders=orders.of_power),
    **dict.fromkeys(("log", "log2"), Rule(_logarithm, spans.of_monotone)),
    "log1p": Rule(_logarithm, spans.of_monotone, orders=orders.of_log1p),
    **dict.fromkeys(
        ("exp", "exp2"),
        Rule(_by_orders(_curve), spans.of_monotone, _exponential_degree, orders.of_exponential),
    ),
    **dict.fromkeys(
        ("logistic", "ndtr"), Rule(_curve, spans.of_monotone, orders=orders.of_distribution)
    ),
    "erfc": Rule(lambda reader, value: UNKNOWN, spans.of_monotone, orders=orders.of_distribution),
    **dict.fromkeys(("entr", "rel_entr", "kl_div"), Rule(entropies.of_entropy)),
    "xlogy": Rule(entropies.of_xlogy),
    **dict.fromkeys(("slogdet", "logdet"), Rule(entropies.of_determinant)),
    "cholesky": Rule(entropies.of_cholesky, entropies.span_of_cholesky),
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
