"""Find linear rows whose normals are opposed: two sides of a slab, or of an equality.

The rows are evaluated at random points, with random stand-ins for all that is not at hand. Only
sums and products are applied to those, so what holds for them holds for any data.
"""

from typing import Any

import numpy as np

from qfpjax._reading import host
from qfpjax._reading.data import Data
from qfpjax._reading.graph import Value
from qfpjax._reading.links import level_of
from qfpjax._reading.terms import Term

_ADDITIVE = {*host.MOVES, *host.SUMS, "sub", "neg"}
_POLYNOMIAL = (_ADDITIVE | {*host.PRODUCTS, "div"}) & host.KNOWN
_ROUNDING = 2.0**-44  # of sums in float64 whose order may differ


class Probe:
    """One random point. Without `offsets` the rows are linear; with them, x is zero."""

    def __init__(self, seed: int, offsets: bool) -> None:
        self._random, self._offsets = np.random.default_rng(seed), offsets
        self._known: dict[Any, np.ndarray] = {}

    def rows(self, data: Data, names: Any, term: Term) -> np.ndarray:
        """`names` gives an input a name that is the same in every function."""
        (pick,) = term.inner
        found = pick.taken(self._array(data, names, pick.value))
        if self._offsets:
            level = level_of(term.links, np, 0 * found, lambda a: self._array(data, names, a))[0]
            found = found - level
        return found if term.capped else -found

    def _array(self, data: Data, names: Any, value: Value) -> np.ndarray:
        if data.is_exact(value):
            array = data.array(value)
            return array.astype(float) if value.is_real else array
        key = names(value.place) if value.op == "input" else (id(data), value)
        if key not in self._known:
            self._known[key] = self._computed(data, names, value)
        return self._known[key]

    def _computed(self, data: Data, names: Any, value: Value) -> np.ndarray:
        parts = host.carried(value)
        real = all(data.is_exact(a) or (a.is_real and a in parts) for a in value.inputs)
        factors = value.inputs[1:] if value.op == "div" else value.inputs
        affine = value.op in _ADDITIVE or sum(a.moves for a in factors) <= (value.op != "div")
        affine &= all(a.dtype.kind != "c" for a in parts)
        if value.op not in _POLYNOMIAL or not (real and affine and value.is_real):
            drawn = self._random.normal(size=value.shape)
            return 0 * drawn if self._offsets and value.moves and value.op == "input" else drawn
        dropped = value.moves and value.op in _ADDITIVE and not self._offsets
        inputs = [
            np.zeros(a.shape)
            if dropped and a in parts and not a.moves
            else self._array(data, names, a)
            for a in value.inputs
        ]
        return host.apply(value, inputs, None if self._offsets else 0.0)


def opposed(terms: list[tuple[Data, Any, Term]]) -> np.ndarray:
    """Lines of (row, its opposite, whether they make an equality), with the terms end to end."""

    def probed(seed: int, offsets: bool = False) -> np.ndarray:
        probe = Probe(seed, offsets)
        return np.concatenate([probe.rows(*term) for term in terms])

    values = probed(0)
    # Among rows of one size, those of one sign come first, so that the two signs meet.
    rounded = np.abs(values).astype(np.float32)
    order = np.lexsort((values > 0, rounded))
    first, second = np.sort([order[:-1], order[1:]], axis=0)
    pairs = _cancel(values[first], values[second])
    if pairs.any():
        values = probed(1)
        pairs &= _cancel(values[first], values[second])
        pairs[1:] &= ~pairs[:-1]
    first, second = first[pairs], second[pairs]
    offsets = probed(2, True) if pairs.any() else values
    return np.stack([first, second, offsets[first] + offsets[second] == 0], 1).astype(int)


def _cancel(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.abs(first + second) < _ROUNDING * np.abs(first)
