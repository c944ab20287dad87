"""The interior-point loop. A turn evaluates one trial point, and predicts and corrects from there.

A trial that does not lower the merit is rejected, and the next one takes a shorter step.
"""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.control import computed_once, select
from qfpjax._core.numerics import NO, divide, dot, length, total, where
from qfpjax._core.progress import Progress
from qfpjax._core.tolerances import tolerances
from qfpjax._interior import phases as phase
from qfpjax._interior.sides import sides_at
from qfpjax._interior.start import Start, units
from qfpjax._interior.state import Accepted, Phases, Point, Prediction, State, Trial
from qfpjax._interior.steps import corrected, idle_bounds, predicted
from qfpjax._kkt.expansions import Matrices, expanded, stand_ins
from qfpjax._kkt.solvers import Inverse, by_products, dense, row_kinds
from qfpjax._kkt.system import Step, System
from qfpjax._loop.stage import RUNNING, Run, code, first_status
from qfpjax._optimality.gap import LEAST_SIZE
from qfpjax._problem.standard.form import Standard
from qfpjax._solution import Status

MOST_TURNS = 100  # in each phase
_PATIENCE = 16  # turns in which the error must halve
_MERIT_SLACK = 0.1  # of the gap, by which centring may worsen the merit, beyond widening the gap
_BACKTRACKING = 4  # of a step that was rejected
_EQUALITY_STIFFNESS = 100  # over that of an active inequality
_REGULARISATION = 1e3  # roundings of a side, by which it gives way as its dual doubles
_STIFFEST = 1e5  # a row that is left to conjugate gradients, over the curvature along it
_MOST_WORK_FOR_AXES = 1 << 27  # products in forming the matrix; beyond, axes would double the time


class Goal(Protocol):
    """What is sought. Its *evidence* is what it remembers of the accepted iterates."""

    def first(self, start: Start) -> Any: ...

    def regularisation(self, state: State) -> tuple[Any, Any]:
        """A stiffness along the cost's gradient, and an energy for the proximal term; or None."""

    def test(self, trial: Trial, state: State) -> tuple[Array, Array, Any]:
        """The ending that is due, if any; how far off the answer is; and the evidence."""


class Path:
    def __init__(
        self, form: Standard, goal: Goal, constant: Callable[[Any], Any], is_warm: bool
    ) -> None:
        """`constant` keeps something out of a derivative through the iterations."""
        self.form, self.goal, self._constant, problem = form, goal, constant, form.problem
        self._is_warm, self._tolerances = is_warm, form.tolerances()
        self._count = jnp.maximum(jnp.sum(form.inequality & form.cones.diagonal), 1).astype(
            form.dtype
        )
        self.seeks_point = problem.objective is None and not problem.is_projection
        self._is_coarse = problem.coarseness > 1 and bool(problem.blocks)
        self._is_convex = problem.is_convex()
        self._is_rough = form.sides(row_kinds(form)[2], 1) if problem.call.band else NO
        work = form.size**2 * (form.nonlinear + form.linear)
        self._has_axes = problem.call.band is None and (
            work <= _MOST_WORK_FOR_AXES or not self._is_convex
        )

    def begin(self, start: Start, point: Point, steps: Array, phases: Phases | None) -> State:
        zeros: Any = np.zeros(point.duals.size, self.form.dtype)
        flags: Any = np.zeros(zeros.size, bool)
        last = Accepted(
            point=point,
            direction=Point(zeros[:1].repeat(self.form.size), zeros, zeros),
            prediction=Prediction(point.variables, point.duals, flags, NO, NO),
            terms=np.stack([zeros] * 2) if self._is_coarse else zeros,
            gives=zeros if self._is_rough.any() else None,
            axes=self._first_axes(start.scales),
            penalties=zeros,
            merit_bound=self.form.problem.infinity,
            evidence=self.goal.first(start),
        )
        zero = self.form.problem.zero
        return State(last, zero + 1, zero, steps, self._progress(steps), start.scales, phases)

    def _first_axes(self, scales: Any) -> Array | None:
        if not self._has_axes:
            return None
        return scales.widths * lax.rsqrt(scales.energy) * (np.eye(self.form.size) / 32)

    def turn(self, run: Run, max_steps: Array) -> Run:
        form, state = self.form, run.own
        old, relaxed = state.last, phase.is_relaxed(state.phases, self.seeks_point)
        warm = phase.is_now(state.phases, phase.Phase.WARM) if self._is_warm else NO
        trial, solve = self._trial(state, relaxed, warm)
        ending, error, evidence = self.goal.test(trial, state)
        direction, rise, target_gap, errors = corrected(
            form, trial, solve, self._count, relaxed, warm
        )

        cost, patience = trial.cost, code(_PATIENCE)
        if relaxed is not NO:
            measures = phase.measures(state.scales.compliances, trial, errors, patience)
            cost, error, patience = select(relaxed, measures, (cost, error, patience))
            ending = ending if self.seeks_point else where(relaxed, code(RUNNING), ending)
        violations, penalties, merit_bound = self._constant(
            self._merit(trial, direction, cost + where(relaxed, 0, rise), target_gap)
        )
        merit_bound = where(warm, np.finfo(form.dtype).max, merit_bound)
        terms = self._terms(
            lambda sizes: form.sides(trial.local.abs_times(sizes), 1) + trial.terms,
            trial.point.variables,
        )
        terms = self._constant(terms)
        # The rows aim inside by a share of these, and must not move at each turn.
        terms = where(jnp.abs(terms - old.terms) < terms / 3, old.terms, terms)
        axes = self._constant(trial.system.inverse.axes) if self._has_axes else None
        new = Accepted(
            trial.point,
            direction,
            trial.prediction,
            terms,
            self._gives(trial),
            axes,
            penalties,
            merit_bound,
            evidence,
        )

        decreases = cost + dot(old.penalties, violations) <= old.merit_bound
        decreases = computed_once(decreases & form.problem.in_domain(trial.x))
        accepted = computed_once(decreases & jnp.isfinite(jnp.sum(direction.variables)))
        if self.form.linear:  # from afar, the gap grows while the linear rows are still being met
            error = jnp.stack([error, jnp.max(divide(violations, state.scales.reaches))])
        progress = state.progress.after(
            self._constant(error), run.steps + patience, counts=accepted
        )
        undefined = ~decreases & (old.merit_bound == np.inf)
        status = first_status(
            ((ending != RUNNING) & accepted & trial.system.inverse.is_definite, ending),
            (run.steps >= max_steps, Status.MAX_STEPS),
            (undefined, Status.NON_FINITE if form.problem.call.proves else Status.STALLED),
            (
                progress.has_stalled(run.steps) | (run.steps - state.began >= MOST_TURNS),
                Status.STALLED,
            ),
        )
        retried = where(decreases, state.step_length, state.step_length / _BACKTRACKING)
        state = state._replace(
            last=select(accepted, new, old),
            step_length=where(accepted, 1, retried),
            # A system that is not definite is tried again at the same point.
            shift=where(accepted, 0, where(decreases, 1 + 16 * state.shift, state.shift)),
            progress=progress,
        )
        if state.phases:
            known = status, accepted, run.steps, warm
            again, point, phases = phase.following(form, state, trial, self._tolerances, *known)
            state = select(again, self._restarted(state, point, run.steps, warm), state)
            state, status = state._replace(phases=phases), where(again, RUNNING, status)
        x = form.x_of(state.last.point.variables)
        return Run(x, run.steps + (status == RUNNING), status, state)

    def _restarted(self, state: State, point: Point, steps: Array, warm: Any) -> State:
        last, zero, endless = state.last, self.form.problem.zero, self.form.problem.infinity
        if warm is not NO and state.phases:
            evidence = select(warm, state.phases.first_evidence, last.evidence)
            last = last._replace(evidence=evidence)
        last = last._replace(
            point=point,
            direction=jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), last.direction),
            axes=self._first_axes(state.scales),
            merit_bound=endless,
        )
        return State(last, zero + 1, zero, steps, self._progress(steps), state.scales, state.phases)

    def _progress(self, steps: Array) -> Progress:
        return Progress.first(
            np.zeros([2] * bool(self.form.linear), self.form.dtype), steps + _PATIENCE
        )

    def _gives(self, trial: Trial) -> Array | None:
        if not self._is_rough.any():
            return None
        form, local = self.form, trial.local
        curvatures, weights = local.curvatures(), form.rows(trial.weights)
        curvatures += stand_ins(form, local, trial.point.variables, weights, curvatures)
        return self._is_rough * form.sides(local.squares(lax.rsqrt(curvatures)), 1) / _STIFFEST

    def _terms(self, of_sizes: Callable[[Array], Any], variables: Array) -> Array:
        """For the solver's rounding, in which a variable has a least size.

        If the user's is coarser, a second line is for that. There a least size would move the rows.
        """
        form, problem, sizes = self.form, self.form.problem, jnp.abs(variables)
        x = form.x_of(variables)
        least = jnp.abs(x - problem.given) if problem.goal is None else problem.unit()
        least = jnp.pad(LEAST_SIZE * jnp.minimum(least, 1), (0, form.size - x.size))
        sizes += problem.coordinates.are_logs  # x is rounded, and not its logarithm
        if self._is_coarse:
            return jax.vmap(of_sizes)(jnp.stack([sizes + least, sizes]))
        return of_sizes(sizes + least)

    def _trial(self, state: State, relaxed: Any, warm: Any) -> tuple[Trial, Any]:
        """The next point with its predictor, and Newton's step there as a function of its aim."""
        form, problem, cones, scales = self.form, self.form.problem, self.form.cones, state.scales
        sides = sides_at(form, state, self._tolerances, self._count, relaxed, warm)
        point, cost, values, noise, weights, is_paired, infeasibility, give = sides[:8]
        (variables, slacks, duals, frames), (pieces, levels, raised) = point, sides[8:]
        gap, mean_duals = dot(slacks, weights), where(is_paired, cones.means(duals), 1)

        # Regularise dual / slack, to bound cancellation.
        ratios = cones.means(slacks) / mean_duals
        compliance = ratios + _REGULARISATION * noise / mean_duals
        yields = [a for a in (give, state.last.gives) if a is not None]
        compliance = total([compliance, *yields])
        stiffness = where(is_paired, 1 / where(is_paired, compliance, 1), 0)
        slopes: Any = None
        offsets: Any = None
        if levels is not None:
            slopes = form.outer.shares(stiffness)
            offsets = levels - form.outer.traces(slopes * pieces)
        image = functools.partial(form.image, frames=frames, offsets=offsets, slopes=slopes)
        by_row = form.rows(weights)
        local = expanded(form, image, variables, by_row)
        if not isinstance(form.equal, np.ndarray):
            equalities = self._equality_stiffness(local, by_row, duals, gap, state)
            stiffness += equalities / (1 + total(yields) * equalities) if yields else equalities

        along_cost, energy = self.goal.regularisation(state)
        proximity = 1 / (scales.widths + jnp.abs(variables - scales.origin)) ** 2
        if problem.is_projection:  # whose distance is a proximal term already
            proximity *= relaxed | (np.arange(form.size) >= problem.start.size)
        proximal = (gap if energy is None else gap + energy) / form.size * proximity
        if self._is_convex and problem.goal:  # along a flat valley, rounding has either sign
            proximal += tolerances(gap).noise * local.curvatures()
        if not self._is_convex and isinstance(local, Matrices):
            _convexify(form, local, form.rows(where(form.is_hard & (values > 0), duals, 0)))

        def invert(stiffness: Array) -> Inverse:
            if along_cost is not None and self._has_axes:
                stiffness += form.rows(form.is_cost, 1) * where(relaxed, 0, along_cost)
            if self._has_axes:
                return dense(local, stiffness, proximal, state.last.axes, state.shift)
            damping = proximal + state.shift * scales.energy * proximity
            if isinstance(local, Matrices):
                return dense(local, stiffness, damping, None)
            return by_products(form, local, stiffness, damping)

        system = System(form, local, raised, weights, stiffness, invert)
        gradient, imbalance = local.combine(by_row), None
        proximal_slope = self._count / form.size * proximity * (variables - scales.origin)
        if levels is not None:
            imbalance = system.prices(weights) - form.outer.traces(weights)

        def solve(product: Any, second_order: Any) -> tuple[Step, Point]:
            """For each slack times its dual to be `product`, less the second order of the step."""
            aims: Any = 0
            if product is None:
                step = system.solve(gradient, imbalance, stiffness * values)
            else:
                aims = where(is_paired, (product * cones.diagonal - second_order) / mean_duals, 0)
                dearer = None if levels is None else imbalance + product * scales.idle_prices
                step = system.solve(
                    gradient + product * proximal_slope, dearer, stiffness * (values + aims)
                )
            change = where(is_paired, aims - slacks - ratios * step.change.duals, 0)
            return step, Point(step.change.variables, change, step.change.duals)

        predictor, change = solve(None, None)
        decrement = predictor.decrement
        if not isinstance(form.equal, np.ndarray):
            decrement = jnp.maximum(decrement - dot(stiffness * form.equal, predictor.rises**2), 0)
        idle = idle_bounds(form, local, point)
        trial = Trial(
            point=point,
            x=form.x_of(variables),
            cost=cost,
            values=values,
            terms=0 if levels is None else jnp.abs(pieces) + jnp.abs(raised(jnp.abs(levels))),
            noise=noise,
            weights=weights,
            is_paired=is_paired,
            gap=gap,
            infeasibility=infeasibility,
            imbalance=jnp.abs(dot(gradient, change.variables)),
            local=local,
            proximal=proximal,
            system=system,
            predictor=predictor,
            decrement=decrement,
            prediction=predicted(form, point, change, is_paired, warm, scales.balance, idle),
        )
        return trial, (solve, change)

    def _equality_stiffness(
        self, local: Any, by_row: Array, duals: Array, gap: Array, state: State
    ) -> Array:
        """An equality stiffens as the gap closes, as an active row with a usual dual does."""
        form, eps, unit = self.form, tolerances(gap), units(self.form.problem)
        sizes = local.abs_combine(jnp.abs(by_row) * form.rows(~form.is_hard & ~form.is_bound, 1))
        sizes = form.x_of(sizes) + eps.coarse * unit * form.x_of(local.curvatures())
        slope = length(sizes * unit) + eps.root * state.scales.energy
        usual = slope / where(state.scales.reaches > 0, state.scales.reaches, 1)
        floor = eps.finest * slope * (slope if form.problem.is_projection else 1)
        product = gap / self._count + _REGULARISATION * floor
        return where(
            form.equal, self._constant(_EQUALITY_STIFFNESS * (duals**2 + usual**2) / product), 0
        )

    def _merit(
        self, trial: Trial, direction: Point, cost: Array, target_gap: Array
    ) -> tuple[Array, Array, Array]:
        """The violations, their penalties, and what the next trial may cost at those."""
        form, duals, gap, eps = self.form, trial.weights, trial.gap, tolerances(cost)
        violations = where(form.equal, jnp.abs(trial.values), jnp.maximum(trial.values, 0))
        penalties = 2 * jnp.maximum(jnp.abs(duals), jnp.abs(duals + direction.duals))
        penalties *= form.cones.diagonal
        centring = jnp.maximum(_MERIT_SLACK * gap, target_gap - (1 - _MERIT_SLACK) * gap)
        rounding = eps.machine * jnp.abs(cost) + dot(penalties, trial.noise)
        if form.problem.goal:  # a square that was multiplied out has terms that cancel
            rounding += eps.machine * dot(trial.local.curvatures(), trial.point.variables**2)
        return violations, penalties, cost + dot(penalties, violations) + centring + 4 * rounding


def _convexify(form: Standard, local: Matrices, weights: Array) -> None:
    """Mirror any negative curvature along the weighted gradient of the rows that are violated.

    A quasiconvex row may be concave that way, and would send Newton's step far past its set.
    """
    if form.counts.curved:
        gradient = local.combine(weights * (np.arange(weights.size) < form.nonlinear))
        along = gradient * lax.rsqrt(dot(gradient, gradient) + np.finfo(gradient.dtype).tiny)
        curvature = dot(along, local.hessian_times(along))
        local.hessian -= (2 * jnp.minimum(curvature, 0) * along) * along[:, None]
