"""The interior-point method where kinks are lifted: its start, and when the finish takes over."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._attempts.augmented.loop import has_fallback
from qfpjax._attempts.interior.barrier import Direction, Inequalities
from qfpjax._attempts.interior.cones import ConePoint
from qfpjax._attempts.interior.eliminated import (
    Anchor,
    EliminatedSystem,
    LiftedExpansion,
    expansion,
    kept,
)
from qfpjax._attempts.interior.emptiness import IDLE, LAST_PATIENCE, anchored, refuted
from qfpjax._attempts.interior.loop import InteriorPoint
from qfpjax._attempts.interior.path import PathState, Trial
from qfpjax._attempts.interior.scales import first_scales, priced
from qfpjax._attempts.interior.starts import defined, inset, off_centre, start_is_nearest
from qfpjax._attempts.interior.unbounded import Ray, reach
from qfpjax._core.control import select
from qfpjax._core.numerics import NO, divide, joined, total, where
from qfpjax._core.tolerances import tolerances
from qfpjax._lifted import Lifted
from qfpjax._loop.stage import Outcome, Run, code, first_status
from qfpjax._model.matrices import row_norms
from qfpjax._optimality.conditions import typical_size
from qfpjax._optimality.conic import PrimalDual, all_multipliers, own_multipliers, packed
from qfpjax._optimality.finish import LAST_GAP, MOST_STEPS, finished, guessed, is_settled
from qfpjax._optimality.gap import reported
from qfpjax._optimality.multipliers import TIE, from_warm
from qfpjax._problem import Problem
from qfpjax._solution import Status

_MOST_WARM_STEPS, _WARM_PATIENCE = 12, 4
_FIRST_GAP = 4  # times the guessed change of the cost; too small a gap costs more steps


class Conic(InteriorPoint):
    def __init__(self, problem: Problem, differentiable: bool = False) -> None:
        self.is_first = problem.call.lifts  # else it takes the members that another stage has left
        if not self.is_first:
            problem.loosen()
        self.lifted = lifted = Lifted(problem)
        degree = sum(a.degree * b for a, b in zip(lifted.cones, lifted.columns, strict=True))
        super().__init__(problem, Inequalities(problem, lifted=True), degree)
        self.turns *= 2 - self.is_first
        self.proves_unbounded = problem.call.proves and problem.objective is not None

    def numbers_held(self) -> int:
        lifted = self.lifted
        size = lifted.size + sum(kept(lifted, lifted.columns, True))
        form = lifted.form(size)
        columns = 8 * ((form.width or 0) + size * form.is_dense + 16)
        if form.is_slack_free:
            columns += 2 * self.problem.call.layout.size
        return columns * (size + lifted.image_size)

    def start(self, outcome: Outcome) -> Run:
        problem, lifted, rows, y = self.problem, self.lifted, self.rows, outcome.x
        if problem.objective is None:
            y = defined(problem, y)
        elif not self.is_first:  # that stage may have run far down a slope
            y = where(
                jnp.all(jnp.abs(y - problem.start) < problem.default_radius()), y, problem.start
            )
        exact, point = lifted.unlifted(problem.inside(y))
        values = rows.sides(exact.rows) - rows.limits
        excess = rows.excess(values)
        scales, least = first_scales(lifted, rows, exact, point, excess)

        x = inset(problem, off_centre(rows, y, scales.size, least), scales.size)
        room = where(rows.of_bounds, self._room(x), -values)
        slacks = where(rows.of_bounds, room, jnp.maximum(room, least))
        product = _FIRST_GAP * scales.energy / self.count
        slacks = where(slacks > 0, slacks, 1)
        own = [
            slack + margin * cone.unit(x.dtype)
            for cone, slack, margin in zip(lifted.cones, exact.slacks, scales.margins, strict=True)
        ]
        frames = [cone.frame(slack) for cone, slack in zip(lifted.cones, own, strict=True)]
        duals = where(rows.inequality, product / slacks, 0)
        central = [a.compose(product / a.values) for a in frames]
        cones = ConePoint(point[x.size :], own, priced(lifted, point, rows.rows(duals), central))
        first = x, duals, cones

        done: Any = NO
        if problem.objective is None:
            done = start_is_nearest(problem, y, excess)
            targets = problem.weighted(problem.given - y)[: y.size * problem.bounded]
            multipliers = jnp.pad(targets, (exact.rows.size - targets.size, 0))
            first = select(done, (y, rows.duals_of(multipliers), cones), first)
        if problem.call.warm is not None and self.is_first:
            usable, warm, multipliers = from_warm(problem)
            # New data that have moved a row that held x may have parted its ties by as much.
            held = own_multipliers(lifted, warm, multipliers)[: lifted.curved] > 0
            moves = divide(jnp.abs(lifted.curved_rows(warm)), least[: lifted.curved])
            tie = TIE + jnp.max(where(held, moves, 0), initial=0)
            near = guessed(lifted, warm, multipliers, [tie * a for a in scales.margins])
            most = where(usable & ~done, jnp.minimum(_MOST_WARM_STEPS, self.max_steps), -1)
            found = finished(lifted, near, most, _WARM_PATIENCE)
            at, done = found.at, done | found.solved
            cones = cones._replace(extra=at.point[x.size :], duals=at.subgradients)
            arrived = at.point[: x.size], rows.duals_of(at.multipliers), cones
            first = select(found.solved, arrived, first)
            outcome = outcome._replace(steps=outcome.steps + jnp.minimum(found.steps, most + 1))
        x, duals, cones = first
        status = first_status((done, Status.SUCCESS))
        if self.proves_unbounded:
            scales = scales._replace(ray=Ray(x, problem.infinity, x, NO))
        rest = scales, status, cones, jnp.maximum(excess, 0)
        return self.first_run(outcome, x, slacks, duals, self.first_axes(), *rest)

    def first_axes(self) -> Any:
        """A projection has a curvature in every direction, and can do without."""
        lifted = self.lifted
        size = lifted.size + sum(kept(lifted, lifted.columns, True))
        carried = self.problem.objective is not None and lifted.form(size).is_dense
        return np.eye(size, dtype=lifted.dtype) if carried else None

    def resumed_gap(self, cost: Array, state: PathState) -> Array:
        return _FIRST_GAP * state.point.own.energy if self.problem.objective else cost

    def _room(self, x: Array) -> Any:
        """By side; it counts only for the bounds."""
        rows = self.rows
        if not self.problem.bounded:
            return 0.0
        return rows.limits - rows.sides(
            jnp.pad(x, (self.lifted.curved + self.problem.linear_size, 0))
        )

    def expand(self, x: Array, duals: Array, cones: ConePoint, state: PathState) -> LiftedExpansion:
        cost_weight = ~state.relaxation.is_on if state.relaxation else 1
        return expansion(self.lifted, self.rows, x, duals, cones, cost_weight)

    def cost(self, trial: Trial) -> Array:
        """A trial that rounding has put outside a cone is rejected."""
        inside = jnp.all(jnp.isfinite(joined([*trial.local.firmness, trial.x[:0]])))
        return where(inside, trial.local.model.image.cost, np.inf)

    def newton_system(
        self, local: LiftedExpansion, slacks: Array, duals: Array, gap: Array, state: PathState
    ) -> tuple[LiftedExpansion, EliminatedSystem]:
        problem, lifted, rows, scales = self.problem, self.lifted, self.rows, state.point.own
        x, product = lifted.x_of(local.model.point), gap / self.count
        springs: Any = 0.0
        if self.has_springs:
            lengths = row_norms(rows.matrix, scales.size) * x.size**0.5
            rise = local.terms(scales.size).cost * x.size**0.5 + tolerances(x).root * scales.energy
            usual = divide(rise + gap, jnp.pad(lengths, (lifted.curved, 0)))
            springs = self.springs(rows.sides(usual, 1), duals, gap / jnp.sqrt(self.count))

        idle = [1 / (IDLE * margin) for margin in scales.margins]
        means = jnp.array(list(map(jnp.mean, scales.margins)), x.dtype)
        extra = local.cones.at.extra
        sizes = where(scales.size > 0, scales.size, 1)
        relaxed = state.relaxation.is_on if state.relaxation else NO
        firmness = anchored(problem, x, scales.tether)
        stiffness = (gap + state.damping * where(relaxed, gap, scales.energy)) / x.size * firmness
        pull = self.count / x.size * firmness * (x - problem.start)
        if problem.objective is None:  # whose distance is anchor enough
            damping = state.damping * scales.energy / x.size / sizes**2
            stiffness, pull = where(relaxed, stiffness, damping), where(relaxed, pull, 0)
        loose = 1 / (IDLE * means[lifted.cone_of_extra] + jnp.abs(extra)) ** 2
        nested = kept(lifted, idle, True)
        anchor = Anchor(
            joined([pull, 0 * extra, *nested]),
            joined([stiffness, product * loose, *map(jnp.zeros_like, nested)]),
            kept(lifted, idle, False),
        )
        stiffness = self.stiffness(slacks, duals, springs, state)
        return local, EliminatedSystem(local, duals, stiffness, anchor, state.point.axes)

    def test_convergence(self, trial: Trial, state: PathState) -> tuple[Array, Array, Any]:
        """It is plain enough what holds x, or rounding keeps the gap from closing."""
        problem, local, x, eps = self.problem, trial.local, trial.x, tolerances(trial.x)
        error = trial.gap + trial.infeasibility + trial.decrement
        size = jnp.abs(x) + (eps.finest * problem.unit() if problem.objective else 0)
        weights = local.model.weights
        weights = weights._replace(
            slacks=[a.spread(b) for a, b in zip(self.lifted.cones, weights.slacks, strict=True)]
        )
        terms = jax.tree.map(lambda a, b: jnp.sum(a * jnp.abs(b)), local.terms(size), weights)
        rounding = eps.machine * problem.gap_scale(total(jax.tree.leaves(terms)), x)
        cost = jnp.abs(local.model.image.cost)
        if problem.objective:  # which may hold any constant
            cost = problem.gap_scale(jnp.minimum(cost, rounding / eps.machine), x)
        reached = error <= 8 * rounding + LAST_GAP * cost + 4 * local.cones.least_gap()
        if problem.soft and problem.soft.is_alone:
            reached |= problem.costs_nothing(x)
        own = state.point.own
        if own.ray:
            own = own._replace(ray=own.ray.towards(problem, x))
            reached = (reached & jnp.isfinite(rounding)) | own.ray.is_endless
            # A descent that keeps doubling its way has not stalled, if the set is not empty.
            way = jnp.max(jnp.abs(x - problem.start) / own.tether)
            error /= where(own.ray.violation <= problem.tol, 1 + way, 1) ** 2
        return reached, error, own

    def patience(self, cost: Array, error: Array) -> Any:
        """The gap is closed but for a constant that the cost may hold."""
        usual = super().patience(cost, error)
        return where(error <= LAST_GAP * jnp.abs(cost), code(LAST_PATIENCE), usual)

    def planned_cost(self, trial: Trial, direction: Direction, cost: Array) -> Array:
        """While the forces are far from balance, a sound step may raise an objective."""
        if self.problem.objective is None:
            return cost
        model = trial.local.model
        rise = model.forward(trial.local.widened(direction.x)).cost
        return cost + model.weights.cost * jnp.maximum(rise, 0)

    def affine_point(self, trial: Trial) -> Array:
        return trial.gap + 2 * (trial.infeasibility + trial.decrement)

    def no_affine_point(self, x: Array, zeros: Array) -> Array:
        return jnp.full((), np.inf, x.dtype)

    def finish(self, run: Run, outcome: Outcome) -> Outcome:
        problem, lifted, point = self.problem, self.lifted, run.own.point
        shares = [a.share(b) for a, b in zip(lifted.cones, point.cones.duals, strict=True)]
        near = PrimalDual(joined([point.x, point.cones.extra]), self.rows.rows(point.duals), shares)
        most, relaxation = jnp.minimum(MOST_STEPS, self.max_steps - run.steps), run.own.relaxation
        refused = (run.status == Status.INFEASIBLE) | (run.status == Status.NON_FINITE)
        unbounded = point.own.ray.is_endless if point.own.ray else NO
        refused |= unbounded
        hopeful = ~(refused | relaxation.is_on) if relaxation else ~refused
        gap, free = point.affine_point, NO
        if problem.soft and problem.soft.is_alone:
            free = hopeful & problem.costs_nothing(point.x)
            idle = joined([problem.soft.without_slacks(point.x), point.cones.extra])
            near = select(free, PrimalDual(idle, 0 * near.multipliers, shares), near)
            gap, hopeful = where(free, 0, gap), hopeful & ~free
        found = finished(lifted, near, where(hopeful, most, -1))
        at = select(found.solved, found.at, near)
        solved = found.solved | free | (hopeful & is_settled(lifted, near, gap))
        x = lifted.x_of(at.point)
        x = where(unbounded, point.own.ray.end, x) if point.own.ray else x
        if problem.objective and has_fallback(problem):  # which needs a sound start
            sound = jnp.isfinite(problem.value(x)) & problem.assess(x)[1]
            # Beyond its radius, rounding could hide the very slope that led there.
            sound &= jnp.all(jnp.abs(x - problem.start) <= reach(problem))
            kept = solved | unbounded | (sound & (run.status != Status.STALLED))
            x = where(kept, x, outcome.x)
        steps = jnp.minimum(run.steps + found.steps, self.max_steps)
        suboptimality = where(found.solved, found.suboptimality, gap * lifted.slope(x))
        status = first_status(
            (solved, Status.SUCCESS),
            (unbounded, Status.UNBOUNDED),
            (refused, run.status),
            (steps >= self.max_steps, Status.MAX_STEPS),
            default=Status.STALLED,
        )
        outcome = outcome._replace(
            x=x,
            status=status,
            violation=problem.violation(x),
            steps=steps,
            differentiable=found.differentiable,
            multipliers=all_multipliers(lifted, at) if problem.call.multipliers else None,
            lifted=packed(lifted, at) if outcome.lifted is not None else None,
        )
        if relaxation:
            outcome = refuted(self.rows, relaxation, point, outcome, lifted)
        if problem.objective is None:
            return outcome
        outcome = outcome._replace(value=problem.reported_value(x))
        radius = where(found.solved, found.radius, jnp.min(typical_size(problem, x)))
        if self.proves_unbounded:
            radius = where(
                unbounded, jnp.min(where(reach(problem) > 0, reach(problem), np.inf)), radius
            )
        return reported(problem, outcome, outcome.value - suboptimality, radius)
