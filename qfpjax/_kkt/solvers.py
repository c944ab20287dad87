"""Inverses of the matrix H + diag(damping) + J' diag(stiffness) J: dense, banded, or by CG."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.banded import banded_inverse
from qfpjax._core.factors import nearly_whitening
from qfpjax._core.krylov import Operator, conjugate_gradients
from qfpjax._core.numerics import YES, dot, inner_products, product, taken
from qfpjax._kkt.expansions import Matrices, Products
from qfpjax._problem.standard.form import Standard

FEW_ROWS = 32  # so many that join distant variables are kept apart from a band
_ACCURACY, _MOST_PRODUCTS = 1e-4, 2000  # of conjugate gradients


class Inverse(NamedTuple):
    solve: Operator
    is_definite: Any = YES
    axes: Any = None  # in which the matrix is the identity, if it is dense


def dense(
    local: Matrices, stiffness: Array, damping: Array, axes: Array | None, shift: Any = None
) -> Inverse:
    """Near an optimum the condition grows without bound, and rounding would swamp soft directions.

    So the matrix is formed along `axes` that whiten a similar one. A `shift` is in those.
    """
    eye = np.eye(damping.size, dtype=damping.dtype)
    normals, hessian = local.normals, local.hessian + damping * eye
    if axes is not None:
        normals, hessian = (
            inner_products(axes, normals),
            inner_products(axes, product(hessian, axes)),
        )
    matrix = hessian + product(normals * stiffness, normals.T)
    own, is_definite = nearly_whitening(matrix if shift is None else matrix + shift * eye)
    own = own if axes is None else product(axes, own)
    return Inverse(lambda right: dot(own, dot(own.T, right)), is_definite, own)


def row_kinds(form: Standard) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Flags for the rows in the band, those kept apart, and those left to conjugate gradients."""
    band, counts = form.problem.call.band, form.counts
    assert band is not None
    curved = np.broadcast_to(band.rows, counts.curved + counts.soft_curved)
    is_banded = np.r_[[band.kinks] * counts.pieces, False, curved, [False] * form.linear] > 0
    places = np.arange(is_banded.size)
    is_other = ~is_banded & (places != counts.pieces) & (places < places.size - counts.bounds)
    is_apart = is_other & (places > counts.pieces)
    is_apart = is_other if is_other.sum() <= FEW_ROWS else is_apart & (is_apart.sum() <= FEW_ROWS)
    return is_banded, is_apart, is_other & ~is_apart


def by_products(form: Standard, local: Products, stiffness: Array, damping: Array) -> Inverse:
    """A band and a few rows are taken as they are, and of the rest only the diagonal.

    If there is such a rest, that is the preconditioner of conjugate gradients.
    """
    band = form.problem.call.band
    assert band is not None
    is_banded, is_apart, is_rough = row_kinds(form)
    is_bound = np.arange(is_rough.size) >= is_rough.size - form.counts.bounds

    def banded(step: Array) -> Array:
        own = local.combine(is_banded * stiffness * local.times(step))
        return own + local.hessian_times(step) if band.hessian else own

    diagonal = damping + local.gram_diagonal(stiffness, is_rough | is_bound)
    diagonal += 0 if band.hessian else local.curvatures()
    solve = _reordered(banded, diagonal, band.width, band.order)
    if is_apart.any():
        units = np.flatnonzero(is_apart)[:, None] == jnp.arange(is_apart.size)
        solve = _with_rows(solve, jax.vmap(local.combine)(units * jnp.sqrt(stiffness)))
    # Woodbury's identity needs the curvature of a projection to be accurate.
    is_accurate = form.problem.is_projection or not is_apart.any()
    if band.hessian and is_accurate and not is_rough.any():
        return Inverse(solve)

    def apply(step: Array) -> Array:
        return (
            local.hessian_times(step)
            + damping * step
            + local.combine(stiffness * local.times(step))
        )

    def iterate(_: object, right: Array) -> Array:
        return conjugate_gradients(apply, right, solve, _ACCURACY, _MOST_PRODUCTS).x

    return Inverse(lambda right: lax.custom_linear_solve(apply, right, iterate, symmetric=True))


def _reordered(apply: Operator, diagonal: Array, width: int, order: np.ndarray | None) -> Operator:
    if order is None:
        return banded_inverse(apply, diagonal, width)
    back = np.argsort(order)
    inverse = banded_inverse(
        lambda step: taken(apply(taken(step, back)), order), taken(diagonal, order), width
    )
    return lambda right: taken(inverse(taken(right, order)), back)


def _with_rows(inverse: Operator, normals: Array) -> Operator:
    """Woodbury's identity, for normals' normals added to a matrix."""
    gives = jax.vmap(inverse)(normals)
    eye = np.eye(len(normals), dtype=normals.dtype)
    axes = nearly_whitening(eye + inner_products(normals.T, gives.T))[0]
    gives = axes.T @ gives

    def solve(right: Array) -> Array:
        """Refined once, since a stiff row magnifies the least error in its rise."""
        along = dot(gives, right)
        step = inverse(right) - dot(gives.T, along)
        missed = dot(normals, step) - dot(axes, along)
        return step - dot(gives.T, dot(axes.T, missed))

    return solve
