"""Rows p - q, where p is log-convex and q log-concave. They hold where log p - log q does."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from qfpjax._reading import host, spans
from qfpjax._reading.facts import Orders
from qfpjax._reading.links import Pick, moved
from qfpjax._reading.reader import Reader

_MOST_SUMMANDS = 64


class Summand(NamedTuple):
    """Some entries, times data to the powers 1 or -1."""

    pick: Pick
    sign: int  # with which it enters its row; once sorted, the one that makes it positive
    factors: tuple[tuple[Pick, int], ...] = ()

    def only(self, chosen: Any) -> "Summand":
        factors = tuple((pick.only(chosen), power) for pick, power in self.factors)
        return Summand(self.pick.only(chosen), self.sign, factors)

    def key(self) -> Any:
        return self.pick.key(), *((pick.key(), power) for pick, power in self.factors)


class Sides(NamedTuple):
    """Some of the rows, as sums of sizes."""

    chosen: np.ndarray
    above: tuple[Summand, ...]  # p
    below: tuple[Summand, ...]  # q
    is_equality: bool = False  # the rows are |p - q|

    def only(self, chosen: Any) -> "Sides":
        sides = (tuple(a.only(chosen) for a in side) for side in (self.above, self.below))
        return Sides(self.chosen[chosen], *sides, self.is_equality)  # type: ignore[call-arg,arg-type]


def sides_of(reader: Reader, rows: Pick, sign: int, is_goal: bool) -> Iterator[Sides]:
    """For those rows that have the form. In a goal, one side is left out, and data with it."""
    first = Sides(np.arange(rows.places.size), (), ())
    for sides in _sorted(reader, first, [Summand(rows, sign)], is_goal):
        above, below = ([_orders(reader, a) for a in side] for side in sides[1:3])
        holds = np.ones(sides.chosen.size, bool)
        for found in above + below * sides.is_equality:
            holds &= found.inverse >= 0
        for found in below + above * sides.is_equality:
            holds &= found.own >= 0
        counts = len(above), len(below)
        if is_goal:
            fits = counts[1] == 0 or counts == (0, 1)
        else:
            is_data = not any(a.pick.value.moves for a in sides.below)
            fits = counts[1] == 1 or (counts[1] > 1 and is_data)
        if fits and counts != (0, 0) and (counts[0] == 1 or not sides.is_equality) and holds.any():
            yield sides.only(holds)


def _orders(reader: Reader, summand: Summand) -> Orders:
    return Orders(*map(summand.pick.of, reader.orders(summand.pick.value)))


def _sorted(reader: Reader, done: Sides, waiting: list[Summand], is_goal: bool) -> Iterator[Sides]:
    """Take sums apart until each term has a sign. Rows part where their terms or signs do."""
    if not waiting or len([*waiting, *done.above, *done.below]) > _MOST_SUMMANDS:
        yield from [done] * (not waiting)
        return
    first, *rest = waiting

    def going_on(chosen: Any, *summands: Summand) -> Iterator[Sides]:
        if np.any(chosen):
            others = [a.only(chosen) for a in rest]
            yield from _sorted(reader, done.only(chosen), [*summands, *others], is_goal)

    pick, value, every = first.pick, first.pick.value, np.ones(done.chosen.size, bool)
    if is_goal and not value.moves and value.size == 1:
        yield from going_on(every)
    elif not (value.op == "add" and is_goal) and not np.isnan(own := _signs(reader, first)).any():
        for sign in 1, -1:
            if np.any(chosen := own == sign):
                found = (first._replace(sign=sign * first.sign),)
                above, below = done.above + found * (sign > 0), done.below + found * (sign < 0)
                sides = done._replace(above=above, below=below)
                others = [a.only(chosen) for a in rest]
                yield from _sorted(reader, sides.only(chosen), others, is_goal)
    elif value.op in ("add", "sub", "neg") and value.moves:
        signs = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}[value.op]
        pairs = zip(value.inputs, signs, strict=True)
        yield from going_on(
            every,
            *(Summand(pick.operand(a), sign * first.sign, first.factors) for a, sign in pairs),
        )
    elif value.op in ("mul", "div") and (scaling := spans.scaling(value)):
        factor = pick.operand(scaling[1]), 1 if value.op == "mul" else -1
        factors = *first.factors, factor
        yield from going_on(every, Summand(pick.operand(scaling[0]), first.sign, factors))
    elif value.op in host.MOVES and value.moves:
        for chosen, part in moved(reader, pick) or ():
            yield from going_on(chosen, first.only(chosen)._replace(pick=part))
    elif value.op == "abs" and reader.in_logs and not (is_goal or rest or done.above or done.below):
        signs = np.prod([a.of(reader.orders(a.value).sign) for a, _ in first.factors], 0)
        if np.all(signs * first.sign > 0) and not done.is_equality:
            inner = first._replace(pick=pick.operand(value.inputs[0]))
            yield from _sorted(reader, done._replace(is_equality=True), [inner], is_goal)


def _signs(reader: Reader, summand: Summand) -> np.ndarray:
    signs = summand.sign * _orders(reader, summand).sign
    for pick, _ in () if np.isnan(signs).any() else summand.factors:
        signs = signs * pick.of(reader.orders(pick.value).sign)
    return signs
