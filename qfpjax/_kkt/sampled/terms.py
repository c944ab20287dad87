"""The smooth rows to second order: at x, or as a mean over samples around it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.numerics import between, dot, finite, where
from qfpjax._loop.stage import Kinks
from qfpjax._model.functions import pick
from qfpjax._problem.problem import Problem

_MOST_PARTING = 4  # twice what one kink among the samples can give
_MOST_AT_ONCE = 1 << 13  # numbers in all samples' derivatives; more are added up one by one


def second_order(
    function: Callable[[Array], Array], x: Array, weights: Array | None
) -> tuple[Array, Array, Any]:
    """The rows' values and gradients, and the weighted sum of their Hessians."""

    def first_order(x: Array) -> tuple[Array, Array | None]:
        if weights is None:
            return function(x), None
        values, pullback = jax.vjp(function, x)
        return values, pullback(weights)[0]

    def along(tangent: Any) -> Any:
        (values, _), changes = jax.jvp(first_order, (x,), (tangent,))
        return values, *changes

    # A function with a `Ref` has a copy of its values for each tangent.
    values, *changes = jax.vmap(along, out_axes=(0, 1, 0))(np.eye(x.size, dtype=x.dtype))
    return values[0], *changes


class SecondOrder(NamedTuple):
    """The smooth rows, each sample's piece carried on to x. Derivatives need the first two."""

    gradients: Array  # the mean over the samples
    hessian: Array
    sample_gradients: Any = None  # by sample
    values: Any = None  # the mean
    pieces: Any = None  # weighted values, by sample
    rounded: Any = None  # the rows' values, by sample, with all of their rounding
    corrections: Any = None  # by how much carrying changed each gradient


def smooth_terms(
    problem: Problem, x: Array, weights: Array, kinks: Kinks, kinked: Any
) -> SecondOrder:
    """Where the kinks are known, `kinked` says whether any member has one."""
    (samples, size), stepping = kinks.offsets.shape, kinks.normals is None

    def zeros(width: int | None) -> tuple[Array, Array, Any]:
        gradients, hessian = (jnp.zeros((rows, size), x.dtype) for rows in (weights.size, size))
        return gradients, hessian, width and jnp.zeros((samples, width), x.dtype)

    if not problem.smooth:
        return SecondOrder(*zeros(size), weights, kinks.shares)

    def at(point: Array) -> tuple[Array, Array, Array]:
        values, *slopes = second_order(problem.smooth_values, problem.inside(point), weights)
        return finite(values) if stepping else values, finite(slopes[0]), finite(slopes[1])

    if samples == 1:
        values, gradients, hessian = at(x)
        return SecondOrder(gradients, hessian, (weights @ gradients)[None], values, kinks.shares)

    def carried(offset: Array) -> tuple[Array, Array, Any]:
        values, gradients, hessian = at(x + offset)
        if not stepping:
            return gradients, hessian, None
        gradient, correction = weights @ gradients, dot(hessian, offset)
        line = [gradient - correction, correction, values, dot(gradients, offset)]
        return gradients, hessian, jnp.concatenate(line)

    def add(k: Array, sums: tuple[Any, ...]) -> tuple[Any, ...]:
        share, (gradients, hessian, line) = pick(kinks.shares, k), carried(pick(kinks.offsets, k))
        if stepping:
            line = where((np.arange(samples, dtype=np.int32) == k)[:, None], line, sums[2])
        return sums[0] + share * gradients, sums[1] + share * hessian, line

    if not stepping:
        count = where(kinked, np.int32(samples), 1)
        gradients, hessian, _ = lax.fori_loop(np.int32(0), count, add, zeros(None))
        return SecondOrder(gradients, hessian)
    if samples * size * (weights.size + size) <= _MOST_AT_ONCE:
        *each, lines = jax.vmap(carried)(kinks.offsets)
        gradients, hessian = (jnp.tensordot(kinks.shares, part, 1) for part in each)
    else:
        sums = zeros(2 * (size + weights.size))
        gradients, hessian, lines = lax.fori_loop(np.int32(0), np.int32(samples), add, sums)
    sample_gradients, corrections, values, rises = jnp.split(
        lines, [size, 2 * size, 2 * size + weights.size], 1
    )
    values -= rises
    # A row's pieces part only as far as its slopes do. The rest is rounding, which would misplace
    # another row's kink.
    apart = _MOST_PARTING * jnp.max(jnp.abs(rises - jnp.inner(kinks.offsets, gradients)), axis=0)
    pieces = (
        between(values - values[:1], -apart, apart) @ weights + dot(corrections, kinks.offsets) / 2
    )
    return SecondOrder(
        gradients, hessian, sample_gradients, kinks.shares @ values, pieces, values, corrections
    )
