"""What was read of some rows, in a user's words."""

import numpy as np
from jax.extend import source_info_util

from qfpjax._reading.curves import curve_of
from qfpjax._reading.graph import Value, ancestors
from qfpjax._reading.reader import Reader
from qfpjax._reading.terms import Kind, Term

_KINKS = {
    "abs": "abs",
    **dict.fromkeys(("max", "reduce_max", "cummax"), "max"),
    **dict.fromkeys(("min", "reduce_min", "cummin"), "min"),
    **dict.fromkeys(("sqrt", "hypot"), "norm"),
    **dict.fromkeys(("sort", "top_k"), "sort"),
    **dict.fromkeys(("eigh", "svd"), "eigenvalue"),
}


def described(reader: Reader, term: Term) -> str:
    words = _kind(reader, term)
    if reader.in_logs and term.kind != Kind.ASSUMED:
        words += ", in log x" * (term.kind != Kind.SIDED)
    if term.conditions:
        words += ", if its weights are not negative, which is tested when it runs"
    if kinks := _kinks(reader, term):
        words += f"; kinks: {', '.join(kinks)}"
    return words


def _kind(reader: Reader, term: Term) -> str:
    inner = term.inner[0].value
    if term.kind == Kind.ASSUMED:
        return f"assumed quasiconvex: {obstacle(reader, term)}"
    if term.has_pole:
        return "a ratio, assumed quasiconvex: no bounds or data show its denominator positive"
    if term.is_equality:
        return "equality"
    if term.kind == Kind.SIDED:
        return _sides(reader, term)
    if term.kind == Kind.CONVEX:
        found = reader.curvature(inner)
        if found.is_affine:
            return "affine, as an operator"
        return "convex" if term.inner[0].of(found.convex).all() else "concave"
    what = {
        Kind.LINEAR: "affine",
        Kind.BAND: "convex, as affine rows with two sides",
        Kind.FRACTIONAL: "a ratio of affine functions",
        Kind.RATIO: f"a ratio, {'convex' if term.capped else 'concave'} on top",
    }.get(term.kind)
    if term.kind == Kind.LINEAR and term.width > 1:
        what = "convex, as several affine rows"
    if what and term.is_straight:
        return what
    if term.kind == Kind.PEELED:
        bend = "convex" if term.capped else "concave"
        what = "affine" if reader.curvature(inner).is_affine else bend
    direction = "an increasing" if term.capped else "a monotone"
    assert what is not None
    return f"{direction} function of {what if what.startswith('a ') else 'what is ' + what}"


def _sides(reader: Reader, term: Term) -> str:
    above, below = (any(a.pick.value.moves for a in side) for side in term.sides[1:3])
    names = ("a posynomial", "a monomial") if reader.in_logs else ("log-convex", "log-concave")
    if above and below:
        return f"{names[0]}, below what is {names[1]}".replace("what is a ", "a ")
    return names[0] if above else "log-concave" + ", in log x" * reader.in_logs


def obstacle(reader: Reader, term: Term) -> str:
    """The first step on the way to the rows at which nothing is known any more."""

    def is_unknown(value: Value) -> bool:
        found = reader.curvature(value)
        return not np.all(found.convex | found.concave)

    value = term.inner[0].value
    if not is_unknown(value):
        return f"`{value.name}` bends the wrong way{_where(value)}"
    while (earlier := next(filter(is_unknown, value.inputs), None)) is not None:
        value = earlier
    return f"reading stopped at `{value.name}`{_where(value)}"


def _where(value: Value) -> str:
    line = value.call and source_info_util.summarize(value.call.source_info)
    return f", in {line}" if line else ""


def _kinks(reader: Reader, term: Term) -> list[str]:
    values = [pick.value for pick in term.inner]
    shifts = {value for value in ancestors(values) if value.op == "stop_gradient"}
    steps = (a for a in ancestors(values, shifts) if a.moves and a.op in _KINKS)
    return list(dict.fromkeys(_KINKS[a.op] for a in steps if _may_kink(reader, a)))


def _may_kink(reader: Reader, value: Value) -> bool:
    low, high = reader.span(value.inputs[0])
    if value.op == "abs":
        return bool(np.any((low < 0) & (high > 0)))
    if value.op == "sqrt":
        return bool(np.any(reader.curvature(value).convex & (low <= 0)))
    curve = curve_of(reader, value)
    return curve is None or not curve.is_straight
