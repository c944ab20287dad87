"""The interior-point method as stages: how a run begins, and what its end shows."""

import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.control import select
from qfpjax._core.numerics import NO, YES, dot, finite, length, where
from qfpjax._core.tolerances import tolerances
from qfpjax._interior import start as starts
from qfpjax._interior.emptiness import refuted
from qfpjax._interior.loop import MOST_TURNS, Path
from qfpjax._interior.minimum import Minimum
from qfpjax._interior.nearest import AnyPoint, Nearest
from qfpjax._interior.phases import Phase, is_relaxed, relaxes
from qfpjax._interior.state import Phases, State
from qfpjax._interior.unbounded import reach
from qfpjax._kkt.conditions import Answer
from qfpjax._kkt.expansions import noise
from qfpjax._kkt.multipliers import from_warm
from qfpjax._loop.stage import RUNNING, Outcome, Run, Stage, begin_run, code, first_status
from qfpjax._optimality.gap import reported, typical_size
from qfpjax._problem.problem import Problem
from qfpjax._problem.standard.form import Standard
from qfpjax._solution import Status


class InteriorPoint(Stage):
    """For a nearest point or a minimum. A member whose answer it cannot check is left stalled."""

    factorises = True

    def __init__(self, problem: Problem, differentiable: bool = False, earlier: Any = None) -> None:
        """An `earlier` answer stands in for the call's warm start, as `from_warm` gives that."""
        super().__init__(problem, differentiable)
        self.form = form = Standard(problem)
        self._earlier, self._is_warm = earlier, bool(earlier or problem.call.warm)
        goal = Nearest if problem.is_projection else Minimum if problem.objective else AnyPoint
        self.path = Path(form, goal(form), self.constant, self._is_warm)

    def entries(self) -> int:
        form = self.form
        if self.problem.call.band:
            return super().entries()
        rows = form.nonlinear + form.linear - form.counts.bounds - 1
        return form.size * max(form.size * max(form.size, 16) // 16, rows)  # products are cubic

    def numbers_held(self) -> int:
        band, size = self.problem.call.band, self.form.size
        return 16 * (size + 4 if band is None else band.width + 8) * (size + self.form.cones.size)

    def failures(self, last: bool) -> tuple[Status, ...]:
        return super().failures(last) or (Status.INFEASIBLE,) * relaxes(self.form)

    def start(self, outcome: Outcome) -> Run:
        problem, form, y = self.problem, self.form, starts.defined(self.problem, outcome.x)
        start = starts.cold(form, y, self.constant, self._is_warm)
        point, now, status = start.point, code(Phase.FIRST), code(RUNNING)
        if self._is_warm:
            usable, x, *multipliers = self._earlier or from_warm(problem)
            warm, share, balance = starts.warm(form, x, form.duals(x, *multipliers))
            usable &= share < 1  # or else it is worse than none
            point, now = select(usable, (warm, code(Phase.WARM)), (point, now))
            # A row may have no slope at the cold start.
            balance = jnp.fmax(start.scales.balance, usable * balance)
            start = start._replace(scales=start.scales._replace(balance=balance))
        phases = None
        if relaxes(form) or self._is_warm:
            gap = dot(start.point.slacks, start.point.duals) if relaxes(form) else None
            evidence = self.path.goal.first(start) if self._is_warm else None
            phases = Phases(now, start.point, gap, evidence)
        state = self.path.begin(start, point, outcome.steps, phases)
        if problem.is_projection and not self._earlier:
            is_nearest, prediction = start.clipped(form, y)
            last = state.last._replace(prediction=prediction)
            state, status = state._replace(last=last), first_status((is_nearest, Status.SUCCESS))
        return begin_run(outcome, state, status)

    def turn(self, run: Run) -> Run:
        return self.path.turn(run, self.max_steps)

    def finish(self, run: Run, outcome: Outcome) -> Outcome:
        problem, state = self.problem, run.own
        if problem.is_projection:
            ended = self._predicted(run, outcome)
        else:
            ended = self._minimum(run, outcome)
        if relaxes(self.form):
            ended = refuted(self.form, state, is_relaxed(state.phases, False), ended)
            is_loose = state.phases.now == int(Phase.LOOSENED)
            ended = ended._replace(differentiable=ended.differentiable & ~is_loose)
        return ended

    def _predicted(self, run: Run, outcome: Outcome, most: Any = None) -> Outcome:
        """At the end of the predictor, if that is feasible and costs at `most` so much."""
        problem, form, prediction = self.problem, self.form, run.own.last.prediction
        reached, x = run.status == Status.SUCCESS, problem.clip(form.x_of(prediction.variables))
        if problem.bounded:  # exactly on those that hold x
            pushes = form.rows(prediction.duals)[-x.size :]
            x = where(pushes > 0, problem.upper, where(pushes < 0, problem.lower, x))
        both = jnp.stack([x, run.x])
        violations, solved = jax.vmap(problem.assess)(both)
        improves = reached & solved[0]
        if most is not None:
            values = jax.vmap(problem.value)(both)
            improves &= values[0] <= most
            # A point that misses the rows has no value, unless the user has asked for no fallback.
            last = where(solved[1] | (not problem.call.fallback), values[1], np.inf)
            outcome = outcome._replace(value=where(improves, values[0], last))
        status = first_status(
            (reached & ~improves & ~solved[1], Status.STALLED), default=run.status
        )
        ended = outcome._replace(
            x=where(improves, x, run.x),
            status=status,
            violation=where(improves, violations[0], violations[1]),
            steps=run.steps,
            differentiable=(status == Status.SUCCESS) & prediction.is_regular,
        )
        if not problem.call.is_read:
            ended = ended._replace(differentiable=ended.differentiable & self._is_smooth(run.own))
        return self._with_duals(run.own, ended)

    def _with_duals(self, state: State, outcome: Outcome) -> Outcome:
        form, prediction = self.form, state.last.prediction
        duals = finite(prediction.duals)
        if outcome.multipliers is not None:
            multipliers, soft = form.multipliers(outcome.x, duals)
            outcome = outcome._replace(multipliers=multipliers, soft_multipliers=soft)
        if outcome.conditions is None or outcome.kinks:
            return outcome
        offsets: Any = np.zeros(form.outer.kinks)
        others = prediction.variables[outcome.x.size :]
        answer = Answer(others, offsets, duals, prediction.is_active, state.last.point.frames)
        return outcome._replace(conditions=answer.packed())

    def _is_smooth(self, state: State) -> Array:
        """Whether the gradients change evenly across the predictor, as they do not at a kink."""
        form, (point, prediction) = self.form, (state.last.point, state.last.prediction)
        x, eps = form.x_of(prediction.variables), tolerances(point.variables)
        least = eps.fine * typical_size(self.problem, x) * noise(x, 1)[0]
        ends = x + np.array([[-1], [1], [3]]) * (x - form.x_of(point.variables) + least)
        fixed: Any = point.frames, np.zeros(form.outer.kinks), np.zeros(form.cones.size)
        ones = np.ones(form.nonlinear)  # random signs keep the terms from cancelling
        signs = np.stack([ones, np.sign(noise(ones, 1)[0])])
        weights = signs * form.rows(prediction.duals)[: ones.size]

        def image(x: Array) -> Array:
            return form.image(form.with_x(prediction.variables, x), *fixed)

        def gradients(x: Array) -> Array:
            return jax.vmap(jax.vjp(image, x)[1])(weights)[0]

        problem, is_free = self.problem, YES
        if problem.bounded:
            is_free = jnp.all(problem.clip(ends) == problem.inside(ends), 0)
            ends = where(is_free, problem.clip(ends), problem.inside(x))
        plain, signed = where(is_free, jax.vmap(gradients, out_axes=1)(ends), 0)
        jump, even = length(dot(plain.T[None], np.array([[[-1, 2, -1]], [[0, -1, 1]]])))
        size = length(jnp.abs(plain[1]) + jnp.abs(signed[1]))
        return jump <= even / 2 + eps.stationary * size

    def _minimum(self, run: Run, outcome: Outcome) -> Outcome:
        problem, form, evidence = self.problem, self.form, run.own.last.evidence
        # With a budget the last point is the answer. Otherwise the best is, or is passed on.
        falls_back = (run.status != Status.SUCCESS) & (
            problem.call.fallback & ((run.status == Status.STALLED) | (evidence.best_cost < np.inf))
        )
        run = run._replace(x=where(falls_back, evidence.best, run.x))
        value, suboptimality = evidence.cost, evidence.suboptimality * form.slope(run.x)
        is_flat = NO if evidence.is_flat is None else evidence.is_flat
        if form.is_straightened or is_flat is not NO:
            value = where(is_flat | form.is_straightened, problem.value(run.x), value)
        radius, last = evidence.radius, run.own.last
        if is_flat is not NO:
            duals = where(is_flat & ~form.is_cost, 0, last.prediction.duals)
            last = last._replace(prediction=last.prediction._replace(duals=duals))
            run = run._replace(own=run.own._replace(last=last))
        if ray := evidence.ray:
            is_endless = run.status == Status.UNBOUNDED
            run = run._replace(x=where(is_endless, ray.end, run.x))
            far = reach(problem)
            radius = where(is_endless, jnp.min(where(far > 0, far, np.inf)), radius)
        most = where(is_flat, -np.inf, value + suboptimality / 8)
        ended = self._predicted(run, outcome, most)
        on_tip = evidence.tip.is_reached if evidence.tip else NO
        ended = ended._replace(
            differentiable=ended.differentiable & evidence.is_accurate & ~on_tip,
        )
        if problem.soft and problem.goal is None:  # rows that hold to `tol` cost nothing
            ended = ended._replace(value=where(is_flat, 0, ended.value))
        ended = reported(problem, ended, value - suboptimality, radius)
        if problem.call.fallback and problem.call.polish and not problem.call.has_conditions:
            return ended._replace(is_provisional=on_tip & (ended.status == Status.SUCCESS))
        return ended


class Refinement(InteriorPoint):
    """Of a success of the cutting planes, which alone fix x only to the root of their accuracy."""

    records_iterates = False

    def __init__(self, problem: Problem, rough: Outcome) -> None:
        problem = copy.copy(problem)  # with the rows as the cuts have loosened them
        problem.call = problem.call.replace(proves=False, max_steps=code(MOST_TURNS // 2))
        super().__init__(problem, earlier=(YES, rough.x, rough.multipliers, rough.soft_multipliers))
        self._rough = rough

    @staticmethod
    def takes(outcome: Outcome) -> Array:
        return outcome.status == int(Status.SUCCESS)

    def result(self) -> Outcome:
        rough = self._rough._replace(steps=code(0), differentiable=NO)
        first = self.start(rough)
        first = first._replace(status=first_status((~self.takes(rough), Status.STALLED)))
        run = lax.while_loop(
            lambda run: run.status == RUNNING, self.turn, jax.tree.map(jnp.asarray, first)
        )
        found = self.finish(run, rough)
        if not self.problem.is_projection:
            # The least of many rounded values is too low, and so is the bound that hangs from it.
            raised = where(found.value > rough.value, found.bound, -np.inf)
            found = found._replace(bound=jnp.maximum(rough.bound, raised), radius=rough.radius)
        rough = rough._replace(conditions=self._with_duals(first.own, rough).conditions)
        return select(self.takes(found), found, rough)._replace(steps=self._rough.steps)


class InteriorSearch(InteriorPoint):
    """For the members of `solve` that stall. Its rows give way from the start, and it ends at the
    first point that meets them."""

    def most_turns(self, max_steps: int) -> int:
        return min(max_steps, MOST_TURNS) + 1

    def start(self, outcome: Outcome) -> Run:
        x = starts.defined(self.problem, self.problem.start, self.differentiable)
        start = starts.cold(self.form, x, self.constant)
        return begin_run(outcome, self.path.begin(start, start.point, outcome.steps, None))

    def finish(self, run: Run, outcome: Outcome) -> Outcome:
        ended = outcome._replace(
            x=run.x,
            status=run.status,
            violation=self.constant(self.problem.violation(run.x)),
            steps=run.steps,
            differentiable=run.status == Status.SUCCESS,
        )
        return ended if self.differentiable else refuted(self.form, run.own, YES, ended)


class InteriorProof(InteriorSearch):
    """For a member with kinks that the cutting planes have left. x stays theirs."""

    records_iterates = False

    def finish(self, run: Run, outcome: Outcome) -> Outcome:
        return refuted(self.form, run.own, YES, outcome)

    def compromises(self) -> bool:
        return False
