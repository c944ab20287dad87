"""Matrix factorisations that are safe to call from several threads at once.

On a CPU, a batched LAPACK call waits on XLA's thread pool from inside it. As many such calls as the
pool has threads block each other for ever, so members are factorised one after another there.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from qfpjax._core.control import when
from qfpjax._core.numerics import divide, epsilon

LAPACK_OPERATIONS = (
    "cholesky", "eig", "eigh", "geqrf", "householder_product", "lu", "qr", "schur", "svd",
    "triangular_solve", "tridiagonal_solve",
)  # fmt: skip
_LARGEST_ELIMINATION = 16  # beyond this size, a library call costs less than a loop


def _member_by_member(factorise: Callable[[Array], Any]) -> Callable[[Array], Any]:
    @jax.custom_batching.custom_vmap
    def apply(matrices: Array) -> Any:
        if matrices.ndim == 2:
            return tuple(factorise(matrices))
        return lax.platform_dependent(
            matrices, cpu=lambda a: lax.map(apply, a), default=lambda a: tuple(factorise(a))
        )

    @apply.def_vmap
    def rule(size: int, batched: list[bool], matrices: Array) -> Any:
        factors = apply(matrices)
        return factors, (True,) * len(factors)

    # LAPACK may not return from a NaN; a member that has one has failed anyway.
    return lambda matrix: apply(jnp.where(jnp.isfinite(matrix), matrix, 0))


svd = _member_by_member(lambda a: jnp.linalg.svd(a, full_matrices=False))
eigh = _member_by_member(jnp.linalg.eigh)


def pseudo_inverse(matrix: Array, cutoff: float) -> Array:
    """Singular values below `cutoff` times the largest count as zero."""
    left, sizes, right = svd(matrix)
    return (right.T * divide(1, jnp.where(sizes > cutoff * sizes[0], sizes, 0))) @ left.T


def whitening(matrix: Array) -> tuple[Array, Array]:
    """W with W' M W = I, and whether M is positive semidefinite. If not, pivots drop signs."""
    least = epsilon(matrix) * (jnp.abs(jnp.diag(matrix)) + 1)
    if len(matrix) <= _LARGEST_ELIMINATION:
        return _eliminated(matrix, least)
    (inverse,) = _inverse_root(matrix + jnp.diag(least))
    definite = jnp.all(jnp.isfinite(inverse)) & jnp.all(jnp.isfinite(matrix))
    return when(~definite, lambda _: _eliminated(matrix, least), (inverse.T, definite))


@_member_by_member
def _inverse_root(matrix: Array) -> tuple[Array]:
    identity = jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
    return (jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True),)


def _eliminated(matrix: Array, least: Array) -> tuple[Array, Array]:
    places = jnp.arange(len(matrix))

    def eliminate(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest, basis, pivots = state
        row = rest[k]
        factors = jnp.where(places > k, row / jnp.maximum(jnp.abs(row[k]), least[k]), 0)
        return (
            rest - jnp.outer(factors, row),
            basis - jnp.outer(factors, basis[k]),
            jnp.where(places == k, row[k], pivots),
        )

    first = matrix, jnp.eye(len(matrix), dtype=matrix.dtype), least
    _, basis, pivots = lax.fori_loop(0, len(matrix), eliminate, first)
    return basis.T * lax.rsqrt(jnp.maximum(jnp.abs(pivots), least)), jnp.all(pivots >= 0)
