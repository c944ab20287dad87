"""The default: Algorithm 17's direction, with the longest step that is provably safe."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from qfpjax._constraints.base import Sweep
from qfpjax._core.numerics import divide, dot, epsilon, norm, root
from qfpjax._methods.base import Cuts, Method, Relaxation

# Cuts that nearly cancel would send x so far away that it loses its precision.
_LONGEST_EXTRAPOLATION = 1e3
_OPENING_STEPS = 48


class Remembered(NamedTuple):
    """The half-space that the last step aimed at: normal . (y - origin) <= -depth."""

    normal: Array
    origin: Array
    depth: Array


def summed_cut(cuts: Cuts, sweep: Sweep) -> tuple[Array, Array]:
    """Unit normal and depth of the sum of all cuts, each weighted by its depth."""
    x, problem = cuts.x, cuts.problem
    total = sweep.combine(sweep.depths)
    if problem.bounded:  # adding the bounds that x is on, as cuts of depth zero
        pinned = ((x <= problem.lower) & (total > 0)) | ((x >= problem.upper) & (total < 0))
        total = jnp.where(pinned, 0, total)
    squares, length = dot(sweep.depths, sweep.depths), norm(total)
    depth = jnp.minimum(divide(squares, length), _LONGEST_EXTRAPOLATION * root(squares))
    return total * divide(1, length), depth


class Extrapolated(Method):
    """Project onto the sum of all cuts and the previous step's half-space together.

    A run that is slow is finished by exact projections onto many remembered cuts.

    Args:
        relaxation: A number in (0, 2), or an optax schedule. The default starts at 1.6, which suits
            sets with interior, and then alternates with spells at 1, which suit equalities.
    """

    relaxation: Relaxation | None = None
    hands_over: ClassVar[bool] = True

    def step_size(self, step: Array) -> Any:
        if self.relaxation is not None:
            return super().step_size(step)
        spell = jnp.floor(jnp.log2((step + 0.5) / _OPENING_STEPS + 1))
        return jnp.where(spell % 2 == 0, 1.6, 1.0)

    def init(self, x: Array) -> Remembered:
        return Remembered(jnp.zeros_like(x), x, jnp.zeros((), x.dtype))

    def direction(self, cuts: Cuts, state: Remembered) -> tuple[Array, Remembered]:
        normal, depth = summed_cut(cuts, cuts.sweep(exact=False))
        excess = state.depth + dot(state.normal, cuts.x - state.origin)
        cosine = dot(normal, state.normal)
        sine_squared = 1 - cosine**2
        new = divide(depth - cosine * excess, sine_squared)
        old = divide(excess - cosine * depth, sine_squared)
        both = (new > 0) & (old > 0) & (sine_squared > epsilon(depth) ** 0.5)
        new, old = jnp.where(both, new, depth), jnp.where(both, old, 0)
        step = new * normal + old * state.normal
        length = norm(step)
        return step, Remembered(step * divide(1, length), cuts.x, length)
