"""The variables in which the solvers work: x itself, or for a geometric programme, log x."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.numerics import YES, clip, where

_FURTHEST = 1e30  # times the size of the start, that a variable may grow unless `radius` is given
_LEAST = 1e-100  # whose reciprocal can be squared, as second derivatives need


class Coordinates:
    """`inward` leads from the user's x to the solvers' point y, and `outward` back."""

    are_logs = False
    holds: Any = YES  # whether the data has the signs that a geometric programme needs

    def x(self, y: Array) -> Array:
        """What the functions are given."""
        return y

    def slopes(self, y: Array) -> Any:
        """Of x, by y."""
        return 1.0

    def inward(self, x: Array) -> Array:
        return x

    def outward(self, y: Array) -> Array:
        return y


class Logarithms(Coordinates):
    """A member whose data fails `holds` stays in x.

    Zero and infinity have no logarithm, so an open side gets a *wall*, which no answer may rest on.
    """

    are_logs = True

    def __init__(self, start: Array, lower: Array, upper: Array, radius: Any, holds: Any) -> None:
        self.holds, self._bounds = holds, (lower, upper)
        least = max(1e8 * float(jnp.finfo(start.dtype).tiny), _LEAST)
        start = clip(start, lower, upper)
        self._start = where(holds & (start <= 0), clip(1 + 0 * start, lower, upper), start)
        size = lax.stop_gradient(jnp.maximum(self._start, 1))
        far = _FURTHEST * size if radius is None else lax.stop_gradient(self._start + radius)
        far = far.astype(start.dtype)
        self.reach = jnp.min(where(far < upper, far - self._start, np.inf))
        self._are_walls = holds & (lower < least), holds & (far < upper)
        self.lower = self._log(where(self._are_walls[0], least, lower), least)
        self.upper = self._log(where(self._are_walls[1], far, upper), least)
        self.start = self._log(self._start, least)

    def _log(self, x: Array, least: float = 0.0) -> Array:
        return where(self.holds, jnp.log(where(self.holds, where(x <= least, least, x), 1)), x)

    def x(self, y: Array) -> Array:
        return where(self.holds, jnp.exp(where(self.holds, y, 0)), y)

    def slopes(self, y: Array) -> Array:
        return where(self.holds, self.x(y), 1)

    def inward(self, x: Array) -> Array:
        is_lost = self.holds & (x <= 0)
        y = where(is_lost, self.start, self._log(where(is_lost, 1, x)))
        return y + lax.stop_gradient(clip(y, self.lower, self.upper) - y)

    def outward(self, y: Array) -> Array:
        """Exact at the start and on the bounds."""
        x, (lower, upper) = self.x(y), self._bounds
        exact = where(y == self.start, self._start, clip(x, lower, upper))
        exact = where((y <= self.lower) & ~self._are_walls[0], lower, exact)
        exact = where((y >= self.upper) & ~self._are_walls[1], upper, exact)
        return x + lax.stop_gradient(exact - x)

    def at_walls(self, y: Array) -> tuple[Array, Array]:
        """By variable, whether it has as good as reached zero; and whether its greatest size."""
        is_low = self._are_walls[0] & (y < self.lower + 1)
        return is_low, self._are_walls[1] & (y > self.upper - 0.01)
