"""A primal-dual interior-point method (Mehrotra, 1992), for nearest points and minima.

Each turn evaluates one trial point. If that is rejected, the next tries a shorter step. Beside its
rows it may have cones, which stand for kinks. A member whose answer cannot be checked is left to
the fallback.
"""

import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._attempts.interior.barrier import Direction, Inequalities
from qfpjax._attempts.interior.cones import NO_CONES, ConePoint
from qfpjax._attempts.interior.emptiness import Phase, Phases, Relaxation, RelaxedSystem
from qfpjax._attempts.interior.path import PathState, Point, Trial
from qfpjax._core.control import computed_once, select
from qfpjax._core.numerics import NO, YES, between, divide, dot, finite, joined, total, where
from qfpjax._core.progress import Progress
from qfpjax._core.tolerances import tolerances
from qfpjax._loop.stage import RUNNING, Outcome, Run, Stage, begin_run, code, first_status
from qfpjax._problem import Problem
from qfpjax._solution import Status

_PATIENCE = 16  # turns in which the error must halve
MOST_TURNS = 100
_TO_BOUNDARY = 0.995  # of a slack or a dual, in one step
_MERIT_SLACK = 0.1  # of the gap, by which centring may worsen the merit, beyond widening the gap
_CAUTION = 0.1  # the share of a dual that a step spares, if the other errors equal the gap
_SHORT_STEP = 0.1  # a predictor that can go less far says little about the step
_BACKTRACKING = 4  # of a step that was rejected
_IDENTIFIED = 0.05  # the most that an active row's dual, or another's slack, may still change
_EQUALITY_STIFFNESS = 100  # over that of an active inequality


class InteriorPoint(Stage):
    """The loop. A subclass says what is minimised, and when the answer is good enough."""

    factorises = True
    is_always_relaxed: ClassVar[bool] = False

    def __init__(self, problem: Problem, rows: Inequalities, degree: int = 0) -> None:
        """`degree` is that of the cones' barriers."""
        super().__init__(problem)
        self.rows, self.relaxes = rows, problem.call.proves and bool(problem.blocks)
        self.turns = MOST_TURNS  # in all, or in each phase of a relaxation
        tol = problem.row_tolerances(
            self.rows.smooth + problem.linear, problem.start.size * problem.bounded
        )
        self.tolerances = self.rows.sides(tol, 1) if tol.ndim else tol
        # For equalities. If their flags are NumPy's, it is known that there are none.
        self.has_springs = not (isinstance(rows.equal, np.ndarray) or self.is_always_relaxed)
        count = jnp.sum(rows.inequality)
        self.count = (count + degree if degree else jnp.maximum(count, 1)).astype(problem.tol.dtype)

    def failures(self, last: bool) -> tuple[Status, ...]:
        return super().failures(last) or (Status.INFEASIBLE,) * self.relaxes

    def expand(self, x: Array, duals: Array, cones: ConePoint, state: PathState) -> Any:
        """The functions near x: their `values` and `cones`, and a step's `rises` and `spread`."""
        raise NotImplementedError

    def cost(self, trial: Trial) -> Array:
        raise NotImplementedError

    def newton_system(
        self, local: Any, slacks: Array, duals: Array, gap: Array, state: PathState
    ) -> tuple[Any, Any]:
        """The expansion as the system has used it, and the system."""
        raise NotImplementedError

    def planned_cost(self, trial: Trial, direction: Direction, cost: Array) -> Array:
        """What the next trial's cost is held against."""
        return cost

    def patience(self, cost: Array, error: Array) -> Any:
        return code(_PATIENCE)

    def affine_point(self, trial: Trial) -> Any:
        """What `finish` needs of the predictor."""
        return None

    def no_affine_point(self, x: Array, zeros: Array) -> Any:
        return None

    def test_convergence(self, trial: Trial, state: PathState) -> tuple[Array, Array, Any]:
        """Whether the answer is reached, how far off it is, and the subclass's own next state."""
        raise NotImplementedError

    def first_run(
        self,
        outcome: Outcome,
        x: Array,
        slacks: Array,
        duals: Array,
        axes: Any,
        own: Any,
        status: Any = RUNNING,
        cones: ConePoint = NO_CONES,
        excess: Any = 0.0,
        sizes: Any = None,
    ) -> Run:
        """`excess` is by side, at the start; `sizes` are those of the variables."""
        rows, zero, infinity = self.rows, self.problem.zero, self.problem.infinity
        widths, slacks = slacks + excess, where(rows.inequality, slacks, 1)
        kept = rows.inequality | rows.equal if self.problem.call.warm else rows.inequality
        duals = where(kept, duals, rows.of_objective.astype(x.dtype))
        none = jnp.zeros_like(slacks)
        still = Direction(jnp.zeros_like(x), none, none, jax.tree.map(jnp.zeros_like, cones))
        free = joined([none, *(jnp.zeros_like(a[0]) for a in cones.duals)])
        affine_point = self.no_affine_point(outcome.x, none)
        point = Point(x, slacks, duals, cones, axes, still, affine_point, free, infinity, own)
        relaxation = None
        if self.relaxes:
            may_give = (rows.inequality | rows.equal) & ~rows.of_bounds
            widths = where(may_give, finite(widths), 0)
            gap = total([dot(slacks, jnp.abs(duals)), *map(jnp.vdot, *cones[1:])])
            relaxation = Relaxation(outcome.steps, widths * divide(widths, gap), sizes)
            if not self.is_always_relaxed:
                allowances = jnp.minimum(self.tolerances / 2, self.problem.precision.root * widths)
                phases = Phases(code(Phase.FIRST), allowances, point[:4], gap)
                relaxation = relaxation._replace(phases=phases)
        progress = Progress.first(zero, outcome.steps + _PATIENCE)
        state = PathState(point, zero + 1, zero, progress, YES, relaxation)
        return begin_run(outcome, state, status)

    def turn(self, run: Run) -> Run:
        """Predict, test for the end, correct; and keep the trial point if it lowers the merit."""
        state, old, relaxation = run.own, run.own.point, run.own.relaxation
        trial = self._trial(state)
        reached, error, own = self.test_convergence(trial, state)
        direction, target_gap, errors = self._corrected(trial, state)

        cost = own_cost = self.cost(trial)
        patience, most_turns = self.patience(cost, error), code(self.turns)
        if relaxation:
            cost, error, patience = relaxation.measures(trial, errors, (cost, error, patience))
            most_turns += relaxation.began
            reached = reached & ~relaxation.is_on if relaxation.phases else reached
        violations, penalties, merit_bound = self.constant(
            self._merit(trial, direction, cost, target_gap)
        )
        at = (
            trial.x,
            trial.slacks,
            trial.duals,
            trial.local.cones.at,
            self.constant(trial.system.axes),
        )
        new = Point(*at, direction, self.affine_point(trial), penalties, merit_bound, own)

        decreases = cost + dot(old.penalties, violations) <= old.merit_bound
        decreases = computed_once(where(self.problem.in_domain(trial.x), decreases, NO))
        accepted = computed_once(decreases & jnp.isfinite(jnp.sum(direction.x)))
        progress = state.progress.after(self.constant(error), run.steps + patience, counts=accepted)
        undefined = ~decreases & (old.merit_bound == np.inf)
        stalled = undefined | progress.has_stalled(run.steps) | (run.steps >= most_turns)
        status = first_status(
            (reached & accepted & trial.system.definite, Status.SUCCESS),
            (run.steps >= self.max_steps, Status.MAX_STEPS),
            (stalled, Status.STALLED),
        )
        retried = where(decreases, state.step_length, state.step_length / _BACKTRACKING)
        state = PathState(
            point=select(accepted, new, old),
            step_length=where(accepted, 1, retried),
            # A system that is not definite is tried again at the same point.
            damping=where(accepted, 0, where(decreases, 1 + 16 * state.damping, state.damping)),
            progress=progress,
            identified=trial.identified,
            relaxation=relaxation,
        )
        if relaxation:
            status = where(undefined, code(Status.NON_FINITE), status)
        if relaxation and relaxation.phases:
            again, relaxation = relaxation.following(
                self.rows, trial, cost, status, accepted, run.steps
            )
            restarted = self._restarted(
                state, run.steps, self.resumed_gap(own_cost, state) / trial.gap
            )
            state = select(again, restarted, state)
            state, status = state._replace(relaxation=relaxation), where(again, RUNNING, status)
        return Run(state.point.x, run.steps + (status == RUNNING), status, state)

    def _trial(self, state: PathState) -> Trial:
        """The next point, its Newton system, and the predictor."""
        problem, rows, old = self.problem, self.rows, state.point
        x = problem.inside(old.x + state.step_length * old.direction.x)
        duals = old.duals + state.step_length * old.direction.duals
        planned = old.slacks + state.step_length * old.direction.slacks
        if state.relaxation and rows.smooth:
            planned, duals = state.relaxation.caught_up(rows, x, planned, duals)
        moved = jax.tree.map(lambda a, b: a + state.step_length * b, old.cones, old.direction.cones)
        local = self.expand(x, duals, moved, state)
        # Bounds hold exactly, but any other row must clear its own rounding.
        terms, cones = local.spread(x), local.cones
        rounded = rows.inequality & ~rows.of_objective & ~rows.of_bounds
        values = local.values + where(rounded, problem.clearance(terms, self.tolerances), 0)
        if state.relaxation:
            given = state.relaxation.give(rows, duals)
            values, terms = values - given, terms + jnp.abs(given)
        slacks, residuals = self._slacks(values, planned, duals)
        noise = tolerances(x).machine * terms
        residuals -= between(residuals, -2 * noise, 2 * noise)
        heavy, closing, paid = None, rows.inequality, where(rows.inequality, duals, 0)
        if problem.light_part:
            # In a common gap, the rounding of heavy rows would hold the light ones off their sides.
            heavy = tolerances(x).coarse * jnp.abs(duals) * terms > problem.light_part(x)
            closing = closing & ~(heavy & (slacks <= 4 * noise))
            paid = where(closing, paid, tolerances(x).machine * paid)
        gap = total([dot(slacks, paid), *cones.gaps()])
        infeasibility = total([dot(jnp.abs(duals), jnp.abs(residuals)), *cones.infeasibilities()])

        local = local._replace(values=values)
        local, system = self.newton_system(local, slacks, duals, gap, state)
        if state.relaxation:
            system = RelaxedSystem(system, state.relaxation.compliance, rows.inequality)
        predictor, decrement = system.direction(where(closing, 0, duals), residuals, duals)
        active = where(closing, predictor.slacks < -0.5 * slacks, YES)
        change = where(active, predictor.duals / duals, predictor.slacks / slacks)
        identified = jnp.all(where(rows.inequality, jnp.abs(change) < _IDENTIFIED, YES))
        by_side = values, slacks, duals, residuals, noise, heavy, closing, active
        return Trial(
            x, *by_side, local, gap, infeasibility, system, predictor, decrement, identified
        )

    def _target_gap(self, trial: Trial, primal: Array, dual: Array) -> tuple[Array, Array]:
        """Mehrotra's, given the predictor's step lengths; and the errors beside the gap.

        A gap that closed ahead of those errors, or of rounding, would jam x against the rows.
        """
        rows, cones, predictor, gap = self.rows, trial.local.cones, trial.predictor, trial.gap
        duals = where(trial.closing, trial.duals + dual * predictor.duals, 0)
        after = dot(trial.slacks + primal * predictor.slacks, duals)
        after = total([after, *cones.gaps(predictor.cones.scaled(primal, dual))])
        decrement = trial.decrement
        if rows.mirrored and self.problem.linear:  # an equality's stiff spring is no error
            stretch = dot(trial.system.stiffness * rows.equal, trial.local.rises(predictor.x) ** 2)
            decrement = jnp.maximum(decrement - stretch, 0)
        if cones.kinds:  # beside a curved cone, so much is only the way along the central path
            decrement = jnp.maximum(decrement - 2 * gap, 0)
        errors = trial.infeasibility + decrement
        target = jnp.maximum(after * divide(after, gap) ** 2, errors / 32)
        target = between(target, gap / 1000, 2 * gap)
        noise = trial.noise if trial.heavy is None else where(trial.heavy, 0, trial.noise)
        return jnp.maximum(target, dot(jnp.abs(trial.duals), noise) / 2), errors

    def _corrected(self, trial: Trial, state: PathState) -> tuple[Direction, Array, Array]:
        """The step to take, the gap that it aims at, and the errors beside the gap."""
        cones, predictor = trial.local.cones, trial.predictor
        primal, dual = self._step_lengths(trial, predictor, 1, 1)
        target_gap, errors = self._target_gap(trial, primal, dual)

        # Mehrotra's correction is exact for cones and slacks, and only a guess for curved rows.
        taken = jnp.minimum(primal, dual)
        trust = jnp.minimum(taken / _SHORT_STEP, 1) ** 2 if self.rows.is_lifted else taken**2
        product = target_gap / self.count
        targets = (product - trust * predictor.slacks * predictor.duals) / trial.slacks
        if trial.heavy is not None:  # each has its own rounding for a floor
            targets += trial.heavy * 2 * trial.noise / trial.slacks * trial.duals
        targets = where(trial.closing, targets, trial.duals)
        centring = cones.centring(product, predictor.cones.scaled(trust, 1))
        step, _ = trial.system.direction(targets, trial.residuals, trial.duals, centring)

        # Far from the central path, a dual that collapsed would take its row's curvature along.
        spared = between(divide(_CAUTION * errors, trial.gap), 1 - _TO_BOUNDARY, 0.5)
        primal, dual = self._step_lengths(trial, step, _TO_BOUNDARY, 1 - spared)
        if state.relaxation:  # whose duals are part of the point
            both = jnp.minimum(primal, dual)
            primal, dual = select(state.relaxation.is_on, (both, both), (primal, dual))
        of_rows = primal * step.slacks, dual * step.duals
        step = Direction(primal * step.x, *of_rows, step.cones.scaled(primal, dual))
        return step, target_gap, errors

    def _merit(
        self, trial: Trial, direction: Direction, cost: Array, target_gap: Array
    ) -> tuple[Array, Array, Array]:
        """The violations, their penalties, and what the next trial may cost at those."""
        rows, cones, values, gap = self.rows, trial.local.cones, trial.values, trial.gap
        excess = jnp.maximum(rows.excess(values), 0)
        violations = joined([where(rows.of_objective, 0, excess), *cones.violations()])
        of_rows = 2 * jnp.maximum(jnp.abs(trial.duals), jnp.abs(trial.duals + direction.duals))
        penalties = joined([of_rows, *cones.penalties(direction.cones)])
        centring = jnp.maximum(_MERIT_SLACK * gap, target_gap - (1 - _MERIT_SLACK) * gap)
        rounding = 4 * (tolerances(cost).machine * jnp.abs(cost) + dot(of_rows, trial.noise))
        merit = self.planned_cost(trial, direction, cost) + dot(penalties, violations)
        return violations, penalties, merit + centring + rounding

    def _restarted(self, state: PathState, steps: Array, factor: Array) -> PathState:
        """At the start; or after the relaxed phase at its end, with duals that suit the cost."""
        assert state.relaxation and state.relaxation.phases
        point, endless = state.point, self.problem.infinity
        resumed = point.x, point.slacks, factor * point.duals, point.cones.scaled(1, factor)
        at = select(state.relaxation.is_on, resumed, state.relaxation.phases.first)
        point = Point._make((*at, *point[4:]))._replace(
            axes=None if point.axes is None else self.first_axes(),
            direction=jax.tree.map(jnp.zeros_like, point.direction),
            penalties=jnp.zeros_like(point.penalties),
            merit_bound=endless,
        )
        zero, progress = self.problem.zero, Progress.first(endless, steps + _PATIENCE)
        return PathState(point, zero + 1, zero, progress, state.identified, state.relaxation)

    def resumed_gap(self, cost: Array, state: PathState) -> Array:
        """For the cost at a point that meets the rows."""
        return cost

    def first_axes(self) -> Any:
        raise NotImplementedError

    def stiffness(self, slacks: Array, duals: Array, springs: Any, state: PathState) -> Array:
        """By side."""
        own = where(self.rows.inequality, duals / slacks, springs)
        return own / (1 + state.relaxation.compliance * own) if state.relaxation else own

    def _slacks(self, values: Array, planned: Array, duals: Array) -> tuple[Array, Array]:
        """The slacks, and by how much they exceed the room that their rows really have."""
        rows, room = self.rows, -values
        if rows.has_level:  # curvature has moved the rows off their models, so it is set afresh
            level = dot(duals * rows.levelled, values + planned)
            room += jnp.maximum(level, rows.top(values + planned / 10)) * rows.levelled
        least = where(room > 0, planned / 10, planned)
        slacks = where(rows.inequality, jnp.maximum(least, room), 1)
        return slacks, where(rows.inequality, slacks - room, where(rows.equal, values, 0))

    def springs(self, usual: Array, duals: Array, product: Array) -> Array:
        """An equality stiffens as the gap closes, as an active row with the `usual` dual does."""
        stiffness = divide(_EQUALITY_STIFFNESS * (duals**2 + usual**2), product)
        return where(self.rows.equal, stiffness, 0)

    def _step_lengths(
        self, trial: Trial, direction: Direction, of_slack: float, of_weight: Any
    ) -> tuple[Array, Array]:
        """How much of a step the slacks, and the duals, can take and lose at most so much."""
        used = trial.local.cones.used(direction.cones)
        if self.rows.size or not used:
            duals = where(self.rows.inequality, trial.duals, np.inf)
            shares = -direction.slacks / trial.slacks, -direction.duals / duals
            used.append(tuple(jnp.max(a, initial=0) for a in shares))
        primal, dual = (functools.reduce(jnp.maximum, own) for own in zip(*used, strict=True))
        return of_slack / jnp.maximum(primal, of_slack), of_weight / jnp.maximum(dual, of_weight)
