"""Members of one shape that go through one stage, and trees of their arrays on the host."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from qfpjax._bulk.batch import Form
from qfpjax._core.node import PyTree
from qfpjax._loop.stage import Outcome, Stage

Piece = tuple[np.ndarray, Outcome]  # the places in a group of members that have ended, and how


class Group(NamedTuple):
    kind: type[Stage]
    form: Form
    mesh: Mesh | None
    shared: list[Any]
    own: list[np.ndarray]
    earlier: Outcome | None  # None in the first stage
    widest: int  # the most members that one device is given at a time

    @property
    def size(self) -> int:
        return len(self.own[0])

    @property
    def devices(self) -> int:
        return self.mesh.size if self.mesh else 1


def rows_of(tree: PyTree, rows: np.ndarray) -> PyTree:
    return jax.tree.map(lambda array: np.asarray(array).take(rows, axis=0), tree)


def joined(trees: Sequence[PyTree]) -> PyTree:
    return (
        trees[0] if len(trees) == 1 else jax.tree.map(lambda *parts: np.concatenate(parts), *trees)
    )


def stored(whole: PyTree, places: np.ndarray | slice, part: PyTree, size: int) -> PyTree:
    """Write some members into the arrays of all `size`, which are made if there are none yet."""
    if whole is None:
        whole = jax.tree.map(lambda a: np.empty((size, *a.shape[1:]), a.dtype), part)
    for target, source in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
        target[places] = source
    return whole
