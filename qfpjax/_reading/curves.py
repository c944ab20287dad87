"""Steps that apply a function of one variable to each entry: how each bends, and its inverse."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.scipy.special
import numpy as np
import scipy.special

from qfpjax._reading.facts import FALSE, TRUE, Span
from qfpjax._reading.graph import Value
from qfpjax._reading.reader import Reader

# (NumPy or jax.numpy, a level of the result, the step's data) -> the operand's level, and whether
# there is one. Levels that have none still give a finite derivative.
Inverse = Callable[..., tuple[Any, Any]]


class Curve(NamedTuple):
    """Over the span of its operand, by entry."""

    operand: Value
    rising: Any
    falling: Any
    convex: Any
    concave: Any
    inverse: Inverse | None = None
    total: bool = False  # every level has an inverse
    defined: Any = TRUE  # no operand makes it NaN

    @property
    def is_straight(self) -> bool:
        return bool(np.all(self.convex & self.concave))


class Side(NamedTuple):
    """The signs of the first and second derivative on one side of zero; zero if unknown."""

    slope: Any
    bend: Any


def _sided(operand: Value, span: Span, left: Side, right: Side, pole: Any = FALSE) -> Curve:
    on_left, on_right = ~(span.low >= 0), ~np.where(pole, span.high < 0, span.high <= 0)

    def holds(field: int, sign: int) -> Any:
        sides = (~on_left | (left[field] == sign)) & (~on_right | (right[field] == sign))
        return sides & ~(pole & on_left & on_right)

    return Curve(operand, holds(0, 1), holds(0, -1), holds(1, 1), holds(1, -1))


def _between(low: float, high: float, inverse: Callable[[Any, Any], Any]) -> Inverse:
    """For a function whose values lie strictly between two ends."""
    middle = low + 0.5 if low > -np.inf else high - 0.5

    def guarded(xp: Any, level: Any) -> tuple[Any, Any]:
        inside = (level > low) & (level < high)
        return inverse(xp, xp.where(inside, level, middle)), inside

    return guarded


def _total(inverse: Callable[..., Any]) -> dict[str, Any]:
    return {"inverse": lambda *given: (inverse(*given), TRUE), "total": True}


def _special(xp: Any) -> Any:
    return scipy.special if xp is np else jax.scipy.special


Maker = Callable[[Reader, Value], Curve | None]


def _growing(low: float, inverse: Callable[[Any, Any], Any]) -> Maker:
    guarded = _between(low, np.inf, inverse)
    return lambda reader, value: Curve(value.inputs[0], TRUE, FALSE, TRUE, FALSE, guarded)


def _logarithm(edge: float, inverse: Callable[[Any, Any], Any]) -> Maker:
    def curve(reader: Reader, value: Value) -> Curve:
        (operand,) = value.inputs
        defined = reader.span(operand).low >= edge
        return Curve(operand, TRUE, FALSE, FALSE, TRUE, defined=defined, **_total(inverse))

    return curve


def _odd(bend: int, **inverse: Any) -> Maker:
    """Rising, with this bend on the right and the other on the left."""

    def curve(reader: Reader, value: Value) -> Curve:
        (operand,) = value.inputs
        found = _sided(operand, reader.span(operand), Side(1, -bend), Side(1, bend))
        return found._replace(**inverse)

    return curve


def _even(**inverse: Any) -> Maker:
    def curve(reader: Reader, value: Value) -> Curve:
        (operand,) = value.inputs
        span = reader.span(operand)
        found = _sided(operand, span, Side(-1, 1), Side(1, 1))
        return found._replace(**inverse) if np.all(span.low >= 0) else found

    return curve


def exponent_of(reader: Reader, value: Value) -> Any:
    """That of a step which raises its first input to a power that is at hand; else None."""
    if value.op == "pow":
        exact = reader.is_exact(value.inputs[1])
        return reader.array(value.inputs[1]).astype(float) if exact else None
    if value.op == "mul":
        return 2.0 if value.inputs[0] is value.inputs[1] else None
    return _fixed_exponent(value)


def _fixed_exponent(value: Value) -> float | None:
    if value.op == "integer_pow":
        return float(value.params["y"])
    return {"square": 2.0, "mul": 2.0, "sqrt": 0.5, "rsqrt": -0.5}.get(value.op)


def _root(xp: Any, level: Any, exponent: Any) -> tuple[Any, Any]:
    sound = (level > 0) | ((exponent > 0) & ((level == 0) | (exponent % 2 == 1)))
    size = xp.where(sound & (level != 0), xp.abs(level), 1)
    return xp.sign(level) * size ** (1 / exponent), sound


def _power(reader: Reader, value: Value) -> Curve | None:
    if not value.inputs[0].moves:
        return _exponential(reader, value)
    if (exponent := exponent_of(reader, value)) is None:
        return None
    operand, span = value.inputs[0], reader.span(value.inputs[0])
    right = Side(np.sign(exponent), np.where(exponent == 1, 1, np.sign(exponent * (exponent - 1))))
    whole, parity = np.equal(exponent % 1, 0), np.where(exponent % 2 == 0, 1, -1)
    # Left of zero a fractional power is NaN, which counts as falling to it or as rising from it.
    left = Side(
        np.where(whole, -parity * right.slope, np.where(exponent < 1, right.slope, 0)),
        np.where(whole, parity * right.bend, right.bend),
    )
    found = _sided(operand, span, left, right, whole & (exponent < 0))
    fixed = _fixed_exponent(value)

    def inverse(xp: Any, level: Any, *given: Any) -> tuple[Any, Any]:
        return _root(xp, level, fixed or given[0])

    on_right = (span.low >= 0) | ~whole | ((exponent > 0) & (parity < 0))
    return found._replace(
        defined=whole | (span.low >= 0),
        inverse=inverse if np.all(on_right & (exponent != 0)) else None,
    )


def _exponential(reader: Reader, value: Value) -> Curve:
    def inverse(xp: Any, level: Any, base: Any) -> tuple[Any, Any]:
        return xp.log(xp.where(level > 0, level, 1)) / xp.log(base), level > 0

    low, high = reader.span(value.inputs[0])
    return Curve(value.inputs[1], low > 1, (low > 0) & (high < 1), low > 0, FALSE, inverse)


def _operand_and_data(value: Value) -> tuple[Value, Value]:
    first, second = value.inputs
    return (first, second) if first.moves else (second, first)


def _straight(operand: Value, rising: bool, inverse: Callable[..., Any]) -> Curve:
    return Curve(operand, np.bool_(rising), np.bool_(not rising), TRUE, TRUE, **_total(inverse))


def _difference(reader: Reader, value: Value) -> Curve:
    if value.inputs[0].moves:
        return _straight(value.inputs[0], True, lambda xp, level, shift: level + shift)
    return _straight(value.inputs[1], False, lambda xp, level, start: start - level)


def _scaled(reader: Reader, value: Value) -> Curve | None:
    if value.inputs[0] is value.inputs[1]:
        return _power(reader, value) if value.op == "mul" else None
    operand, data = _operand_and_data(value)
    low, high = reader.weight(data)
    if value.op == "div" and operand is value.inputs[1]:
        return _reciprocal(reader, operand, low > 0, high < 0)

    def inverse(xp: Any, level: Any, factor: Any) -> tuple[Any, Any]:
        sound = (factor != 0) & xp.isfinite(factor)
        factor = xp.where(sound, factor, 1)
        return level / factor if value.op == "mul" else level * factor, sound

    regular = bool(np.all((low > 0) | (high < 0)) and np.all(np.isfinite(low) & np.isfinite(high)))
    # Dividing by zero gives either infinity, by a sign that a span does not have.
    unsigned = (value.op == "div") & (low == 0) & (high == 0)
    rising, falling = (low >= 0) & ~unsigned, (high < 0) if value.op == "div" else (high <= 0)
    if regular:
        scale = (lambda xp, t, w: t / w) if value.op == "mul" else (lambda xp, t, w: t * w)
        return Curve(operand, rising, falling, TRUE, TRUE, **_total(scale))
    return Curve(operand, rising, falling, TRUE, TRUE, inverse)


def _reciprocal(reader: Reader, operand: Value, positive: Any, negative: Any) -> Curve:
    def inverse(xp: Any, level: Any, top: Any) -> tuple[Any, Any]:
        sound = xp.sign(level) * top > 0
        return top / xp.where(sound, level, 1), sound

    sign, span = positive * 1 - negative * 1, reader.span(operand)
    found = _sided(operand, span, Side(-sign, -sign), Side(-sign, sign), TRUE)
    return found._replace(inverse=inverse if np.all(span.low >= 0) else None)


def _limited(reader: Reader, value: Value) -> Curve:
    operand, data = _operand_and_data(value)
    sign = 1 if value.op == "max" else -1
    if data.op == "literal":  # as in a max-norm, which starts from zero
        span, limit = reader.span(operand), reader.span(data)
        if np.all(span.low >= limit.high if sign > 0 else span.high <= limit.low):
            return _straight(operand, True, lambda xp, level, limit: level)

    def inverse(xp: Any, level: Any, limit: Any, from_above: bool) -> tuple[Any, Any]:
        """At the limit itself, the flat part is either all inside the set or the set's edge."""
        beyond = sign * level > sign * limit
        return level, beyond | ((level == limit) & (from_above == (sign > 0)))

    return Curve(operand, TRUE, FALSE, np.bool_(sign > 0), np.bool_(sign < 0), inverse)


def _soft_maximum(reader: Reader, value: Value) -> Curve:
    def inverse(xp: Any, level: Any, floor: Any) -> tuple[Any, Any]:
        sound = level > floor
        return level + xp.log(-xp.expm1(xp.where(sound, floor - level, -1))), sound

    return Curve(_operand_and_data(value)[0], TRUE, FALSE, TRUE, FALSE, inverse)


def _hypot(reader: Reader, value: Value) -> Curve:
    operand = _operand_and_data(value)[0]
    return _sided(operand, reader.span(operand), Side(-1, 1), Side(1, 1))


def _normal_quantile(xp: Any, level: Any) -> Any:
    return _special(xp).ndtri(level)


def _log_normal(reader: Reader, value: Value) -> Curve:
    inverse = _between(-np.inf, 0, lambda xp, level: _normal_quantile(xp, xp.exp(level)))
    return Curve(value.inputs[0], TRUE, FALSE, FALSE, TRUE, inverse)


def _log_gamma(reader: Reader, value: Value) -> Curve:
    (operand,) = value.inputs
    return Curve(operand, FALSE, FALSE, reader.span(operand).low >= 0, FALSE)


CURVES: dict[str, Maker] = {
    "neg": lambda reader, value: _straight(value.inputs[0], False, lambda xp, level: -level),
    "add": lambda reader, value: _straight(
        _operand_and_data(value)[0], True, lambda xp, t, b: t - b
    ),
    "sub": _difference,
    **dict.fromkeys(("mul", "div"), _scaled),
    **dict.fromkeys(("max", "min"), _limited),
    **dict.fromkeys(("pow", "integer_pow", "square", "sqrt", "rsqrt"), _power),
    "abs": _even(**_total(lambda xp, level: level)),
    "cosh": _even(),
    "hypot": _hypot,
    "logaddexp": _soft_maximum,
    "exp": _growing(0, lambda xp, level: xp.log(level)),
    "exp2": _growing(0, lambda xp, level: xp.log2(level)),
    "expm1": _growing(-1, lambda xp, level: xp.log1p(level)),
    "log": _logarithm(0, lambda xp, level: xp.exp(level)),
    "log2": _logarithm(0, lambda xp, level: xp.exp2(level)),
    "log1p": _logarithm(-1, lambda xp, level: xp.expm1(level)),
    "logistic": _odd(-1, inverse=_between(0, 1, lambda xp, t: xp.log(t) - xp.log1p(-t))),
    "tanh": _odd(-1, inverse=_between(-1, 1, lambda xp, level: xp.arctanh(level))),
    "erf": _odd(-1, inverse=_between(-1, 1, lambda xp, level: _special(xp).erfinv(level))),
    "ndtr": _odd(-1, inverse=_between(0, 1, _normal_quantile)),
    "log_ndtr": _log_normal,
    "lgamma": _log_gamma,
    "atan": _odd(-1, inverse=_between(-math.pi / 2, math.pi / 2, lambda xp, t: xp.tan(t))),
    "asinh": _odd(-1, **_total(lambda xp, level: xp.sinh(level))),
    "cbrt": _odd(-1, **_total(lambda xp, level: level**3)),
    "sinh": _odd(1, **_total(lambda xp, level: xp.arcsinh(level))),
}


def curve_of(reader: Reader, value: Value) -> Curve | None:
    """None unless the step is in the table, is real, and has one input that moves."""
    moving = {a for a in value.inputs if a.moves}
    twice = sum(a.moves for a in value.inputs) > 1 and value.op != "mul"
    if value.op not in CURVES or len(moving) != 1 or twice:
        return None
    return CURVES[value.op](reader, value) if value.is_real and moving.pop().is_real else None
