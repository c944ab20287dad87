"""The affine set on which the linear equalities hold and fixed variables stay fixed."""

import jax.numpy as jnp
from jax import Array

from qfpjax._core.factors import eigh, pseudo_inverse
from qfpjax._core.numerics import divide, unit, where
from qfpjax._core.tolerances import tolerances
from qfpjax._model.matrices import as_dense
from qfpjax._problem.problem import Problem


class Equalities:
    """Distances are in variables divided by `scale`, which is zero for a fixed variable."""

    def __init__(self, problem: Problem, scale: Array) -> None:
        self._problem, self._scale = problem, scale
        self.exist = any(block.equalities != () for block in problem.linear)
        self.axes = jnp.diag(scale)  # orthogonal and within the set; those left over are zero
        self.dimension: Array | int = scale.size
        if not self.exist:
            return
        matrix, lower, upper = problem.within(None)
        equal = lower == upper
        self._rows, self._sides = as_dense(matrix, scale) * equal[:, None], where(equal, upper, 0)
        scaled, lengths = unit(self._rows * scale)
        inverse = pseudo_inverse(scaled, 1024 * tolerances(scale).machine)
        self._inverse = scale[:, None] * divide(inverse, lengths)
        sizes, axes = eigh(jnp.diag(scale > 0) - inverse @ scaled)
        self.axes = scale[:, None] * axes * (sizes > 0.5)
        self.dimension = jnp.sum(sizes > 0.5)

    def onto(self, x: Array) -> Array:
        """The nearest point of the set."""
        if not self.exist:
            return x
        nearest = x - self._inverse @ (self._rows @ x - self._sides)
        return where(self._scale > 0, nearest, self._problem.lower)
