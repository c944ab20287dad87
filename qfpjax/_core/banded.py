"""Cholesky's method for a banded matrix that is known by its products."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from qfpjax._core.factors import PIVOT_SHIFT, whitening
from qfpjax._core.krylov import Operator
from qfpjax._core.numerics import where
from qfpjax._core.tolerances import tolerances


def banded_inverse(apply: Operator, diagonal: Array, width: int) -> Operator:
    """Of a semidefinite matrix with `width` diagonals on each side, plus a positive diagonal."""
    size, colours = diagonal.size, 2 * width + 1
    # Columns that are so far apart share no row, so one product gives them all.
    places = jnp.arange(size, dtype=jnp.int32)
    probes = places % colours == jnp.arange(colours, dtype=jnp.int32)[:, None]
    columns = jax.vmap(apply)(probes.astype(diagonal.dtype))
    whole = (diagonal + columns[places % colours, places]) * (
        1 + PIVOT_SHIFT * tolerances(diagonal).machine
    )
    if not width:
        return lambda right: right / whole

    side, count = width, -(-size // width)

    def blocked(vector: Array) -> Array:
        return jnp.pad(vector, (0, count * side - size)).reshape(count, side)

    scale, rows = blocked(lax.rsqrt(whole)), blocked(places)[:, :, None]

    def blocks(back: int) -> Array:
        others = rows.mT - back * side
        entries = columns[others % colours, rows] * scale[:, :, None]
        entries *= jnp.roll(scale, back, 0)[:, None]
        return where((jnp.abs(rows - others) <= width) & (others >= 0), entries, 0)

    def eliminate(before: Array, own: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        link = own[1] @ before
        axes = whitening(own[0] - link @ link.T)[0]
        return axes, (axes, link)

    eye = jnp.eye(side, dtype=diagonal.dtype)
    _, factors = lax.scan(eliminate, eye, (where(eye > 0, 1, blocks(0)), blocks(1)))

    def down(before: Array, own: Any) -> tuple[Array, Array]:
        (axes, link), right = own
        found = (right - link @ before) @ axes
        return found, found

    def up(after: Array, own: Any) -> tuple[Array, Array]:
        (axes, link), right = own
        found = axes @ (right - after)
        return found @ link, found

    def solve(right: Array) -> Array:
        half = lax.scan(down, 0 * eye[0], (factors, scale * blocked(right)))[1]
        return (scale * lax.scan(up, 0 * eye[0], (factors, half), reverse=True)[1]).ravel()[:size]

    return solve
