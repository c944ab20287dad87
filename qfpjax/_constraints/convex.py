"""Constraints that a convex function describes: cut with its linearisation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._constraints.base import Constraint
from qfpjax._constraints.block import Block, Cut, Request, Sweep
from qfpjax._constraints.objectives import Objective, RatioObjective
from qfpjax._core.node import PyTree
from qfpjax._core.numerics import divide, norm
from qfpjax._model.functions import Scope, Vector, as_vector, combine, constant, output_size
from qfpjax._model.validate import as_array, require_by_row

_SLOPE_SAMPLES = 6


class ConvexBlock(Block):
    """Cuts with a convex function. `reported`, if given, is the same set in the user's units."""

    def __init__(self, function: Vector, reported: Vector | None = None) -> None:
        super().__init__(function)
        self._reported = reported

    def values(self, x: Array) -> Array:
        return (self._reported or self.function).values(x)

    def cut(self, x: Array, index: Array, memory: PyTree, request: Request) -> Cut:
        normal, slope = self.normal(x, index)
        level = 0 if self._reported or self.strict else request.level
        return Cut(normal, divide(self.function.row(x, index) - level, slope), x, slope)

    def remember(self, x: Array) -> Array:
        """Rough slopes of the rows, from a few random directional derivatives."""
        if not self.function.has_forward_mode:
            return jnp.ones(self.size, x.dtype)
        probes = np.random.default_rng(0).normal(size=(_SLOPE_SAMPLES, x.size)).astype(x.dtype)
        rates = jax.vmap(lambda probe: jax.jvp(self.function.values, (x,), (probe,))[1])(probes)
        slopes = norm(jnp.where(jnp.isfinite(rates), rates, 0).T) / _SLOPE_SAMPLES**0.5
        return jnp.where((slopes > 0) & jnp.isfinite(slopes), slopes, 1)

    def sweep(self, x: Array, memory: PyTree, request: Request) -> tuple[Sweep, PyTree]:
        if request.exact:
            return super().sweep(x, memory, request)
        # Any positive weights give a valid summed cut, so one reverse pass replaces the Jacobian.
        values, pullback = jax.vjp(self.function.values, x)
        depths = jnp.where((values > 0) & jnp.isfinite(values), values, 0) / memory
        return Sweep(depths, lambda weights: pullback(weights / memory)[0]), memory


class Convex(Constraint):
    """f(x, *args) <= 0 for a convex f."""

    f: Callable[..., Any]

    def prepare(self, scope: Scope, name: str) -> "Convex":
        return self.replace(f=scope.trace(self.f, name))

    def block(self, scope: Scope) -> Block:
        return ConvexBlock(as_vector(self.f, scope))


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
        require_by_row(self.upper, f"{name}: upper", max(sizes))
        return self.replace(numerator=top, denominator=bottom)

    def _terms(self, scope: Scope) -> tuple[Vector, Vector]:
        return as_vector(self.numerator, scope), as_vector(self.denominator, scope)

    def block(self, scope: Scope) -> Block:
        parts = *self._terms(scope), constant(jnp.asarray(self.upper, scope.layout.dtype))

        def cleared(top: Array, bottom: Array, upper: Array) -> Array:
            limit = jnp.where(jnp.isinf(upper), 0, upper)
            return jnp.where(jnp.isinf(upper), -upper, top - limit * bottom)

        return ConvexBlock(combine(cleared, *parts), combine(lambda p, q, t: p / q - t, *parts))

    def domain_block(self, scope: Scope) -> Block:
        return ConvexBlock(self._terms(scope)[1].negated())

    def objective(self, scope: Scope, maximizing: bool) -> Objective:
        return RatioObjective(*self._terms(scope), maximizing)
