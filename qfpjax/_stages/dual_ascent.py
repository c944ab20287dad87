"""Nearest points of polyhedra, by accelerated ascent on the dual: matrix products and nothing else."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.matrices import Dense, Matrix, Stack
from qfpjax._core.numerics import clip, divide, dot, epsilon, norm, scattered
from qfpjax._cutting.bundle import is_affordable
from qfpjax._cutting.optimality import no_active_set
from qfpjax._problem import Problem
from qfpjax._solution import Status
from qfpjax._stages.base import Outcome, Run, Stage, begin_run, first_status

_PERIOD = 64
_PATIENCE = 256
_LARGEST_WHITENING = 4_000_000  # numbers in the matrix


class System(NamedTuple):
    """The user's polyhedron, in a form on which ascent is quicker."""

    matrix: Matrix
    lower: Array
    upper: Array
    restore: Callable[[Array], Array]  # its multipliers -> those of the user's rows


class State(NamedTuple):
    multipliers: Array
    lookahead: Array
    streak: Array  # steps since momentum was last dropped
    residual: Array
    record: Array
    record_step: Array


def _whitened(matrix: Array, lower: Array, upper: Array, equal: np.ndarray) -> System:
    """Make the equalities orthonormal, and take their span out of the other rows."""
    others = np.setdiff1d(np.arange(len(matrix)), equal)
    left, sizes, frame = jnp.linalg.svd(matrix[equal], full_matrices=False)
    real = sizes > 64 * epsilon(matrix) * sizes[0]
    mix, frame = left.T * jnp.where(real, divide(1, sizes), 0)[:, None], frame * real[:, None]
    target = mix @ upper[equal]
    overlap = matrix[others] @ frame.T
    rest = matrix[others] - overlap @ frame
    factors = 1 / jnp.maximum(norm(rest), epsilon(matrix) ** 0.25)

    def side(given: Array) -> Array:
        return jnp.concatenate([target, (given[others] - overlap @ target) * factors])

    def restore(multipliers: Array) -> Array:
        loose = multipliers[len(frame) :] * factors
        fixed = (multipliers[: len(frame)] - loose @ overlap) @ mix
        return jnp.concatenate([fixed, loose])[np.argsort(np.concatenate([equal, others]))]

    rows = Dense(jnp.concatenate([frame, rest * factors[:, None]]))
    return System(rows, side(lower), side(upper), restore)


class DualAscent(Stage):
    def __init__(self, problem: Problem, differentiable: bool = False) -> None:
        super().__init__(problem, differentiable)
        # A pole rarely matters here. Where it does, the final check passes the member on.
        blocks = [block for block in problem.linear if not block.strict]
        matrix = Stack([block.matrix for block in blocks])
        lower = jnp.concatenate([block.lower for block in blocks])
        upper = jnp.concatenate([block.upper for block in blocks])
        self.system = System(matrix, lower, upper, lambda multipliers: multipliers)
        starts = np.cumsum([0, *(block.size for block in blocks)])
        equal = [
            at + row for at, b in zip(starts, blocks, strict=False) for row in b.equalities or ()
        ]
        dense = all(isinstance(block.matrix, Dense) for block in blocks)
        if equal and dense and np.prod(matrix.shape) <= _LARGEST_WHITENING:
            entries = jnp.concatenate([block.matrix.entries for block in blocks])
            self.system = _whitened(entries, lower, upper, np.array(equal))
        self.lipschitz = self._largest_eigenvalue()
        self.patience = _PATIENCE if is_affordable(problem) else 16 * _PATIENCE

    def _largest_eigenvalue(self) -> Array:
        matrix = self.system.matrix

        def power(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            image = matrix.combine(matrix.times(state[0]))
            return divide(image, norm(image)), norm(image)

        seed = scattered(0, self.problem.lower)
        return 1.1 * jnp.maximum(lax.fori_loop(0, 24, power, (seed, norm(seed)))[1], 1)

    def _point(self, multipliers: Array) -> Array:
        return self.problem.given - self.system.matrix.combine(multipliers)

    def start(self, outcome: Outcome) -> Run:
        zeros = jnp.zeros_like(self.system.upper)
        endless = jnp.asarray(jnp.inf, zeros.dtype)
        state = State(zeros, zeros, jnp.zeros_like(endless), endless, endless, outcome.steps)
        return begin_run(outcome, state, paused=True)

    def step(self, run: Run) -> Run:
        state, system = run.own, self.system
        x = self.problem.clip(self._point(state.lookahead))
        pushed = self.lipschitz * state.lookahead + system.matrix.times(x)
        multipliers = (pushed - clip(pushed, system.lower, system.upper)) / self.lipschitz
        correction, move = multipliers - state.lookahead, multipliers - state.multipliers
        streak = jnp.where(dot(correction, move) < 0, 0, state.streak + 1)
        residual = self.lipschitz * jnp.max(jnp.abs(correction))
        settled = ~(residual > self._accuracy(x))
        state = state._replace(
            multipliers=multipliers,
            lookahead=multipliers + streak / (streak + 3) * move,
            streak=streak,
            residual=residual,
        )
        steps = run.steps + 1
        pause = settled | (steps % _PERIOD == 0) | (steps >= self.max_steps)
        return Run(x, steps, run.status, pause, state)

    def _accuracy(self, x: Array) -> Array:
        """Far finer than `tol`, since a small residual can hide a larger error in x."""
        size = jnp.maximum(jnp.max(jnp.abs(x)), jnp.max(jnp.abs(self.problem.given)))
        return max(epsilon(x) ** 0.75 / 8, 4 * epsilon(x)) * size

    def review(self, run: Run) -> Run:
        state = run.own
        violation, solved = self.problem.assess(run.x)
        settled = ~(state.residual > self._accuracy(run.x))
        progress = state.residual < state.record / 4
        status = first_status(
            (solved & (settled | ((run.steps == 0) & (violation <= 0))), Status.SUCCESS),
            (run.steps >= self.max_steps, Status.MAX_STEPS),
            (
                settled | (~progress & (run.steps - state.record_step >= self.patience)),
                Status.STALLED,
            ),
        )
        state = state._replace(
            record=jnp.where(progress, state.residual, state.record),
            record_step=jnp.where(progress, run.steps, state.record_step),
        )
        return run._replace(status=status, own=state)

    def finish(self, run: Run, outcome: Outcome) -> Outcome:
        problem, multipliers = self.problem, run.own.multipliers
        free = self._point(multipliers)
        active = no_active_set(problem, run.x)
        rows = self.system.restore(multipliers)
        linear = (
            active.linear.at[: rows.size].set(rows).at[-free.size :].set(free - problem.clip(free))
        )
        return outcome._replace(
            x=run.x,
            status=run.status,
            violation=problem.assess(run.x)[0],
            active=active._replace(linear=linear),
        )
