"""The smooth rows to second order: at x, or as a mean over samples around it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.numerics import between, dot, finite, where
from qfpjax._kkt.expansions import first_order
from qfpjax._model.functions import pick
from qfpjax._problem.problem import Problem

_MOST_PARTING = 4  # twice what one kink among the samples can give
_MOST_AT_ONCE = 1 << 13  # numbers in all samples' derivatives; more are added up one by one


def _second_order(
    function: Callable[[Array], Array], x: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """The rows' values and gradients, and the weighted sum of their Hessians."""

    def along(tangent: Any) -> Any:
        (values, _), changes = jax.jvp(
            lambda x: first_order(function, weights, x), (x,), (tangent,)
        )
        return values, *changes

    # A function with a `Ref` has a copy of its values for each tangent.
    values, *changes = jax.vmap(along, out_axes=(0, 1, 0))(np.eye(x.size, dtype=x.dtype))
    return finite(values[0]), finite(changes[0]), finite(changes[1])


class SecondOrder(NamedTuple):
    """The smooth rows, each sample's piece carried on to x."""

    gradients: Array  # the mean over the samples
    hessian: Array
    sample_gradients: Array  # weighted, by sample
    values: Array  # the mean
    pieces: Array  # weighted values, by sample
    rounded: Any = None  # the rows' values, by sample, with all of their rounding
    corrections: Any = None  # by how much carrying changed each gradient


def smooth_terms(
    problem: Problem, x: Array, weights: Array, offsets: Array, shares: Array
) -> SecondOrder:
    samples, size = offsets.shape

    def at(point: Array) -> tuple[Array, Array, Array]:
        return _second_order(problem.smooth_values, problem.inside(point), weights)

    if samples == 1:
        values, gradients, hessian = at(x)
        return SecondOrder(gradients, hessian, (weights @ gradients)[None], values, shares)

    def carried(offset: Array) -> tuple[Array, Array, Array]:
        values, gradients, hessian = at(x + offset)
        gradient, correction = weights @ gradients, dot(hessian, offset)
        line = [gradient - correction, correction, values, dot(gradients, offset)]
        return gradients, hessian, jnp.concatenate(line)

    def add(k: Array, sums: tuple[Any, ...]) -> tuple[Any, ...]:
        share, (gradients, hessian, line) = pick(shares, k), carried(pick(offsets, k))
        line = where((np.arange(samples, dtype=np.int32) == k)[:, None], line, sums[2])
        return sums[0] + share * gradients, sums[1] + share * hessian, line

    if samples * size * (weights.size + size) <= _MOST_AT_ONCE:
        *each, lines = jax.vmap(carried)(offsets)
        gradients, hessian = (jnp.tensordot(shares, part, 1) for part in each)
    else:
        shapes = (weights.size, size), (size, size), (samples, 2 * (size + weights.size))
        sums = tuple(jnp.zeros(shape, x.dtype) for shape in shapes)
        gradients, hessian, lines = lax.fori_loop(np.int32(0), np.int32(samples), add, sums)
    sample_gradients, corrections, values, rises = jnp.split(
        lines, [size, 2 * size, 2 * size + weights.size], 1
    )
    values -= rises
    # A row's pieces part only as far as its slopes do. The rest is rounding, which would misplace
    # another row's kink.
    apart = _MOST_PARTING * jnp.max(jnp.abs(rises - jnp.inner(offsets, gradients)), axis=0)
    pieces = between(values - values[:1], -apart, apart) @ weights + dot(corrections, offsets) / 2
    return SecondOrder(
        gradients, hessian, sample_gradients, shares @ values, pieces, values, corrections
    )
