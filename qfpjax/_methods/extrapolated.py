"""The default: Algorithm 17's direction, with the longest step that is provably safe."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from qfpjax._constraints.block import Sweep
from qfpjax._core.node import static
from qfpjax._core.numerics import divide, dot, epsilon, norm, root
from qfpjax._methods.base import Cuts, Method, Relaxation

# Cuts that nearly cancel would send x so far away that it loses its precision.
_LONGEST_EXTRAPOLATION = 1e3
_OPENING_STEPS = 48


class Remembered(NamedTuple):
    """The half-space that the last step aimed at: normal . y <= offset."""

    normal: Array
    length: Array  # of the normal
    offset: Array


def summed_cut(cuts: Cuts, sweep: Sweep) -> tuple[Array, Array, Array]:
    """The sum of all cuts, each weighted by its depth, as (normal, 1 / |normal|, depth)."""
    x, problem = cuts.x, cuts.problem
    total = sweep.combine(sweep.depths)
    if problem.bounded:  # adding the bounds that x is on, as cuts of depth zero
        pinned = ((x <= problem.lower) & (total > 0)) | ((x >= problem.upper) & (total < 0))
        total = jnp.where(pinned, 0, total)
    squares, shrink = dot(sweep.depths, sweep.depths), divide(1, norm(total))
    return total, shrink, jnp.minimum(squares * shrink, _LONGEST_EXTRAPOLATION * root(squares))


class Extrapolated(Method):
    """Project onto the sum of all cuts and the previous step's half-space together.

    A run that is slow is finished by exact projections onto many remembered cuts.

    Args:
        relaxation: A number in (0, 2), or an optax schedule. The default starts at 1.6 (1.85 for
            plain functions), which suits sets with interior, and then alternates with spells at 1,
            which suit equalities.
    """

    relaxation: Relaxation | None = None
    _opening: float = static(default=1.6, init=False, repr=False)
    hands_over: ClassVar[bool] = True

    def for_searches(self) -> "Extrapolated":
        return self.replace(_opening=1.85)

    def step_size(self, step: Array) -> Any:
        if self.relaxation is not None:
            return super().step_size(step)
        spell = jnp.floor(jnp.log2((step + 0.5) / _OPENING_STEPS + 1))
        return jnp.where(spell % 2 == 0, self._opening, 1.0)

    def init(self, x: Array) -> Remembered:
        return Remembered(jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.zeros((), x.dtype))

    def direction(self, cuts: Cuts, state: Remembered) -> tuple[Array, Remembered]:
        normal, shrink, depth = summed_cut(cuts, cuts.sweep(exact=False))
        old_shrink = divide(1, state.length)
        excess = (dot(state.normal, cuts.x) - state.offset) * old_shrink
        cosine = dot(normal, state.normal) * shrink * old_shrink
        sine_squared = 1 - cosine**2
        new = divide(depth - cosine * excess, sine_squared)
        old = divide(excess - cosine * depth, sine_squared)
        both = (new > 0) & (old > 0) & (sine_squared > epsilon(depth) ** 0.5)
        new, old = jnp.where(both, new, depth), jnp.where(both, old, 0)
        step = new * shrink * normal + old * old_shrink * state.normal
        square = dot(step, step)
        return step, Remembered(step, root(square), dot(step, cuts.x) - square)
