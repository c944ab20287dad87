"""Matrix factorisations that are safe to call from several threads at once.

On a CPU, a batched LAPACK call waits on XLA's thread pool from inside it. As many such calls as the
pool has threads block each other for ever, so members are factorised one after another there.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.numerics import YES, diagonal, finite, where
from qfpjax._core.tolerances import tolerances

LAPACK_OPERATIONS = (
    "cholesky", "eig", "eigh", "geqrf", "householder_product", "lu", "qr", "schur", "svd",
    "triangular_solve", "tridiagonal_solve",
)  # fmt: skip
PIVOT_SHIFT = 4  # rounding errors of the diagonal, which keep Cholesky's pivots positive
_LARGEST_ELIMINATION = 16  # beyond this size, a library call costs less than a loop
_LONGEST_BATCHED_SVD = 32  # cuSOLVER's limit
_LARGEST_UNROLLED = 3  # beyond this size, the time to compile outweighs the gain


def _member_by_member(
    factorise: Callable[[Array], Any], together: Callable[[Array], Any] | None = None
) -> Callable[[Array], Any]:
    """An accelerator takes the whole batch, by `together` if that is given."""
    whole = together or factorise

    @jax.custom_batching.custom_vmap
    def apply(matrices: Array) -> Any:
        if matrices.ndim == 2:
            return tuple(factorise(matrices))
        return lax.platform_dependent(
            matrices, cpu=lambda a: lax.map(apply, a), default=lambda a: tuple(whole(a))
        )

    @apply.def_vmap
    def rule(size: int, batched: list[bool], matrices: Array) -> Any:
        factors = apply(matrices)
        return factors, (True,) * len(factors)

    # LAPACK may not return from a NaN; a member that has one has failed anyway.
    return lambda matrix: apply(finite(matrix))


def _thin_svd(matrices: Array) -> Any:
    return lax.linalg.svd(matrices, full_matrices=False)


def _svd_by_qr(matrices: Array) -> Any:
    """For CUDA, JAX allocates square factors along the long side if the other side is short."""
    rows, columns = matrices.shape[-2:]
    if not 0 < min(rows, columns) <= _LONGEST_BATCHED_SVD < max(rows, columns):
        return _thin_svd(matrices)
    if rows < columns:
        left, sizes, right = _svd_by_qr(matrices.mT)
        return right.mT, sizes, left.mT
    frame, triangle = lax.linalg.qr(matrices, full_matrices=False)
    left, sizes, right = _thin_svd(triangle)
    return jnp.matmul(frame, left, precision="highest"), sizes, right


svd = _member_by_member(_thin_svd, _svd_by_qr)
eigh = _member_by_member(lambda a: lax.linalg.eigh(a, symmetrize_input=False)[::-1])


def pseudo_inverse(matrix: Array, cutoff: float) -> Array:
    """Singular values below `cutoff` times the largest count as zero."""
    left, sizes, right = svd(matrix)
    return jnp.tensordot(right, left * where(sizes > cutoff * sizes[:1], 1 / sizes, 0), (0, 1))


def whitening(matrix: Array) -> tuple[Array, Array]:
    """W with W' M W = I, and whether M is positive definite.

    If it is not, W is NaN, or for a small matrix that of M with the signs of its pivots dropped.
    """
    if len(matrix) <= _LARGEST_ELIMINATION:
        return _eliminated(matrix)
    inverse = _whitened(matrix)
    return inverse, jnp.isfinite(inverse[-1, -1])


def nearly_whitening(matrix: Array) -> tuple[Array, Array]:
    """`whitening`, for a matrix that rounding may have left just short of definite."""
    size, scale = len(matrix), lax.rsqrt(jnp.abs(diagonal(matrix)))
    shift = np.eye(size, dtype=matrix.dtype) * (
        (PIVOT_SHIFT + size**0.5) * tolerances(scale).machine
    )
    axes, definite = whitening(matrix * scale * scale[:, None] + shift)
    return scale[:, None] * axes, definite


@jax.custom_jvp
def _whitened(matrix: Array) -> Array:
    return _inverse_root(matrix)[0]


@_whitened.defjvp
def _whitened_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Reverse mode cannot pass through a custom `vmap`. W stays upper triangular."""
    axes = _whitened(*primals)
    upper = np.triu(np.ones(axes.shape, axes.dtype)) - np.eye(len(axes), dtype=axes.dtype) / 2
    return axes, -axes @ (upper * (axes.T @ tangents[0] @ axes))


@_member_by_member
def _inverse_root(matrix: Array) -> tuple[Array]:
    identity = jnp.broadcast_to(np.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
    lower = lax.linalg.cholesky(matrix.mT, symmetrize_input=False)  # LAPACK reads by columns
    return (lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True).mT,)


def _eliminated(matrix: Array) -> tuple[Array, Array]:
    size = len(matrix)
    places = np.arange(size, dtype=np.int32)

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Symmetric Gaussian elimination on the matrix and, beside it, the identity."""
        both, definite = state
        row = lax.dynamic_index_in_dim(both, k, keepdims=False, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, k, keepdims=False, allow_negative_indices=False)
        shrink = lax.rsqrt(jnp.maximum(jnp.abs(pivot), tolerances(matrix).machine))
        factors = where(places > k, row[:size] * shrink, 0)
        kept = where((places == k)[:, None], row * shrink, both)
        return kept - factors[:, None] * (row * shrink), definite & (pivot > 0)

    first = jnp.concatenate([matrix, np.eye(size, dtype=matrix.dtype)], axis=1), YES
    unroll = size <= _LARGEST_UNROLLED
    both, definite = lax.fori_loop(np.int32(0), np.int32(size), eliminate, first, unroll=unroll)
    return both[:, size:].T, definite
