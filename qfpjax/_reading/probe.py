"""Evaluate affine arrays at a random point, with random stand-ins for all that is not at hand.

Only sums and products are applied to those, so what holds for them holds for any data.
"""

from typing import Any

import numpy as np

from qfpjax._reading import host
from qfpjax._reading.data import Data
from qfpjax._reading.graph import Value

_ADDITIVE = {*host.MOVES, *host.SUMS, "sub", "neg"}
_POLYNOMIAL = (_ADDITIVE | {*host.PRODUCTS, "div"}) & host.KNOWN
_ASYMMETRY = 16  # rounding errors of the largest entry


class Probe:
    """Without `offsets` the arrays are linear; with them, x is zero."""

    def __init__(self, seed: int, offsets: bool) -> None:
        self._random, self.offsets = np.random.default_rng(seed), offsets
        self._known: dict[Any, np.ndarray] = {}

    def array(self, data: Data, names: Any, value: Value) -> np.ndarray:
        """`names` gives an input a name that is the same in every function."""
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
            return 0 * drawn if self.offsets and value.moves and value.op == "input" else drawn
        dropped = value.moves and value.op in _ADDITIVE and not self.offsets
        inputs = [
            np.zeros(a.shape)
            if dropped and a in parts and not a.moves
            else self.array(data, names, a)
            for a in value.inputs
        ]
        return host.apply(value, inputs, None if self.offsets else 0.0)


def is_symmetric(data: Data, matrices: Value) -> bool:
    """For affine ones, wherever x is."""
    found = (Probe(0, offsets).array(data, int, matrices) for offsets in (False, True))
    rounding = _ASYMMETRY * np.finfo(matrices.dtype).eps
    return all(np.all(np.abs(a - a.mT) <= rounding * np.abs(a).max(initial=0)) for a in found)
