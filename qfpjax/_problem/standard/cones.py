"""The product of all cones, on vectors by side. The kinks' coordinates come first, by group."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.cones import Cone, Curved, Mean, column_maxima, column_sums
from qfpjax._core.numerics import divide, joined, where
from qfpjax._problem.standard.kinks import Group, split

_FURTHEST = 0.97  # of the way to a curved boundary; from nearer, the next steps are short


def arithmetic(a: Array, b: Array) -> Array:
    return (a + b) / 2


def geometric(a: Array, b: Array) -> Array:
    return jnp.sqrt(a) * jnp.sqrt(b)


class Cones:
    """A vector *by kink* has an entry for each column of each group."""

    def __init__(self, groups: Sequence[Group], size: int) -> None:
        """`size` is the number of all sides."""
        self.groups, self.size = list(groups), size
        self.pieces, self.kinks = (sum(a) for a in ([g.size for g in groups], self._columns))
        self.is_curved = any(group.cone.is_curved for group in groups)
        self.diagonal = self.by_side(lambda group: group.cone.diagonal, True)
        self.is_piece = self.by_side(lambda group: True, False)

    @property
    def _columns(self) -> list[int]:
        return [group.columns for group in self.groups]

    @property
    def degrees(self) -> np.ndarray:
        """By kink, how many eigenvalues it has."""
        return np.repeat([group.cone.diagonal.sum() for group in self.groups], self._columns or 0)

    def by_side(self, by_coordinate: Callable[[Group], Any], otherwise: Any) -> np.ndarray:
        """Repeat something that is known of each group's coordinates."""
        parts = [
            np.repeat(np.broadcast_to(by_coordinate(a), a.cone.diagonal.shape), a.columns)
            for a in self.groups
        ]
        return np.concatenate([*parts, np.full(self.size - self.pieces, otherwise)])

    def outer(self) -> "Cones":
        """Those whose levels are eliminated. To them, the others' pieces are rows."""
        return Cones([group for group in self.groups if not group.is_nested], self.size)

    def parts(self, by_side: Array) -> list[Array]:
        """By group, with a column for each kink."""
        parts = split(by_side, [group.size for group in self.groups])
        return [a.reshape(-1, b) for a, b in zip(parts, self._columns, strict=True)]

    def by_group(self, by_kink: Array) -> list[Array]:
        return split(by_kink, self._columns)

    def whole(self, parts: list[Array], rest: Any = None) -> Array:
        """The sides after the pieces are zero, or those of the vector `rest`."""
        zeros = np.zeros(self.size - self.pieces, parts[0].dtype)
        return joined([*map(jnp.ravel, parts), zeros if rest is None else rest[self.pieces :]])

    def _each(self, function: Callable[..., Array], *by_side: Array) -> list[Array]:
        cones = [group.cone for group in self.groups]
        return list(map(function, cones, *map(self.parts, by_side)))

    def traces(self, by_side: Array) -> Array:
        return joined(self._each(lambda cone, a: column_sums(cone.eigenvalues(a)), by_side))

    def maxima(self, by_side: Array) -> Array:
        return joined(self._each(lambda cone, a: column_maxima(cone.eigenvalues(a)), by_side))

    def spread(self, by_kink: Array, everywhere: bool = False) -> Array:
        """Each number times its kink's unit; or else on all of the kink's coordinates."""
        pairs = zip(self.groups, self.by_group(by_kink), strict=True)
        return self.whole(
            [
                a.cone.diagonal[:, None] * b
                if a.cone.is_curved and not everywhere
                else jnp.broadcast_to(b, (a.cone.diagonal.size, b.size))
                for a, b in pairs
            ]
        )

    def shares(self, by_side: Array) -> Array:
        """The diagonal coordinates, scaled to a trace of one."""
        return by_side * self.spread(divide(1, self.traces(by_side)))

    def means(self, by_side: Array, mean: Mean = arithmetic) -> Array:
        if not self.is_curved:
            return by_side
        each = self._each(lambda a, b: a.means(b, mean) if isinstance(a, Curved) else b, by_side)
        return self.whole(each, by_side)

    def product(self, a: Array, b: Array) -> Array:
        if not self.is_curved:
            return a * b
        return self.whole(self._each(lambda cone, a, b: cone.product(a, b), a, b), a * b)

    def used(self, point: Array, change: Array) -> Array:
        """One over the longest step from a diagonal point that stays in the cones."""
        shares = -change / self.means(point, geometric)
        if not self.is_curved:
            return jnp.max(shares, initial=0)

        def top(cone: Cone, part: Array) -> Array:
            return cone.top(part) / _FURTHEST if cone.is_curved else part.ravel()

        return jnp.max(joined([*self._each(top, shares), shares[self.pieces :]]), initial=0)

    def aligned(
        self, frames: list[Array], slacks: Array, duals: Array, balance: Any
    ) -> tuple[list[Array], Array, Array]:
        """The frames of balance * duals - slacks, and both made diagonal in them."""
        if not self.is_curved:
            return frames, slacks, duals

        def align(group: Group, frame: Array, *parts: Array) -> tuple[Array, ...]:
            slack, dual, guide = parts
            if not isinstance(group.cone, Curved):
                return frame, slack, dual
            both = jnp.stack([slack, dual])
            frame, turned = group.cone.turned(frame, guide, both)
            # Rounding may leave a tiny eigenvalue with no sign.
            turned = where(group.cone.diagonal[:, None] & (turned <= 0), both, turned)
            return frame, turned[0], turned[1]

        guides = balance * duals - slacks
        found = map(align, self.groups, frames, *map(self.parts, (slacks, duals, guides)))
        frames, *parts = map(list, zip(*found, strict=True))
        return frames, self.whole(parts[0], slacks), self.whole(parts[1], duals)
