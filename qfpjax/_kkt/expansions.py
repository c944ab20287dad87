"""The standard form to second order at a point: as matrices, or by products alone."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.cones import column_sums
from qfpjax._core.numerics import diagonal, divide, dot, joined, where
from qfpjax._core.tolerances import tolerances
from qfpjax._model.matrices import as_dense
from qfpjax._optimality.gap import curved_size
from qfpjax._problem.standard.form import Standard, transposed
from qfpjax._problem.standard.kinks import split

PROBES = 8  # random directions, from which the length of a gradient is estimated
Image = Callable[[Array], Array]  # the rows before the linear ones


def noise(like: Any, count: int = PROBES) -> np.ndarray:
    """Fixed random arrays of one shape, along a new axis. No entry is near zero."""
    sizes = np.random.default_rng(0).uniform(-0.8, 0.8, (count, *like.shape))
    return (sizes + 0.57 * np.sign(sizes)).astype(like.dtype)


def squares(linear: Callable[[Any], Any], sizes: Any, count: int = PROBES) -> Any:
    """By entry of its result, the squared length of a map's row times the sizes, or an estimate."""
    is_exact = sizes.size <= count
    probes = np.eye(sizes.size, dtype=sizes.dtype) if is_exact else noise(sizes, count) / count**0.5
    return jax.tree.map(lambda a: column_sums(a * a), jax.vmap(linear)(probes * sizes))


def first_order(image: Image, weights: Array, point: Array) -> tuple[Array, Array]:
    """The rows, and the gradient of their weighted sum. Weights beyond them are left out."""
    rows, pullback = jax.vjp(image, point)
    return rows, pullback(split(weights, [rows.size])[0])[0]


class Matrices:
    """`weights` are by row. The Jacobian is applied by `times`, and its transpose by `combine`."""

    def __init__(self, form: Standard, image: Image, point: Array, weights: Array) -> None:
        self.first_order = functools.partial(first_order, image, weights)

        def along(step: Any) -> tuple[Array, Array]:
            return jax.jvp(self.first_order, (point,), (step,))[1]

        # A column for each row
        self.normals, self.hessian = jax.vmap(along)(np.eye(point.size, dtype=point.dtype))
        if form.linear:
            linear = as_dense(form.matrix, form.problem.start).T
            linear = joined(
                [linear, np.zeros((point.size - len(linear), form.linear), point.dtype)]
            )
            self.normals = jnp.concatenate([self.normals, linear], axis=1)

    def times(self, step: Array) -> Array:
        return dot(self.normals.T, step)

    def combine(self, weights: Array) -> Array:
        return dot(self.normals, weights)

    def abs_times(self, sizes: Array) -> Array:
        """The sizes of the terms of `times`."""
        return dot(jnp.abs(self.normals).T, sizes)

    def abs_combine(self, weights: Array) -> Array:
        """The sizes of the terms of `combine`."""
        return dot(jnp.abs(self.normals), weights)

    def squares(self, sizes: Array) -> Array:
        return dot(self.normals.T**2, sizes**2)

    def hessian_times(self, step: Array) -> Array:
        """The product with the Lagrangian's Hessian."""
        return dot(self.hessian, step)

    def curvatures(self) -> Array:
        return jnp.abs(diagonal(self.hessian))


class Products:
    """As `Matrices`. Sizes are estimated from random directions."""

    def __init__(self, form: Standard, image: Image, point: Array, weights: Array) -> None:
        self._form, self._point = form, point
        self.first_order = functools.partial(first_order, image, weights)
        self._forward = jax.linearize(image, point)[1]
        self._pullback = transposed(self._forward, point)

    def _by_row(self, own: Array, step: Array, entries: Any = None) -> Array:
        if not self._form.linear:
            return own
        matrix = self._form.matrix.map(entries) if entries else self._form.matrix
        return joined([own, matrix.times(self._form.x_of(step))])

    def _by_variable(self, own: Array, weights: Array, entries: Any = None) -> Array:
        form = self._form
        if not form.linear:
            return own
        matrix = form.matrix.map(entries) if entries else form.matrix
        linear = matrix.combine(weights[form.nonlinear :])
        return own + jnp.pad(linear, (0, own.size - linear.size))

    def times(self, step: Array) -> Array:
        return self._by_row(self._forward(step), step)

    def combine(self, weights: Array) -> Array:
        return self._by_variable(self._pullback(weights[: self._form.nonlinear]), weights)

    def abs_times(self, sizes: Array) -> Array:
        return self._by_row(jnp.sqrt(squares(self._forward, sizes, 2)), sizes, jnp.abs)

    def abs_combine(self, weights: Array) -> Array:
        own = squares(self._pullback, weights[: self._form.nonlinear], 2)
        return self._by_variable(jnp.sqrt(own), weights, jnp.abs)

    def squares(self, sizes: Array) -> Array:
        return self._by_row(squares(self._forward, sizes), sizes**2, jnp.square)

    def gram_diagonal(self, stiffness: Array, is_rough: np.ndarray) -> Array:
        """Of the rows that are flagged."""
        own = jnp.zeros_like(self._point)
        if (flags := is_rough[: self._form.nonlinear]).any():
            own = squares(self._pullback, flags * jnp.sqrt(stiffness[: flags.size]))
        return self._by_variable(own, is_rough * stiffness, jnp.square)

    def hessian_times(self, step: Array) -> Array:
        return jax.jvp(self.first_order, (self._point,), (step,))[1][1]

    def curvatures(self) -> Array:
        """Roughly the lengths of the Hessian's rows; exactly, if it is diagonal."""
        probes: Any = noise(self._point, 2)
        return jnp.sqrt(column_sums((jax.vmap(self.hessian_times)(probes) / probes) ** 2) / 2)


def expanded(form: Standard, image: Image, point: Array, weights: Array) -> Any:
    kind = Matrices if form.problem.call.band is None else Products
    return kind(form, image, point, weights)


def stand_ins(form: Standard, local: Any, point: Array, weights: Array, curvatures: Array) -> Any:
    """By variable, a curvature from the gradients, for those that may have none."""
    problem = form.problem
    is_x = np.arange(form.size) < problem.start.size
    if problem.is_projection and is_x.all():
        return problem.zero
    slopes = local.abs_combine(jnp.abs(weights))
    size = curved_size(problem, *map(form.x_of, (point, slopes, curvatures)))
    if not is_x.all():  # another variable is as large as x makes the pieces that it enters
        terms = local.abs_times(jnp.pad(size, (0, form.size - size.size)))
        entered = form.rows(form.cones.is_piece.astype(form.dtype), 1)
        others = divide(local.abs_combine(entered * terms), local.abs_combine(entered))
        size = joined([size, where(others > 0, others, 1)[size.size :]])
    work = slopes * size
    work += tolerances(size).coarse * jnp.mean(work)
    return ~(is_x & problem.is_projection) * where(work > 0, work, 1) / size**2
