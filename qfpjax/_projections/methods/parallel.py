"""Algorithm 17: all constraints at once."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.node import PyTree
from qfpjax._model.functions import Scope
from qfpjax._model.validate import is_known
from qfpjax._projections.methods.base import Method, Relaxation, read_weights, require_weight_count
from qfpjax._projections.methods.cuts import Cuts


class Parallel(Method):
    """Algorithm 17: step by the weighted mean of the steps towards each constraint.

    `weights` are positive and add up to 1. The default is equal weights.
    """

    relaxation: Relaxation = 1.0
    weights: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        weights = read_weights(self.weights)
        if weights is not None and is_known(weights):
            total = np.asarray(weights).sum(dtype=float)
            if abs(total - 1) > 1e-5:
                raise ValueError(f"weights must add up to 1, not {total:g}; divide them by that.")
        object.__setattr__(self, "weights", weights)

    def prepare(self, scope: Scope, rows: int) -> "Parallel":
        require_weight_count(self.weights, rows)
        return self

    def direction(self, cuts: Cuts, state: PyTree) -> tuple[Array, PyTree]:
        depths, combine, _ = cuts.sweep()
        if self.weights is None:
            return combine(depths) / cuts.size, state
        return combine(jnp.asarray(self.weights, depths.dtype) * depths), state
