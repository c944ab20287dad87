"""What the default `tol` asks of a row in small units, which it would otherwise pass anywhere.

Such a row must hold to `tol` times its size: its change over a unit of distance, or its terms, if
those are smaller. No row is asked for more than rounding allows.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._constraints.block import Block
from qfpjax._constraints.linear import LinearBlock
from qfpjax._core.numerics import finite, where
from qfpjax._core.tolerances import tolerances

_SMALL = 2.0**-10  # a row of this size or more is in ordinary units
_ZERO = 2.0**-50
_STEP = 1 / 8  # from x to the probes of a curved row: of a unit, and of the size of x
_SUSPECT = 8 * _SMALL  # a row of this size at the start may be small at the answer


def linear_limits(block: LinearBlock, tol: Array, x: Array | None = None) -> Array:
    """By how much A x may pass each row's sides at x; or wherever x is."""
    sides = [block.upper, block.lower][: 1 + block.two_sided]
    # A side at zero, or a rounding error off it, says nothing of the row's units.
    sizes = [where(a > _ZERO * block.lengths, a, block.lengths) for a in map(jnp.abs, sides)]
    terms = functools.reduce(jnp.minimum, sizes)
    terms = terms if x is None else terms + block.matrix.map(jnp.abs).times(jnp.abs(x))
    size = jnp.minimum(terms, block.lengths)
    limits = lax.stop_gradient(jnp.maximum(tol * size, tolerances(tol).noise * finite(terms)))
    return where(size < _SMALL, limits, np.inf) if block.is_in_user_units else limits


def curved_units(
    block: Block, tol: Array, x: Array, clip: Callable[[Array], Array], is_start: bool
) -> tuple[Array, Array]:
    """The rows at x, and the share of `tol` that each is allowed."""
    x, random = lax.stop_gradient(x), np.random.default_rng(0)
    # Both ways, since a bound may stop one; and along several lines, since one may be level.
    signs = np.kron(random.choice([-1, 1], (3, x.size)), [[1], [-1]])
    ways = _STEP * signs * random.uniform(0.5, 1, signs.shape)
    wide, narrow = np.pad(ways[:2], ((1, 5), (0, 0))), np.pad(ways[2:], ((3, 1), (0, 0)))
    kept = np.array([[1]] * 7 + [[0]], x.dtype)  # the last point is the origin
    points = kept * x + wide.astype(x.dtype) * jnp.maximum(jnp.abs(x), 1) + narrow.astype(x.dtype)
    values = lax.stop_gradient(jax.vmap(block.values)(clip(points)))
    here, far, near, at_zero = lax.split(values, [1, 2, 4, 1])
    terms, slope = (jnp.max(jnp.abs(finite(a)), axis=0) / _STEP for a in (far, near - here))
    size = jnp.fmin(slope, where(at_zero == 0, np.inf, jnp.abs(at_zero))[0])
    is_small = (size < (_SUSPECT if is_start else _SMALL)) & (terms > 0)
    size = jnp.maximum(size, tolerances(x).noise / tol * terms)
    size = tolerances(x).coarse * size if is_start else size  # it may be far less at the answer
    return here[0], where(is_small, jnp.minimum(size, 1), 1)
