"""Rules for products: of which power an entry's size is concave, or that of its reciprocal.

Products add these orders up, and powers scale them. An entry of order one or less is concave, one
of any order is log-concave, and one whose reciprocal has an order is log-convex.
"""

import functools
from typing import Any

import numpy as np

from qfpjax._reading import host, spans
from qfpjax._reading.curves import exponent_of
from qfpjax._reading.facts import NO_ORDERS, Orders
from qfpjax._reading.graph import Value, ancestors
from qfpjax._reading.matrices import matrix_of
from qfpjax._reading.reader import Reader


def _given(flags: Any, number: Any = np.inf) -> Any:
    return np.where(flags, number, np.nan)


def _of_inputs(reader: Reader, parts: tuple[Value, ...]) -> list[Orders] | None:
    """None if nothing is known of one that moves. Then no sign of the data is assumed in vain."""
    if any(np.isnan(reader.orders(a).sign).all() for a in parts if a.moves):
        return None
    return list(map(reader.orders, parts))


def of_product(reader: Reader, value: Value) -> Orders:
    if value.op not in ("mul", "div"):
        return _of_contraction(reader, value)
    if len(set(value.inputs)) == 1 and value.op == "mul":
        return of_power(reader, value)
    if (both := _of_inputs(reader, value.inputs)) is None:
        return NO_ORDERS
    first, second = both[0], both[1] if value.op == "mul" else both[1].inverted()
    return Orders(first.own + second.own, first.inverse + second.inverse, first.sign * second.sign)


def of_many_factors(reader: Reader, value: Value) -> Orders:
    (operand,) = value.inputs
    own, inverse, sign = (np.broadcast_to(a, operand.shape) for a in reader.orders(operand))
    if value.op == "reduce_prod":
        axes = tuple(value.params["axes"])
        return Orders(own.sum(axes), inverse.sum(axes), sign.prod(axes))
    totals = (host.running(np.add, value, a) for a in (own, inverse))
    return Orders(*totals, host.running(np.multiply, value, sign))  # type: ignore[call-arg]


def of_power(reader: Reader, value: Value) -> Orders:
    base, exponent = value.inputs[0], 1 / 3 if value.op == "cbrt" else exponent_of(reader, value)
    if not base.moves:
        low, high = reader.span(base)
        found = _exponential(reader, value.inputs[1])
        return found if np.all(low >= 1) else found.inverted().only((low > 0) & (high <= 1))
    found = reader.orders(base)
    if exponent is None:
        return NO_ORDERS if value.inputs[1].moves else _open_power(reader, found, value.inputs[1])
    parity = np.select([exponent % 2 == 0, exponent % 2 == 1], [1.0, -1.0], np.nan)
    # A fractional power of what is negative is NaN, so its base needs no known sign.
    is_root = np.isnan(parity) & reader.curvature(base).concave & np.isnan(found.sign)
    if value.op != "cbrt" and is_root.any():
        if is_root.all():
            reader.require(value, base)
        found = Orders(*(np.where(is_root, a, b) for a, b in zip((1, np.nan, 1), found)))  # noqa: B905
    sizes = [np.where(exponent == 0, 0, np.abs(exponent) * a) for a in found[:2]]
    own, inverse = np.where(exponent < 0, *sizes[::-1]), np.where(exponent < 0, *sizes)
    return Orders(own, inverse, np.where(found.sign < 0, parity, found.sign))


def _open_power(reader: Reader, base: Orders, exponent: Value) -> Orders:
    """For an exponent that is not at hand."""
    base = base.only(base.sign > 0)
    if np.isnan(base.sign).all():
        return NO_ORDERS
    if not np.isnan(base.own + base.inverse).any():
        return Orders(np.inf, np.inf, 1.0)
    low, high = reader.weight(exponent)
    own, inverse = ~np.isnan(base.own), ~np.isnan(base.inverse)
    return Orders(
        _given((low >= 0) & own | (high <= 0) & inverse),
        _given((low >= 0) & inverse | (high <= 0) & own),
        1.0,
    )


def _exponential(reader: Reader, exponent: Value) -> Orders:
    found = reader.curvature(exponent)
    return Orders(_given(found.concave), _given(found.convex), 1.0)


def of_exponential(reader: Reader, value: Value) -> Orders:
    """That of a weighted sum of logarithms is a product."""
    (exponent,) = value.inputs
    found = _exponential(reader, exponent)
    logs = [a for a in ancestors([exponent]) if a.op == "log" and a.moves]
    are_concave = all(np.all(reader.curvature(a.inputs[0]).concave) for a in logs)
    if value.op != "exp" or not logs or not are_concave or reader.in_logs:
        return found
    if (weights := matrix_of(reader, exponent, logs)) is None or weights[0].min() < 0:
        return found
    for log in logs:
        reader.require(log, log.inputs[0])
    return found._replace(own=weights[0].sum(axis=1).reshape(value.shape))


def of_distribution(reader: Reader, value: Value) -> Orders:
    """For the normal and logistic ones, and their likes, which rise and are log-concave."""
    (operand,) = value.inputs
    found = reader.curvature(operand)
    return Orders(_given(found.convex if value.op == "erfc" else found.concave), np.nan, 1.0)


def of_log1p(reader: Reader, value: Value) -> Orders:
    found = reader.orders(value.inputs[0])
    return Orders(_given(found.own >= 0), np.nan, 1.0).only(found.sign > 0)


def of_negative(reader: Reader, value: Value) -> Orders:
    found = reader.orders(value.inputs[0])
    return found._replace(sign=-found.sign)


def of_size(reader: Reader, value: Value) -> Orders:
    return reader.orders(value.inputs[0])._replace(sign=1.0)


def of_move(reader: Reader, value: Value) -> Orders:
    parts = host.carried(value)
    is_fixed = sum(a.moves for a in parts) == sum(a.moves for a in value.inputs)
    if not is_fixed or all(np.isnan(reader.orders(a).sign).all() for a in parts if a.moves):
        return NO_ORDERS
    fields = []
    for own in zip(*map(reader.orders, parts), strict=True):
        numbers = np.unique(np.concatenate(list(map(np.ravel, own))))
        is_uniform = numbers.size == 1 and value.op != "gather"
        fields.append(numbers[0] if is_uniform else reader.passed_on(value, list(own), np.nan))
    return NO_ORDERS if any(a is None for a in fields) else Orders(*fields)


def _largest(orders: list[Any], most: float = np.inf) -> Any:
    return max(np.max(np.where(a <= most, a, 0), initial=0) for a in orders)


def of_sum(reader: Reader, value: Value) -> Orders:
    """Also of a maximum or a minimum. Terms of one sign have the largest of their orders."""
    if (parts := _of_inputs(reader, host.carried(value))) is None:
        return NO_ORDERS
    sign = -1.0 if all(np.all(a.sign < 0) for a in parts) else 1.0
    is_least = ("min" if sign > 0 else "max") in value.op
    most = np.inf if is_least else 1.0 if value.op in host.SUMS else -1.0

    def order(orders: list[Any], most: float) -> Any:
        flags = [(a <= most) & (part.sign == sign) for a, part in zip(orders, parts, strict=True)]
        return _given(reader.throughout(value, flags), _largest(orders, most))

    inverse = order([a.inverse for a in parts], -1.0 if is_least else np.inf)
    return Orders(order([a.own for a in parts], most), inverse, sign)


def _of_contraction(reader: Reader, value: Value) -> Orders:
    if (scaling := spans.scaling(value)) is None:  # a sum of products
        both = _of_inputs(reader, value.inputs) if value.op == "dot_general" else None
        holds = both and all(np.all((a.inverse >= 0) & (a.sign > 0)) for a in both)
        return Orders(np.nan, np.inf, 1.0) if holds else NO_ORDERS
    terms = reader.orders(scaling[0])
    if not np.any(terms.sign > 0):
        return NO_ORDERS
    low, high = reader.weight(scaling[1])
    sign, (low, high) = (-1.0, (-high, -low)) if np.all(high <= 0) else (1.0, (low, high))
    reached = functools.partial(spans.reached, reader, value)

    def order(orders: Any, most: float) -> Any:
        lacking = ~((orders <= most) & (terms.sign > 0))
        is_spoilt = reached(high > 0, lacking) | reached(low < 0, np.True_)
        return _given(~is_spoilt, _largest([orders], most))

    return Orders(order(terms.own, 1.0), order(terms.inverse, np.inf), sign)
