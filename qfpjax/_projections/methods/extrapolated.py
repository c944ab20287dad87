"""Algorithm 17's direction, with the longest step that is provably safe."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.numerics import divide, dot, norm, root, where
from qfpjax._core.tolerances import tolerances
from qfpjax._problem.constraints.block import Sweep
from qfpjax._projections.methods.base import Method, Relaxation
from qfpjax._projections.methods.cuts import Cuts

# Cuts that nearly cancel would send x so far away that it loses its precision.
_LONGEST_EXTRAPOLATION = 1e3
_OPENING_STEPS, _OPENING_RELAXATION = 48, 1.6


class HalfSpace(NamedTuple):
    """normal . (y - x) <= -depth, seen from x. The normal has length one, or is zero."""

    normal: Array
    depth: Array


class Remembered(NamedTuple):
    """The half-space that the last step aimed at: step . y <= offset."""

    step: Array
    length: Array
    offset: Array

    def seen_from(self, x: Array) -> HalfSpace:
        shrink = divide(1, self.length)
        return HalfSpace(self.step * shrink, (dot(self.step, x) - self.offset) * shrink)


def remember(step: Array, x: Array) -> Remembered:
    square = dot(step, step)
    return Remembered(step, root(square), dot(step, x) - square)


def summed_cut(cuts: Cuts, sweep: Sweep) -> HalfSpace:
    """The sum of all cuts, each weighted by its depth."""
    x, problem = cuts.x, cuts.problem
    total = sweep.combine(sweep.depths)
    if problem.bounded:  # adding the bounds that x is on, as cuts of depth zero
        total = where(
            ((x <= problem.lower) & (total > 0)) | ((x >= problem.upper) & (total < 0)), 0, total
        )
    squares, shrink = dot(sweep.depths, sweep.depths), divide(1, norm(total))
    return HalfSpace(
        total * shrink, jnp.minimum(squares * shrink, _LONGEST_EXTRAPOLATION * root(squares))
    )


def onto_both(new: HalfSpace, old: HalfSpace, least_sine_squared: Any) -> Array:
    """The shortest step into two half-spaces, or into the new one if they are nearly parallel."""
    cosine = dot(new.normal, old.normal)
    sine_squared = 1 - cosine * cosine
    of_new = divide(new.depth - cosine * old.depth, sine_squared)
    of_old = divide(old.depth - cosine * new.depth, sine_squared)
    both = (of_new > 0) & (of_old > 0) & (sine_squared > least_sine_squared)
    return where(both, of_new, new.depth) * new.normal + where(both, of_old, 0) * old.normal


class Extrapolated(Method):
    """Project onto the sum of all cuts and the previous step's half-space together.

    A run that is slow is finished by exact projections onto many remembered cuts.

    Args:
        relaxation: A number in (0, 2), or an optax schedule. The default starts at 1.6, which suits
            sets with interior, and then alternates with spells at 1, which suit equalities.
    """

    relaxation: Relaxation | None = None
    persists: ClassVar[bool] = False

    def step_size(self, step: Array) -> Any:
        if self.relaxation is not None:
            return super().step_size(step)
        # Each spell is twice as long as the one before.
        spell = 31 - lax.clz(lax.div(step, np.int32(_OPENING_STEPS)) + 1)
        return where((spell & 1) == 0, _OPENING_RELAXATION, 1.0)

    def init(self, x: Array) -> Any:
        zero = jnp.zeros((), x.dtype)
        return Remembered(jnp.zeros_like(x), zero, zero)

    def direction(self, cuts: Cuts, state: Any) -> tuple[Array, Any]:
        cut = summed_cut(cuts, cuts.sweep(exact=False))
        step = onto_both(cut, state.seen_from(cuts.x), tolerances(cuts.x).root)
        return step, remember(step, cuts.x)
