"""Algorithms 13 and 15: one constraint a step."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.node import PyTree
from qfpjax._model.functions import Scope
from qfpjax._model.validate import as_array, is_known
from qfpjax._projections.methods.base import Method, Relaxation
from qfpjax._projections.methods.cuts import Cuts


class MostViolated(Method):
    """Algorithm 13: step towards the constraint with the largest value."""

    relaxation: Relaxation = 1.0

    def direction(self, cuts: Cuts, state: PyTree) -> tuple[Array, PyTree]:
        return cuts.projection(cuts.most_violated()), state


class Cyclic(Method):
    """Algorithm 15: take the constraints in turn.

    `order` is a sequence of row indices that is repeated for ever. It must name every row, and may
    name some more often. The default is 0, 1, 2, ...
    """

    relaxation: Relaxation = 1.0
    order: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.order is not None:
            order = as_array(self.order, "order")
            if order.ndim != 1 or order.dtype.kind not in "iu":
                raise ValueError("order must be a sequence of integer row indices.")
            object.__setattr__(self, "order", order)

    def prepare(self, scope: Scope, rows: int) -> "Cyclic":
        if self.order is not None and is_known(self.order):
            order = np.asarray(self.order)
            if (strays := order[(order < 0) | (order >= rows)]).size:
                raise ValueError(f"order names row {strays[0]}, but the rows are 0 to {rows - 1}.")
            if (skipped := np.setdiff1d(np.arange(rows), order)).size:
                raise ValueError(f"order skips index {skipped[0]}; it must name every row.")
        return self

    def cycle(self, rows: int) -> int:
        return rows if self.order is None else len(self.order)

    def direction(self, cuts: Cuts, state: PyTree) -> tuple[Array, PyTree]:
        turn = cuts.step % self.cycle(cuts.size)
        index = turn if self.order is None else jnp.asarray(self.order, jnp.int32)[turn]
        return cuts.projection(index), state
