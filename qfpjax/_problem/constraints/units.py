"""What the default `tol` asks of a row in small units, which it would otherwise pass anywhere.

Such a row must hold to `tol` times its size: its change over a unit of distance, or its terms, if
those are smaller. No row is asked for more than rounding allows.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.numerics import finite, where
from qfpjax._core.tolerances import Tolerances
from qfpjax._problem.constraints.block import Block
from qfpjax._problem.constraints.linear import LinearBlock

_SMALL = 2.0**-10  # a row of this size or more is in ordinary units
_ZERO = 2.0**-50  # of a row's length: a smaller side is what rounding has left of zero
_STEP = 1 / 8  # from x to the probes of a curved row: of a unit, and of the size of x
_SUSPECT = 8 * _SMALL  # a row of this size at the start may be small at the answer


class Units:
    """The tolerances of a problem's rows. A `tol` that the user gave applies to no block here."""

    def __init__(
        self,
        blocks: list[Block],
        tol: Array,
        precision: Tolerances,
        start: Array,
        clip: Callable[[Array], Array],
    ) -> None:
        self.blocks, self._tol, self._start = blocks, tol, start
        self._aims: dict[Block, Array] = {}
        self._limits = functools.partial(_linear_limits, tol, precision)
        self._probed = functools.partial(_probed, tol, precision, clip)

    def hold(self, block: Block, x: Array, blur: Array, seen: Any = None) -> Array:
        """`blur` is how closely x can be placed. `seen` is a curved block's rows and `shares`."""
        if isinstance(block, LinearBlock):
            limits = self._limits(block, x) + blur * block.lengths
            return jnp.all(block.function.values(x) <= limits)
        rows, shares = seen or self._probed(block, x, False)
        return jnp.all((rows <= self._tol * shares) | (shares == 1))

    def shares(self, block: Block, x: Array) -> Any:
        """Of `tol`, that a curved block's rows are allowed at x."""
        return self._probed(block, x, False)[1] if block in self.blocks else 1.0

    def aim(self, block: Block) -> Array:
        """For a curved block, a tolerance that should do at the answer. Ask ahead of a loop."""
        if block in self.blocks and block not in self._aims:
            shares = self._probed(block, self._start, True)[1]
            self._aims[block] = self._tol * shares
        return self._aims.get(block, self._tol)

    def limits(self, block: Block) -> Array | None:
        """By how much a linear block's products may pass their sides, wherever x is."""
        if isinstance(block, LinearBlock) and block in self.blocks:
            return self._limits(block)
        return None

    def give(self, block: Block, level: Array) -> Array:
        """`block.give`, within its `limits`."""
        give, limits = block.give(level), self.limits(block)
        return give if limits is None else jnp.fmin(give, level / self._tol * limits)


def _linear_limits(
    tol: Array, eps: Tolerances, block: LinearBlock, x: Array | None = None
) -> Array:
    """By how much A x may pass each row's sides at x; or wherever x is."""
    sides = [block.upper, block.lower][: 1 + block.two_sided]
    # A side at zero, or a rounding error off it, says nothing of the row's units.
    sizes = [where(a > _ZERO * block.lengths, a, block.lengths) for a in map(jnp.abs, sides)]
    terms = functools.reduce(jnp.minimum, sizes)
    terms = terms if x is None else terms + block.matrix.map(jnp.abs).times(jnp.abs(x))
    size = jnp.minimum(terms, block.lengths)
    limits = lax.stop_gradient(jnp.maximum(tol * size, eps.noise * finite(terms)))
    return where(size < _SMALL, limits, np.inf) if block.is_in_user_units else limits


def _probed(
    tol: Array,
    eps: Tolerances,
    clip: Callable[[Array], Array],
    block: Block,
    x: Array,
    is_start: bool,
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
    # From the start, allow for a size that is far less at the answer
    size = eps.coarse * size if is_start else jnp.maximum(size, eps.noise / tol * terms)
    return here[0], where(is_small, jnp.minimum(size, 1), 1)
