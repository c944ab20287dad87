"""Every tolerance that follows from the precision. Each is a share of a size that its user has."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp


class Tolerances(NamedTuple):
    # Multiples of the rounding error, for telling a number from noise
    machine: float
    product: float  # the error of one product, or of a sum whose terms are counted apart
    rounding: float  # the error of a short sum, such as the value of a row
    parallel: float  # two unit normals that differ by less point the same way
    comparison: float  # two such sums must differ by this much to have an order
    resolution: float  # no two points are told apart within it, since cuts cannot part them
    cutoff: float  # a smaller eigenvalue, pivot or difference of values counts as zero
    least_gap: float  # a value that went through the user's function is known no better
    noise: float  # a larger effect is real, however many steps have rounded it
    dependence: float  # a shorter mix of unit rows counts as zero

    # Powers of it, for deciding that an iteration has gone far enough
    coarse: float  # a larger difference is plain to see, and needs no careful test
    stationary: float  # a gradient vanishes. Above `root`, since a value fixes x only to that
    root: float  # Newton's step squares the error, so one this short is the last
    loose: float  # clear of any rounding in the user's function, yet harmless to an answer
    fine: float  # what a linearly convergent iteration aims at
    finest: float  # the most that a step through a factorisation is sure to reach
    negligible: float  # stands in for the size of a minimum that is exactly zero
    tiny: float  # keeps x off a bound of zero, where a root has no gradient


def tolerances(like: Any) -> Tolerances:
    """For the precision of an array."""
    return _of_type(like.dtype)


@functools.cache
def _of_type(dtype: Any) -> Tolerances:
    eps = float(jnp.finfo(dtype).eps)
    return Tolerances(
        machine=eps,
        product=2 * eps,
        rounding=4 * eps,
        parallel=6 * eps,
        comparison=8 * eps,
        resolution=14 * eps,
        cutoff=16 * eps,
        least_gap=32 * eps,
        noise=64 * eps,
        dependence=512 * eps,
        coarse=eps**0.25,
        stationary=eps**0.4,
        root=eps**0.5,
        loose=eps**0.6,
        fine=eps**0.7,
        finest=eps**0.75,
        negligible=eps**1.5,
        tiny=eps**2,
    )
