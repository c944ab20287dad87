"""Trees of host arrays, with members along the first axis."""

import jax
import numpy as np

from qfpjax._core.node import PyTree


def rows_of(tree: PyTree, rows: np.ndarray | slice) -> PyTree:
    return jax.tree.map(lambda array: np.asarray(array)[rows], tree)


def stored(whole: PyTree, places: np.ndarray | slice, part: PyTree, size: int) -> PyTree:
    """Write some members into the arrays of all `size`, which are made if there are none yet."""
    if whole is None:
        whole = jax.tree.map(lambda a: np.zeros((size, *a.shape[1:]), a.dtype), part)
    for target, source in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
        target[places] = source
    return whole
