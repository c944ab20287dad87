"""The divergent-series subgradient method, as a baseline."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.node import PyTree
from qfpjax._model.validate import as_scalar
from qfpjax._projections.methods.base import Method, Relaxation
from qfpjax._projections.methods.cuts import Cuts


class DivergentSeries(Method):
    """Step along the most violated constraint's unit star-subgradient by a length fixed beforehand.

    A number a as `step_length` gives the lengths a / (k + 1); an optax schedule gives them all.
    The lengths ignore how far the set is, so the method is not Fejér-monotone.
    """

    step_length: Relaxation = 1.0
    fejer: ClassVar[bool] = False
    guesses: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not callable(self.step_length):
            first = as_scalar(
                self.step_length, "step_length", lambda a: (a > 0) & np.isfinite(a), "positive"
            )
            object.__setattr__(self, "step_length", first)

    def step_size(self, step: Array) -> Any:
        length = self.step_length
        return length(step) if callable(length) else length / (step.astype(float) + 1)

    def direction(self, cuts: Cuts, state: PyTree) -> tuple[Array, PyTree]:
        return jnp.where(jnp.any(cuts.values() > 0), cuts.normal(cuts.most_violated()), 0), state
