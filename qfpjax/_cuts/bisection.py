"""Bisection on the level of a `Sublevels` objective. Each step solves one feasibility problem.

Levels are those of a minimisation. Only a proof rules one out: around levels that stay undecided,
the search goes on from both sides.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.control import select, when
from qfpjax._core.numerics import where
from qfpjax._cuts.bundle import is_affordable, numbers_held
from qfpjax._cuts.cutting_planes import CuttingPlanes
from qfpjax._loop.driver import run_stage
from qfpjax._loop.stage import RUNNING, Outcome, Run, Stage, begin_run, first_outcome, first_status
from qfpjax._optimality.gap import relative_gap
from qfpjax._problem.call import Call
from qfpjax._problem.constraints.sublevels import Sublevels
from qfpjax._problem.problem import Problem
from qfpjax._projections.loop import Persistent, Projections
from qfpjax._solution import Status

_ENDS = 2  # the first steps try the worst level of the range, and then the best
_LEAST_LEVEL = 0.1  # nearer to zero than this, the gap is not relative
_MORE_PATIENCE = 8
_BESIDE_UNDECIDED = 1 / 4  # of the gap: how closely undecided levels are approached


class Bracket(NamedTuple):
    reached: Array  # the least level that was; infinite if none
    excluded: Array  # the greatest level that was ruled out; minus infinity if none
    undecided: Array  # the least and the greatest of those in between; (inf, -inf) if none
    level: Array  # to try next
    trouble: Array  # the status of the last undecided level
    violation: Array
    radius: Array
    conflict: tuple[Array, ...]


class PatientCuts(CuttingPlanes):
    """On its way out to the bounds, a proof for a cone shows no progress for a long time."""

    def __init__(self, problem: Problem, differentiable: bool = False) -> None:
        super().__init__(problem, differentiable)
        self.patience *= _MORE_PATIENCE


def _within_radius(call: Call, x: Array, _: Outcome) -> Outcome:
    """The fallback again, with the radius of a proof as bounds on each open side.

    Nearly conflicting cuts of a cone meet so far away that rounding hides their conflict.
    """
    problem, layout = Problem(call), call.layout
    reach = problem.default_radius() if call.radius is None else jnp.full_like(x, call.radius)
    below, above = problem.lower == -np.inf, problem.upper == np.inf
    lower = where(below, problem.start - reach, problem.lower)
    upper = where(above, problem.start + reach, problem.upper)
    call = call.replace(bounds=tuple(jax.tree.leaves(layout.unflatten(a)) for a in (lower, upper)))
    problem = Problem(call)
    found = run_stage(PatientCuts, call, first_outcome(problem)._replace(x=problem.clip(x)))
    fence = jnp.min(where(below | above, reach, np.inf))
    return found._replace(radius=jnp.minimum(found.radius, fence))


class Bisection(Stage):
    is_wide = False  # levels are the user's numbers; the stages that it runs choose for themselves
    suits_lanes = False

    def __init__(self, problem: Problem, differentiable: bool = False) -> None:
        super().__init__(problem, differentiable)
        call = problem.call
        assert isinstance(call.objective, Sublevels)
        self.sublevels, self.sign = call.objective, -1 if call.maximizing else 1
        ends = (self.sublevels.low, self.sublevels.high)[:: self.sign]
        self.best, self.worst = (self.sign * jnp.asarray(a, problem.start.dtype) for a in ends)

    def numbers_held(self) -> int:
        problem = Problem(self._call_at(self.worst))
        held = Projections(problem).numbers_held()
        return held + (numbers_held(problem) if is_affordable(problem) else 0)

    def _call_at(self, level: Array) -> Call:
        call = self.problem.call
        constraints = call.constraints + self.sublevels.at(self.sign * level)
        return call.replace(constraints=constraints, objective=None, history=0)

    def _decided(self, level: Array, x: Array, max_steps: Array) -> Outcome:
        """`solve` at one level, from the best point so far. Proofs are measured from the start."""
        call = self._call_at(level).replace(max_steps=max_steps)
        problem = Problem(call)
        if not is_affordable(problem):
            return run_stage(Persistent, call, None)
        outcome = run_stage(Projections, call, first_outcome(problem)._replace(x=x))
        if not call.fallback:
            return outcome
        fallback = functools.partial(run_stage, CuttingPlanes, call)
        outcome = when(CuttingPlanes.takes(outcome), fallback, outcome)
        fenced = functools.partial(_within_radius, call, x)
        return when(outcome.status == Status.STALLED, fenced, outcome)

    def start(self, outcome: Outcome) -> Run:
        infinity = self.problem.infinity
        bracket = Bracket(
            reached=infinity,
            excluded=-infinity,
            undecided=jnp.stack([infinity, -infinity]),
            level=self.worst,
            trouble=outcome.status,
            violation=outcome.violation,
            radius=outcome.radius,
            conflict=outcome.conflict,
        )
        # A range that is traced, or differs by member, was not checked.
        sound = (self.best <= self.worst) & jnp.isfinite(self.worst - self.best)
        if self.sublevels.integer:
            sound &= (self.best == jnp.round(self.best)) & (self.worst == jnp.round(self.worst))
        return begin_run(outcome, bracket, first_status((~sound, Status.NON_FINITE)))

    def turn(self, run: Run) -> Run:
        # Under vmap, a member that has ended still takes its turns.
        found = self._decided(run.own.level, run.x, self.max_steps * (run.status == RUNNING))
        steps, bracket = run.steps + 1, self._narrowed(run.own, found, run.steps >= _ENDS)
        level, spent = self._next_level(bracket)
        closed = bracket.reached - bracket.excluded <= self._allowed(bracket)
        closed &= bracket.reached < np.inf
        x = where(found.status == Status.SUCCESS, found.x, run.x)
        status = first_status(
            (bracket.excluded >= self.worst, Status.INFEASIBLE),
            (bracket.reached <= self.best, Status.UNBOUNDED),
            (closed & self._covers(bracket, x), Status.SUCCESS),
            (closed, Status.STALLED),
            (steps >= self.max_steps, Status.MAX_STEPS),
            (spent & (steps >= _ENDS), bracket.trouble),
        )
        return Run(x, steps, status, bracket._replace(level=where(steps < _ENDS, self.best, level)))

    def _covers(self, bracket: Bracket, x: Array) -> Array:
        """If x had to go as far as the proof reaches, better levels may lie beyond."""
        return jnp.max(jnp.abs(x - self.problem.start)) <= bracket.radius / 2

    def _narrowed(self, old: Bracket, found: Outcome, inner: Array) -> Bracket:
        """An end of the range may be degenerate, so one that is undecided is passed over."""
        level, met = old.level, found.status == Status.SUCCESS
        empty = found.status == Status.INFEASIBLE
        new = select(met, old._replace(reached=level, violation=found.violation), old)
        conflict = found.conflict[: len(old.conflict)]
        new = select(
            empty, new._replace(excluded=level, radius=found.radius, conflict=conflict), new
        )
        least, most = old.undecided
        wider = jnp.stack([jnp.minimum(least, level), jnp.maximum(most, level)])
        undecided = where(~met & ~empty & inner, wider, old.undecided)
        settled = (undecided[0] >= new.reached) | (undecided[1] <= new.excluded)
        return new._replace(
            undecided=where(settled, np.array([np.inf, -np.inf], level.dtype), undecided),
            trouble=where(met | empty, old.trouble, found.status),
        )

    def _span(self, bracket: Bracket) -> tuple[Array, Array]:
        return jnp.maximum(bracket.excluded, self.best), jnp.minimum(bracket.reached, self.worst)

    def _allowed(self, bracket: Bracket) -> Any:
        """The width at which the bracket counts as closed."""
        if self.sublevels.integer:
            return 1
        least = _LEAST_LEVEL * jnp.minimum(self.worst - self.best, 1)
        return relative_gap(self.problem) * jnp.maximum(jnp.abs(self._span(bracket)[1]), least)

    def _next_level(self, bracket: Bracket) -> tuple[Array, Array]:
        """The middle of a stretch that is unexplored, and whether none is left."""
        (low, high), (least, most) = self._span(bracket), bracket.undecided
        narrow = self._allowed(bracket) * (1 if self.sublevels.integer else _BESIDE_UNDECIDED)
        # With nothing undecided, both stretches are the whole bracket.
        above, below = (jnp.maximum(most, low), high), (low, jnp.minimum(least, high))
        low, high = select(above[1] - above[0] > narrow, above, below)
        middle = low + (high - low) / 2
        middle = jnp.floor(middle) if self.sublevels.integer else middle
        return middle, ~((high - low > narrow) & (low < middle) & (middle < high))

    def finish(self, run: Run, outcome: Outcome) -> Outcome:
        bracket, empty = run.own, run.status == Status.INFEASIBLE
        return outcome._replace(
            x=run.x,
            status=run.status,
            violation=bracket.violation,
            steps=run.steps,
            radius=bracket.radius,
            conflict=tuple(rows & empty for rows in bracket.conflict),
            value=bracket.reached,
            bound=where(self._covers(bracket, run.x), bracket.excluded, -np.inf),
            differentiable=(run.status == Status.SUCCESS) & (not self.sublevels.integer),
        )
