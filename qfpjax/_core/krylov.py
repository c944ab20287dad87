"""Symmetric linear systems that are known only by their products.

Conjugate gradients give a descent where the curvature is negative. Conjugate residuals stay finite
where dependent rows contradict each other.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.numerics import NO, divide, dot, where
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
    apply: Operator, right: Array, precondition: Operator, accuracy: Any, most: int
) -> ConjugateState:
    """Lower x' A x / 2 - right' x from zero. `precondition` is roughly the inverse of A.

    A heading without positive curvature ends the run; if it is the first, it is the result.
    """
    heading = precondition(right)
    first = dot(right, heading)

    def unfinished(state: ConjugateState) -> Array:
        return ~state.converged & ~state.indefinite & (state.count < most)

    def step(state: ConjugateState) -> ConjugateState:
        image = apply(state.heading)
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
