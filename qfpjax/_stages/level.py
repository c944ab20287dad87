"""A level method on remembered cuts, for many variables, and to polish any minimum.

Each step projects a point just ahead of the best to a margin behind every cut of the objective.
When the cuts leave no such point, the weights of the conflict bound how deep a better one can lie.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qfpjax._core.control import select, when
from qfpjax._core.numerics import argmax, divide, dot, epsilon, nan_to_inf, norm, scattered
from qfpjax._cutting import bundle as bundles
from qfpjax._cutting.active_set import Answer, Weights, dependence
from qfpjax._cutting.bundle import Bundle
from qfpjax._cutting.newton import refine
from qfpjax._cutting.optimality import active_set_of, no_active_set
from qfpjax._cutting.region import Region
from qfpjax._problem import Problem, extent
from qfpjax._solution import Status
from qfpjax._stages.base import RUNNING, Outcome, Run, begin_run, code, first_status, has_status
from qfpjax._stages.rounds import Best, Optimiser, Round

_PERIOD = 16
_HALVINGS = 40
_MOST_MISSES = 48


class State(NamedTuple):
    bundle: Bundle
    best: Best
    fresh: Array  # x has not been cut at yet
    stride: Array  # momentum, without which a long thin valley is crawled along
    margin: Array  # behind the objective's cuts
    widest: Array  # the widest margin that the cuts may still leave
    least: Array  # the margin at which a conflict would close the gap
    clearance: Array  # inside curved constraints, so that their points are reached
    misses: Array
    trouble: Array  # the status if they go on
    record_step: Array  # of the last progress
    ending: Array
    drop: Array
    enclosed: Array
    weights: Weights  # of the last conflict
    now: Round


class LevelSearch(Optimiser):
    label = "level"
    polishing: ClassVar[bool] = False

    def __init__(self, problem: Problem, differentiable: bool = False) -> None:
        super().__init__(problem, differentiable)
        self.first_row = bundles.first_rows(problem)[-2]
        self.patience = (40 + 20 * self.unit.size) * (1 if self.polishing else 4)

    def numbers_held(self) -> int:
        return bundles.numbers_held(self.problem)

    def start(self, outcome: Outcome) -> Run:
        x, steps = outcome.x, outcome.steps
        best, now = self.first_round(x)
        zero, yes = jnp.zeros((), x.dtype), jnp.asarray(True)
        scale = jnp.where(self.unit > 0, self.unit, 1)
        bundle = bundles.empty_bundle(self.problem, x, scale)
        slots = jnp.zeros(bundle.basis.rows.size + 1, x.dtype)
        state = State(
            bundle=bundle,
            best=best,
            fresh=yes,
            stride=jnp.zeros_like(x),
            margin=zero + (0 if self.polishing else 0.05),
            widest=zero + jnp.inf,
            least=zero,
            clearance=zero + jnp.inf,
            misses=0 * steps,
            trouble=code(Status.STALLED),
            record_step=steps,
            ending=code(RUNNING),
            drop=zero,
            enclosed=~yes,
            weights=Weights(slots.astype(jnp.int32), slots, slots),
            now=now,
        )
        if self.polishing:  # the spread of values is not known here, so allow any
            state = state._replace(best=best._replace(highest=zero + jnp.finfo(x.dtype).max / 4))
        return begin_run(outcome, state)

    def _region(self, state: State, anchor: Array) -> Region:
        problem, reach = self.problem, state.now.radius * self.unit
        lower = jnp.maximum(problem.lower, state.now.centre - reach)
        upper = jnp.minimum(problem.upper, state.now.centre + reach)
        return Region(problem, state.bundle, anchor, 0 * problem.tol, (lower, upper))

    def _evaluate(self, run: Run) -> State:
        problem, x, state = self.problem, run.x, run.own
        bundle, findings = bundles.consult(
            problem, state.bundle, x, run.steps, 0 * problem.tol, _HALVINGS
        )
        met = problem.separate(x, self.unit).met
        values = nan_to_inf(self.objective.values(x))
        best = state.best.offered(x, values.max(), met)
        rows = self.objective.worst_rows(values, 4)
        cuts = jax.vmap(lambda row: self.objective.below(x, row, best.value))(rows)
        valid = met & (values[rows] >= best.value) & self.is_sound(cuts, x, values[rows], met, best)
        cuts = cuts._replace(normal=cuts.normal * valid[:, None])
        bundle = bundles.keep(problem, bundle, x, cuts, self.first_row + rows, run.steps)

        top = argmax(jnp.where(valid, values[rows], -jnp.inf))
        stretch = norm(cuts.normal[top] * bundle.scale)
        width = self.closing_width(best, cuts.slope[top], extent(cuts.normal[top], x, self.unit))
        least = jnp.where(valid.any(), divide(width, stretch) / 4, state.least)
        improved = best.value < state.best.value
        margin = state.margin * jnp.where(improved, 1.5, jnp.where(met, 0.95, 1))
        blind = jnp.where(met, ~valid.any(), findings.blind)
        gained = state.best.value - best.value > self.gap * jnp.abs(best.value)
        flat = met & (values.max() < jnp.inf)
        return state._replace(
            bundle=bundle,
            best=best,
            margin=jnp.minimum(jnp.maximum(margin, least), state.widest),
            stride=jnp.where(
                improved, 1.5 * (x - state.best.x), jnp.where(met, 0.5, 1) * state.stride
            ),
            least=least,
            misses=state.misses + blind,
            trouble=first_status((flat, Status.ZERO_GRADIENT), default=Status.NON_FINITE),
            fresh=blind,
            record_step=jnp.where(gained, run.steps, state.record_step),
        )

    def step(self, run: Run) -> Run:
        state = when(run.own.fresh, lambda _: self._evaluate(run), run.own)
        blind = state.fresh
        region = self._region(state, state.best.x + state.stride)
        pool = state.bundle.pool
        levelled = region.in_pool((pool.row >= self.first_row) & (pool.offset < jnp.inf))
        curved = (region.in_pool(pool.offset < jnp.inf) & ~levelled) | region.of_domains()
        clearance = jnp.minimum(state.clearance, state.margin)
        target, answer = region.project(levelled * state.margin + curved * clearance)
        advances = answer.finished & ~answer.blocked
        state = state._replace(bundle=state.bundle._replace(basis=answer.basis), fresh=advances)
        state = when(~advances, lambda s: self._narrow(s, region, answer, levelled, curved), state)
        x = jnp.where(advances, target, run.x)
        # With no cut from x, try nearer to the best point, and a little to one side.
        aside = epsilon(x) ** 0.4 * 2.0 ** state.misses.astype(x.dtype) * scattered(run.steps, x)
        aside *= jnp.all(run.x == state.best.x) | (state.misses % 4 == 3)
        nearer = self.problem.clip((run.x + state.best.x) / 2 + aside * self.unit)
        repeats = advances & jnp.all(target == run.x)
        state = state._replace(
            # A cut that fails to move x shows that rounding has spoilt the factors.
            bundle=when(repeats, bundles.restarted, state.bundle),
            fresh=state.fresh | blind,
            misses=jnp.where(
                advances & ~blind & ~repeats,
                jnp.maximum(state.misses - 1, 0),
                state.misses + repeats,
            ),
            trouble=jnp.where(blind, state.trouble, code(Status.STALLED)),
        )
        steps = run.steps + 1
        pause = (state.ending != RUNNING) | (steps % _PERIOD == 0) | (steps >= self.max_steps)
        pause |= (state.misses >= _MOST_MISSES) | (state.best.value == -jnp.inf)
        return Run(jnp.where(blind, nearer, x), steps, run.status, pause, state)

    def _narrow(
        self, state: State, region: Region, answer: Answer, levelled: Array, curved: Array
    ) -> State:
        """Learn from a conflict: close the gap, or narrow whichever margin took the room."""
        weights, pool, x = region.conflict_weights(answer), state.bundle.pool, state.best.x
        sizes, rows = weights.sizes, weights.rows
        on_objective, on_curved = dot(sizes, levelled[rows]), dot(sizes, curved[rows])
        room = jnp.maximum(dot(sizes, region.slacks(weights)), 0)
        # What the weighted rows fail to cancel, beyond rounding, counts against the bound.
        scale = state.bundle.scale
        residual = norm(region.combine(weights) * scale) - 2 * dependence(x) * sizes.sum()
        leftover = jnp.maximum(residual, 0) * norm((jnp.abs(x) + self.unit) / scale)
        width = jnp.where(on_objective > 0, divide(room + leftover, on_objective), jnp.inf)
        taking_part = (region.spread(weights) > 0)[region.linear_rows :] & levelled[
            region.linear_rows :
        ]
        stretch = region.lengths[region.linear_rows :]
        size = extent(pool.normal, pool.point, self.unit)
        closing = divide(self.closing_width(state.best, pool.slope, size), stretch)
        closed = answer.blocked & (width <= jnp.min(closing, where=taking_part, initial=jnp.inf))
        closed &= on_objective > 0
        steepest = jnp.max(pool.slope * stretch, where=taking_part, initial=0)
        pushes = region.spread(weights)[region.linear_rows - x.size : region.linear_rows]
        problem = self.problem
        fenced = jnp.where(pushes > 0, region.box[1] < problem.upper, region.box[0] > problem.lower)
        fence = dot(jnp.abs(pushes) * state.bundle.scale, fenced)

        clearance = jnp.minimum(state.clearance, state.margin)
        margins = (levelled * state.margin + curved * clearance)[rows]
        crowded = on_curved * clearance > on_objective * state.margin
        widest = jnp.minimum(jnp.where(crowded, state.widest, state.margin / 2), width / 2)
        widest = jnp.maximum(widest, jnp.minimum(state.least, state.margin) * 0.9)
        learnt = state._replace(
            margin=jnp.minimum(state.margin, widest),
            widest=widest,
            clearance=jnp.where(
                crowded, jnp.minimum(clearance / 4, divide(room, on_curved) / 2), state.clearance
            ),
            ending=first_status((closed, Status.SUCCESS)),
            drop=2 * steepest * width,
            enclosed=fence <= 1e3 * epsilon(x) * on_objective,
            weights=select(on_objective > 0, weights, state.weights),
            misses=state.misses + (room == 0),
        )
        failed = state._replace(bundle=bundles.restarted(state.bundle), misses=state.misses + 8)
        return select(answer.blocked & (closed | (leftover <= dot(sizes, margins))), learnt, failed)

    def review(self, run: Run) -> Run:
        state = run.own
        # A wider round that only confirms a local optimum is not worth a long search.
        confirming = (state.now.covered > 0) & ~self.has_improved(state.best, state.now)
        patience = jnp.where(confirming, self.patience // 16, self.patience)
        ending = first_status(
            (state.ending != RUNNING, state.ending),
            (run.steps >= self.max_steps, Status.MAX_STEPS),
            (state.misses >= _MOST_MISSES, state.trouble),
            (
                (run.steps - state.record_step > patience) | (state.best.value == -jnp.inf),
                Status.STALLED,
            ),
        )
        if self.polishing:
            return run._replace(status=ending)
        bundle = bundles.rescaled(self.problem, state.bundle)
        changed = (ending == RUNNING) & jnp.any(bundle.scale != state.bundle.scale)
        run = run._replace(
            own=select(changed, self._reopened(state._replace(bundle=bundle)), state)
        )
        return when(ending != RUNNING, lambda run: self._end_round(run, ending), run)

    def _reopened(self, state: State) -> State:
        endless = state.widest + jnp.inf
        return state._replace(
            widest=endless, clearance=endless, ending=code(RUNNING), misses=0 * state.misses
        )

    def _end_round(self, run: Run, ending: Array) -> Run:
        state = run.own
        bound = state.best.value - state.drop
        status, best, now = self.conclude(state.best, state.now, ending, bound, state.enclosed)
        status = jnp.where(
            (status == RUNNING) & (run.steps >= self.max_steps), code(Status.MAX_STEPS), status
        )
        margin = jnp.min(
            divide(now.radius * self.unit, state.bundle.scale), where=self.unit > 0, initial=jnp.inf
        )
        state = self._reopened(state)._replace(
            best=best, now=now, record_step=run.steps, margin=margin / 100
        )
        return run._replace(status=status, own=state)

    def finish(self, run: Run, outcome: Outcome) -> Outcome:
        best, now = run.own.best, run.own.now
        return self.report(run, outcome, best.x, now.bound, now.covered)


class Polish(LevelSearch):
    """Find what holds a minimum in place, and refine x by Newton's method. The status stays."""

    label = "polish"
    polishing = True

    @staticmethod
    def takes(outcome: Outcome) -> Array:
        return has_status(outcome, Status.SUCCESS) & ~outcome.settled

    def finish(self, run: Run, outcome: Outcome) -> Outcome:
        problem, state = self.problem, run.own
        x, region, weights = state.best.x, self._region(state, state.best.x), state.weights
        # A row that is far from x has a weight too, but one that vanishes with the gap.
        slacks = region.slacks(weights) / (norm(x / state.bundle.scale) + 1e-3)
        tight = divide(weights.sizes, weights.sizes.sum()) > slacks
        active = active_set_of(region, weights._replace(sizes=weights.sizes * tight))
        bare = no_active_set(problem, x)
        top = self.first_row + argmax(self.objective.values(x))
        bare = bare._replace(rows=bare.rows.at[0].set(top), weights=bare.weights.at[0].set(1))
        x, active = refine(problem, x, select(jnp.any(active.weights > 0), active, bare))
        violation, solved = problem.assess(x)
        value = problem.value(x)
        better = outcome._replace(
            x=x, violation=violation, value=value, bound=jnp.minimum(outcome.bound, value)
        )
        result = select(solved, better, outcome)
        # Only calls that can be differentiated keep a place for the active set.
        return result if outcome.active is None else result._replace(active=active)
