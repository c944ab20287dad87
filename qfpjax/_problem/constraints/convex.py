"""Constraints that a convex function describes: cut with its linearisation."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from qfpjax._core.numerics import where
from qfpjax._model.functions import Scope, Vector, combine, constant, output_size
from qfpjax._model.validate import as_array, require_by_row
from qfpjax._problem.constraints.base import Constraint
from qfpjax._problem.constraints.block import Block
from qfpjax._problem.constraints.objectives import Objective, RatioObjective
from qfpjax._reading.source import vector_of


class ConvexBlock(Block):
    convex, searches = True, False


class RatioBlock(ConvexBlock):
    """top / bottom <= upper, cut as top - upper bottom <= 0."""

    def __init__(self, top: Vector, bottom: Vector, upper: Vector) -> None:
        def cleared(top: Array, bottom: Array, upper: Array) -> Array:
            return where(jnp.isinf(upper), -upper, top - where(jnp.isinf(upper), 0, upper) * bottom)

        parts, self._bottom = (top, bottom, upper), bottom
        super().__init__(combine(cleared, *parts), combine(lambda p, q, t: p / q - t, *parts))

    def slope_ratio(self, x: Array) -> Array:
        return self._bottom.values(x)

    def give(self, tol: Array) -> Array:
        return 0 * tol


class Convex(Constraint):
    """f(x, *args) <= 0 for a convex f."""

    f: Callable[..., Any]

    def prepare(self, scope: Scope, name: str) -> "Convex":
        return self.replace(f=scope.trace(self.f, name))

    def has_rows(self) -> bool:
        return output_size(self.f) > 0

    def block(self, scope: Scope) -> Block:
        return ConvexBlock(vector_of(self.f, scope))


class Ratio(Constraint):
    """numerator / denominator <= upper, with a positive denominator.

    The numerator is convex, and the denominator concave (affine where `upper` is negative).
    As an objective it is the ratio itself; for `maximize`, concave over positive convex.
    """

    numerator: Callable[..., Any]
    denominator: Callable[..., Any]
    upper: Any = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "upper", as_array(self.upper, "upper"))

    def prepare(self, scope: Scope, name: str) -> "Ratio":
        top = scope.trace(self.numerator, f"{name}: numerator")
        bottom = scope.trace(self.denominator, f"{name}: denominator")
        sizes = output_size(top), output_size(bottom)
        if sizes[0] != sizes[1] and 1 not in sizes:
            raise ValueError(
                f"{name}: the numerator has {sizes[0]} entries and the denominator {sizes[1]}; "
                "they must match, or one must be a scalar."
            )
        require_by_row(self.upper, f"{name}: upper", min(sizes) and max(sizes))
        return self.replace(numerator=top, denominator=bottom)

    def has_rows(self) -> bool:
        return output_size(self.numerator) * output_size(self.denominator) > 0

    def _terms(self, scope: Scope) -> tuple[Vector, Vector]:
        return vector_of(self.numerator, scope), vector_of(self.denominator, scope)

    def block(self, scope: Scope) -> Block:
        upper = constant(jnp.asarray(self.upper, scope.layout.dtype))
        return RatioBlock(*self._terms(scope), upper)

    def domain_block(self, scope: Scope) -> Block:
        return ConvexBlock(self._terms(scope)[1].negated())

    def objective(self, scope: Scope, maximizing: bool) -> Objective:
        return RatioObjective(*self._terms(scope), maximizing)
