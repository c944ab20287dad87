"""Nearest points of polyhedra by matrix products alone, which a batch shares.

A member that converges slowly is left to the fallback's exact active-set solver.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._attempts.reduced import Reduced
from qfpjax._core.control import when
from qfpjax._core.factors import eigh
from qfpjax._core.numerics import (
    between,
    divide,
    dot,
    epsilon,
    finite,
    joined,
    length,
    nan_to_inf,
    scattered,
    where,
)
from qfpjax._fallback.bundle import is_affordable
from qfpjax._loop.stage import Outcome, Run, Stage, begin_run, first_status
from qfpjax._model.matrices import Dense, Scaled, row_norms
from qfpjax._optimality.multipliers import from_warm
from qfpjax._problem import Problem
from qfpjax._solution import Status

_ITERATIONS = 8  # in a step, since testing for the end costs as much as one
_MOST_SOLVES = 4  # on the rows that seem active, after a warm start
_MOST_SOLVE_ITERATIONS = 64
_PATIENCE, _LAST_RESORT_PATIENCE = 32, 1024  # steps in which the residual must fall to a quarter
_POWER_ITERATIONS = 32


class State(NamedTuple):
    inner: Any
    record: Array
    deadline: Array


class _Polyhedral(Stage):
    """The stopping rules. A subclass gives `initial`, `step`, `answer` and `factors`."""

    factors: Array  # by which the rows that it iterates on were scaled
    margin = 8.0  # of `tol` over a residual

    def __init__(self, problem: Problem, differentiable: bool = False) -> None:
        super().__init__(problem, differentiable)
        hands_over = problem.call.fallback and is_affordable(problem)
        self.patience = _PATIENCE if hands_over else _LAST_RESORT_PATIENCE

    def initial(self, multipliers: Array | None) -> tuple[Any, Any]:
        """The first state, and the steps that it took."""
        raise NotImplementedError

    def step(self, inner: Any) -> tuple[Any, Array]:
        """The state after some iterations, and a residual by row."""
        raise NotImplementedError

    def answer(self, inner: Any) -> tuple[Array, Array]:
        """x, and the multipliers of the rows of `Problem.polyhedron`."""
        raise NotImplementedError

    def size(self) -> Array:
        """Of the numbers that the iteration adds up."""
        raise NotImplementedError

    def start(self, outcome: Outcome) -> Run:
        problem, warm = self.problem, None
        if problem.call.warm is not None:
            usable, _, multipliers = from_warm(problem)
            warm = where(usable, multipliers, 0)
        inner, steps = self.initial(warm)
        outcome = outcome._replace(steps=outcome.steps + steps)
        return begin_run(outcome, State(inner, outcome.violation, outcome.steps + self.patience))

    def accuracy(self) -> Array:
        """Far finer than `tol`, since a small residual can hide a larger error in x."""
        eps, size = epsilon(self.factors), self.size()
        return between(
            self.problem.tol * self.factors / self.margin, 2 * eps * size, eps**0.7 * size
        )

    def turn(self, run: Run) -> Run:
        state, steps = run.own, run.steps + 1
        inner, residuals = self.step(state.inner)
        residual = jnp.max(nan_to_inf(divide(jnp.abs(residuals), self.accuracy())), initial=0)
        progress = residual < state.record / 4
        state = State(
            inner,
            where(progress, residual, state.record),
            where(progress, steps + self.patience, state.deadline),
        )
        status = first_status(
            (residual <= 1, Status.SUCCESS),
            (residual == np.inf, Status.NON_FINITE),
            (steps >= self.max_steps, Status.MAX_STEPS),
            (steps >= state.deadline, Status.STALLED),
        )
        return Run(
            self.answer(inner)[0] if self.problem.call.history else run.x, steps, status, state
        )

    def _needs_no_move(self, run: Run, x: Array, start: Array) -> Array:
        """Whether y is feasible. The rows are not evaluated if the answer lies far off."""

        def is_feasible(_: Array) -> Array:
            violation, solved = self.problem.assess(start)
            return solved & (violation <= 0) & jnp.all(start == self.problem.given)

        far = jnp.max(jnp.abs(x - start)) > epsilon(x) ** 0.25 * jnp.max(jnp.abs(start))
        ruled_out = (far & (run.status == Status.SUCCESS)) | (run.status == Status.NON_FINITE)
        return when(~ruled_out, is_feasible, jnp.zeros_like(far))

    def finish(self, run: Run, outcome: Outcome) -> Outcome:
        problem = self.problem
        x, multipliers = self.answer(run.own.inner)
        kept = self._needs_no_move(run, x, outcome.x)
        x = where(kept | ~jnp.isfinite(x), outcome.x, x)
        violation, solved = problem.assess(x)
        status = first_status(
            (kept, Status.SUCCESS),
            ((run.status == Status.SUCCESS) & ~solved, Status.STALLED),
            default=run.status,
        )
        return outcome._replace(
            x=x,
            status=status,
            violation=violation,
            steps=where(kept, 0, jnp.minimum(run.steps, self.max_steps)),
            differentiable=status == Status.SUCCESS,
            multipliers=None
            if outcome.multipliers is None
            else where(kept, 0, finite(multipliers)),
        )


class Splitting(_Polyhedral):
    """Douglas-Rachford splitting between the rows' sides and the distance, for dense rows."""

    def __init__(self, problem: Problem, differentiable: bool = False) -> None:
        super().__init__(problem, differentiable)
        self.reduced = reduced = Reduced(problem)
        _, lower, upper = problem.polyhedron()
        self.base, self.factors = reduced.onto_equalities(problem.given, upper), reduced.factors
        self.lower, self.upper = reduced.slack(self.base, lower), reduced.slack(self.base, upper)
        self._size = jnp.max(jnp.maximum(jnp.abs(self.base), jnp.abs(problem.given)))
        self._size += jnp.max(jnp.abs(finite(between(0, self.lower, self.upper))), initial=0)
        assert isinstance(reduced.matrix, Dense)
        rows = reduced.matrix.entries
        count, size = rows.shape
        if problem.bounded:  # what the last clipping takes from each variable adds up in a row
            self.margin *= size**0.5
        self.penalty = 1.3 / max(1, count / size) ** 0.5
        # I - 2 (I + penalty G G')^-1, or its low-rank part, from the smaller Gram matrix
        self.tall = reduced.gram is None
        gram = rows.T @ rows if reduced.gram is None else reduced.gram
        sizes, axes = eigh(gram) if count else (jnp.zeros(0, rows.dtype), gram)
        root = axes / jnp.sqrt(1 + self.penalty * sizes)
        self.factor = (
            rows @ root if self.tall else jnp.eye(count, dtype=root.dtype) - 2 * root @ root.T
        )

    def size(self) -> Array:
        return self._size

    def initial(self, multipliers: Array | None) -> tuple[Array, Any]:
        if multipliers is None:
            return jnp.zeros_like(self.upper), 0
        loose = multipliers[self.reduced.loose] / self.factors
        values = between(-self.reduced.gram_times(loose), self.lower, self.upper)
        sides = where(loose > 0, self.upper, self.lower)
        held = (loose != 0) & jnp.isfinite(sides)
        return self._by_active_sets(where(held, sides + loose / self.penalty, values))

    def _by_active_sets(self, inner: Array) -> tuple[Array, Any]:
        """Newton's method: hold the rows that seem active, until the same ones seem so again."""
        accuracy = jnp.min(self.accuracy(), initial=np.inf) / 4

        def side(inner: Array) -> Array:
            return jnp.sign(inner - between(inner, self.lower, self.upper))

        def solve(state: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
            inner, gram, count = state[0], self.reduced.gram_times, state[2] + 1
            sides = between(inner, self.lower, self.upper)
            held, weights = inner != sides, self.penalty * (inner - sides)
            misses = where(held, -gram(weights) - sides, 0)
            weights += self.reduced.solve_held(held, misses, accuracy, _MOST_SOLVE_ITERATIONS)
            new = weights / self.penalty - gram(weights)
            # Far from the answer, or with dependent rows, such a step may do harm.
            better = length(self._reflected(new) - new) < length(self._reflected(inner) - inner)
            again = better & jnp.any(side(new) != side(inner)) & (count < most)
            return where(better, new, inner), again, count

        most = jnp.minimum(_MOST_SOLVES, self.max_steps - 1)
        inner, _, count = lax.while_loop(lambda s: s[1], solve, (inner, most > 0, np.int32(0)))
        return inner, count

    def _reflected(self, inner: Array) -> Array:
        """Peaceman and Rachford's iteration, which is one entrywise pass and one product."""
        mirrored = 2 * between(inner, self.lower, self.upper) - inner
        image = mirrored @ self.factor
        return 2 * self.penalty * (image @ self.factor.T) - mirrored if self.tall else image

    def step(self, inner: Array) -> tuple[Array, Array]:
        # Reflections alone leave an error that changes sign each time. Taking the mean removes it.
        for _ in range(_ITERATIONS - 2):
            inner = self._reflected(inner)
        inner = (inner + self._reflected(inner)) / 2
        following = self._reflected(inner)
        return (inner + following) / 2, (following - inner) / 2

    def answer(self, inner: Array) -> tuple[Array, Array]:
        loose = self.penalty * (inner - between(inner, self.lower, self.upper))
        x = self.base - self.reduced.matrix.combine(loose)
        return self.problem.clip(x), self.reduced.all_multipliers(loose, self.problem.given - x)


class DualAscent(_Polyhedral):
    """Accelerated ascent on the dual, with restarts, for sparse or huge rows."""

    def __init__(self, problem: Problem, differentiable: bool = False) -> None:
        super().__init__(problem, differentiable)
        rows, lower, upper = problem.within(None)  # the bounds are kept by clipping
        self.scale = (
            jnp.ones_like(problem.start) if problem.metric is None else lax.rsqrt(problem.metric)
        )
        self.factors = 1 / row_norms(rows, self.scale)
        self.rows, self.lower, self.upper = rows, lower * self.factors, upper * self.factors
        matrix = Scaled(rows, self.factors, self.scale)

        def power(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            image = matrix.combine(matrix.times(state[0]))
            return divide(image, length(image)), length(image)

        seed = scattered(0, problem.start)
        largest = lax.fori_loop(0, _POWER_ITERATIONS, power, (seed, length(seed)))[1]
        self.lipschitz = 1.1 * jnp.maximum(largest, 1)

    def size(self) -> Array:
        sides = finite(between(0, self.lower, self.upper))
        return jnp.max(jnp.abs(self.problem.given / self.scale)) + jnp.max(jnp.abs(sides))

    def initial(self, multipliers: Array | None) -> tuple[Any, int]:
        first = (
            jnp.zeros_like(self.upper)
            if multipliers is None
            else multipliers[: self.upper.size] / self.factors
        )
        return (first, first, jnp.zeros((), first.dtype)), 0

    def _unclipped(self, multipliers: Array) -> Array:
        return self.problem.given - self.scale**2 * self.rows.combine(self.factors * multipliers)

    def step(self, inner: Any) -> tuple[Any, Array]:
        inner = lax.fori_loop(1, _ITERATIONS, lambda _, inner: self._iterate(inner)[0], inner)
        return self._iterate(inner)

    def _iterate(self, inner: tuple[Array, Array, Array]) -> tuple[Any, Array]:
        previous, ahead, streak = inner
        x = self.problem.clip(self._unclipped(ahead))
        pushed = self.lipschitz * ahead + self.factors * self.rows.times(x)
        multipliers = (pushed - between(pushed, self.lower, self.upper)) / self.lipschitz
        correction, move = multipliers - ahead, multipliers - previous
        streak = where(dot(correction, move) < 0, 0, streak + 1)
        following = multipliers, multipliers + streak / (streak + 3) * move, streak
        return following, self.lipschitz * correction

    def answer(self, inner: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        free = self._unclipped(inner[0])
        x = self.problem.clip(free)
        return x, joined(
            [self.factors * inner[0], *[self.problem.weighted(free - x)] * self.problem.bounded]
        )
