"""The default for plain functions: `Extrapolated`, with depths that are guessed.

Its cuts may be invalid, so it proves nothing. It need not: a point that passes the rows is a
solution however it was found.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from qfpjax._core.numerics import divide, dot, norm, where
from qfpjax._projections.methods.cuts import Cuts
from qfpjax._projections.methods.extrapolated import (
    Extrapolated,
    Remembered,
    onto_both,
    remember,
    summed_cut,
)

_RELAXATION = 1.4
_LEAST_SINE_SQUARED = 0.12  # guessed half-spaces that are more nearly parallel meet too far away
_NEAR, _NEAR_SINE_SQUARED = 0.1, 0.01  # depths this far below the reach are nearly right
_LONGEST_STEP = 2  # in units of the reach, before relaxation
# Cosines between one direction and the next, at which the guesses are revised
_STRAIGHT, _ONWARD, _BACKWARD = 0.97, 0.8, -0.5


class Guesses(NamedTuple):
    remembered: Remembered
    normal: Array  # of the last sum of cuts
    reach: Array  # no guessed depth exceeds it, as f / |grad f| would where f saturates
    gain: Array  # on f / |grad f|, which falls short where f grows fast


class Guessing(Extrapolated):
    fejer: ClassVar[bool] = False
    guesses: ClassVar[bool] = True

    def step_size(self, step: Array) -> float:
        return _RELAXATION

    def init(self, x: Array) -> Guesses:
        return Guesses(super().init(x), jnp.zeros_like(x), (1 + norm(x)) / 2, jnp.ones((), x.dtype))

    def direction(self, cuts: Cuts, state: Guesses) -> tuple[Array, Guesses]:
        sweep, valid = (
            cuts.linearised(),
            cuts.problem.by_row(lambda block: block.convex, cuts.blocks),
        )
        depths = where(valid, sweep.depths, jnp.minimum(state.gain * sweep.depths, state.reach))
        cut = summed_cut(cuts, sweep._replace(depths=depths))
        deepest = jnp.max(depths)
        accurate = (deepest < _NEAR * state.reach) & (state.gain == 1)
        least = where(accurate, _NEAR_SINE_SQUARED, _LEAST_SINE_SQUARED)
        step = onto_both(cut, state.remembered.seen_from(cuts.x), least)
        remembered = remember(step, cuts.x)
        step *= jnp.minimum(
            1, divide(_LONGEST_STEP * jnp.maximum(state.reach, deepest), remembered.length)
        )

        turn = dot(cut.normal, state.normal)
        reach = where(
            turn > _ONWARD, 2 * state.reach, where(turn < _BACKWARD, state.reach / 2, state.reach)
        )
        return step, Guesses(
            remembered,
            cut.normal,
            where(deepest >= state.reach, reach, state.reach),
            where(turn > _STRAIGHT, 2 * state.gain, jnp.maximum(1, state.gain / 4)),
        )
