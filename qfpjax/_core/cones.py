"""The three symmetric cones, as Jordan algebras (Faraut and Korányi, 1994).

A kink is the largest eigenvalue of an element u: of a vector its largest entry, of (0, w) the
length of w, and of a matrix the usual one. So t is at least the kink where t * unit - u is in the
cone. Arrays have a column for each of many kinks of one width.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.factors import eigh
from qfpjax._core.numerics import divide, total, where

_MOST_UNROLLED = 3
_FURTHEST = 0.97  # of the way to a curved boundary; from nearer, the next steps are short


def column_sums(array: Array) -> Array:
    """A few rows are added one by one, which fuses with the steps around."""
    return total(list(array)) if len(array) <= _MOST_UNROLLED else jnp.sum(array, axis=0)


def column_maxima(array: Array) -> Array:
    return jnp.maximum(array[0], array[1]) if len(array) == 2 else jnp.max(array, axis=0)


class Frame:
    """The eigenvalues of an element, and the axes that go with them. These are a vector's."""

    def __init__(self, element: Array) -> None:
        self.values = element

    def compose(self, values: Array) -> Array:
        """The element with the same axes and other eigenvalues."""
        return values

    def means(self, values: Array, mean: Callable[[Array, Array], Array]) -> Array:
        """For each part of the space, a mean of the values on the two axes that it joins."""
        return values

    def scale(self, factors: Array, element: Array) -> Array:
        """Multiply each part of an element by its factor."""
        return factors * element

    def sandwich(self, values: Array, element: Array) -> Array:
        """a^(1/2) element a^(1/2), for a with these eigenvalues."""
        return self.scale(self.means(values, lambda a, b: jnp.sqrt(a) * jnp.sqrt(b)), element)


def arithmetic(a: Array, b: Array) -> Array:
    return (a + b) / 2


class _RayFrame(Frame):
    def __init__(self, element: Array) -> None:
        self._unit = np.eye(len(element), 1, dtype=element.dtype)
        tail = element * (1 - self._unit)
        size = jnp.sqrt(column_sums(tail * tail))
        self._ray, self.values = divide(tail, size), element[0] + size * _signs(element)

    def compose(self, values: Array) -> Array:
        return (values[0] + values[1]) / 2 * self._unit + (values[0] - values[1]) / 2 * self._ray

    def means(self, values: Array, mean: Callable[[Array, Array], Array]) -> Array:
        return jnp.stack([values[0], values[1], mean(values[0], values[1])])

    def scale(self, factors: Array, element: Array) -> Array:
        head, along = element[0], column_sums(self._ray * element)
        across = element - head * self._unit - along * self._ray
        return factors[2] * across + self.compose(factors[:2] * (head + along * _signs(element)))


def _signs(like: Array) -> np.ndarray:
    return np.array([[1], [-1]], like.dtype)


class _MatrixFrame(Frame):
    def __init__(self, element: Array) -> None:
        values, self._axes = eigh(_matrices(element))
        self.values = values.T

    def compose(self, values: Array) -> Array:
        return _columns(self._axes * values.T[:, None] @ self._axes.mT)

    def means(self, values: Array, mean: Callable[[Array, Array], Array]) -> Array:
        return mean(values[:, None], values[None]).reshape(-1, values.shape[1])

    def scale(self, factors: Array, element: Array) -> Array:
        inner = _matrices(factors) * (self._axes.mT @ _matrices(element) @ self._axes)
        return _columns(self._axes @ inner @ self._axes.mT)


def _matrices(columns: Array) -> Array:
    order = math.isqrt(len(columns))
    return columns.T.reshape(-1, order, order)


def _columns(matrices: Array) -> Array:
    return ((matrices + matrices.mT) / 2).reshape(len(matrices), -1).T


class Scaling:
    """Nesterov and Todd's (1997), at a slack s and a weight z inside a cone: `stiffen(s)` is z."""

    def __init__(self, cone: "Cone", slack: Array, weight: Array) -> None:
        self._cone, self._s, self._z = cone, cone.frame(slack), cone.frame(weight)
        both = cone.frame(self._s.sandwich(self._s.values, weight))
        self._w = cone.frame(
            self._s.sandwich(1 / self._s.values, both.compose(jnp.sqrt(both.values)))
        )
        self._middle = cone.frame(self.root(slack))

    def stiffen(self, change: Array) -> Array:
        return self._w.sandwich(self._w.values**2, change)

    def root(self, change: Array) -> Array:
        """Applied twice, it is `stiffen`."""
        return self._w.sandwich(self._w.values, change)

    def root_of_parting(self, change: Array) -> Array:
        """For a pair of pieces, `root` in one row: they part like two springs in series."""
        springs = self.stiffen(jnp.ones_like(change))
        return lax.rsqrt(column_sums(1 / springs)) * (change[:1] - change[1:])

    def push(self, target: Array, slack: Array, weight: Array) -> Array:
        """The weight whose product with s is the target, less the product of two changes."""
        middle = self._middle
        product = self._cone.product(self.root(slack), self._w.sandwich(1 / self._w.values, weight))
        quotient = middle.scale(1 / middle.means(middle.values, arithmetic), product)
        return self._s.compose(target / self._s.values) - self.root(quotient)

    def used(self, slack: Array, weight: Array) -> tuple[Array, Array]:
        """One over the longest steps along two changes that stay in the cone."""
        return tuple(  # type: ignore[return-value]
            self._cone.used(frame, frame.values, change) / _FURTHEST
            for frame, change in ((self._s, slack), (self._z, weight))
        )


class _EntrywiseScaling(Scaling):
    def __init__(self, slack: Array, weight: Array) -> None:
        self._slack, self._weight, self._stiffness = slack, weight, weight / slack

    def stiffen(self, change: Array) -> Array:
        return self._stiffness * change

    def root(self, change: Array) -> Array:
        return jnp.sqrt(self._stiffness) * change

    def push(self, target: Array, slack: Array, weight: Array) -> Array:
        return (target - slack * weight) / self._slack

    def used(self, slack: Array, weight: Array) -> tuple[Array, Array]:
        return jnp.max(-slack / self._slack), jnp.max(-weight / self._weight)


@dataclasses.dataclass(frozen=True)
class Cone:
    """The vectors with no negative entry; the base of the other two."""

    width: int

    @property
    def degree(self) -> int:
        return int(self.unit(np.float64).sum())

    @property
    def is_pair(self) -> bool:
        """Whether the kink is the larger of two pieces, as `abs` and `relu` are."""
        return self == Cone(2)

    def unit(self, dtype: Any) -> np.ndarray:
        return np.ones((self.width, 1), dtype)

    def trace(self, element: Array) -> Array:
        """The inner product with the unit."""
        return column_sums(element * self.unit(element.dtype))

    def frame(self, element: Array) -> Frame:
        return Frame(element)

    def top(self, element: Array) -> Array:
        """The largest eigenvalue."""
        return column_maxima(self.frame(element).values)

    def used(self, frame: Frame, values: Array, change: Array) -> Array:
        """One over the longest step from the element with these eigenvalues, within the cone."""
        return jnp.max(self.top(-frame.sandwich(1 / values, change)))

    def product(self, a: Array, b: Array) -> Array:
        return a * b

    def scaling(self, slack: Array, weight: Array) -> Scaling:
        return _EntrywiseScaling(slack, weight)

    def size(self, element: Array) -> Array:
        """By entry, of the numbers whose rounding reaches it in a `frame`."""
        return jnp.abs(element)

    def spread(self, dual: Array) -> Array:
        """By entry, the price of a slack's rounding. On a tip that is more than the dual."""
        return dual

    def share(self, element: Array) -> Array:
        """Scaled to a trace of one; the centre of those if it has none."""
        trace = self.trace(element)
        centre = self.unit(element.dtype) / self.degree
        return where(trace > 0, element / where(trace > 0, trace, 1), centre)


class _Curved(Cone):
    def scaling(self, slack: Array, weight: Array) -> Scaling:
        return Scaling(self, slack, weight)

    def size(self, element: Array) -> Array:
        return column_maxima(jnp.abs(element))

    def spread(self, dual: Array) -> Array:
        return jnp.maximum(jnp.abs(dual), self.size(dual) / self.width**0.5)


class SecondOrder(_Curved):
    """The first entry is at least the length of the others."""

    def unit(self, dtype: Any) -> np.ndarray:
        return np.eye(self.width, 1, dtype=dtype)

    def trace(self, element: Array) -> Array:
        return element[0]

    def frame(self, element: Array) -> Frame:
        return _RayFrame(element)

    def product(self, a: Array, b: Array) -> Array:
        return where(self.unit(bool), column_sums(a * b), a[0] * b + b[0] * a)


class Matrices(_Curved):
    """The positive semidefinite ones, each flattened."""

    def unit(self, dtype: Any) -> np.ndarray:
        return np.eye(math.isqrt(self.width), dtype=dtype).reshape(-1, 1)

    def frame(self, element: Array) -> Frame:
        return _MatrixFrame(element)

    def product(self, a: Array, b: Array) -> Array:
        return _columns(_matrices(a) @ _matrices(b))
