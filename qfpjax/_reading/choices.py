"""A `where` that makes a kink: it picks the larger of two arrays, or a slope by a sign."""

from typing import NamedTuple

import numpy as np

from qfpjax._reading.data import Data
from qfpjax._reading.graph import Value

_GREATER = {"gt": True, "ge": True, "lt": False, "le": False}


class Extreme(NamedTuple):
    pieces: tuple[Value, Value]
    largest: bool


class Slope(NamedTuple):
    """A number, times some data if there is any."""

    number: float
    data: Value | None = None


class Bend(NamedTuple):
    """One slope times the operand where it is positive, and another elsewhere."""

    operand: Value
    right: Slope
    left: Slope


def number_of(known: Data, value: Value) -> float | None:
    """That of all entries, if the function spells it out."""
    while value.op in ("broadcast_in_dim", "convert_element_type"):
        value = value.inputs[0]
    if value.op == "neg":
        return None if (number := number_of(known, value.inputs[0])) is None else -number
    if value.op != "literal" or not known.is_exact(value) or np.iscomplexobj(value.literal):
        return None
    return float(known.array(value)) if not value.shape else None


def _is_same(known: Data, a: Value, b: Value) -> bool:
    def spread(value: Value) -> Value:
        kept = value.op in ("broadcast_in_dim", "convert_element_type")
        same = kept and value.inputs[0].shape in ((), value.shape)
        return spread(value.inputs[0]) if same and value.inputs[0].dtype == value.dtype else value

    number = number_of(known, a)
    return spread(a) is spread(b) or (number is not None and number == number_of(known, b))


def _slope(known: Data, case: Value, operand: Value) -> Slope | None:
    if case is operand or number_of(known, case) == 0:
        return Slope(float(case is operand))
    if case.op == "neg" and (inner := _slope(known, case.inputs[0], operand)):
        return inner._replace(number=-inner.number)
    if case.op != "mul" or all(a.moves for a in case.inputs):
        return None
    moving, data = sorted(case.inputs, key=lambda a: not a.moves)
    if (inner := _slope(known, moving, operand)) is None or inner.data:
        return None
    number = number_of(known, data)
    return Slope(inner.number, data) if number is None else Slope(inner.number * number)


def choice_of(known: Data, value: Value) -> Extreme | Bend | None:
    if value.op != "select_n" or len(value.inputs) != 3 or not value.is_real:
        return None
    test, no, yes = value.inputs
    if test.op not in _GREATER or not test.moves or not test.inputs[0].is_real:
        return None
    above, below = test.inputs if _GREATER[test.op] else test.inputs[::-1]
    for largest, pair in (True, (above, below)), (False, (below, above)):
        if _is_same(known, yes, pair[0]) and _is_same(known, no, pair[1]):
            return Extreme((yes, no), largest)
    for operand, level, cases in (above, below, (yes, no)), (below, above, (no, yes)):
        if number_of(known, level) == 0 and operand.shape == value.shape:
            right, left = (_slope(known, case, operand) for case in cases)
            return Bend(operand, right, left) if right and left else None
    return None
