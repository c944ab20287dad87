"""The test for a stall, which every loop shares."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.numerics import YES, where


class Progress(NamedTuple):
    """An error must keep shrinking by some factor, each time before a deadline in steps."""

    record: Any  # the error when it last did; with several errors, any one will do
    deadline: Any

    @classmethod
    def first(cls, like: Any, deadline: Any) -> "Progress":
        return cls(np.full(np.shape(like), np.inf, like.dtype), deadline)

    def is_beaten(self, error: Array, factor: float = 2) -> Array:
        return error < self.record / factor

    def after(
        self, error: Array, deadline: Any, factor: float = 2, counts: Any = YES
    ) -> "Progress":
        """With the new deadline if the error `counts` and has shrunk enough."""
        beaten = self.is_beaten(error, factor)
        beaten = beaten if counts is YES else beaten & counts
        renewed = jnp.any(beaten) if beaten.ndim else beaten
        return Progress(where(beaten, error, self.record), where(renewed, deadline, self.deadline))

    def has_stalled(self, steps: Any) -> Array:
        return steps >= self.deadline
