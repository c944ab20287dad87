"""Small vector operations that are safe at zero, at infinity and under differentiation."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_LONGEST_UNROLLED, _LONGEST_FUSED = 4, 12
_MOST_LISTED = 64

# Flags that combine with traced ones, and that `where` decides at once
YES: Any = np.True_
NO: Any = np.False_


def is_double(like: Any) -> bool:
    return like.dtype == jnp.float64


def where(flag: Any, yes: Any, no: Any) -> Array:
    """`jnp.where` without its nested call, and with flags that are known now decided now."""
    if type(yes) in (int, float) and type(no) in (int, float):  # the result takes its user's type
        return jnp.where(flag, yes, no)
    dtype = jnp.result_type(yes, no)
    shape = np.broadcast_shapes(*map(np.shape, (flag, yes, no)))

    def fitted(value: Any) -> Any:
        value = value if isinstance(value, Array) else np.asarray(value, dtype)
        value = value if value.dtype == dtype else value.astype(dtype)
        return _spread(value, shape)

    if not isinstance(flag, Array) and (np.all(flag) or not np.any(flag)):
        return jnp.asarray(fitted(yes if np.all(flag) else no))
    return lax.select(_spread(flag, shape) if np.ndim(flag) else flag, fitted(yes), fitted(no))


def _spread(value: Any, shape: tuple[int, ...]) -> Any:
    """A small constant costs no operation."""
    if value.shape == shape:
        return value
    is_small = all(isinstance(size, int) for size in shape) and math.prod(shape) <= _MOST_LISTED
    if is_small and not isinstance(value, Array):
        return np.full(shape, value)
    return jnp.broadcast_to(value, shape)


def joined(parts: list[Any]) -> Array:
    """Concatenate along the first axis, leaving out what is empty."""
    filled = [part for part in parts if len(part)] or parts[:1]
    return jnp.concatenate(filled) if len(filled) > 1 else filled[0]


def total(terms: list[Any]) -> Any:
    return functools.reduce(jnp.add, terms)


def dot(a: Any, b: Any) -> Array:
    """Inner product along the last axis. Unlike `@`, a small one fuses with its neighbours."""
    if jnp.ndim(a) == 2 and jnp.ndim(b) == 1 and min(a.shape) > _LONGEST_FUSED:
        return jnp.matmul(a, b)
    return jnp.sum(a * b, axis=-1)


def product(a: Array, b: Array) -> Array:
    """A matrix product. Under `vmap`, a tiny one is faster fused with its neighbours."""
    return a @ b if len(b) > _LONGEST_UNROLLED else jnp.sum(a[:, :, None] * b, axis=1)


def inner_products(a: Array, b: Array) -> Array:
    """a' b. On a CPU, a batch of these is twice as fast if the transpose is really made."""
    return product(a.T if min(a.shape) <= _LONGEST_FUSED else lax.optimization_barrier(a.T), b)


def diagonal(matrix: Array) -> Array:
    """`jnp.diag` in two operations, where it traces some twenty."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def divide(top: Any, bottom: Array) -> Array:
    """top / bottom for a positive bottom, and 0 otherwise, unless top is not finite."""
    return top / where(bottom > 0, bottom, np.inf)


def root(square: Array) -> Array:
    """A square root whose derivative at zero is finite."""
    return jnp.sqrt(square + ~(square > 0)) * (square > 0)


def norm(vector: Array) -> Array:
    return root(dot(vector, vector))


def length(vector: Array) -> Array:
    """`norm`, where no derivative is wanted."""
    return jnp.sqrt(dot(vector, vector))


def unit(vector: Array) -> tuple[Array, Array]:
    """Direction and length along the last axis, free of overflow; zeros if it is not finite."""
    size = lax.stop_gradient(jnp.sum(jnp.abs(vector), axis=-1, keepdims=True))
    sound = (size > 0) & (size < np.inf)
    size = where(sound, size, 1)
    scaled = where(sound, vector, 0) / size
    span = jnp.sqrt(jnp.sum(scaled * scaled, axis=-1, keepdims=True) + ~sound)
    return scaled / span, lax.squeeze(size * span * sound, [-1])


def _two_sums(first: Array, second: Array) -> tuple[Array, Array]:
    """On a CPU, XLA writes the terms of one sum to memory, but fuses those of two."""
    zeros = (first.dtype.type(0),) * 2
    return lax.reduce(
        (first, second), zeros, lambda a, b: (a[0] + b[0], a[1] + b[1]), (first.ndim - 1,)
    )


@jax.custom_jvp
def short_sum(terms: Array) -> Array:
    """Along a last axis that is too short to gain from vector instructions."""
    half, odd = divmod(terms.shape[-1], 2)
    first, second = _two_sums(terms[..., :half], terms[..., half : 2 * half])
    return first + second + terms[..., -1] if odd else first + second


short_sum.defjvp(lambda primals, tangents: (short_sum(*primals), jnp.sum(tangents[0], axis=-1)))


@jax.custom_jvp
def lengths(rows: Array) -> Array:
    """Along the last axis, in one pass that is free of overflow; zero where it is not finite."""
    scale = 2.0 ** (np.finfo(rows.dtype).maxexp // 3)
    large, small = _two_sums((rows / scale) ** 2, (rows * scale) ** 2)
    return finite(where(small < np.inf, jnp.sqrt(small) / scale, jnp.sqrt(large) * scale))


@lengths.defjvp
def _lengths_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    result = lengths(*primals)
    return result, dot(divide(primals[0], result[..., None]), tangents[0])


def clip(x: Array, lower: Any, upper: Any) -> Array:
    """Clip, with derivative one on the boundary where `jnp.clip` has a half."""
    return where(x < lower, lower, where(x > upper, upper, x))


def between(x: Any, lower: Any, upper: Any) -> Array:
    """`clip`, where the derivative on the boundary does not matter."""
    return jnp.minimum(jnp.maximum(x, lower), upper)


def finite(values: Array) -> Array:
    """Zero in place of NaN and infinity."""
    return where(jnp.isfinite(values), values, 0)


def largest(values: Array) -> Array:
    """The maximum, or NaN if there is one. XLA's own reduction may drop a NaN."""
    return where(jnp.any(jnp.isnan(values)), np.nan, jnp.max(values))


def nan_to_inf(values: Array) -> Array:
    return where(jnp.isnan(values), np.inf, values)


def argmax(values: Array, axis: int = 0) -> Array:
    return lax.argmax(values, axis, jnp.int32)


def take(values: Any, places: Array | tuple[Array, ...]) -> Array:
    """`values[places]`, for places that are known to be in range."""
    options = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    return jnp.asarray(values).at[places].get(**options)  # type: ignore[arg-type]


def taken(array: Any, places: Any) -> Any:
    """`take`, by a slice if one will do. A NumPy array stays one, where it can."""
    if isinstance(places, Array):
        return take(array, places)
    if np.array_equal(places, places[0] + np.arange(places.size)):
        return array if places.size == len(array) else array[places[0] : places[-1] + 1]
    return take(array, places.astype(np.int32)) if isinstance(array, Array) else array[places]


def added_up(terms: Array, places: Any, size: int) -> Array:
    """Sum terms by place. Those whose place is `size` or more are dropped."""
    zeros = jnp.zeros(size, terms.dtype)
    return zeros.at[places].add(terms, mode="drop", wrap_negative_indices=False)


def power_of_two(value: Array) -> Array:
    """Round to a power of two, which is constant for derivatives."""
    return jnp.exp2(lax.round(jnp.log(lax.stop_gradient(value)) / math.log(2)))


def scattered(index: Any, like: Any) -> Array:
    """The index-th of a fixed, evenly scattered sequence of arrays with entries in (-1, 1)."""
    strides = np.random.default_rng(0).uniform(0.1, 0.9, like.shape).astype(like.dtype)
    xp: Any = np if isinstance(index, int) else jnp
    turns = xp.asarray((index & 1023) + 1, like.dtype) * strides
    return jnp.asarray(2 * (turns - xp.rint(turns)))
