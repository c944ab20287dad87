"""Evaluate affine arrays at a random point, with random stand-ins for all that is not at hand.

Only sums and products are applied to those, so what holds for them holds for any data.
"""

from typing import Any

import numpy as np

from qfpjax._reading import host
from qfpjax._reading.data import Data
from qfpjax._reading.graph import Known, Value, ancestors, evaluated

_ADDITIVE = {*host.MOVES, *host.SUMS, "sub", "neg"}
_POLYNOMIAL = (_ADDITIVE | {*host.PRODUCTS, "div"}) & host.KNOWN
_ASYMMETRY = 16  # rounding errors of the largest entry


class Probe:
    """Without `offsets` the arrays are linear; with them, x is zero."""

    def __init__(self, seed: int, offsets: bool) -> None:
        self._random, self.offsets = np.random.default_rng(seed), offsets
        self._inputs: dict[Any, np.ndarray] = {}
        self._known: dict[Data, Known] = {}

    def array(self, data: Data, names: Any, value: Value) -> np.ndarray:
        """`names` gives an input a name that is the same in every function."""

        def needs(value: Value) -> list[Value]:
            if data.is_exact(value) or not _is_affine(data, value):
                return []
            drops = value.moves and value.op in _ADDITIVE and not self.offsets
            parts = host.carried(value)
            return [a for a in value.inputs if not (drops and a in parts and not a.moves)]

        def step(value: Value, known: Known) -> np.ndarray:
            if data.is_exact(value):
                return data.array(value).astype(float) if value.is_real else data.array(value)
            if used := needs(value):
                inputs = [known[a] if a in used else np.zeros(a.shape) for a in value.inputs]
                return host.apply(value, inputs, None if self.offsets else 0.0)
            drawn = self._random.normal(size=value.shape)
            if value.op != "input":
                return drawn
            is_zero = self.offsets and value.moves
            return self._inputs.setdefault(names(value.place), 0 * drawn if is_zero else drawn)

        known = self._known.setdefault(data, {})
        return evaluated(ancestors([value], known, needs), known, step)[value]


def _is_affine(data: Data, value: Value) -> bool:
    """Whether the step is a real polynomial of its inputs, and of the first degree in x."""
    parts = host.carried(value)
    real = all(data.is_exact(a) or (a.is_real and a in parts) for a in value.inputs)
    factors = value.inputs[1:] if value.op == "div" else value.inputs
    affine = value.op in _ADDITIVE or sum(a.moves for a in factors) <= (value.op != "div")
    affine &= all(a.dtype.kind != "c" for a in parts)
    return value.op in _POLYNOMIAL and real and affine and value.is_real


def is_symmetric(data: Data, matrices: Value) -> bool:
    """For affine ones, wherever x is."""
    found = (Probe(0, offsets).array(data, int, matrices) for offsets in (False, True))
    rounding = _ASYMMETRY * np.finfo(matrices.dtype).eps
    return all(np.all(np.abs(a - a.mT) <= rounding * np.abs(a).max(initial=0)) for a in found)
