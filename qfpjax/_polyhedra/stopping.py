"""Nearest points of polyhedra by matrix products alone, which a batch shares.

A member that converges slowly is left to the fallback's exact active-set solver.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.control import when
from qfpjax._core.numerics import (
    between,
    divide,
    finite,
    nan_to_inf,
    where,
)
from qfpjax._core.progress import Progress
from qfpjax._core.tolerances import tolerances
from qfpjax._cuts.bundle import is_affordable
from qfpjax._kkt.multipliers import from_warm
from qfpjax._loop.stage import Outcome, Run, Stage, begin_run, first_status
from qfpjax._problem.problem import Problem
from qfpjax._solution import Status

ITERATIONS = 8  # in a step, since testing for the end costs as much as one
_PATIENCE, _LAST_RESORT_PATIENCE = 32, 1024  # steps in which the residual must fall to a quarter


class PolyhedralState(NamedTuple):
    inner: Any
    progress: Progress


class Polyhedral(Stage):
    """The stopping rules. A subclass gives `initial`, `step`, `answer` and `factors`."""

    is_wide = False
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
            usable, _, multipliers, _ = from_warm(problem)
            warm = where(usable, multipliers, 0)
        inner, steps = self.initial(warm)
        outcome = outcome._replace(steps=outcome.steps + steps)
        progress = Progress.first(problem.zero, outcome.steps + self.patience)
        return begin_run(outcome, PolyhedralState(inner, progress))

    def rounding(self, inner: Any) -> Array:
        """Of a residual."""
        return tolerances(self.factors).product * self.size()

    def accuracy(self, inner: Any) -> Array:
        """Far finer than `tol`, since a small residual can hide a larger error in x."""
        coarsest = tolerances(self.factors).fine * self.size()
        wanted = self.problem.tol * self.factors / self.margin
        return between(wanted, self.rounding(inner), coarsest)

    def turn(self, run: Run) -> Run:
        state, steps = run.own, run.steps + 1
        inner, residuals = self.step(state.inner)
        shares = divide(jnp.abs(residuals), self.accuracy(inner))
        residual = jnp.max(nan_to_inf(shares), initial=0)
        state = PolyhedralState(inner, state.progress.after(residual, steps + self.patience, 4))
        status = first_status(
            (residual <= 1, Status.SUCCESS),
            (residual == np.inf, Status.NON_FINITE),
            (steps >= self.max_steps, Status.MAX_STEPS),
            (state.progress.has_stalled(steps), Status.STALLED),
        )
        x = self.answer(inner)[0] if self.problem.call.history else run.x
        return Run(x, steps, status, state)

    def _needs_no_move(self, run: Run, x: Array, start: Array) -> Array:
        """Whether y is feasible. The rows are not evaluated if the answer lies far off."""

        def is_feasible(_: Array) -> Array:
            violation, solved = self.problem.assess(start)
            return solved & (violation <= 0) & jnp.all(start == self.problem.given)

        far = jnp.max(jnp.abs(x - start)) > tolerances(x).coarse * jnp.max(jnp.abs(start))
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
        multipliers = where(kept, 0, finite(multipliers))
        return outcome._replace(
            x=x,
            status=status,
            violation=violation,
            steps=where(kept, 0, jnp.minimum(run.steps, self.max_steps)),
            differentiable=status == Status.SUCCESS,
            multipliers=None if outcome.multipliers is None else multipliers,
        )
