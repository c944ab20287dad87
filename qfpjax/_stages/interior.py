"""A primal-dual interior-point method: the short way to a minimum at which smooth rows balance.

It proves its answer from the rows' cuts, or leaves the member as it was for the cutting methods.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qfpjax._core.control import select
from qfpjax._core.numerics import divide, dot, epsilon, is_double, norm, product
from qfpjax._cutting.barrier import Inequalities, Move, NewtonSystem
from qfpjax._cutting.equalities import Equalities
from qfpjax._cutting.optimality import Active, no_active_set
from qfpjax._problem import Problem, extent
from qfpjax._solution import Status
from qfpjax._stages.base import RUNNING, Outcome, Run, begin_run, first_status
from qfpjax._stages.rounds import Best, Optimiser

_PERIOD = 2
_PATIENCE = 16  # steps in which the gap must halve
_MOST_STEPS = 80
_SHORTEST_SHARE = 1e-5  # of a Newton step
_MOST_USED = 0.995  # of a slack or a weight, in one step
_SAFETY = 10  # the gap is estimated to first order, and reported this many times as wide


class State(NamedTuple):
    values: Array
    misses: Array  # by how much a slack exceeds the room that its row really has
    slacks: Array
    weights: Array
    axes: Array
    span: Array  # the change of value over which the rows' models are trusted
    best: Best
    record: Array  # the gap when it last halved
    deadline: Array
    last_step: Array
    proofs: Array  # steps that could have ended the run
    drop: Array  # how far below the value the optimum may be
    final: Move  # to where the gap would be zero


class InteriorSearch(Optimiser):
    def __init__(self, problem: Problem, differentiable: bool = False) -> None:
        super().__init__(problem, differentiable)
        self.rows = Inequalities(problem)
        self.equalities = Equalities(problem, self.unit)
        self.count = jnp.sum(self.rows.present).astype(self.unit.dtype)

    def numbers_held(self) -> int:
        size = self.unit.size
        return 32 * (size + 4) * (size + self.rows.size)

    def start(self, outcome: Outcome) -> Run:
        rows, x = self.rows, self.equalities.onto(outcome.x)
        values = rows.values(x)
        reach = norm(rows.derivatives(x, 0 * values)[0] * self.unit)
        value, steepest = rows.top(values), rows.top(reach)
        # A guess at how far the value may fall: to zero, unless that is out of reach, or here.
        fall = jnp.where(jnp.abs(value) > 1e-6 * steepest, jnp.abs(value), jnp.inf)
        fall = jnp.minimum(fall, steepest)
        slacks = jnp.where(
            rows.levelled, value + fall / 2 - values, jnp.maximum(jnp.abs(values), reach / 20)
        )
        slacks = jnp.where(slacks > 0, slacks, 1)
        zero, steps = jnp.zeros_like(value), outcome.steps
        state = State(
            values=values,
            misses=jnp.where(rows.present & ~rows.levelled, values + slacks, 0),
            slacks=slacks,
            weights=rows.present / slacks / dot(1 / slacks, rows.levelled),
            axes=self.equalities.axes / jnp.sqrt(fall),
            span=2 * fall,
            best=self.first_round(outcome.x)[0],
            record=zero + jnp.inf,
            deadline=steps + _PATIENCE,
            last_step=steps + _MOST_STEPS,
            proofs=0 * steps,
            drop=zero,
            final=Move(0 * x, 0 * slacks, 0 * slacks, zero),
        )
        return begin_run(outcome._replace(x=x), state)

    def step(self, run: Run) -> Run:
        rows, x, state = self.rows, run.x, run.own
        slacks, weights = state.slacks, state.weights
        gradients, hessian = rows.derivatives(x, weights)
        gap = dot(slacks, weights)
        # A quasiconvex row may bend the wrong way along its gradient, and nothing bends along a
        # valley of equal values. Neither cure moves the optimum.
        hessian += product(gradients.T * (weights * rows.levelled / state.span), gradients)
        hessian += jnp.diag(divide(gap, (self.growth * self.unit) ** 2))
        system = NewtonSystem(rows, gradients, hessian, slacks, weights, state.misses, state.axes)

        # Mehrotra's rule: the further a step towards no gap gets, the less the real one centres.
        bold = system.move(0 * slacks)
        primal, dual = self._shares(state, bold, 1)
        reached = dot(slacks + primal * bold.slacks, weights + dual * bold.weights)
        error = dot(weights, state.misses) + bold.length
        # A gap that closed ahead of the error would jam x against the rows.
        wanted = jnp.clip(jnp.maximum(reached**3 / gap**2, error / 32), gap / 1000, 2 * gap)
        targets = wanted / self.count - jnp.minimum(primal, dual) ** 2 * bold.slacks * bold.weights
        move = system.move(rows.present * targets)
        target, following = self._advance(run, system.axes, move, gap)

        drop = _SAFETY * (gap + error)
        proved = system.definite & self._is_optimal(x, state, gradients, system.axes, drop)
        # A row that is only just tight needs a smaller gap to show it, and that spares the polish.
        following = following._replace(proofs=state.proofs + proved)
        proved &= self._sorted(state, bold)[1] | (state.proofs >= 2 * is_double(x))
        steps, halved = run.steps + 1, gap < state.record / 2
        following = following._replace(
            record=jnp.where(halved, gap, state.record),
            deadline=jnp.where(halved, steps + _PATIENCE, state.deadline),
        )
        late = steps >= jnp.minimum(following.deadline, state.last_step)
        lost = late | ~jnp.all(jnp.isfinite(target))
        status = first_status((proved, Status.SUCCESS), (lost, Status.STALLED))
        pause = (steps % _PERIOD == 0) | (steps >= self.max_steps)
        ended = state._replace(drop=drop, final=bold)
        x, state = select(status == RUNNING, (target, following), (x, ended))
        return Run(x, steps, status, pause, state)

    def _shares(self, state: State, move: Move, most: float) -> tuple[Array, Array]:
        """How much of a move the slacks, and the weights, can take and lose at most `most`."""
        primal = jnp.max(self.rows.present * -move.slacks / state.slacks)
        dual = jnp.max(divide(-move.weights, state.weights))
        return most / jnp.maximum(primal, most), most / jnp.maximum(dual, most)

    def _advance(self, run: Run, axes: Array, move: Move, gap: Array) -> tuple[Array, State]:
        """Take as much of a move as stays in the domains and pays; NaN if none does."""
        rows, x, state = self.rows, run.x, run.own
        primal, dual = self._shares(state, move, _MOST_USED)
        prices = 2 * (state.weights + jnp.maximum(dual * move.weights, 0)) * ~rows.levelled

        def merit(values: Array) -> Array:
            return rows.top(values) + dot(prices, jnp.maximum(values, 0))

        ceiling = merit(state.values) + gap / 10

        def attempt(trial: tuple[Array, ...]) -> tuple[Array, ...]:
            share = trial[0] * jnp.where(trial[0] > 0.5, 0.5, 0.25)
            point = self.equalities.onto(x + share * primal * move.x)
            values = rows.values(point)
            sound = self.problem.in_domain(point) & jnp.all(jnp.isfinite(values))
            return share, point, values, sound & (merit(values) <= ceiling)

        idle = (run.status != RUNNING) | run.paused  # under vmap, it must not hold up the others
        first: tuple[Array, ...] = jnp.asarray(2, x.dtype), x, state.values, idle
        share, point, values, taken = lax.while_loop(
            lambda trial: ~trial[3] & (trial[0] > _SHORTEST_SHARE), attempt, first
        )
        # Curvature has moved the rows off their models, so the level and slacks are set afresh.
        slacks = state.slacks + share * primal * move.slacks
        weights = state.weights + share * dual * move.weights
        level = dot(weights * rows.levelled, values + slacks)
        room = jnp.maximum(level, rows.top(values + slacks / 10)) * rows.levelled - values
        slacks = jnp.where(rows.present, jnp.maximum(slacks / 10, room), 1)
        met = jnp.all((values <= 0) | rows.levelled | ~rows.present)
        return jnp.where(taken, point, jnp.nan), state._replace(
            values=values,
            misses=rows.present * (slacks - room),
            slacks=slacks,
            weights=weights,
            axes=axes,
            span=jnp.where(
                share < 1, jnp.clip(10 * gap, state.span / 8, state.span / 2), 3 * state.span
            ),
            best=state.best.offered(point, rows.top(values), met),
        )

    def _is_optimal(
        self, x: Array, state: State, gradients: Array, axes: Array, drop: Array
    ) -> Array:
        """The cuts at x cancel and leave no room, and the nearly optimal points lie close by."""
        rows, value = self.rows, self.rows.top(state.values)
        slopes = dot(jnp.abs(gradients.T), state.weights * rows.levelled)
        rise = extent(slopes, x, self.unit)
        width = self.closing_width(state.best._replace(value=value), rise, jnp.ones_like(rise))
        force = dot(self.equalities.axes.T, dot(gradients.T, state.weights))
        cancels = norm(force) <= epsilon(x) ** 0.4 * norm(slopes * self.unit)
        extents = norm(axes) * jnp.sqrt(drop)
        enclosed = jnp.all(extents <= self.growth**0.5 * (jnp.abs(x) + self.unit))
        trusted = (rise > 64 * epsilon(x) * jnp.abs(value)) & (value - drop <= state.best.value)
        return (drop <= 2 * rise * width) & cancels & enclosed & trusted

    def _sorted(self, state: State, bold: Move) -> tuple[Array, Array]:
        """Which rows are tight, and whether that is clear; only then does the move land exactly."""
        tight = bold.slacks < -0.5 * state.slacks
        change = jnp.where(tight, bold.weights / state.weights, bold.slacks / state.slacks)
        return tight, jnp.all((jnp.abs(change) < 0.05) | ~self.rows.present)

    def review(self, run: Run) -> Run:
        return run._replace(status=first_status((run.steps >= self.max_steps, Status.MAX_STEPS)))

    def finish(self, run: Run, outcome: Outcome) -> Outcome:
        problem, state, final = self.problem, run.own, run.own.final
        near = self.rows.top(state.values)
        x = problem.clip(self.equalities.onto(run.x + final.x))
        x = jnp.where(problem.value(x) <= near + state.drop / _SAFETY, x, run.x)
        answer = self.report(run, outcome, x, near - state.drop, jnp.full_like(near, jnp.inf))
        proved = (answer.status == Status.SUCCESS) & problem.separate(answer.x, self.unit).met
        tight, settled = self._sorted(state, final)
        answer = answer._replace(settled=settled)
        if outcome.active is not None:
            active, fits = self._active_set(x, (state.weights + final.weights) * tight)
            answer = answer._replace(active=active, settled=settled & fits)
        spent = (run.status == Status.MAX_STEPS) & (state.best.value < jnp.inf)
        return select(proved, answer, outcome._replace(x=jnp.where(spent, state.best.x, outcome.x)))

    def _active_set(self, x: Array, weights: Array) -> tuple[Active, Array]:
        """The multipliers as derivatives need them, and whether there is a place for each."""
        rows, active = self.rows, no_active_set(self.problem, x)
        weights = weights * rows.present / dot(weights, rows.levelled)
        smooth, linear = jnp.split(weights, [rows.smooth_rows.size])
        sizes, order = lax.top_k(smooth, min(smooth.size, active.rows.size))
        force = dot(rows.derivatives(x, weights)[0].T, weights)
        return active._replace(
            linear=active.linear.at[rows.linear_rows].add(rows.signs * linear)
            + self.equalities.multipliers(force),
            rows=active.rows.at[: order.size].set(jnp.asarray(rows.smooth_rows, jnp.int32)[order]),
            weights=active.weights.at[: order.size].set(sizes),
            scale=jnp.where(self.unit > 0, self.unit, 1),
        ), jnp.sum(smooth > 0) <= order.size
