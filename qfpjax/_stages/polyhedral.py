"""Nearest points of polyhedra by matrix products alone, which a batch shares.

A member that converges slowly is left to the exact active-set solver.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qfpjax._core.factors import eigh
from qfpjax._core.numerics import clip, divide, dot, epsilon, nan_to_inf, norm, scattered
from qfpjax._cutting.bundle import is_affordable
from qfpjax._cutting.optimality import no_active_set
from qfpjax._cutting.reduced import Reduced
from qfpjax._model.matrices import Dense, Stack
from qfpjax._problem import Problem
from qfpjax._solution import Status
from qfpjax._stages.base import Outcome, Run, Stage, begin_run, first_status

_PERIOD = 16  # steps; each is several iterations, since testing for the end costs as much as one
_ITERATIONS = 8
_OVER_RELAXATION = 1.9


class State(NamedTuple):
    inner: Any
    violation: Array  # at the last review
    residual: Array
    record: Array
    record_step: Array


class _Polyhedral(Stage):
    """The stopping rules. A subclass gives `initial`, `iterate` and `answer`."""

    def __init__(self, problem: Problem, differentiable: bool = False) -> None:
        super().__init__(problem, differentiable)
        self.patience = 32 if is_affordable(problem) else 1024

    def initial(self) -> Any:
        raise NotImplementedError

    def iterate(self, inner: Any, left: Any) -> tuple[Any, Array]:
        """The next state, and a residual by row. The step has `left` iterations after this one."""
        raise NotImplementedError

    def answer(self, inner: Any) -> tuple[Array, Array]:
        """x, and the multipliers of the rows of `Problem.polyhedron`."""
        raise NotImplementedError

    def accuracy(self, x: Array) -> Array:
        """Far finer than `tol`, since a small residual can hide a larger error in x."""
        size = jnp.maximum(jnp.max(jnp.abs(x)), jnp.max(jnp.abs(self.problem.given)))
        return max(epsilon(x) ** 0.7, 8 * epsilon(x)) * size

    def start(self, outcome: Outcome) -> Run:
        endless = jnp.asarray(jnp.inf, outcome.x.dtype)
        violation, solved = self.problem.assess(outcome.x)
        inside = solved & (violation <= 0) & jnp.all(outcome.x == self.problem.given)
        status = first_status((inside, Status.SUCCESS))
        state = State(self.initial(), violation, endless, endless, outcome.steps)
        return begin_run(outcome, state, status=status)

    def step(self, run: Run) -> Run:
        inner = lax.fori_loop(
            1, _ITERATIONS, lambda k, inner: self.iterate(inner, _ITERATIONS - k)[0], run.own.inner
        )
        inner, residuals = self.iterate(inner, 0)
        residual, steps = jnp.max(nan_to_inf(jnp.abs(residuals)), initial=0), run.steps + 1
        x = self.answer(inner)[0] if self.problem.call.history else run.x
        pause = (
            (residual <= self.accuracy(run.x)) | (steps % _PERIOD == 0) | (steps >= self.max_steps)
        )
        return Run(x, steps, run.status, pause, run.own._replace(inner=inner, residual=residual))

    def review(self, run: Run) -> Run:
        state, found = run.own, self.answer(run.own.inner)[0]
        x = jnp.where(jnp.isfinite(found), found, run.x)
        violation, solved = self.problem.assess(x)
        settled = state.residual <= self.accuracy(x)
        progress = state.residual < state.record / 4
        slow = ~progress & (run.steps - state.record_step >= self.patience)
        status = first_status(
            (~jnp.all(jnp.isfinite(found)), Status.NON_FINITE),
            (settled & solved, Status.SUCCESS),
            (run.steps >= self.max_steps, Status.MAX_STEPS),
            (slow, Status.STALLED),
        )
        state = state._replace(
            violation=violation,
            record=jnp.where(progress, state.residual, state.record),
            record_step=jnp.where(progress, run.steps, state.record_step),
        )
        return run._replace(x=x, status=status, own=state)

    def finish(self, run: Run, outcome: Outcome) -> Outcome:
        active = no_active_set(self.problem, run.x)._replace(linear=self.answer(run.own.inner)[1])
        violation = run.own.violation
        return outcome._replace(x=run.x, status=run.status, violation=violation, active=active)


class Splitting(_Polyhedral):
    """Douglas-Rachford splitting between the rows' sides and the distance, for dense rows."""

    def __init__(self, problem: Problem, differentiable: bool = False) -> None:
        super().__init__(problem, differentiable)
        self.reduced = reduced = Reduced(problem)
        _, lower, upper = problem.polyhedron()
        self.base = reduced.onto_equalities(problem.given, upper)
        self.lower, self.upper = reduced.slack(self.base, lower), reduced.slack(self.base, upper)
        assert isinstance(reduced.matrix, Dense)
        rows = reduced.matrix.entries
        count, size = rows.shape
        self.penalty = 1.3 / max(1, count / size) ** 0.5
        # (I + penalty G G')^-1 less I / 2, or its low-rank part, from the smaller Gram matrix
        self.tall = reduced.gram is None
        gram = rows.T @ rows if reduced.gram is None else reduced.gram
        sizes, axes = eigh(gram) if count else (jnp.zeros(0, rows.dtype), gram)
        root = axes / jnp.sqrt(1 + self.penalty * sizes)
        self.factor = (
            rows @ root if self.tall else root @ root.T - jnp.eye(count, dtype=root.dtype) / 2
        )

    def initial(self) -> Array:
        return jnp.zeros_like(self.upper)

    def iterate(self, inner: Array, left: Any) -> tuple[Array, Array]:
        mirrored = 2 * clip(inner, self.lower, self.upper) - inner
        damped = mirrored @ self.factor
        damped = mirrored / 2 - self.penalty * (damped @ self.factor.T) if self.tall else damped
        residual = -inner / 2 - damped
        # Over-relaxing leaves an error that changes sign each time. One plain iteration removes it.
        return inner + jnp.where(left == 1, 1, _OVER_RELAXATION) * residual, residual

    def answer(self, inner: Array) -> tuple[Array, Array]:
        loose = self.penalty * (inner - clip(inner, self.lower, self.upper))
        x = self.base - self.reduced.matrix.combine(loose)
        return self.problem.clip(x), self.reduced.all_multipliers(loose, self.problem.given - x)


class DualAscent(_Polyhedral):
    """Accelerated ascent on the dual, with restarts, for sparse or huge rows."""

    def __init__(self, problem: Problem, differentiable: bool = False) -> None:
        super().__init__(problem, differentiable)
        whole, lower, upper = problem.polyhedron()
        self.matrix = matrix = Stack(whole.parts[:-1])  # the bounds are kept by clipping
        self.lower, self.upper = lower[: matrix.shape[0]], upper[: matrix.shape[0]]

        def power(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            image = matrix.combine(matrix.times(state[0]))
            return divide(image, norm(image)), norm(image)

        seed = scattered(0, problem.lower)
        self.lipschitz = 1.1 * jnp.maximum(lax.fori_loop(0, 32, power, (seed, norm(seed)))[1], 1)

    def initial(self) -> tuple[Array, Array, Array]:
        zeros = jnp.zeros_like(self.upper)
        return zeros, zeros, jnp.zeros((), zeros.dtype)

    def iterate(self, inner: tuple[Array, Array, Array], left: Any) -> tuple[Any, Array]:
        previous, ahead, streak = inner
        x = self.problem.clip(self.problem.given - self.matrix.combine(ahead))
        pushed = self.lipschitz * ahead + self.matrix.times(x)
        multipliers = (pushed - clip(pushed, self.lower, self.upper)) / self.lipschitz
        correction, move = multipliers - ahead, multipliers - previous
        streak = jnp.where(dot(correction, move) < 0, 0, streak + 1)
        following = multipliers, multipliers + streak / (streak + 3) * move, streak
        return following, self.lipschitz * correction

    def answer(self, inner: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        free = self.problem.given - self.matrix.combine(inner[0])
        x = self.problem.clip(free)
        return x, jnp.concatenate([inner[0], free - x])
