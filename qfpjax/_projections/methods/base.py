"""What a method is."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from qfpjax._core.node import Node, PyTree
from qfpjax._model.functions import Scope
from qfpjax._model.validate import as_array, as_scalar, is_traced, require
from qfpjax._projections.methods.cuts import Cuts

Relaxation = float | Array | Callable[[Array], Any]  # a number, or a schedule such as optax's


class Method(Node):
    """A rule for x <- x - step_size * v.

    For a Fejér method, v leads from x to a half-space that holds every solution, and the step size
    is a relaxation in (0, 2).
    """

    fejer: ClassVar[bool] = True
    persists: ClassVar[bool] = True  # a slow run goes on, and is not left to the fallback
    guesses: ClassVar[bool] = False  # it needs no searches

    def __post_init__(self) -> None:
        relaxation = getattr(self, "relaxation", None)
        if callable(relaxation):
            with jax.ensure_compile_time_eval():
                samples = [relaxation(np.int32(step)) for step in (0, 1, 10, 100, 1000, 100_000)]
            if not is_traced(samples):
                require(samples[0], "relaxation", lambda a: (a > 0) & (a < 2), "in (0, 2)")
                # A decaying schedule may underflow to zero.
                require(np.array(samples), "relaxation", lambda a: (a >= 0) & (a < 2), "in (0, 2)")
        elif relaxation is not None:
            number = as_scalar(relaxation, "relaxation", lambda a: (a > 0) & (a < 2), "in (0, 2)")
            object.__setattr__(self, "relaxation", number)

    def prepare(self, scope: Scope, rows: int) -> "Method":
        """Check it against the number of constraint rows, before any solving."""
        return self

    def cycle(self, rows: int) -> int:
        """The number of steps in which every row has had its turn."""
        return 1

    def init(self, x: Array) -> PyTree:
        return ()

    def step_size(self, step: Array) -> Any:
        relaxation = getattr(self, "relaxation", 1.0)
        return relaxation(step) if callable(relaxation) else relaxation

    def direction(self, cuts: Cuts, state: PyTree) -> tuple[Array, PyTree]:
        """v, and the method's next state."""
        raise NotImplementedError


def read_weights(weights: Any) -> Any:
    if weights is None:
        return None
    weights = as_array(weights, "weights")
    if weights.ndim != 1:
        raise ValueError("weights must be a vector, with one entry per constraint row.")
    require(weights, "weights", lambda a: (a > 0) & np.isfinite(a), "positive")
    return weights


def require_weight_count(weights: Any, rows: int) -> None:
    if weights is not None and weights.shape != (rows,):
        raise ValueError(
            f"weights has {weights.shape[0]} entries; give one per row, {rows} in all."
        )
