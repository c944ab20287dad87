"""Objectives: rows whose largest is minimised, cut at the best value so far."""

import jax
import jax.numpy as jnp
from jax import Array

from qfpjax._constraints.block import Block, Cut, trusted
from qfpjax._core.numerics import divide
from qfpjax._model.functions import Vector, combine


class Objective(Block):
    """Any quasiconvex function. Its cuts pass through the point at which they are made."""

    def __init__(self, function: Vector, maximizing: bool) -> None:
        super().__init__(function.negated() if maximizing else function)

    def below(self, x: Array, index: Array, level: Array) -> Cut:
        """A cut that holds wherever a row is below both `level` and its value at x."""
        normal, slope = self.normal(x, index)
        return Cut(normal, jnp.zeros_like(slope), x, slope)


class RatioObjective(Objective):
    """top / bottom < t where top - t bottom < 0, and that convex function cuts deep."""

    def __init__(self, top: Vector, bottom: Vector, maximizing: bool, affine: bool = False) -> None:
        super().__init__(combine(jnp.divide, top, bottom), maximizing)
        self.top, self.bottom = top.negated() if maximizing else top, bottom
        self.sign = 0 if affine else -1 if maximizing else 1  # of the levels that keep it convex

    def below(self, x: Array, index: Array, level: Array) -> Cut:
        rows = [part.at(index if part.size > 1 else 0 * index) for part in (self.top, self.bottom)]
        (top, bottom), pullback = jax.vjp(lambda x: (rows[0](x), rows[1](x)), x)
        value = top / bottom
        level = jnp.where((level < value) & (self.sign * level >= 0), level, value)
        normal, length = trusted(pullback((jnp.ones_like(top), -level))[0], top)
        return Cut(normal, divide((value - level) * bottom, length), x, divide(length, bottom))
