"""Which variables go into each entry of an array, and an order that brings those together."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from qfpjax._reading import host
from qfpjax._reading.data import Data
from qfpjax._reading.graph import Value, ancestors
from qfpjax._reading.matrices import sources, spread, summed

_ENTRYWISE = (
    *host.ENTRYWISE,
    "integer_pow",
    "huber",
    "custom_jvp_call",
    "select_n",
    "stop_gradient",
)
_REDUCTIONS = ("reduce_sum", "reduce_max", "reduce_min")
_MOST_JOINED = 32  # variables in one entry; one with more is *wide*


@dataclasses.dataclass(frozen=True, eq=False)
class Band:
    """What part of Newton's matrix is banded."""

    rows: Any = False  # by curved row
    kinks: bool = False
    hessian: bool = False
    width: int = 0
    order: np.ndarray | None = None  # of the variables, unless it is their own


def band_of(
    known: Data, x: Value, rows: Value, kinks: Sequence[Value], curved: Sequence[Value], widest: int
) -> Band:
    """`curved` are the steps that are not linear. It takes in as much as fits in the width."""
    patterns = _patterns(known, x.size, [rows, *kinks, *curved])
    is_narrow = [not _is_wide(patterns[a]).any() for a in (*kinks, *curved)]
    narrow_rows = ~_is_wide(patterns[rows])
    for values in [*kinks, *curved], kinks:
        if all(is_narrow[: len(values)]):
            entries = [patterns[rows][narrow_rows], *(patterns[a] for a in values)]
            width, order = _ordered(scipy.sparse.vstack(entries, "csr")[:, :-1])
            if width <= widest:
                return Band(narrow_rows, True, len(values) == len(is_narrow), width, order)
    return Band()


def _is_wide(pattern: Any) -> np.ndarray:
    return pattern[:, [-1]].toarray().ravel()


def _ordered(entries: Any) -> tuple[int, np.ndarray | None]:
    """The bandwidth of the matrix that joins the variables of each entry, and its order."""
    links = (entries.T @ entries).tocoo()
    order = reverse_cuthill_mckee(links.tocsr(), symmetric_mode=True)
    places = np.argsort(order)
    own = int(np.max(links.row - links.col, initial=0))
    reordered = int(np.max(places[links.row] - places[links.col], initial=0))
    return (own, None) if own <= reordered else (reordered, order)


def _patterns(known: Data, size: int, values: Sequence[Value]) -> dict[Value, Any]:
    """By entry, flags for the variables, and a last one if it is wide.

    A step without a rule is taken to mix all that it is given.
    """
    found: dict[Value, Any] = {}
    wide = scipy.sparse.eye_array(1, size + 1, k=size, dtype=bool, format="csr")

    def united(lines: np.ndarray, pattern: Any) -> Any:
        starts = lines.shape[1] * np.arange(len(lines) + 1)
        picks = np.ones(lines.size, bool), lines.ravel(), starts
        return narrowed(scipy.sparse.csr_array(picks, (len(lines), pattern.shape[0])) @ pattern)

    def narrowed(pattern: Any) -> Any:
        places = np.arange(count := pattern.shape[0])
        places[np.diff(pattern.indptr) > _MOST_JOINED] = count
        return scipy.sparse.vstack([pattern, wide], "csr")[places]

    for value in ancestors(values):
        moving = [a for a in value.inputs if a.moves]
        if not value.moves:
            found[value] = scipy.sparse.csr_array((value.size, size + 1), dtype=bool)
        elif value.op == "input":
            found[value] = scipy.sparse.eye_array(size, size + 1, dtype=bool, format="csr")
        elif value.name in _ENTRYWISE:
            parts = [found[a][spread(value, a)] for a in moving]
            found[value] = narrowed(sum(parts[1:], parts[0])) if parts[1:] else parts[0]
        elif value.op in _REDUCTIONS:
            found[value] = united(summed(value), found[moving[0]])
        elif value.op in host.MOVES and (places := sources(known, value)) is not None:
            parts = [*(found[a] for a in host.carried(value)), wide > wide]
            found[value] = scipy.sparse.vstack(parts, "csr")[places]
        else:
            inputs = scipy.sparse.vstack([found[a] for a in moving], "csr")
            found[value] = united(np.arange(inputs.shape[0])[None], inputs)[
                np.zeros(value.size, int)
            ]
    return found
