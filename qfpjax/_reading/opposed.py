"""Find linear rows whose normals are opposed: two sides of a slab, or of an equality."""

import functools
from typing import Any

import numpy as np

from qfpjax._reading.data import Data
from qfpjax._reading.links import level_of
from qfpjax._reading.probe import Probe
from qfpjax._reading.terms import Term

_ROUNDING = 2.0**-44  # of sums in float64 whose order may differ


def _rows(probe: Probe, data: Data, names: Any, term: Term) -> np.ndarray:
    (pick,), array = term.inner, functools.partial(probe.array, data, names)
    found = pick.taken(array(pick.value))
    if probe.offsets:
        found = found - level_of(term.links, np, 0 * found, array)[0]
    return found if term.capped else -found


def opposed(terms: list[tuple[Data, Any, Term]]) -> np.ndarray:
    """Lines of (row, its opposite, whether they make an equality), with the terms end to end."""

    def probed(seed: int, offsets: bool = False) -> np.ndarray:
        probe = Probe(seed, offsets)
        return np.concatenate([_rows(probe, *term) for term in terms])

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
