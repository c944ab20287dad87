"""Links: the monotone steps between a row and the array whose level decides it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qfpjax._core.numerics import taken
from qfpjax._reading import host
from qfpjax._reading.curves import Inverse, curve_of
from qfpjax._reading.facts import TRUE, at
from qfpjax._reading.graph import Value
from qfpjax._reading.matrices import sources, spread
from qfpjax._reading.reader import Reader

_SHIFTS = ("add", "sub", "neg")


class Pick(NamedTuple):
    """Some entries of an array, by their places when it is flattened."""

    value: Value
    places: np.ndarray

    def only(self, chosen: Any) -> "Pick":
        return Pick(self.value, self.places[chosen])

    def key(self) -> Any:
        return self.value, self.places.tobytes()

    def of(self, facts: Any) -> np.ndarray:
        return at(facts, self.value.shape, self.places)

    def operand(self, operand: Value) -> "Pick":
        """The entries that go into these, for an entrywise step."""
        same = operand.shape == self.value.shape
        return Pick(operand, self.places if same else spread(self.value, operand)[self.places])

    def taken(self, array: Any) -> Any:
        """From the whole array, NumPy's or JAX's."""
        return taken(array.reshape(-1), self.places)


def moved(reader: Reader, pick: Pick) -> list[tuple[np.ndarray, Pick]] | None:
    """For a step that moves entries: by input that it takes any from, which, and their places."""
    inputs, parts = host.carried(pick.value), []
    if pick.value.op == "select_n" or not all(a.is_real for a in inputs):
        return None
    if (places := sources(reader, pick.value)) is None or places[pick.places].min() < 0:
        return None
    places = places[pick.places]
    for value in inputs:
        chosen = (places >= 0) & (places < value.size)
        parts += [(chosen, Pick(value, places[chosen]))] * bool(chosen.any())
        places = places - value.size
    return parts


class Link(NamedTuple):
    op: str
    data: tuple[Pick, ...]
    inverse: Inverse
    total: bool  # every level has an inverse
    straight: bool

    @property
    def is_shift(self) -> bool:
        return self.op in _SHIFTS


def level_of(
    links: tuple[Link, ...], xp: Any, level: Any, read: Callable[[Value], Any]
) -> tuple[Any, Any]:
    """The level of the innermost array at which the rows have a level, and whether there is one."""
    sound: Any = TRUE
    for link in links:
        data = [xp.asarray(read(pick.value), level.dtype) for pick in link.data]
        data = [
            a.reshape(()) if a.size == 1 else p.taken(a)
            for p, a in zip(link.data, data, strict=True)
        ]
        level, found = link.inverse(xp, level, *data)
        sound = sound if found is TRUE else found if sound is TRUE else sound & found
    return level, sound


def link_of(reader: Reader, pick: Pick, capped: bool) -> tuple[Link, Pick, bool] | None:
    """The link to the operand of a step, its entries, and whether those are capped from above."""
    if pick.value.op == "div" and all(a.moves for a in pick.value.inputs):
        return _moebius(reader, pick, capped)
    if pick.value.op == "select_n":
        return _switch(reader, pick, capped)
    curve = curve_of(reader, pick.value)
    if curve is None or curve.inverse is None:
        return None
    rising = bool(pick.of(curve.rising).all())
    if not rising and not pick.of(curve.falling).all():
        return None
    # Below its domain a function is NaN, so only a floor on its operand describes the same set.
    if capped == rising and not pick.of(curve.defined).all():
        return None
    inverse = curve.inverse
    if pick.value.op in ("max", "min") and not curve.total:
        inverse = functools.partial(inverse, from_above=capped)
    data = tuple(pick.operand(a) for a in pick.value.inputs if not a.moves)
    link = Link(pick.value.op, data, inverse, curve.total, curve.is_straight)
    return link, pick.operand(curve.operand), capped == rising


def _switch(reader: Reader, pick: Pick, capped: bool) -> tuple[Link, Pick, bool] | None:
    """A `where` whose flags are data, and which takes an array through a link or past it."""
    flags, *cases = pick.value.inputs
    if flags.moves or flags.dtype != bool or not all(a.moves for a in cases):
        return None
    for place, (through, past) in enumerate((cases, cases[::-1])):
        found = link_of(reader, pick.operand(through), capped)
        if found and found[1].value is past and found[2] == capped and past.shape == through.shape:
            inner, operand, _ = found
            inverse = functools.partial(_switched, inner.inverse, place)
            data = pick.operand(flags), *inner.data
            return Link(f"{place} {inner.op}", data, inverse, inner.total, False), operand, capped
    return None


def _switched(inverse: Inverse, place: int, xp: Any, level: Any, flags: Any, *data: Any) -> Any:
    found, sound = inverse(xp, level, *data)
    chosen = flags == place
    return xp.where(chosen, found, level), sound if sound is TRUE else sound | ~chosen


def _line(reader: Reader, value: Value) -> tuple[Value, float, float]:
    """The value as slope * base + offset, for the numbers that the function spells out."""
    numbers = [a for a in value.inputs if a.op == "literal" and not a.shape]
    if (
        len(numbers) != 1
        or not reader.is_exact(numbers[0])
        or value.op not in ("add", "sub", "mul")
    ):
        return value, 1.0, 0.0
    first = value.inputs[0] is numbers[0]
    base, slope, offset = _line(reader, value.inputs[first])
    number = float(reader.array(numbers[0]))
    if value.op == "mul":
        return base, number * slope, number * offset
    if value.op == "add":
        return base, slope, offset + number
    return (base, -slope, number - offset) if first else (base, slope, offset - number)


def _moebius(reader: Reader, pick: Pick, capped: bool) -> tuple[Link, Pick, bool] | None:
    """(a u + b) / (c u + d) is monotone in u while its denominator stays positive."""
    top, bottom = pick.value.inputs
    if not (top.is_real and bottom.is_real):
        return None
    (base, a, b), (other, c, d) = _line(reader, top), _line(reader, bottom)
    positive = base is other and pick.operand(bottom).of(reader.span(bottom).low > 0).all()
    if not positive or not (turn := np.sign(a * d - b * c)):
        return None

    def inverse(xp: Any, level: Any) -> tuple[Any, Any]:
        sound = float(turn) * (a - c * level) > 0
        return (d * level - b) / xp.where(sound, a - c * level, 1), sound

    return (
        Link(f"{a, b, c, d}", (), inverse, False, False),
        pick.operand(base),
        capped == (turn > 0),
    )
