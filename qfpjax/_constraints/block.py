"""Blocks: rows of one kind, and the cuts that they allow."""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from qfpjax._core.node import PyTree
from qfpjax._core.numerics import argmax, dot, epsilon, nan_to_inf, unit
from qfpjax._model.functions import Vector


class Cut(NamedTuple):
    """The half-space normal . (y - x) <= -depth, made at x, which holds every solution y."""

    normal: Array  # of length one, or zero if no cut was found
    depth: Array
    point: Array  # where the gradient was taken
    slope: Array  # that gradient's length
    shallow: Array | bool = False  # the depth says little about the distance to the set


class Sweep(NamedTuple):
    """Cuts for all rows of a block at once, without an array of their normals."""

    depths: Array  # zero for rows that hold or have no cut
    combine: Callable[[Array], Array]  # weights by row -> weighted sum of the normals


def unclipped(x: Array) -> Array:
    return x


class Request(NamedTuple):
    """What a block may rely on, and what it is asked for, when it cuts."""

    level: Array  # cut towards f <= level; a block may use 0 in its place
    clip: Callable[[Array], Array] = unclipped  # functions are evaluated inside the bounds only
    allows: Callable[[Array], Array | bool] = lambda x: True  # whether x is in the block's domain
    scale: Array | float = 1.0  # typical size of each variable
    turn: Array | int = 0  # a counter that varies random choices
    halvings: int = 10  # effort of a search for the boundary
    exact: bool = True  # a sweep must cover every violated row, with unit normals


def is_noise(normal: Array, slope: Array, value: Array, x: Array) -> Array:
    """Whether a gradient predicts less change across the size of x than its value can show.

    Far out on a function that saturates, cancellation leaves such a gradient with either sign.
    """
    return slope * dot(jnp.abs(normal), jnp.abs(x) + 1) < 8 * epsilon(x) * jnp.abs(value)


def trusted(gradient: Array, value: Array) -> tuple[Array, Array]:
    """A gradient as direction and length, or zeros.

    Where a function is about to overflow, so are some entries of its gradient but not all.
    """
    normal, slope = unit(gradient)
    sound = (slope < jnp.inf) | (jnp.abs(value) < jnp.finfo(slope.dtype).max ** 0.5)
    return jnp.where(sound, normal, 0), jnp.where(sound, slope, 0)


class Block:
    """Rows f_i(x) <= 0 of one kind. A kind defines `cut`, and may speed up `sweep`."""

    strict = False  # a domain: f_i(x) < 0
    searches = False  # may need several steps at one x before it has a cut

    def __init__(self, function: Vector) -> None:
        self.function = function
        self.size = function.size

    def values(self, x: Array) -> Array:
        """The rows in the user's units."""
        return self.function.values(x)

    def rounding(self, x: Array) -> Array | float:
        """How far rounding may have moved `values`, where that is known."""
        return 0.0

    def may_hold(self, x: Array, tol: Array, radius: Array) -> Array:
        """A cheap guess at whether every row holds to `tol`, to decide when to check properly.

        With a `radius` of at least 1 and |x|, it must not miss; with 0 it may, narrowly.
        """
        return jnp.all(self.values(x) <= tol)

    def gradient(self, x: Array, index: Array) -> Array:
        return self.function.gradient(x, index)

    def normal(self, x: Array, index: Array) -> tuple[Array, Array]:
        """A row's gradient as direction and length. Both are zero if it cannot be trusted."""
        return trusted(self.gradient(x, index), self.function.row(x, index))

    def remember(self, x: Array) -> PyTree:
        """The memory that the block starts with."""
        return ()

    def learn(self, x: Array, indices: Array, memory: PyTree, request: Request) -> PyTree:
        """Update the memory before some rows are cut at x."""
        return memory

    def cut(self, x: Array, index: Array, memory: PyTree, request: Request) -> Cut:
        """A cut for one row that is violated at x."""
        raise NotImplementedError

    def tangent(self, x: Array, index: Array) -> Cut:
        """The best cut that takes no memory and no search."""
        return self.cut(x, index, (), Request(jnp.zeros((), x.dtype)))

    def violated(self, values: Array, level: Array | float) -> Array:
        return ~(values < 0) if self.strict else ~(values <= level)

    def worst_rows(self, values: Array, count: int) -> Array:
        """The worst row of each of `count` interleaved groups: cheaper than a sort, and fairer."""
        if count >= self.size:
            return jnp.arange(self.size, dtype=jnp.int32)
        padded = jnp.pad(nan_to_inf(values), (0, -self.size % count), constant_values=-jnp.inf)
        ranks = jax.vmap(argmax, in_axes=1)(padded.reshape(-1, count))
        return ranks * count + jnp.arange(count, dtype=jnp.int32)

    def cuts(
        self, x: Array, indices: Array, memory: PyTree, request: Request
    ) -> tuple[Cut, PyTree]:
        """Stacked cuts for some rows; zero for those that hold."""
        memory = self.learn(x, indices, memory, request)
        cuts = jax.vmap(lambda index: self.cut(x, index, memory, request))(indices)
        chex.assert_shape([cuts.normal, cuts.point], (indices.size, x.size))
        chex.assert_shape([cuts.depth, cuts.slope], indices.shape)
        keep = self.violated(self.values(x), request.level)[indices] & jnp.isfinite(cuts.depth)
        keep &= cuts.slope > 0
        return cuts._replace(
            normal=jnp.where(keep[:, None], cuts.normal, 0),
            depth=jnp.where(keep, cuts.depth, 0),
            shallow=keep & cuts.shallow,
        ), memory

    def sweep(self, x: Array, memory: PyTree, request: Request) -> tuple[Sweep, PyTree]:
        cuts, memory = self.cuts(x, jnp.arange(self.size, dtype=jnp.int32), memory, request)
        return Sweep(jnp.maximum(cuts.depth, 0), lambda weights: weights @ cuts.normal), memory

    def thorough(self) -> "Block":
        """The form of this block for solvers that spend more per cut."""
        return self
