"""The fallback for `minimize`: a level method (Lemaréchal, Nemirovskii and Nesterov, 1995).

Each step projects a point just ahead of the best to a margin behind every cut of the objective.
When the cuts leave no such point, the weights of the conflict bound how deep a better one can lie.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.control import select
from qfpjax._core.numerics import NO, between, divide, dot, epsilon, finite, length, where
from qfpjax._fallback.certificate import certify
from qfpjax._fallback.cutting_planes import CuttingPlanes, Projection, State
from qfpjax._fallback.oracle import Findings, by_cut
from qfpjax._fallback.polish import multipliers_of, polished
from qfpjax._fallback.region import Region
from qfpjax._loop.stage import RUNNING, Outcome, Run, begin_run, first_status
from qfpjax._optimality.gap import extent, reported
from qfpjax._optimality.rounds import Best, Round, Rounds
from qfpjax._problem import Problem
from qfpjax._solution import Status

_FIRST_MARGIN = 0.05  # in units of x
_GROWTH, _DECAY = 1.5, 0.95  # of the margin, after a step that improves, and one that does not
_DOUBT = 4  # by how much the guessed depths of cuts in a conflict are reduced
_MOMENTUM = 1.5
_SCALING_STEPS = 32


class Descent(NamedTuple):
    best: Best
    now: Round
    stride: Array  # momentum, without which a long thin valley is crawled along
    margin: Array  # behind the objective's cuts
    widest: Array  # the widest margin that the cuts may still leave
    least: Array  # the margin at which a conflict would close the gap
    gained: Array  # the last point improved on the best by more than the gap
    drop: Array  # how far below the best value the optimum may be, by the last conflict
    enclosed: Array
    reach: Array  # how far from the best point that holds
    tight: Array  # weights by side, of the conflict that closed a round


class LevelMethod(CuttingPlanes):
    polishes: ClassVar[bool] = True

    def __init__(self, problem: Problem, differentiable: bool = False) -> None:
        super().__init__(problem, differentiable)
        assert problem.objective is not None
        self.rounds, self.level = Rounds(problem, boxes=True), 0 * problem.tol
        self.first_row = problem.smooth_size - problem.objective.size
        self.plain_scale = where(self.rounds.unit > 0, self.rounds.unit, 1)
        self.patience = 160 + 80 * problem.start.size

    def is_boxed(self) -> bool:
        return True

    def start(self, outcome: Outcome) -> Run:
        unit, zero = self.rounds.unit, self.level
        state = self.first_state(outcome, self.plain_scale)
        margin = where(outcome.rough, epsilon(unit) ** 0.5, zero + _FIRST_MARGIN)
        no: Any = NO
        goal = Descent(
            *self.rounds.first(outcome.x),
            0 * unit,
            margin,
            zero + np.inf,
            zero,
            no,
            zero,
            no,
            zero,
            state.weights,
        )
        return begin_run(outcome, state._replace(goal=goal, sound=outcome.x))

    def learn(self, run: Run) -> tuple[State, Findings, Any]:
        problem, x, state, goal = self.problem, run.x, run.own, run.own.goal
        found = self.consult(run, goal.best.value)
        cuts, of_objective = found.cuts, by_cut(problem, lambda block: block is problem.objective)
        # `tol` alone would let x profit from the slack, which at a small scale is all there is.
        met = found.solved & state.fresh & jnp.all((found.distance <= 0) | of_objective)
        met &= state.projected | (found.violation <= 0)
        best = goal.best.offered(x, found.value, met, self.rounds.stepped)
        # A valid cut never takes the best point away.
        size = extent(cuts.normal, x, self.rounds.unit)
        loses = dot(cuts.normal, best.x) - cuts.offset > epsilon(x) ** 0.5 * (
            size + dot(jnp.abs(cuts.normal), jnp.abs(best.x - x))
        )
        tied = of_objective & (found.value - best.value <= self.rounds.gap * jnp.abs(best.value))
        applies = ~of_objective | met | ((found.value >= best.value) & (best.value < np.inf))
        valid = applies & ~(loses & ~tied & (best.value < np.inf)) & (cuts.offset < np.inf)
        cuts = cuts._replace(
            guess=where(
                of_objective,
                between(finite(cuts.offset) - dot(cuts.normal, best.x), 0, cuts.guess),
                cuts.guess,
            ),
            normal=cuts.normal * valid[:, None],
            offset=where(valid, cuts.offset, np.inf),
        )
        found = found._replace(
            cuts=cuts,
            wanted=found.wanted & applies,
            distance=where(of_objective, 1, found.distance),
        )
        state, found, blind = self.kept(run, state, found)

        levelled = valid & of_objective
        least = (
            jnp.min(
                where(
                    levelled,
                    self.rounds.closing_width(
                        best, cuts.slope, size, dot(jnp.abs(cuts.normal), self.rounds.unit)
                    ),
                    np.inf,
                )
            )
            / 2
        )
        least = where(met & levelled.any(), least, goal.least)
        improved, first = (
            jnp.any(best.x != goal.best.x) | (best.value < goal.best.value),
            goal.best.value == np.inf,
        )
        margin = goal.margin * where(improved, _GROWTH, where(met, _DECAY, 1 + 0 * least))
        stride = where(
            improved & ~first,
            _MOMENTUM * (x - goal.best.x),
            where(met, 0.5, 1 + 0 * least) * goal.stride,
        )
        goal = goal._replace(
            best=best,
            now=goal.now._replace(centre=where(first, x, goal.now.centre)),
            stride=stride,
            margin=jnp.minimum(jnp.maximum(margin, least), goal.widest),
            least=least,
            gained=goal.best.value - best.value > self.rounds.gap * jnp.abs(best.value),
        )
        sound = where(best.value < np.inf, best.x, state.sound)
        reach = where(first & met, np.inf, state.reach)
        return state._replace(goal=goal, sound=sound, reach=reach), found, blind

    def has_arrived(self, state: State, found: Findings) -> Any:
        return NO

    def may_be_empty(self, state: State) -> Array:
        return state.goal.best.value == np.inf

    def scale_tolerance(self, age: Array) -> Any:
        """Early cuts show the variables' scales; late ones, only where the optimum is smooth."""
        return where(
            age == _SCALING_STEPS,
            4.0,
            where(age < _SCALING_STEPS, 32 * super().scale_tolerance(age), np.inf),
        )

    def remeasured(self, state: State, changed: Array) -> State:
        goal = state.goal._replace(widest=where(changed, np.inf, state.goal.widest))
        reach = where(changed & ~self.may_be_empty(state), np.inf, state.reach)
        return super().remeasured(state, changed)._replace(goal=goal, reach=reach)

    def anchor(self, x: Array, state: State) -> Array:
        return where(self.may_be_empty(state), x, state.goal.best.x + state.goal.stride)

    def region(self, state: State, anchor: Array) -> Region:
        problem, now = self.problem, state.goal.now
        reach = where(self.may_be_empty(state), np.inf, now.radius * self.rounds.unit)
        box = (
            jnp.maximum(problem.lower, now.centre - reach),
            jnp.minimum(problem.upper, now.centre + reach),
        )
        return Region(problem, state.bundle, anchor, self.level, box)

    def _kinds(self, region: Region) -> tuple[Array, Array]:
        """The sides that are the objective's cuts, and those that a margin must clear."""
        cuts = region.bundle.cuts
        levelled = region.of_cuts(cuts.row >= self.first_row)
        return levelled, (region.of_cuts(cuts.offset < np.inf) & ~levelled) | self.in_domains(
            region
        )

    def margins(self, region: Region, state: State, blind: Any) -> Array:
        (levelled, curved), goal = self._kinds(region), state.goal
        guesses = region.of_cuts(state.bundle.cuts.guess) / region.lengths
        margins = where(
            levelled,
            (goal.margin + guesses) * ~blind,
            curved * jnp.minimum(state.reach, goal.margin),
        )
        clearance = self.problem.clearance(region.noise * region.lengths / epsilon(margins))
        margins += (
            region.of_linear(lambda block: True)
            * jnp.minimum(clearance, region.widths / 2)
            / region.lengths
        )
        if self.rounds.stepped:  # its best set may be one point on a boundary, so look just beyond
            margins -= ~(levelled | curved) * 4 * (region.noise + goal.least)
        return where(self.may_be_empty(state), super().margins(region, state, blind), margins)

    def respond(
        self, run: Run, state: State, projection: Projection, found: Findings, moved: Array
    ) -> tuple[State, Array, Array, Any]:
        """Learn from a conflict: close the gap, or narrow whichever margin took the room."""
        region, answer, goal = projection.region, projection.answer, state.goal
        (levelled, curved), weights = self._kinds(region), projection.conflict.weights
        proof = certify(self.rounds, goal.best, region, projection.conflict, levelled)
        learnt = answer.blocked & (proof.leftover <= dot(weights, projection.margins))
        learnt &= goal.margin > goal.least / 100

        cuts, clearance = state.bundle.cuts, jnp.minimum(state.reach, goal.margin)
        by_margin, on_curved = dot(weights, levelled) * goal.margin, dot(weights, curved)
        by_guesses = dot(weights * levelled, region.of_cuts(cuts.guess) / region.lengths)
        crowded, bold = on_curved * clearance > by_margin, by_guesses > by_margin
        doubted = bold & (weights * levelled > 0)[: region.places]
        cuts = cuts._replace(guess=where(doubted, cuts.guess / _DOUBT, cuts.guess))
        room = divide(jnp.maximum(projection.conflict.room, 0), on_curved)
        reach = where(learnt & crowded, jnp.minimum(clearance / 4, room / 2), state.reach)
        widest = jnp.minimum(where(crowded | bold, goal.widest, goal.margin / 2), proof.width / 2)
        widest = jnp.maximum(widest, 0.9 * jnp.minimum(goal.least, goal.margin))
        widest = where(learnt, widest, goal.widest)

        # A new cut moves x by the margin, unless rounding hides a conflict; a wider one shows it.
        stride = length((projection.target - run.x) / state.bundle.scale)
        repeats = answer.solved & state.projected & (stride < goal.margin / 4)
        repeats &= found.solved | ~moved
        goal = goal._replace(
            margin=where(repeats, 2 * goal.margin, jnp.minimum(goal.margin, widest)),
            widest=where(repeats, np.inf, widest),
            drop=proof.drop,
            enclosed=proof.enclosed,
            reach=proof.reach,
            tight=where(proof.closed | (learnt & (goal.now.covered == 0)), proof.tight, goal.tight),
        )
        narrowed = state._replace(bundle=state.bundle._replace(cuts=cuts), goal=goal, reach=reach)
        descending = narrowed, learnt, goal.gained, first_status((proof.closed, Status.SUCCESS))
        seeking = super().respond(run, state, projection, found, moved)
        return select(self.may_be_empty(state), (*seeking[:3], np.int32(RUNNING)), descending)

    def conclude(self, run: Run, status: Array, state: State) -> tuple[Array, State]:
        goal, rounds = state.goal, self.rounds
        # A wider round that only confirms a local optimum is not worth a long search.
        confirming = (goal.now.covered > 0) & ~rounds.has_improved(goal.best, goal.now)
        tired = confirming & (run.steps > state.deadline - self.patience * 15 // 16)
        # The early cuts may have misled about the scales, so a stalled search goes on without them.
        misled = (status == Status.STALLED) & jnp.any(state.bundle.scale != self.plain_scale)
        misled &= ~confirming
        status = first_status(
            (misled, RUNNING),
            ((status == RUNNING) & (tired | (goal.best.value == -np.inf)), Status.STALLED),
            default=status,
        )
        ends = ((status != RUNNING) | rounds.is_outgrown(goal.best, goal.now)) & ~self.may_be_empty(
            state
        )
        verdict, best, now = rounds.conclude(
            goal.best, goal.now, status, goal.best.value - goal.drop, goal.enclosed, goal.reach
        )
        verdict = first_status(
            ((verdict == RUNNING) & (run.steps >= self.max_steps), Status.MAX_STEPS),
            default=verdict,
        )
        best, now = select(ends, (best, now), (goal.best, goal.now))
        scale = where(misled, self.plain_scale, state.bundle.scale)
        margin = jnp.min(where(rounds.unit > 0, now.radius * rounds.unit / scale, np.inf)) / 100
        endless, none = margin + np.inf, 0 * state.failures
        following = state._replace(
            bundle=state.bundle._replace(scale=scale),
            goal=goal._replace(
                best=best, now=now, margin=margin, widest=endless, least=goal.least * ~misled
            ),
            reach=margin,
            failures=none + misled,  # which empties the basis
            misses=none,
            deadline=run.steps + self.patience,
        )
        return where(ends, verdict, status), select(ends | misled, following, state)

    def finish(self, run: Run, outcome: Outcome) -> Outcome:
        problem, goal = self.problem, run.own.goal
        x = where(self.may_be_empty(run.own), run.x, goal.best.x)
        ended = (
            super()
            .finish(run, outcome)
            ._replace(x=x, violation=problem.assess(x)[0], value=goal.best.value, differentiable=NO)
        )
        ended = ended._replace(bound=goal.now.bound, rough=NO)
        # A minimum that only came for its polish stands, unless a better point has refuted it.
        stands = outcome.rough & (run.status != Status.SUCCESS) & (ended.value >= outcome.bound)
        ended = select(stands, outcome._replace(rough=NO, steps=run.steps), ended)
        if problem.call.polish and not self.rounds.stepped:
            region = self.region(run.own, ended.x)
            multipliers = multipliers_of(region, goal.tight)
            total = jnp.sum(multipliers[self.first_row : problem.smooth_size])
            ended = polished(
                region,
                ended,
                divide(multipliers, total),
                goal.tight,
                goal.least / 2,
            )
        radius = where(stands, outcome.radius, goal.now.covered)
        return reported(problem, ended, ended.bound, radius)
