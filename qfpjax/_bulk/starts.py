"""Starts that are drawn when they are needed."""

import math
from typing import Any

import jax
import numpy as np

from qfpjax._model.members import Varying
from qfpjax._model.pairs import from_parts, is_complex
from qfpjax._model.validate import as_count


class RandomStarts(Varying):
    """`count` starts of a given shape, uniform between `low` and `high`, for a `_batch` call.

    They are drawn chunk by chunk, and are the same however the batch is split: member k gets row k
    of `low + (high - low) * numpy.random.default_rng(seed).random((count, *shape))`.
    With a complex `dtype`, the real and then the imaginary part of each entry is drawn so.
    """

    def __init__(
        self,
        count: int,
        shape: int | tuple[int, ...],
        seed: int = 0,
        low: Any = -1.0,
        high: Any = 1.0,
        dtype: Any = float,
    ) -> None:
        self.count, self.seed = as_count(count, "count"), as_count(seed, "seed")
        self.shape = tuple(as_count(size, "shape", 1) for size in np.atleast_1d(shape).tolist())
        self.dtype = jax.dtypes.canonicalize_dtype(dtype)
        try:
            self.low, self.high = (
                np.broadcast_to(np.asarray(a, float), self.shape) for a in (low, high)
            )
        except ValueError:
            raise ValueError(f"low and high must be scalars or have shape {self.shape}.") from None
        if not (np.isfinite(self.high - self.low) & (self.low <= self.high)).all():
            raise ValueError("low and high must be finite, with low at most high.")

    def __len__(self) -> int:
        return self.count

    def take(self, members: np.ndarray, rows: int) -> np.ndarray:
        first, last = int(members.min()), int(members.max())
        shape = (*self.shape, 2 if is_complex(self) else 1)
        stream = np.random.PCG64(self.seed).advance(first * math.prod(shape))
        draws = np.random.Generator(stream).random((last - first + 1, *shape))[members - first]
        parts = [self.low + (self.high - self.low) * part for part in np.moveaxis(draws, -1, 0)]
        return np.asarray(from_parts(*parts) if is_complex(self) else parts[0], self.dtype)
