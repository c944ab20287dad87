"""Entries that are picked from a sorted array: the k largest, an eigenvalue, singular values."""

from typing import NamedTuple

import numpy as np

from qfpjax._reading import host
from qfpjax._reading.data import Data
from qfpjax._reading.graph import Value
from qfpjax._reading.matrices import sources, summed

# Which of a step's results is sorted, and whether the largest comes first
SORTED = {"sort": (0, False), "top_k": (0, True), "eigh": (1, False), "svd": (0, True)}
_REDUCTIONS = ("reduce_sum", "reduce_max", "reduce_min")


class Ranked(NamedTuple):
    """Each entry is `sign` times the sum of the largest, or the least, entries of one line."""

    source: Value
    lines: np.ndarray
    taken: int
    largest: bool
    sign: int

    @property
    def is_convex(self) -> bool:
        return self.largest == (self.sign > 0)

    @property
    def has_cone(self) -> bool:
        counts = {"eigh": (1,), "svd": (1, self.source.shape[-1])}
        return self.taken in counts.get(self.source.op, (self.taken,))


def sorted_axis(source: Value) -> int:
    params = source.params
    return params.get("dimension", params.get("axis", -1)) % len(source.shape)


def _passes_on(value: Value) -> bool:
    moves = value.op in host.MOVES and len(host.carried(value)) == 1
    return (moves or value.op == "neg") and value.moves and value.inputs[0].is_real


def ranked_of(known: Data, value: Value) -> Ranked | None:
    """None unless the value is a convex or concave function of what was sorted."""
    is_reduction = value.op in _REDUCTIONS
    part = source = value.inputs[0] if is_reduction else value
    while _passes_on(source):
        source = source.inputs[0]
    if source.op not in SORTED or len(source.inputs) > 1 or not (source.is_real and value.size):
        return None
    place, descends = SORTED[source.op]
    if source.place != place or source.params.get("subset_by_index"):
        return None
    places, sign = summed(value) if is_reduction else np.arange(value.size)[:, None], 1
    while part is not source:
        if part.op == "neg":
            sign = -sign
        elif (found := sources(known, part)) is None or (places := found[places]).min() < 0:
            return None
        part = part.inputs[0]

    axis, index = sorted_axis(source), list(np.unravel_index(places, source.shape))
    length = (source.inputs[0] if source.op == "top_k" else source).shape[axis]
    ranks = np.sort(index[axis] if descends else length - 1 - index[axis])
    lines = np.ravel_multi_index(
        [np.zeros_like(places), *index[:axis], *index[axis + 1 :]],
        (1, *np.delete(source.shape, axis)),
    )
    if value.op in ("reduce_max", "reduce_min"):
        ranks = ranks[:, :1] if (value.op == "reduce_max") == (sign > 0) else ranks[:, -1:]
    taken = ranks.shape[1]
    largest = bool(np.all(ranks == np.arange(taken)))
    if np.any(lines != lines[:, :1]) or not (largest or np.all(ranks == range(length)[-taken:])):
        return None
    is_read = largest or source.op != "svd"
    return Ranked(source, lines[:, 0], taken, largest, sign) if is_read else None
