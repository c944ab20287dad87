"""The three symmetric cones, as Jordan algebras (Faraut and Korányi, 1994).

A kink is the largest eigenvalue of an element u: of a vector its largest entry, of (0, w) the
length of w, and of a matrix the usual one. So t is at least the kink where t * unit - u is in the
cone. Arrays have a column for each of many kinks of one width.

A solver keeps a slack and its dual diagonal in one frame (Alizadeh, Haeberly and Overton, 1998).
In the frame's orthonormal coordinates, a cone is then a set of plain rows. Only the methods here
know more.
"""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.factors import eigh
from qfpjax._core.numerics import divide, joined, total, where

_MOST_UNROLLED = 3
Mean = Callable[[Array, Array], Array]


def column_sums(array: Array) -> Array:
    """A few rows are added one by one, which fuses with the steps around."""
    return total(list(array)) if len(array) <= _MOST_UNROLLED else jnp.sum(array, axis=0)


def column_maxima(array: Array) -> Array:
    return jnp.maximum(array[0], array[1]) if len(array) == 2 else jnp.max(array, axis=0)


@dataclasses.dataclass(frozen=True)
class Cone:
    """The vectors with no negative entry."""

    width: int  # of an element
    is_curved: ClassVar[bool] = False

    @property
    def diagonal(self) -> np.ndarray:
        """By coordinate, whether it is an eigenvalue of an element that the frame diagonalises."""
        return np.ones(self.width, bool)

    @property
    def frame_size(self) -> int:
        return 0

    def frame(self, element: Array) -> Array:
        """One that diagonalises the element."""
        return element[:0]

    def coordinates(self, frame: Array, element: Array) -> Array:
        return element

    def eigenvalues(self, coordinates: Array) -> Array:
        """The diagonal coordinates."""
        return coordinates

    def product(self, a: Array, b: Array) -> Array:
        """Jordan's, in coordinates."""
        return a * b

    def top(self, coordinates: Array) -> Array:
        """The largest eigenvalue, whether or not the frame diagonalises the element."""
        return column_maxima(coordinates)

    def largest(self, element: Array) -> Array:
        """The kink itself. Its derivative is a subgradient."""
        frame = self.frame(lax.stop_gradient(element))
        values = self.eigenvalues(self.coordinates(frame, element))
        if len(values) <= 2:
            return column_maxima(values)
        # The derivative of `max` is NaN if XLA rounds two copies of the values differently.
        return jnp.sum(
            where(np.arange(len(values))[:, None] == jnp.argmax(values, 0), values, 0), 0
        )


class Curved(Cone, abc.ABC):
    """The dot product of coordinates must be the trace of the Jordan product.

    So an entry off the diagonal that is stored once carries a factor of root two.
    """

    is_curved = True

    def __init_subclass__(cls) -> None:
        """What `Cone` does for vectors would give wrong derivatives here, and no error."""
        names = "diagonal", "frame_size", "frame", "coordinates", "eigenvalues", "product", "top"
        if missing := [name for name in names if getattr(cls, name) is getattr(Cone, name)]:
            raise TypeError(f"{cls.__name__} must define {', '.join(missing)}.")

    @abc.abstractmethod
    def means(self, coordinates: Array, mean: Mean) -> Array:
        """For each coordinate, a mean of the two eigenvalues that it joins."""

    @abc.abstractmethod
    def turned(self, frame: Array, guide: Array, others: Array) -> tuple[Array, Array]:
        """The frame that diagonalises `guide`, and the diagonal parts there of a stack of others.

        Both are given as coordinates in `frame`, which spares the digits of a small eigenvalue.
        """


class SecondOrder(Curved):
    """The first entry is at least the length of the others. A frame is a unit ray among those."""

    @property
    def diagonal(self) -> np.ndarray:
        return np.arange(self.width + 1) < 2

    @property
    def frame_size(self) -> int:
        return self.width - 1

    def frame(self, element: Array) -> Array:
        tail = element[1:]
        size = jnp.sqrt(column_sums(tail * tail))
        return where(size > 0, tail / size, np.eye(len(tail), 1, dtype=element.dtype))

    def coordinates(self, frame: Array, element: Array) -> Array:
        head, tail = lax.split(element, [1, len(frame)])
        along = column_sums(frame * tail)
        return joined([head + along * _signs(head), 2**0.5 * (tail - along * frame)])

    def eigenvalues(self, coordinates: Array) -> Array:
        return coordinates[:2]

    def means(self, coordinates: Array, mean: Mean) -> Array:
        across = mean(coordinates[:1], coordinates[1:2])
        return where(self.diagonal[:, None], coordinates, across)

    def product(self, a: Array, b: Array) -> Array:
        along = a[:2] * b[:2] + column_sums(a[2:] * b[2:]) / 2
        return joined([along, (column_sums(a[:2]) * b[2:] + column_sums(b[:2]) * a[2:]) / 2])

    def top(self, coordinates: Array) -> Array:
        first, second, across = coordinates[0], coordinates[1], coordinates[2:]
        return (first + second + jnp.sqrt((first - second) ** 2 + 2 * column_sums(across**2))) / 2

    def turned(self, frame: Array, guide: Array, others: Array) -> tuple[Array, Array]:
        along, across = guide[0] - guide[1], 2**0.5 * guide[2:]
        across -= column_sums(across * frame) * frame  # which only rounding has put there
        size = jnp.sqrt(along**2 + column_sums(across**2))
        sine = divide(where(along < 0, -across, across), size)
        square = column_sums(sine**2)
        cosine = where(size > 0, jnp.abs(along) / size, 1)
        ray = cosine * frame + sine
        values, rest = others[:, :2], others[:, 2:]
        shift = square / (2 + 2 * cosine) * (values[:, 1] - values[:, 0])
        shift += jnp.sum(sine * rest, 1) / 2**0.5
        values = jnp.pad(values + shift[:, None] * _signs(guide), ((0, 0), (0, len(frame)), (0, 0)))
        return ray * lax.rsqrt(column_sums(ray**2)), values


def _signs(like: Array) -> np.ndarray:
    return np.array([[1], [-1]], like.dtype)


class Matrices(Curved):
    """The positive semidefinite ones, each flattened. A frame is a matrix of eigenvectors."""

    @property
    def diagonal(self) -> np.ndarray:
        return np.eye(math.isqrt(self.width), dtype=bool).ravel()

    @property
    def frame_size(self) -> int:
        return self.width

    def frame(self, element: Array) -> Array:
        return _columns(eigh(_matrices(element))[1])

    def coordinates(self, frame: Array, element: Array) -> Array:
        return _symmetric(_matrices(frame).mT @ _matrices(element) @ _matrices(frame))

    def eigenvalues(self, coordinates: Array) -> Array:
        return lax.slice_in_dim(coordinates, 0, None, math.isqrt(self.width) + 1)

    def means(self, coordinates: Array, mean: Mean) -> Array:
        values = self.eigenvalues(coordinates)
        return mean(values[:, None], values[None]).reshape(coordinates.shape)

    def product(self, a: Array, b: Array) -> Array:
        return _symmetric(_matrices(a) @ _matrices(b))

    def top(self, coordinates: Array) -> Array:
        return eigh(_matrices(coordinates))[0][:, -1]

    def turned(self, frame: Array, guide: Array, others: Array) -> tuple[Array, Array]:
        turn = self.frame(guide)
        values = jnp.stack([self.coordinates(turn, other) for other in others])
        return _columns(_matrices(frame) @ _matrices(turn)), self.diagonal[:, None] * values


def _matrices(columns: Array) -> Array:
    order = math.isqrt(len(columns))
    return columns.T.reshape(-1, order, order)


def _columns(matrices: Array) -> Any:
    return matrices.reshape(len(matrices), -1).T


def _symmetric(matrices: Array) -> Array:
    return _columns((matrices + matrices.mT) / 2)
