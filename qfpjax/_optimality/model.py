"""A lifted problem to second order, and the inverse of Newton's matrix for it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.banded import banded_inverse
from qfpjax._core.cones import column_maxima, column_sums
from qfpjax._core.factors import nearly_whitening
from qfpjax._core.krylov import Operator, conjugate_gradients
from qfpjax._core.numerics import YES, diagonal, dot, inner_products, total, where
from qfpjax._lifted import Image, Lifted, Sparsity
from qfpjax._optimality.slack_free import slack_free_inverse

PROBES = 8  # random directions, from which the length of a gradient is estimated
_ACCURACY, _MOST_PRODUCTS = 1e-3, 2000  # of conjugate gradients

Roots = Callable[[Image], Image]


def noise(like: Any, count: int = PROBES) -> Any:
    """Fixed random arrays shaped like those of a tree, along a new axis. None is near zero."""
    draws = np.random.default_rng(0)

    def drawn(leaf: Any) -> np.ndarray:
        sizes = draws.uniform(-0.8, 0.8, (count, *np.shape(leaf)))
        return (sizes + 0.57 * np.sign(sizes)).astype(leaf.dtype)

    return jax.tree.map(drawn, like)


def squares(linear: Callable[[Any], Any], sizes: Any, count: int = PROBES) -> Any:
    """Roughly, by entry of its result, the squared length of a map's row times the sizes."""
    results = jax.vmap(linear)(jax.tree.map(jnp.multiply, noise(sizes, count), sizes))
    return jax.tree.map(lambda a: column_sums(a * a) / count, results)


def slack_changes(lifted: Lifted, x: Array, step: Array) -> list[Array]:
    """By kink, roughly how far its pieces part along a step of this size in each variable."""
    exact, point = lifted.unlifted(lifted.problem.inside(x))
    centres = [a.share(0 * b) for a, b in zip(lifted.cones, exact.slacks, strict=True)]
    offsets = [column_sums(a * b) for a, b in zip(centres, exact.slacks, strict=True)]
    forward = jax.linearize(lambda own: lifted.image(own, offsets, centres).slacks, point)[1]
    changes = squares(forward, jnp.pad(step, (0, point.size - x.size)))
    return [jnp.sqrt(column_maxima(a)) for a in changes]


class Inverse(NamedTuple):
    solve: Operator
    definite: Any = YES
    axes: Array | None = None


class Model:
    """A function into images to second order, with weights on its results."""

    def __init__(self, function: Callable[[Array], Image], point: Array, weights: Image) -> None:
        self._function, self.point, self.weights = function, point, weights
        self.image, self.forward = jax.linearize(function, point)

    def pull(self, weights: Image) -> Array:
        return jax.linear_transpose(self.forward, self.point)(weights)[0]

    def force(self, point: Array, weights: Image) -> Array:
        return jax.vjp(self._function, point)[1](weights)[0]

    def bend(self, change: Array) -> Array:
        """The Hessian's product."""
        return jax.jvp(lambda point: self.force(point, self.weights), (self.point,), (change,))[1]

    def bends(self, dense: bool) -> Array:
        """The sizes of the Hessian's diagonal entries, or else roughly the lengths of its rows."""
        if dense:
            eye: Any = np.eye(self.point.size, dtype=self.point.dtype)
            return jnp.abs(diagonal(jax.vmap(self.bend)(eye)))
        return jnp.sqrt(squares(self.bend, jnp.ones_like(self.point)))

    def inverse(
        self, lifted: Lifted, roots: Roots, damping: Array, axes: Array | None = None
    ) -> Inverse:
        """Of Hessian + damping + R' R, where R takes a step to `roots` of the image's change.

        In `axes` that whiten a similar matrix, rounding spares its soft directions.
        """
        form = lifted.form(self.point.size)

        def stretch(step: Array) -> Image:
            return roots(self.forward(step))

        def soft(step: Array) -> Array:
            return self.bend(step) + damping * step

        if form.is_dense:
            return _dense_inverse(stretch, soft, self.point, axes)
        push = jax.linear_transpose(stretch, self.point)
        if form.is_slack_free:
            rough = slack_free_inverse(self, lifted, roots, damping)
        else:
            rough = self._rough_inverse(lifted, form, stretch, lambda a: push(a)[0], damping)
        if form.is_exact:
            return Inverse(rough)

        def apply(step: Array) -> Array:
            return soft(step) + push(stretch(step))[0]

        def solve(_: object, right: Array) -> Array:
            return conjugate_gradients(apply, right, rough, _ACCURACY, _MOST_PRODUCTS).x

        return Inverse(lambda right: lax.custom_linear_solve(apply, right, solve, symmetric=True))

    def _rough_inverse(
        self, lifted: Lifted, form: Sparsity, stretch: Any, push: Any, damping: Array
    ) -> Operator:
        """A band and a few rows are taken as they are. Of the rest, only the diagonal counts."""
        none = jax.tree.map(jnp.zeros_like, jax.eval_shape(stretch, self.point))
        places, rows = np.arange(none.rows.size), lifted.curved + lifted.problem.linear_size
        if not form.is_exact:
            rest = none._replace(
                rows=((places >= form.rows) & (places < rows)).astype(lifted.dtype)
            )
            if form.width is None:
                rest = rest._replace(slacks=list(map(jnp.ones_like, none.slacks)))
            damping += self.bends(False) + squares(push, rest)

        def banded(step: Array) -> Array:
            change = stretch(step)
            own = none._replace(rows=where(places >= rows, change.rows, 0))
            own = own if form.width is None else own._replace(slacks=change.slacks)
            return push(own) + (self.bend(step) if form.is_exact else 0)

        inverse = banded_inverse(banded, damping, form.width or 0)
        if not form.rows:
            return inverse
        units = np.eye(form.rows, places.size, dtype=lifted.dtype)
        normals = jax.vmap(lambda unit: push(none._replace(rows=unit)))(units)
        gives = jax.vmap(inverse)(normals)  # for Woodbury's identity
        eye = np.eye(form.rows, dtype=lifted.dtype)
        axes = nearly_whitening(eye + inner_products(normals.T, gives.T))[0]
        gives = axes.T @ gives

        def solve(right: Array) -> Array:
            """Refined once, since a stiff row turns the least error in its rise into a force."""
            along = dot(gives, right)
            step = inverse(right) - dot(gives.T, along)
            missed = dot(normals, step) - dot(axes, along)
            return step - dot(gives.T, dot(axes.T, missed))

        return solve


def _dense_inverse(stretch: Any, soft: Operator, point: Array, axes: Array | None) -> Inverse:
    size = point.size
    steps: Any = np.eye(size, dtype=point.dtype) if axes is None else axes.T
    found = jax.vmap(stretch)(steps)
    parts = [a.reshape(size, -1) for a in (found.rows, *found.slacks) if a.size]
    matrix = jax.vmap(soft)(steps) if axes is None else jax.vmap(soft)(steps) @ axes
    own, definite = nearly_whitening(total([matrix, *(inner_products(a.T, a.T) for a in parts)]))
    own = own if axes is None else axes @ own
    return Inverse(
        lambda right: dot(own, dot(own.T, right)), definite, None if axes is None else own
    )
