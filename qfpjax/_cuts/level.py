"""The fallback for `minimize`: a level method (Lemaréchal, Nemirovskii and Nesterov, 1995).

Each step projects a point just ahead of the best to a margin behind every cut of the objective.
When the cuts leave no such point, the weights of the conflict bound how deep a better one can lie.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.control import select
from qfpjax._core.numerics import NO, between, divide, dot, finite, length, where
from qfpjax._core.tolerances import tolerances
from qfpjax._cuts.certificate import certify
from qfpjax._cuts.cutting_planes import BundleState, CuttingPlanes, Projection
from qfpjax._cuts.finish import multipliers_of, refined
from qfpjax._cuts.oracle import Findings, by_cut
from qfpjax._cuts.plateaus import is_lowest
from qfpjax._cuts.region import Region
from qfpjax._loop.stage import RUNNING, Outcome, Run, begin_run, first_status, unless
from qfpjax._optimality.gap import extent, reported
from qfpjax._optimality.minima import is_undercut
from qfpjax._optimality.rounds import Best, Round, Rounds
from qfpjax._problem.problem import Problem
from qfpjax._solution import Status

_FIRST_MARGIN = 0.05  # in units of x
_GROWTH, _DECAY = 1.5, 0.95  # of the margin, after a step that improves, and one that does not
_DOUBT = 4  # by how much the guessed depths of cuts in a conflict are reduced
_MOMENTUM = 1.5
_SCALING_STEPS = 32


class LevelState(NamedTuple):
    best: Best
    now: Round
    stride: Array  # momentum, without which a long thin valley is crawled along
    margin: Array  # behind the objective's cuts
    widest: Array  # the widest margin that the cuts may still leave
    least: Array  # the margin at which a conflict would close the gap
    gained: Array  # the last point improved on the best by more than the gap
    suboptimality: Array  # how far below the best value the optimum may be, by the last conflict
    enclosed: Array
    reach: Array  # how far from the best point that holds
    tight: Array  # weights by side, of the conflict that closed a round
    is_flat: Array  # a convex objective has no slope at the best point, which proves it best


class LevelMethod(CuttingPlanes):
    factorises = True

    def __init__(self, problem: Problem, differentiable: bool = False) -> None:
        super().__init__(problem, differentiable)
        assert problem.objective is not None
        self.rounds, self.level = Rounds(problem, boxes=True), 0 * problem.tol
        self.first_row = problem.smooth_size - problem.objective.size
        self.of_objective = by_cut(problem, lambda block: block is problem.objective)
        self.plain_scale = where(self.rounds.unit > 0, self.rounds.unit, 1)
        self.patience = 160 + 80 * problem.start.size

    def is_boxed(self) -> bool:
        return True

    def start(self, outcome: Outcome) -> Run:
        unit, zero = self.rounds.unit, self.level
        state = self.first_state(outcome, self.plain_scale)
        margin = where(outcome.is_provisional, tolerances(unit).root, zero + _FIRST_MARGIN)
        best, now = self.rounds.first(outcome.x)
        goal = LevelState(
            best=best,
            now=now,
            stride=0 * unit,
            margin=margin,
            widest=zero + np.inf,
            least=zero,
            gained=NO,
            suboptimality=zero,
            enclosed=NO,
            reach=zero,
            tight=state.weights,
            is_flat=NO,
        )
        return begin_run(outcome, state._replace(goal=goal, sound=outcome.x))

    def learn(self, run: Run) -> tuple[BundleState, Findings, Any]:
        x, state, goal = run.x, run.own, run.own.goal
        found = self.consult(run, goal.best.value)
        # `tol` alone would let x profit from the slack, which at a small scale is all there is.
        met = found.solved & state.fresh & jnp.all((found.distance <= 0) | self.of_objective)
        met &= state.projected | (found.violation <= 0)
        best = goal.best.offered(x, found.value, met, self.rounds.stepped)
        size = extent(found.cuts.normal, x, self.rounds.unit)
        screened, valid = self._screened(x, found, best, met, size)
        state, found, no_cut = self.kept(run, state, screened)

        levelled, cuts = valid & self.of_objective, found.cuts
        units = dot(jnp.abs(cuts.normal), self.rounds.unit)
        widths = where(levelled, self.rounds.closing_width(best, cuts.slope, size, units), np.inf)
        least = where(met & levelled.any(), jnp.min(widths) / 2, goal.least)
        reach = where((goal.best.value == np.inf) & met, np.inf, state.reach)
        goal = self._descended(goal, x, best, met, least)._replace(is_flat=met & found.is_flat)
        sound = where(best.value < np.inf, best.x, state.sound)
        return state._replace(goal=goal, sound=sound, reach=reach), found, no_cut

    def _screened(
        self, x: Array, found: Findings, best: Best, met: Array, size: Array
    ) -> tuple[Findings, Array]:
        """With only the valid cuts, which never take the best point away; and which those are."""
        cuts, of_objective, has_best = found.cuts, self.of_objective, best.value < np.inf
        beyond, way = dot(cuts.normal, best.x), dot(jnp.abs(cuts.normal), jnp.abs(best.x - x))
        loses = beyond - cuts.offset > tolerances(x).root * (size + way)
        tied = of_objective & (found.value - best.value <= self.rounds.gap * jnp.abs(best.value))
        # A tie on a plateau would cut the best point off, and `is_lowest` looks only near that.
        no_better = found.value > best.value if self.rounds.stepped else found.value >= best.value
        applies = ~of_objective | met | (no_better & has_best)
        valid = applies & ~(loses & ~tied & has_best) & (cuts.offset < np.inf)
        short_of_best = between(finite(cuts.offset) - beyond, 0, cuts.guess)
        cuts = cuts._replace(
            guess=where(of_objective, short_of_best, cuts.guess),
            normal=cuts.normal * valid[:, None],
            offset=where(valid, cuts.offset, np.inf),
        )
        distance = where(of_objective, 1, found.distance)
        return found._replace(cuts=cuts, wanted=found.wanted & applies, distance=distance), valid

    def _descended(
        self, goal: LevelState, x: Array, best: Best, met: Array, least: Array
    ) -> LevelState:
        """The margin and the momentum grow after a step that improves, and fade otherwise."""
        old, one = goal.best, 1 + 0 * least
        improved, first = jnp.any(best.x != old.x) | (best.value < old.value), old.value == np.inf
        margin = goal.margin * where(improved, _GROWTH, where(met, _DECAY, one))
        faded = where(met, 0.5, one) * goal.stride
        return goal._replace(
            best=best,
            now=goal.now._replace(centre=where(first, x, goal.now.centre)),
            stride=where(improved & ~first, _MOMENTUM * (x - old.x), faded),
            margin=jnp.minimum(jnp.maximum(margin, least), goal.widest),
            least=least,
            gained=old.value - best.value > self.rounds.gap * jnp.abs(best.value),
        )

    def has_arrived(self, state: BundleState, found: Findings) -> Any:
        return NO

    def may_be_empty(self, state: BundleState) -> Array:
        return state.goal.best.value == np.inf

    def scale_tolerance(self, age: Array) -> Any:
        """Early cuts show the variables' scales; late ones, only where the optimum is smooth."""
        return where(
            age == _SCALING_STEPS,
            4.0,
            where(age < _SCALING_STEPS, 32 * super().scale_tolerance(age), np.inf),
        )

    def remeasured(self, state: BundleState, changed: Array) -> BundleState:
        goal = state.goal._replace(widest=where(changed, np.inf, state.goal.widest))
        reach = where(changed & ~self.may_be_empty(state), np.inf, state.reach)
        return super().remeasured(state, changed)._replace(goal=goal, reach=reach)

    def anchor(self, x: Array, state: BundleState) -> Array:
        return where(self.may_be_empty(state), x, state.goal.best.x + state.goal.stride)

    def region(self, state: BundleState, anchor: Array) -> Region:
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

    def margins(self, region: Region, state: BundleState, no_cut: Any) -> Array:
        (levelled, curved), goal = self._kinds(region), state.goal
        guesses = region.of_cuts(state.bundle.cuts.guess) / region.lengths
        margins = where(
            levelled,
            (goal.margin + guesses) * ~no_cut,
            curved * jnp.minimum(state.reach, goal.margin),
        )
        clearance = self.problem.clearance(
            region.noise * region.lengths / tolerances(margins).machine
        )
        margins += (
            region.of_linear(lambda block: True)
            * jnp.minimum(clearance, region.widths / 2)
            / region.lengths
        )
        if self.rounds.stepped:  # its best set may be one point on a boundary, so look just beyond
            margins -= ~(levelled | curved) * 4 * (region.noise + goal.least)
        return where(self.may_be_empty(state), super().margins(region, state, no_cut), margins)

    def respond(
        self, run: Run, state: BundleState, projection: Projection, found: Findings, moved: Array
    ) -> tuple[BundleState, Array, Any]:
        """Learn from a conflict: close the gap, or narrow whichever margin took the room."""
        region, answer, goal = projection.region, projection.answer, state.goal
        (levelled, curved), weights = self._kinds(region), projection.conflict.weights
        proof = certify(self.rounds, goal.best, region, projection.conflict, levelled)
        learnt = answer.blocked & (proof.leftover <= dot(weights, projection.margins))
        learnt &= goal.margin > goal.least / 100

        cuts, clearance = state.bundle.cuts, jnp.minimum(state.reach, goal.margin)
        by_margin, on_curved = dot(weights, levelled) * goal.margin, dot(weights, curved)
        by_guesses = dot(weights * levelled, region.of_cuts(cuts.guess) / region.lengths)
        crowded, overshot = on_curved * clearance > by_margin, by_guesses > by_margin
        doubted = overshot & (weights * levelled > 0)[: region.places]
        cuts = cuts._replace(guess=where(doubted, cuts.guess / _DOUBT, cuts.guess))
        room = divide(jnp.maximum(projection.conflict.room, 0), on_curved)
        reach = where(learnt & crowded, jnp.minimum(clearance / 4, room / 2), state.reach)
        widest = jnp.minimum(
            where(crowded | overshot, goal.widest, goal.margin / 2), proof.width / 2
        )
        widest = jnp.maximum(widest, 0.9 * jnp.minimum(goal.least, goal.margin))
        widest = where(learnt, widest, goal.widest)

        # A new cut moves x by the margin, unless rounding hides a conflict; a wider one shows it.
        stride = length((projection.target - run.x) / state.bundle.scale)
        repeats = answer.solved & state.projected & (stride < goal.margin / 4)
        repeats &= found.solved | ~moved
        goal = goal._replace(
            margin=where(repeats, 2 * goal.margin, jnp.minimum(goal.margin, widest)),
            widest=where(repeats, np.inf, widest),
            suboptimality=where(goal.is_flat, 0, proof.suboptimality),
            enclosed=proof.enclosed | goal.is_flat,
            reach=where(goal.is_flat, np.inf, proof.reach),
            tight=where(proof.closed | (learnt & (goal.now.covered == 0)), proof.tight, goal.tight),
        )
        deadline = where(goal.gained, run.steps + self.patience, state.progress.deadline)
        narrowed = state._replace(
            bundle=state.bundle._replace(cuts=cuts),
            goal=goal,
            reach=reach,
            progress=state.progress._replace(deadline=deadline),
        )
        ending = first_status((proof.closed | goal.is_flat, Status.SUCCESS))
        seeking = super().respond(run, state, projection, found, moved)
        return select(
            self.may_be_empty(state), (*seeking[:2], np.int32(RUNNING)), (narrowed, learnt, ending)
        )

    def conclude(self, run: Run, status: Array, state: BundleState) -> tuple[Array, BundleState]:
        goal, rounds = state.goal, self.rounds
        confirming = (goal.now.covered > 0) & ~rounds.has_improved(goal.best, goal.now)
        # The early cuts may have misled about the scales, so a stalled search goes on without them.
        misled = (status == Status.STALLED) & jnp.any(state.bundle.scale != self.plain_scale)
        misled &= ~confirming
        status = first_status(
            (misled, RUNNING),
            ((status == RUNNING) & (goal.best.value == -np.inf), Status.STALLED),
            default=status,
        )
        ends = (status != RUNNING) | rounds.is_outgrown(goal.best, goal.now)
        ends &= ~self.may_be_empty(state)
        verdict, best, now = rounds.conclude(
            goal.best,
            goal.now,
            status,
            goal.best.value - goal.suboptimality,
            goal.enclosed,
            goal.reach,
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
            failed_cuts=none,
            progress=state.progress._replace(deadline=run.steps + self.patience),
        )
        return where(ends, verdict, status), select(ends | misled, following, state)

    def finish(self, run: Run, outcome: Outcome) -> Outcome:
        problem, goal = self.problem, run.own.goal
        x = where(self.may_be_empty(run.own), run.x, goal.best.x)
        ended = (
            super()
            .finish(run, outcome)
            ._replace(x=x, violation=problem.assess(x)[0], is_provisional=NO)
        )
        ended = ended._replace(value=goal.best.value, bound=goal.now.bound, differentiable=NO)
        # A minimum that only came for its polish stands, unless a better point has refuted it.
        stands = (
            outcome.is_provisional & (run.status != Status.SUCCESS) & (ended.value >= outcome.bound)
        )
        ended = select(stands, outcome._replace(is_provisional=NO, steps=run.steps), ended)
        if self.rounds.stepped:
            cuts = run.own.bundle.cuts
            weights = goal.tight[: cuts.row.size] * (cuts.row >= self.first_row)
            ended = unless(~is_lowest(problem, x, cuts.point, weights), ended)
        elif problem.call.polish:
            region = self.region(run.own, ended.x)
            multipliers = multipliers_of(region, goal.tight)
            total = jnp.sum(multipliers[self.first_row : problem.smooth_size])
            exact = refined(region, ended, divide(multipliers, total), goal.tight, goal.least / 2)
            none = jax.tree.map(jnp.zeros_like, (ended.multipliers, ended.soft_multipliers))
            flat = ended._replace(multipliers=none[0], soft_multipliers=none[1])
            ended = select(goal.is_flat, flat, exact)
        radius = where(stands, outcome.radius, goal.now.covered)
        ended = unless(is_undercut(problem, ended.x, ended.bound), ended)
        return reported(problem, ended, ended.bound, radius, by_slopes=not self.rounds.stepped)
