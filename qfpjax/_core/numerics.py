"""Small vector operations that are safe at zero, at infinity and under differentiation."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

_LONGEST_UNROLLED = 4


def epsilon(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


def is_double(like: Array) -> bool:
    return like.dtype == jnp.float64


def dot(a: Array, b: Array) -> Array:
    """Inner product along the last axis. Unlike `@`, it fuses with its neighbours."""
    return jnp.sum(a * b, axis=-1)


def product(a: Array, b: Array) -> Array:
    """A matrix product. Under `vmap`, a tiny one is faster as a few entrywise terms."""
    if len(b) > _LONGEST_UNROLLED:
        return a @ b
    terms = [a[:, k, None] * b[k] for k in range(len(b))]
    return sum(terms[1:], terms[0])


def divide(top: ArrayLike, bottom: Array) -> Array:
    """top / bottom for a positive bottom, and 0 otherwise."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), 0)


def root(square: Array) -> Array:
    """A square root whose derivative at zero is zero."""
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)


def norm(vector: Array) -> Array:
    return root(dot(vector, vector))


def unit(vector: Array) -> tuple[Array, Array]:
    """Direction and length along the last axis, free of overflow. With a NaN, both are zero."""
    peak = lax.stop_gradient(jnp.max(nan_to_inf(jnp.abs(vector)), axis=-1, keepdims=True))
    tame = peak < jnp.inf
    # Of a vector with infinite entries, only those count. A NaN spreads to the length.
    steep = lax.stop_gradient(jnp.where(jnp.abs(vector) < jnp.inf, 0, jnp.sign(vector)))
    scaled = jnp.where(tame, divide(jnp.where(tame, vector, 0), peak), steep)
    length = norm(scaled)[..., None]
    slope = jnp.where(tame, jnp.where(tame, peak, 0) * length, jnp.where(length > 0, jnp.inf, 0))
    return divide(scaled, length), slope[..., 0]


def clip(x: Array, lower: Array, upper: Array) -> Array:
    """Clip, with derivative one on the boundary where `jnp.clip` has a half."""
    return jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))


def largest(values: Array) -> Array:
    """The maximum, or NaN if there is one. XLA's own reduction may drop a NaN."""
    return jnp.where(jnp.any(jnp.isnan(values)), jnp.nan, jnp.max(values, initial=-jnp.inf))


def nan_to_inf(values: Array) -> Array:
    return jnp.where(jnp.isnan(values), jnp.inf, values)


def argmax(values: Array) -> Array:
    return lax.argmax(values, 0, jnp.int32)


def least(counts: Array, number: int) -> Array:
    """The places of the smallest integers, as `argsort` starts. A sort would be a library call."""

    def take(left: Array, _: None) -> tuple[Array, Array]:
        place = lax.argmin(left, 0, jnp.int32)
        return jnp.where(jnp.arange(left.size) == place, jnp.iinfo(left.dtype).max, left), place

    return lax.scan(take, counts, length=number)[1]


def power_of_two(value: Array) -> Array:
    """Round to a power of two: exact to multiply by, and constant for derivatives."""
    return jnp.exp2(jnp.round(jnp.log2(lax.stop_gradient(value))))


def scattered(index: ArrayLike, like: Array) -> Array:
    """The index-th of a fixed, evenly scattered sequence of vectors with entries in (-1, 1)."""
    strides = np.random.default_rng(0).uniform(0.1, 0.9, like.shape).astype(like.dtype)
    return 2 * ((jnp.asarray(index % 1021 + 1, like.dtype) * strides) % 1) - 1  # type: ignore[operator]
