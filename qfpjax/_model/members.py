"""Markers for arrays that differ by member in a `_batch` call."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


class Varying:
    """An array that differs by member. `shape` is that of one member's array."""

    shape: tuple[int, ...]
    dtype: Any

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __len__(self) -> int:
        """The number of members."""
        raise NotImplementedError

    def take(self, members: np.ndarray, rows: int) -> np.ndarray:
        """Stack the arrays of some members; ragged ones are filled up to `rows` rows."""
        raise NotImplementedError


def _host_array(values: Any, name: str) -> np.ndarray:
    if isinstance(values, jax.core.Tracer):
        raise TypeError(
            f"{name} is traced, but the _batch calls run on the host. "
            "Inside jit, vmap or grad, use jax.vmap of the call for one member."
        )
    values = np.asanyarray(values)
    if values.ndim == 0 or not (
        values.dtype.kind in "biu" or jnp.issubdtype(values.dtype, jnp.inexact)
    ):
        raise ValueError(f"{name} needs an array of numbers with a leading batch axis.")
    return values


class PerMember(Varying):
    """Marks an array whose leading axis runs over the members of a `_batch` call.

    It may stand for any array in a constraint, an objective, `Rows`, `bounds` or `args`.
    """

    def __init__(self, values: Any) -> None:
        self.key_kind = None
        if isinstance(values, jax.Array) and jnp.issubdtype(values.dtype, jax.dtypes.prng_key):
            values, self.key_kind = jax.random.key_data(values), jax.random.key_impl(values)
        self.values = _host_array(values, "PerMember")
        self.shape, self.dtype = self.values.shape[1:], self.values.dtype

    def __len__(self) -> int:
        return len(self.values)

    def take(self, members: np.ndarray, rows: int) -> np.ndarray:
        return np.asarray(self.values[members], self.dtype)


class Ragged(Varying):
    """The rows of all members end to end; member k owns the next `counts[k]` of them.

    It may stand for the data of `Rows`, or for the arrays of `Linear` and `LinearFractional`.
    """

    def __init__(self, values: Any, counts: Any) -> None:
        self.values = _host_array(values, "Ragged")
        self.counts = _host_array(counts, "counts")
        if self.counts.ndim != 1 or self.counts.dtype.kind not in "iu" or (self.counts < 1).any():
            raise ValueError("counts must be a vector of integers, at least 1 for each member.")
        self.counts = self.counts.astype(np.int64)
        if self.counts.sum() != len(self.values):
            raise ValueError(
                f"counts add up to {self.counts.sum()}, but values has {len(self.values)} rows."
            )
        self.offsets = np.cumsum(self.counts) - self.counts
        self.shape = (int(self.counts.max(initial=1)), *self.values.shape[1:])
        self.dtype = self.values.dtype

    def __len__(self) -> int:
        return len(self.counts)

    def take(self, members: np.ndarray, rows: int) -> np.ndarray:
        # Repeating a row changes neither the set nor the largest entry, so no mask is needed.
        within = np.arange(rows) % self.counts[members, None]
        return np.asarray(self.values).take(self.offsets[members, None] + within, axis=0)


def map_values(function: Callable[[Any], Any], array: Any) -> Any:
    """Apply an entrywise function to an array, or to the values behind a `PerMember`."""
    return PerMember(function(array.values)) if isinstance(array, PerMember) else function(array)
