"""The fallback's loop: cut at x, then project exactly onto the linear rows and remembered cuts.

A point, a nearest point and a minimum differ in what is projected, and in when the loop ends. Cuts
are always valid. Steps aim a *margin* beyond them, which is a guess, and which narrows whenever it
leaves no room. So only a conflict among the cuts themselves counts as a proof.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.control import select
from qfpjax._core.numerics import NO, YES, between, divide, dot, length, power_of_two, take, where
from qfpjax._core.progress import Progress
from qfpjax._core.tolerances import tolerances
from qfpjax._cuts import bundle as bundles
from qfpjax._cuts.active_set import ActiveSet
from qfpjax._cuts.bundle import Bundle
from qfpjax._cuts.conflict import examine, rows_involved
from qfpjax._cuts.oracle import Findings, consult
from qfpjax._cuts.region import Region
from qfpjax._loop.escape import MOST_FAILED_CUTS, escape
from qfpjax._loop.stage import RUNNING, Outcome, Run, Stage, begin_run, first_status
from qfpjax._optimality.certificate import Conflict, prove_empty
from qfpjax._problem.problem import Problem
from qfpjax._solution import Status

_RESCALING_PERIOD = 8  # a power of two
_SCALE_TOLERANCE = 2.0**5
_MOST_FAILURES = 8
_MOST_PUSH = 64  # rounding errors
_MOST_PATIENCES = 32


class BundleState(NamedTuple):
    bundle: Bundle
    projected: Array  # x is the result of a projection
    fresh: Array  # x has not been cut at yet
    reach: Array  # the widest margin inside the constraints' cuts
    failures: Array  # recent steps that neither moved nor learnt
    failed_cuts: Array  # recent points that gave no cut
    trouble: Array  # the status if they go on
    sound: Array  # the last x that gave one
    progress: Progress  # of the stride, the margin and the violation
    first_step: Array
    violation: Array
    lowest: Array  # of the violations so far
    closest: Array | None  # the x that had it, if a failure would return that
    weights: Array  # by side, from the last projection or conflict
    radius: Array  # of a proof
    goal: Any  # a subclass's own state


class Projection(NamedTuple):
    """One turn's attempt to move."""

    region: Region
    margins: Array
    target: Array
    answer: ActiveSet
    conflict: Conflict


def _first_reach(x: Array) -> Array:
    """Short, since it doubles as long as steps improve."""
    return power_of_two(tolerances(x).coarse * length(x) + tolerances(x).machine)


class CuttingPlanes(Stage):
    """Project each iterate onto all that is known. Ends with a solution or a proof of none."""

    suits_lanes = False
    rescales: ClassVar[bool] = True
    precision: ClassVar[float] = 1e-3  # of the searches

    def __init__(self, problem: Problem, differentiable: bool = False) -> None:
        super().__init__(problem, differentiable)
        problem.loosen()
        # Cuts at tol / 2 give equalities some width, and keep proofs clear of the tolerance.
        self.level = problem.tol / 2
        self.patience = 64 + 8 * problem.start.size if problem.smooth else 16
        self.visits = not (problem.smooth or problem.call.projecting)
        self.of_domains = problem.by_row(lambda block: block.strict)

    def most_turns(self, max_steps: int) -> int:
        return min(max_steps, _MOST_PATIENCES * self.patience) + 1

    def numbers_held(self) -> int:
        return bundles.numbers_held(self.problem)

    def first_state(self, outcome: Outcome, scale: Array, goal: Any = None) -> BundleState:
        x, steps, zero = outcome.x, outcome.steps, 0 * self.level
        bundle = bundles.empty_bundle(self.problem, scale)
        sides = bundle.used.size + 2 * (self.problem.linear_size + x.size * self.is_boxed())
        fields: Any = {
            "projected": NO,
            "fresh": YES,
            "reach": _first_reach(x / scale),
            "failures": np.int32(0),
            "failed_cuts": np.int32(0),
            "trouble": np.int32(Status.STALLED),
            "weights": jnp.zeros(sides, x.dtype),
        }
        return BundleState(
            bundle=bundle,
            sound=self.problem.constant(self.problem.start),
            progress=Progress.first(np.zeros(3, x.dtype), steps + self.patience),
            first_step=steps,
            violation=outcome.violation,
            lowest=zero + np.inf,
            closest=x if self.compromises() else None,
            radius=zero,
            goal=goal,
            **fields,
        )

    def is_boxed(self) -> bool:
        return self.problem.bounded

    def start(self, outcome: Outcome) -> Run:
        problem = self.problem
        # Steps with guessed depths may have ended anywhere.
        guessed = problem.call.method is None and not all(block.convex for block in problem.smooth)
        lost = guessed | jnp.isnan(outcome.violation)
        outcome = outcome._replace(x=where(lost, problem.start, outcome.x))
        return begin_run(outcome, self.first_state(outcome, jnp.ones_like(outcome.x)))

    def turn(self, run: Run) -> Run:
        """Cut at x, project onto all the cuts, and see whether a conflict proves anything."""
        state, found, no_cut = self.learn(run)
        arrived = self.has_arrived(state, found)
        state = self._refreshed(run, state, no_cut)

        target, projection = self._project(run, state, no_cut, (run.status == RUNNING) & ~arrived)
        answer, anchor = projection.answer, projection.region.anchor
        moved = answer.solved & jnp.any(target != run.x)
        state, learnt, ending = self.respond(run, state, projection, found, moved)

        conflict, sides = projection.conflict, projection.region.sides
        proof = prove_empty(self.problem, anchor, conflict, lambda: sides(conflict.weights)[2])
        empty, radius = self.constant(proof)
        failures = where(moved | learnt | no_cut, state.failures >> 1, state.failures + 1)
        stuck = (failures >= _MOST_FAILURES) | state.progress.has_stalled(run.steps)
        stuck |= run.steps >= state.first_step + _MOST_PATIENCES * self.patience
        status = first_status(
            (arrived, Status.SUCCESS),
            (empty & self.may_be_empty(state), Status.INFEASIBLE),
            (ending != RUNNING, ending),
            (run.steps >= self.max_steps, Status.MAX_STEPS),
            (state.failed_cuts > where(stuck, 0, np.int32(MOST_FAILED_CUTS)), state.trouble),
            (stuck, Status.STALLED),
        )
        state = self._recorded(run, state, projection, found, arrived, no_cut)
        status, state = self.conclude(run, status, state._replace(failures=failures, radius=radius))
        going = status == RUNNING
        # Seen from where its sides meet, a conflict that was too slight may have less rounding.
        goes = answer.solved | (answer.blocked & ~learnt) if self.visits else answer.solved
        x = where(going & goes, target, where(going & no_cut, anchor, run.x))
        return Run(x, run.steps + going, status, state)

    def _refreshed(self, run: Run, state: BundleState, no_cut: Any) -> BundleState:
        """A new scale or a failure empties the basis. A point without a cut uses up no patience."""
        state, changed = self._rescaled(run, state) if self.rescales else (state, NO)
        basis = state.bundle.basis.emptied(changed | (state.failures > 0))
        progress = state.progress._replace(deadline=state.progress.deadline + no_cut)
        return state._replace(bundle=state.bundle._replace(basis=basis), progress=progress)

    def _project(
        self, run: Run, state: BundleState, no_cut: Any, wanted: Array
    ) -> tuple[Array, Projection]:
        """The next x, with its derivative; and all about it, without."""
        anchor = self.anchor(run.x, state)
        if self.problem.smooth:
            elsewhere = escape(self.problem, run.x, state.sound, state.failed_cuts - 1)
            anchor = where(no_cut, elsewhere, anchor)
        region = self.region(state, anchor)
        margins = self.margins(region, state, no_cut)
        inward = margins + self._push(region, state)
        target, answer = region.project(inward, wanted, self.differentiable)
        margins, fixed, conflict = self.constant((margins, target, examine(region, answer)))
        return target, Projection(region, margins, fixed, answer, conflict)

    def _recorded(
        self,
        run: Run,
        state: BundleState,
        projection: Projection,
        found: Findings,
        arrived: Any,
        no_cut: Any,
    ) -> BundleState:
        """What the next turn and `finish` need of this one."""
        answer, lengths = projection.answer, projection.region.lengths
        weights = where(answer.blocked, projection.conflict.weights, answer.weights) / lengths
        if state.closest is not None:
            closest = where(found.violation < state.lowest, run.x, state.closest)
            state = state._replace(closest=closest)
        return state._replace(
            bundle=state.bundle._replace(basis=answer.basis),
            projected=answer.solved & ~no_cut,
            fresh=answer.solved | no_cut,
            violation=found.violation,
            lowest=jnp.fmin(state.lowest, found.violation),
            weights=where(arrived, state.weights, weights),
        )

    def _rescaled(self, run: Run, state: BundleState) -> tuple[BundleState, Array]:
        """In each of the first steps, and then from time to time."""
        age = run.steps - state.first_step
        due = (age < _RESCALING_PERIOD) | ((age & (_RESCALING_PERIOD - 1)) == 0)
        tolerance = where(due, self.scale_tolerance(age), np.inf)
        bundle, changed = bundles.rescaled(self.problem, state.bundle, tolerance)
        reach = where(changed, _first_reach(run.x / bundle.scale), state.reach)
        return self.remeasured(state._replace(bundle=bundle, reach=reach), changed), changed

    def consult(self, run: Run, best: Any = None, heading: Any = 0.0) -> Findings:
        state = run.own
        alive = (run.status == RUNNING) & state.fresh
        return consult(
            self.problem,
            run.x,
            state.bundle.scale,
            self.level,
            best,
            heading,
            self.precision,
            alive,
            self.differentiable,
        )

    def learn(self, run: Run) -> tuple[BundleState, Findings, Any]:
        """Evaluate at x and keep the cuts; also say whether x needed one and gave none."""
        if self.problem.smooth:
            return self.kept(run, run.own, self.consult(run))
        violation, solved = self.problem.assess(self.problem.constant(run.x))
        trouble = first_status((jnp.isnan(violation), Status.NON_FINITE), default=Status.STALLED)
        nothing: Any = None
        found = Findings(
            violation, solved, violation, nothing, -self.level[None] * 0, nothing, nothing
        )
        return (
            run.own._replace(trouble=trouble, failed_cuts=jnp.isnan(violation).astype(jnp.int32)),
            found,
            NO,
        )

    def kept(
        self, run: Run, state: BundleState, found: Findings
    ) -> tuple[BundleState, Findings, Array]:
        made = jnp.any(found.cuts.offset < np.inf)
        no_cut = (
            state.fresh & ~made & jnp.any(found.wanted & ((found.distance > 0) | ~found.defined))
        )
        trouble = first_status((found.defined, Status.ZERO_GRADIENT), default=Status.NON_FINITE)
        return (
            state._replace(
                bundle=bundles.keep(state.bundle, found.cuts, run.steps),
                failed_cuts=jnp.maximum(state.failed_cuts + no_cut - made, 0),
                trouble=where(no_cut & (state.failed_cuts == 0), trouble, state.trouble),
                sound=where(made, self.problem.constant(run.x), state.sound),
            ),
            found,
            no_cut,
        )

    def has_arrived(self, state: BundleState, found: Findings) -> Any:
        return found.solved

    def may_be_empty(self, state: BundleState) -> Any:
        return YES

    def scale_tolerance(self, age: Array) -> Any:
        """Variables whose scales differ by less are left alone."""
        return _SCALE_TOLERANCE

    def remeasured(self, state: BundleState, changed: Array) -> BundleState:
        """Forget what was measured in another scale."""
        record = where(changed, np.finfo(state.reach.dtype).max, state.progress.record)
        return state._replace(progress=state.progress._replace(record=record))

    def anchor(self, x: Array, state: BundleState) -> Array:
        return x

    def region(self, state: BundleState, anchor: Array) -> Region:
        return Region(self.problem, state.bundle, anchor, self.level)

    def margins(self, region: Region, state: BundleState, no_cut: Any) -> Array:
        guesses = region.of_cuts(state.bundle.cuts.guess) / region.lengths
        if self.problem.coarseness > 1 and not self.problem.feels_rounding:
            # A solution must still be one once it is rounded.
            is_row = region.of_linear(lambda _: True) | (np.arange(guesses.size) < region.places)
            rounding = is_row * (2 * self.problem.coarseness) * region.noise
            guesses = jnp.maximum(
                guesses, jnp.minimum(rounding, region.widths / region.lengths / 4)
            )
        margins = jnp.minimum(guesses, state.reach)
        return (
            where(self.in_domains(region), self.domain_margin(region, state), margins)
            if self.problem.domains
            else margins
        )

    def domain_margin(self, region: Region, state: BundleState) -> Array:
        """A domain is open, so its edge will not do."""
        return state.reach

    def in_domains(self, region: Region) -> Any:
        linear = region.of_linear(lambda block: block.strict)
        return (
            linear | region.of_cuts(take(self.of_domains, region.bundle.cuts.row))
            if self.of_domains.any()
            else linear
        )

    def _push(self, region: Region, state: BundleState) -> Array:
        """Move the sides by a few rounding errors after a failure.

        Inward if x did not move, since it may be on the boundary and still miss `tol`. Outward
        after a conflict too slight to prove anything, so that the next is clearer, or gone.
        """
        errors = jnp.minimum(4 * state.failures**2, _MOST_PUSH).astype(region.noise.dtype)
        inward = errors * region.noise
        if self.problem.coarseness > 1:  # a linear row must hold at the rounded x too
            inward *= np.where(region.of_linear(lambda _: True), self.problem.coarseness, 1)
        if region.rows:
            inward = jnp.minimum(inward, region.widths / region.lengths / 4)
        return where(state.fresh, inward, -jnp.minimum(errors, 4) * region.noise)

    def respond(
        self, run: Run, state: BundleState, projection: Projection, found: Findings, moved: Array
    ) -> tuple[BundleState, Array, Any]:
        """The next state, whether a conflict taught something, and any ending."""
        conflict, margins = projection.conflict, projection.margins
        taken = dot(conflict.weights, margins)
        crowded = taken > jnp.abs(conflict.room) / 2 + conflict.rounding
        widest = jnp.max(where(conflict.weights > 0, margins, 0))
        narrower = power_of_two(widest * between(divide(conflict.room, taken) / 2, 1 / 16, 1 / 2))
        stride = length(self.problem.constant(projection.target - run.x) / state.bundle.scale)
        measures = jnp.stack(
            [
                where(moved, stride, np.inf),
                where(taken > 0, narrower, np.inf),
                jnp.abs(found.violation),
            ]
        )
        reach = where(found.violation < state.lowest, 2 * state.reach, state.reach)
        # A wider reach is for new cuts only.
        bundle, lengths = state.bundle, projection.region.lengths[: projection.region.places]
        guess = jnp.minimum(bundle.cuts.guess, where(taken > 0, narrower, state.reach) * lengths)
        state = state._replace(
            bundle=bundle._replace(cuts=bundle.cuts._replace(guess=guess)),
            reach=where(
                taken > 0, narrower, jnp.minimum(reach, np.finfo(stride.dtype).max ** 0.25)
            ),
            progress=state.progress.after(measures, run.steps + self.patience),
        )
        return state, crowded, RUNNING

    def conclude(self, run: Run, status: Array, state: BundleState) -> tuple[Array, BundleState]:
        return status, state

    def failures(self, last: bool) -> tuple[Status, ...]:
        return super().failures(True)

    def seen(self, run: Run) -> list[tuple[Array, Array]]:
        return [(run.own.closest, run.own.lowest), *super().seen(run)]

    def finish(self, run: Run, outcome: Outcome) -> Outcome:
        state, empty = run.own, (run.status == Status.INFEASIBLE) & (run.own.radius > 0)
        involved = rows_involved(self.region(state, run.x), where(empty, state.weights, 0))
        return outcome._replace(
            x=run.x,
            status=run.status,
            violation=state.violation,
            steps=run.steps,
            radius=where(empty, state.radius, 0),
            conflict=involved,
            differentiable=run.status == Status.SUCCESS,
        )


class ProofOnly(CuttingPlanes):
    """After a named method has ended without a solution: look for a proof, and keep its iterate."""

    records_iterates: ClassVar[bool] = False

    @staticmethod
    def takes(outcome: Outcome) -> Array:
        return outcome.is_provisional

    def __init__(self, problem: Problem, differentiable: bool = False) -> None:
        super().__init__(problem, differentiable)
        self.max_steps = np.iinfo(np.int32).max  # those are the method's; its patience ends this

    def finish(self, run: Run, outcome: Outcome) -> Outcome:
        found, proved = super().finish(run, outcome), run.status == Status.INFEASIBLE
        # A solution inside the radius of an earlier proof shows that stated constants were wrong.
        refuted = (run.status == Status.SUCCESS) & (
            length(run.x - self.problem.start) < outcome.radius
        )
        status = first_status(
            (proved, Status.INFEASIBLE), (refuted, Status.STALLED), default=outcome.status
        )
        radius, conflict = select(
            proved | refuted, (found.radius, found.conflict), (outcome.radius, outcome.conflict)
        )
        return outcome._replace(status=status, radius=radius, conflict=conflict, is_provisional=NO)
