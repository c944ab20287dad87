"""Objectives: rows whose largest is minimised."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.numerics import YES, largest
from qfpjax._core.tolerances import tolerances
from qfpjax._model.functions import Vector, combine
from qfpjax._problem.constraints.block import Block

_CHORDS = 3  # along which a denominator's curvature is tested
_CHORD_LENGTH = 0.25  # of the size of x


class Straightened(NamedTuple):
    """Convex rows, of whose largest an objective is an increasing function."""

    values: Callable[[Array], Array]
    slope: Callable[[Array], Array]  # of that function
    holds: Any  # or else they are the objective's own


class Objective(Block):
    straightened: Straightened | None = None

    def __init__(self, function: Vector, maximizing: bool) -> None:
        super().__init__(function.negated() if maximizing else function)

    def is_credible(self, x: Array, lower: Array, upper: Array) -> Array | bool:
        """Whether nothing is known to keep a local minimum at x from being a global one."""
        return YES


class RatioObjective(Objective):
    """top / bottom is below t where top - t bottom is negative, which must be convex."""

    def __init__(self, top: Vector, bottom: Vector, maximizing: bool) -> None:
        super().__init__(combine(jnp.divide, top, bottom), maximizing)
        self.bottom = bottom

    def is_credible(self, x: Array, lower: Array, upper: Array) -> Array:
        """The denominator must not bend the wrong way for the sign of the best value."""
        size = jnp.max(jnp.abs(x)) + ~jnp.any(x != 0)
        headings = np.random.default_rng(0).uniform(-1, 1, (_CHORDS, x.size)).astype(x.dtype)
        ends = jnp.clip(x + _CHORD_LENGTH * size * headings, lower, upper)
        points = jnp.concatenate([x[None], ends, (x + ends) / 2])
        here, far, middle = jnp.split(jax.vmap(self.bottom.values)(points), [1, 1 + _CHORDS])
        sag = jnp.sign(largest(self.values(x))) * ((here + far) / 2 - middle)
        rounding = tolerances(x).loose * (jnp.abs(here) + jnp.max(jnp.abs(far), axis=0))
        return ~jnp.any((sag > rounding) & (far > 0))
