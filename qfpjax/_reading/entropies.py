"""Rules for entropies and log determinants, which are convex or concave within a domain."""

from typing import NamedTuple

import numpy as np

from qfpjax._reading.facts import FALSE, TRUE, UNKNOWN, Curvature, Span
from qfpjax._reading.graph import Value, ancestors
from qfpjax._reading.matrices import paired
from qfpjax._reading.probe import is_symmetric
from qfpjax._reading.reader import Reader

_LOGARITHMS = ("log", "log2")


class _Scaled(NamedTuple):
    """An array as a core times some data."""

    core: Value
    is_negated: bool = False
    factors: tuple[Value, ...] = ()


def _scaled(value: Value, shifts: bool = False) -> _Scaled:
    """With `shifts`, data that is added is passed over too."""
    moving = [a for a in value.inputs if a.moves]
    steps = "neg", "mul", "div", *(("add", "sub") if shifts else ())
    if value.op not in steps or len(moving) != 1 or not moving[0].is_real:
        return _Scaled(value)
    is_last = moving[0] is not value.inputs[0]
    if value.op == "div" and is_last:
        return _Scaled(value)
    core, is_negated, factors = _scaled(moving[0], shifts)
    if value.op in ("mul", "div"):
        return _Scaled(core, is_negated, (*factors, value.inputs[not is_last]))
    return _Scaled(
        core, is_negated != (value.op == "neg" or (value.op == "sub" and is_last)), factors
    )


def _sign(reader: Reader, *parts: _Scaled) -> int:
    """Of all their factors together; zero unless all entries have one."""
    sign = (-1) ** sum(part.is_negated for part in parts)
    for low, high in (reader.weight(a) for part in parts for a in part.factors):
        sign *= 1 if np.all(low >= 0) else -int(np.all(high <= 0))
    return sign


def _quotient(reader: Reader, argument: Value) -> tuple[Value, Value] | None:
    """The numerator and denominator, which a logarithm would else let be both negative."""
    if argument.op != "div" or not argument.inputs[1].moves:
        return None
    top, bottom = argument.inputs
    has_sign = any(np.all(reader.span(a).low >= 0) for a in (bottom, top))
    return (top, bottom) if has_sign else None


def _require(reader: Reader, value: Value, *operands: Value) -> None:
    reader.has_entropy = True
    for operand in operands:
        reader.require(value, operand)


def _entropy(reader: Reader, value: Value, weight: Value, *sides: Value) -> int:
    """Whether weight * log(top / bottom) is convex (1) or concave (-1). There may be no bottom."""
    own = _scaled(weight)
    for turn, (side, *others) in [(1, sides), (-1, sides[::-1])][: len(sides)]:
        inner, moving = _scaled(side), [a for a in others if a.moves]
        if inner.core is not own.core and inner.core.op == "add" and not moving:
            # A small number that keeps the logarithm finite leaves the product convex.
            shift, core = sorted(inner.core.inputs, key=lambda a: a.moves)
            if not shift.moves and core is own.core and _sign(reader, inner) > 0:
                inner = _Scaled(core) if np.all(reader.weight(shift).low >= 0) else inner
        if inner.core is not own.core or not reader.curvature(own.core).is_affine:
            continue
        if all(np.all(reader.curvature(a).concave) for a in moving):
            _require(reader, value, side, *moving)
            return turn * _sign(reader, own, inner)
    return 0


def _bent(sign: int) -> Curvature:
    return Curvature(FALSE, np.bool_(sign > 0), np.bool_(sign < 0))


def of_product(reader: Reader, value: Value) -> Curvature:
    """For u * log(u) and u * log(u / v), and their sums as inner products."""
    if value.op not in ("mul", "dot_general") or not value.is_real:
        return UNKNOWN
    for weight, other in value.inputs, value.inputs[::-1]:
        logs, sides = _scaled(other, shifts=True), tuple[Value, ...]()
        if logs.core.op in _LOGARITHMS:
            (argument,) = logs.core.inputs
            sides = _quotient(reader, argument) or (argument,)
        elif logs.core.op == "sub" and all(a.op == "log" for a in logs.core.inputs):
            sides = tuple(a.inputs[0] for a in logs.core.inputs)
        else:
            continue
        if _is_entrywise(value) and (sign := _entropy(reader, value, weight, *sides)):
            return _bent(sign * _sign(reader, logs))
    return UNKNOWN


def _is_entrywise(product: Value) -> bool:
    if product.op == "mul":
        return True
    try:
        return len({a.shape for a in product.inputs}) == 1 and np.array_equal(*paired(product))
    except NotImplementedError:
        return False


def of_xlogy(reader: Reader, value: Value) -> Curvature:
    weight, argument = value.inputs
    if not argument.moves:
        found = reader.curvature(weight).affine
        return Curvature(FALSE, found, found)
    if weight.moves:
        sides = _quotient(reader, argument) or (argument,)
        return _bent(_entropy(reader, value, weight, *sides))
    (low, high), concave = reader.weight(weight), reader.curvature(argument).concave
    return Curvature(FALSE, concave & (high <= 0), concave & (low >= 0))


def of_entropy(reader: Reader, value: Value) -> Curvature:
    """For `entr`, `rel_entr` and `kl_div`."""
    first, *others = map(reader.curvature, value.inputs)
    holds = first.affine
    for other in others:  # in the body of a loop, JAX's own slope on the edge would be taken
        holds = holds & (other.concave if value.op == "rel_entr" else other.affine) & reader.assumes
    if np.all(holds):
        _require(reader, value, *value.inputs)
    return Curvature(FALSE, FALSE, holds) if value.op == "entr" else Curvature(FALSE, holds, FALSE)


def _is_symmetric(reader: Reader, matrices: Value) -> bool:
    is_affine = matrices.is_real and reader.curvature(matrices).is_affine
    return is_affine and is_symmetric(reader, matrices)


def of_determinant(reader: Reader, value: Value) -> Curvature:
    """It is finite for other matrices too, so the domain is part of the reading."""
    (matrices,) = value.inputs
    if not (reader.assumes and value in reader.whole and _is_symmetric(reader, matrices)):
        return UNKNOWN
    reader.definite[value] = matrices
    return Curvature(FALSE, FALSE, TRUE)


def of_cholesky(reader: Reader, value: Value) -> Curvature:
    """An entry of the diagonal is the root of a Schur complement, which is concave."""
    (matrices,) = value.inputs
    if not _is_symmetric(reader, matrices):
        return UNKNOWN
    users = (a for a in reader.whole if a.op in (*_LOGARITHMS, "reduce_prod"))
    if len(value.shape) == 2 and value in ancestors(users):
        reader.definite[value] = matrices
    return Curvature(FALSE, FALSE, np.eye(value.shape[-1], dtype=bool))


def span_of_cholesky(reader: Reader, value: Value) -> Span:
    return Span(np.where(np.eye(value.shape[-1]), 0.0, -np.inf), np.float64(np.inf))
