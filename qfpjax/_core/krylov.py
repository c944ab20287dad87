"""Symmetric linear systems that are known only by their products.

Each method has a case that the others fail. Conjugate gradients give a descent where the curvature
is negative. MINRES solves a saddle point, on which conjugate residuals break down. And those stay
finite where dependent rows contradict each other, which sends MINRES far along the kernel.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.numerics import NO, YES, divide, dot, length, where
from qfpjax._core.tolerances import tolerances

Operator = Callable[[Array], Array]

_LEAST_GAIN = 0.1  # of the mean decrease so far, for an iteration to be worth another (Nash, 2000)


class ConjugateState(NamedTuple):
    x: Array
    residual: Array
    heading: Array
    square: Array  # of the residual, in the preconditioner's norm
    decrease: Array  # twice that of the quadratic
    count: Any
    converged: Any
    indefinite: Any


def conjugate_gradients(
    apply: Operator, right: Array, inverse: Array | Operator, accuracy: Any, most: int
) -> ConjugateState:
    """Lower x' A x / 2 - right' x from zero. `inverse` is roughly that of A, or of its diagonal.

    Entries for which that is zero stay there. A heading without positive curvature ends the run; if
    it is the first, it is the result.
    """
    precondition, free = (inverse, YES) if callable(inverse) else (inverse.__mul__, inverse > 0)
    heading = precondition(right)
    first = dot(right, heading)

    def unfinished(state: ConjugateState) -> Array:
        return ~state.converged & ~state.indefinite & (state.count < most)

    def step(state: ConjugateState) -> ConjugateState:
        image = where(free, apply(state.heading), 0)
        curvature, count = dot(state.heading, image), state.count + 1
        convex = curvature > 0
        share = where(convex, state.square / curvature, (count == 1).astype(right.dtype))
        residual, gain = state.residual - share * image, share * state.square
        heading = precondition(residual)
        square, decrease = dot(residual, heading), state.decrease + gain
        # A stiff direction can make up most of the residual and little of the decrease.
        small = (square <= accuracy**2 * first) & (count * gain <= _LEAST_GAIN * decrease)
        return ConjugateState(
            state.x + share * state.heading,
            residual,
            heading + divide(square, state.square) * state.heading,
            square,
            decrease,
            count,
            convex & (small | (square <= accuracy**4 * first)),
            ~convex,
        )

    start = ConjugateState(0 * right, right, heading, first, 0 * first, np.int32(0), first == 0, NO)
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
        pivot = where(jnp.hypot(bottom, cosines[1] * coupling) > tolerances(right).cutoff, pivot, 0)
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


class _Residuals(NamedTuple):
    weights: Array
    residual: Array
    heading: Array
    image: Array  # of the heading
    energy: Array
    square: Array  # of the residual
    count: Any


def conjugate_residuals(
    gram_times: Operator, active: Array, target: Array, accuracy: Array, most: int
) -> Array:
    """Weights on the active rows at which their Gram matrix meets a target, or comes nearest."""
    size = jnp.max(jnp.abs(target), initial=0)
    target, accuracy = divide(target, size), divide(accuracy, size)

    def unfinished(state: _Residuals) -> Array:
        # The second test ends a least-squares problem, whose residual never vanishes.
        curved = state.energy > tolerances(target).machine * state.square
        return (state.square > accuracy**2) & curved & (state.count < most)

    def step(state: _Residuals) -> _Residuals:
        share = divide(state.energy, dot(state.image, state.image))
        residual = state.residual - share * state.image
        mapped = active * gram_times(residual)
        energy = dot(residual, mapped)
        carry = divide(energy, state.energy)
        return _Residuals(
            state.weights + share * state.heading,
            residual,
            residual + carry * state.heading,
            mapped + carry * state.image,
            energy,
            dot(residual, residual),
            state.count + 1,
        )

    image = active * gram_times(target)
    energy, square = dot(target, image), dot(target, target)
    first = _Residuals(0 * target, target, target, image, energy, square, np.int32(0))
    return size * lax.while_loop(unfinished, step, first).weights
