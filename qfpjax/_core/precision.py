"""Between the user's precision and float64, which only a sealed call may hold."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from qfpjax._core.node import PyTree

_WIDER: dict[Any, np.dtype] = {
    np.dtype(np.float32): np.dtype(np.float64),
    np.dtype(np.complex64): np.dtype(np.complex128),
}


def wide(dtype: Any) -> Any:
    """Twice the digits for single precision; any other type as it is."""
    return _WIDER.get(dtype, dtype)


def in_type(tree: PyTree, dtype: Any) -> PyTree:
    """With every real array cast."""

    def cast(leaf: Any) -> Any:
        differs = jnp.issubdtype(leaf.dtype, jnp.floating) and leaf.dtype != dtype
        return leaf.astype(dtype) if differs else leaf

    return jax.tree.map(cast, tree)


def in_float64(function: Callable[[Array], PyTree], array: Array) -> PyTree:
    """Its results are rounded to the array's type."""
    return in_type(function(array.astype(np.float64)), array.dtype)


def to_bits(tree: PyTree) -> Array:
    """Float64 arrays as integers, which a float32 program carries without rounding."""
    return lax.bitcast_convert_type(ravel_pytree(tree)[0], np.uint32)


def from_bits(bits: Array, like: PyTree) -> PyTree:
    """The inverse of `to_bits`. Only the shapes of `like` are read."""
    structure: Any
    leaves, structure = jax.tree.flatten(like)
    pieces = lax.split(lax.bitcast_convert_type(bits, np.float64), [a.size for a in leaves])
    return structure.unflatten(a.reshape(b.shape) for a, b in zip(pieces, leaves, strict=True))
