"""Symmetric linear systems that are known only by their products."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.numerics import NO, divide, dot, epsilon, length, where

Operator = Callable[[Array], Array]

_LEAST_GAIN = 0.1  # of the mean decrease so far, for an iteration to be worth another (Nash, 2000)


class Descent(NamedTuple):
    x: Array
    residual: Array
    heading: Array
    square: Array  # of the residual, in the preconditioner's norm
    decrease: Array  # twice that of the quadratic
    count: Any
    converged: Any
    indefinite: Any


def conjugate_gradients(
    apply: Operator, right: Array, inverse: Array, accuracy: Any, most: int
) -> Descent:
    """Lower x' A x / 2 - right' x from zero. Entries whose `inverse` diagonal is zero stay there.

    A heading without positive curvature ends the run; if it is the first, it is the result.
    """
    first = dot(right, inverse * right)

    def unfinished(state: Descent) -> Array:
        return ~state.converged & ~state.indefinite & (state.count < most)

    def step(state: Descent) -> Descent:
        image = where(inverse > 0, apply(state.heading), 0)
        curvature, count = dot(state.heading, image), state.count + 1
        convex = curvature > 0
        share = where(convex, state.square / curvature, (count == 1).astype(right.dtype))
        residual, gain = state.residual - share * image, share * state.square
        square, decrease = dot(residual, inverse * residual), state.decrease + gain
        # A stiff direction can make up most of the residual and little of the decrease.
        small = (square <= accuracy**2 * first) & (count * gain <= _LEAST_GAIN * decrease)
        return Descent(
            state.x + share * state.heading,
            residual,
            inverse * residual + divide(square, state.square) * state.heading,
            square,
            decrease,
            count,
            convex & (small | (square <= accuracy**4 * first)),
            ~convex,
        )

    start = Descent(
        0 * right, right, inverse * right, first, 0 * first, np.int32(0), first == 0, NO
    )
    return lax.while_loop(unfinished, step, start)


class _Lanczos(NamedTuple):
    x: Array
    vectors: tuple[Array, Array]  # each pair holds the older one first
    headings: tuple[Array, Array]
    cosines: tuple[Array, Array]
    sines: tuple[Array, Array]
    coupling: Array
    residual: Array  # its length, with a sign
    count: Any


def minimal_residuals(apply: Operator, right: Array, target: Array, most: int) -> Array:
    """MINRES (Paige and Saunders, 1975), until the residual is no longer than `target`.

    The operator must be scaled to a norm of about one.
    """

    def unfinished(state: _Lanczos) -> Array:
        return (jnp.abs(state.residual) > target) & (state.count < most)

    def step(state: _Lanczos) -> _Lanczos:
        (older, vector), cosines, sines = state.vectors, state.cosines, state.sines
        image = apply(vector) - state.coupling * older
        diagonal = dot(vector, image)
        image -= diagonal * vector
        coupling = length(image)
        # The last two rotations act on the new column of the tridiagonal matrix.
        top, turned = sines[0] * state.coupling, cosines[0] * state.coupling
        middle = cosines[1] * turned + sines[1] * diagonal
        bottom = cosines[1] * diagonal - sines[1] * turned
        pivot = jnp.hypot(bottom, coupling)
        # What is left of an inconsistent system lies in the kernel, and no step reduces it.
        pivot = where(jnp.hypot(bottom, cosines[1] * coupling) > 16 * epsilon(right), pivot, 0)
        cosine, sine = divide(bottom, pivot), divide(coupling, pivot)
        heading = divide(vector - middle * state.headings[1] - top * state.headings[0], pivot)
        return _Lanczos(
            state.x + cosine * state.residual * heading,
            (vector, divide(image, coupling)),
            (state.headings[1], heading),
            (cosines[1], cosine),
            (sines[1], sine),
            coupling,
            -sine * state.residual,
            state.count + 1,
        )

    size, none = length(right), jnp.zeros_like(right)
    zero = jnp.zeros_like(size)
    vectors, cosines = (none, divide(right, size)), (zero + 1, zero + 1)
    start = _Lanczos(none, vectors, (none, none), cosines, (zero, zero), zero, size, np.int32(0))
    return lax.while_loop(unfinished, step, start).x
