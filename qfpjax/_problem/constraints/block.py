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
    lengths,
    nan_to_inf,
    root,
    scattered,
    where,
)
from qfpjax._model.functions import Vector

_SLOPE_SAMPLES = 4  # random directions from which the slopes of a vector function are estimated
FEW_ROWS = _SLOPE_SAMPLES  # whose gradients cost no more than that estimate


class Sweep(NamedTuple):
    """Cuts for all rows of a block at once, without an array of their normals."""

    depths: Array  # zero for rows that hold or have no cut
    combine: Callable[[Array], Array]  # weights by row -> weighted sum of the normals
    values: Array | None = None  # the rows in the user's units, if they came for free


class Block:
    """Rows f_i(x) <= 0 of quasiconvex functions. A kind that knows more cuts deeper for less."""

    convex = False  # a row's linearisation holds its set
    is_convex: Any = None  # a flag, where only the data can tell
    searches = True  # a deep cut needs a search along a ray
    strict = False  # these are the rows of a domain: f_i(x) < 0
    is_in_user_units = True  # what is cut is the user's row
    owner: int | None = None  # the place of its constraint in the call
    domain: "Block | None" = None
    origins: np.ndarray  # the user's rows that it stands for, numbered through all constraints

    def __init__(self, function: Vector, reported: Vector | None = None) -> None:
        """`function` is what is cut. `reported`, if given, is the same set in the user's units."""
        self.function, self.size, self.reported = function, function.size, reported
        self.is_in_user_units &= reported is None

    def values(self, x: Array) -> Array:
        """The rows in the user's units."""
        return (self.reported or self.function).values(x)

    def slope_ratio(self, x: Array) -> Array | float:
        """On the boundary, the slope of what is cut over that of the user's row."""
        return 1.0

    def give(self, tol: Array) -> Array:
        """By how much what is cut may exceed zero, for the row to hold to `tol` wherever x is."""
        return tol

    def by_origin(self, upper: Array, lower: Array) -> Array:
        """From weights on the two sides of each row to weights on `origins`."""
        return upper + lower

    def reported_multipliers(self, multipliers: Array) -> Array:
        """By `origins`. Those of one row are added up."""
        return multipliers

    def values_by_origin(self, x: Array) -> Array:
        return self.values(x)

    def own_multipliers(self, reported: Array, x: Array) -> Array:
        return reported

    def allows(self, x: Array) -> Array | bool:
        return YES if self.domain is None else jnp.all(self.domain.values(x) < 0)

    def violated(self, values: Array, level: Array | float) -> Array:
        return ~(values < 0) if self.strict else ~(values <= level)

    def depth(self, value: Array, slope: Array, rows: Any) -> Array:
        """How deep some violated rows can be cut from their values and slopes alone."""
        return divide(value, slope) if self.convex else jnp.zeros_like(value)

    def worst_rows(self, values: Array, count: int) -> Array:
        """The worst row of each of `count` interleaved groups: cheaper than a sort, and fairer."""
        if count >= self.size:
            return jnp.arange(self.size, dtype=jnp.int32)
        padding = np.full(-self.size % count, -np.inf, values.dtype)
        groups = jnp.concatenate([nan_to_inf(values), padding]).reshape(-1, count)
        return argmax(groups) * count + np.arange(count, dtype=np.int32)

    def tangent_planes(self, x: Array) -> tuple[Array, Array, Callable[[Array], Array]]:
        """The values and slopes of all rows, and the weighted sum of their unit normals."""
        values, gradients = self.function.tangents(x)
        # So large an entry leaves its row no slope, and unlike NaN it can be multiplied by zero.
        gradients = where(jnp.isfinite(gradients), gradients, np.finfo(x.dtype).max)
        slopes = lengths(gradients)
        return values, slopes, lambda weights: dot(gradients.T, divide(weights, slopes))

    def from_cut(self, values: Array, x: Array) -> Array | None:
        """The rows in the user's units, if the values of what is cut give them.

        Those that come with a rule for reverse mode alone need not be the function's own.
        """
        return None if self.reported or not self.function.has_forward_mode else values

    def linearised(self, x: Array, turn: Array, slopes: Array | None = None) -> Sweep:
        """Cuts of depth f / |grad f|, which only a convex block may rely on.

        Any positive weights give a valid sum of cuts, so `slopes` may be rough. Then one reverse
        pass replaces the Jacobian.
        """
        function = self.function
        if self._has_cheap_gradients():
            values, slopes, combine = self.tangent_planes(x)
        else:
            values, forward = jax.linearize(function.values, x)
            slopes = _estimated_slopes(forward, x, turn) if slopes is None else slopes

            def combine(weights: Array) -> Array:
                return jax.linear_transpose(forward, x)(divide(weights, slopes))[0]

        depths = divide(where((values > 0) & (slopes > 0), values, 0), slopes)
        return Sweep(depths, combine, self.from_cut(values, x))

    def rough_slopes(self, x: Array) -> Array | None:
        """Slopes that will do for a whole run, where `linearised` has a use for them."""
        if self._has_cheap_gradients() or not self.convex:
            return None
        slopes = _estimated_slopes(jax.linearize(self.function.values, x)[1], x, np.int32(0))
        return where(slopes > 0, slopes, 1)

    def _has_cheap_gradients(self) -> bool:
        function = self.function
        few = function.by_row or self.size <= FEW_ROWS
        return few or bool(function.direction) or not function.has_forward_mode


def _estimated_slopes(forward: Callable[[Array], Array], x: Array, turn: Any) -> Array:
    if x.size <= _SLOPE_SAMPLES:
        probes = jnp.eye(x.size, dtype=x.dtype)
    else:
        signs = jnp.sign(scattered(turn, np.empty((_SLOPE_SAMPLES, x.size), x.dtype)))
        probes = signs / _SLOPE_SAMPLES**0.5
    return finite(root(jnp.sum(jax.vmap(forward)(probes) ** 2, axis=0)))
