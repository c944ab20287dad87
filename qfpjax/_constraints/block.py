"""Blocks: rows of one kind, as the solvers see them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.numerics import (
    YES,
    argmax,
    divide,
    dot,
    finite,
    nan_to_inf,
    root,
    scattered,
    unit,
    where,
)
from qfpjax._model.functions import Vector

_SLOPE_SAMPLES = 4  # random directions from which the slopes of a vector function are estimated


class Sweep(NamedTuple):
    """Cuts for all rows of a block at once, without an array of their normals."""

    depths: Array  # zero for rows that hold or have no cut
    combine: Callable[[Array], Array]  # weights by row -> weighted sum of the normals
    values: Array | None = None  # the rows in the user's units, if they came for free


class Block:
    """Rows f_i(x) <= 0 of quasiconvex functions. A kind that knows more cuts deeper for less."""

    convex = False  # a row's linearisation holds its set
    searches = True  # a deep cut needs a search along a ray
    strict = False  # these are the rows of a domain: f_i(x) < 0
    owner: int | None = None  # the place of its constraint in the call
    domain: "Block | None" = None

    def __init__(self, function: Vector, reported: Vector | None = None) -> None:
        """`function` is what is cut. `reported`, if given, is the same set in the user's units."""
        self.function, self.size, self.reported = function, function.size, reported

    def values(self, x: Array) -> Array:
        """The rows in the user's units."""
        return (self.reported or self.function).values(x)

    def slope_ratio(self, x: Array) -> Array | float:
        """On the boundary, the slope of what is cut over that of the user's row."""
        return 1.0

    def allows(self, x: Array) -> Array | bool:
        return YES if self.domain is None else jnp.all(self.domain.values(x) < 0)

    def violated(self, values: Array, level: Array | float) -> Array:
        return ~(values < 0) if self.strict else ~(values <= level)

    def depth(self, value: Array, slope: Array, index: Array) -> Array:
        """How deep a violated row can be cut from its value and slope alone."""
        return divide(value, slope) if self.convex else jnp.zeros_like(value)

    def worst_rows(self, values: Array, count: int) -> Array:
        """The worst row of each of `count` interleaved groups: cheaper than a sort, and fairer."""
        if count >= self.size:
            return jnp.arange(self.size, dtype=jnp.int32)
        padding = np.full(-self.size % count, -np.inf, values.dtype)
        groups = jnp.concatenate([nan_to_inf(values), padding]).reshape(-1, count)
        return argmax(groups) * count + np.arange(count, dtype=np.int32)

    def linearised(self, x: Array, turn: Array, slopes: Array | None = None) -> Sweep:
        """Cuts of depth f / |grad f|, which only a convex block may rely on.

        Any positive weights give a valid sum of cuts, so `slopes` may be rough. Then one reverse
        pass replaces the Jacobian.
        """
        function = self.function
        if self._has_cheap_gradients():
            values, gradients = function.tangents(x)
            normals, slopes = unit(gradients)

            def combine(weights: Array) -> Array:
                return dot(normals.T, weights)

        else:
            values, forward = jax.linearize(function.values, x)
            slopes = _estimated_slopes(forward, x, turn) if slopes is None else slopes

            def combine(weights: Array) -> Array:
                return jax.linear_transpose(forward, x)(divide(weights, slopes))[0]

        depths = divide(where((values > 0) & (slopes > 0), values, 0), slopes)
        return Sweep(depths, combine, None if self.reported else values)

    def rough_slopes(self, x: Array) -> Array | None:
        """Slopes that will do for a whole run, where `linearised` has a use for them."""
        if self._has_cheap_gradients() or not self.convex:
            return None
        slopes = _estimated_slopes(jax.linearize(self.function.values, x)[1], x, np.int32(0))
        return where(slopes > 0, slopes, 1)

    def _has_cheap_gradients(self) -> bool:
        function = self.function
        few = function.by_row or self.size <= _SLOPE_SAMPLES
        return few or bool(function.direction) or not function.has_forward_mode


def _estimated_slopes(forward: Callable[[Array], Array], x: Array, turn: Any) -> Array:
    if x.size <= _SLOPE_SAMPLES:
        probes = jnp.eye(x.size, dtype=x.dtype)
    else:
        signs = jnp.sign(scattered(turn, np.empty((_SLOPE_SAMPLES, x.size), x.dtype)))
        probes = signs / _SLOPE_SAMPLES**0.5
    return finite(root(jnp.sum(jax.vmap(forward)(probes) ** 2, axis=0)))
