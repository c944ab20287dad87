"""Feasibility and nearest points by exact projection onto the linear rows and remembered cuts."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qfpjax._core.control import select, when
from qfpjax._core.numerics import divide, dot, epsilon, is_double, norm, power_of_two
from qfpjax._cutting import bundle as bundles
from qfpjax._cutting.active_set import Answer, Weights
from qfpjax._cutting.bundle import Bundle, Findings
from qfpjax._cutting.newton import refine
from qfpjax._cutting.optimality import active_set_of
from qfpjax._cutting.region import Proof, Region
from qfpjax._problem import Problem
from qfpjax._solution import Status
from qfpjax._stages.base import (
    RUNNING,
    UNDECIDED,
    Outcome,
    Run,
    Stage,
    begin_run,
    first_outcome,
    first_status,
    has_status,
    why_stuck,
)
from qfpjax._stages.escape import ATTEMPTS, escape

_PERIOD = 8
_MOST_FAILURES = 6


class State(NamedTuple):
    bundle: Bundle
    findings: Findings
    fresh: Array  # x has not been cut at yet
    margin: Array  # how far inside domains and shallow cuts to aim
    widest: Array  # an upper bound on any margin that the solutions leave
    lowest: Array  # the least violation so far
    offset: Array  # the largest margin that held x back; infinite if x is no projection
    failures: Array  # steps in a row that neither moved nor learnt
    escapes: Array
    sound: Array  # the last x that gave a cut
    record: Array  # the step length, `widest` and `lowest` when they last halved
    record_step: Array
    weights: Weights
    proof: Proof


class FindPoint(Stage):
    """Project each iterate onto all that is known. Ends with a solution or a proof of none."""

    nearest: ClassVar[bool] = False  # project the start every time, not the last iterate
    halvings: ClassVar[int] = 14

    def __init__(self, problem: Problem, differentiable: bool = False) -> None:
        super().__init__(problem, differentiable)
        # Cuts at tol / 2 give equalities some width, and keep proofs clear of the tolerance.
        self.level = 0 * problem.tol if self.nearest else problem.tol / 2
        self.patience = 64 + 8 * problem.start.size if problem.curved else 16
        self.closeness = 1e-11 if is_double(problem.start) else 8 * epsilon(problem.start)

    def most_steps(self) -> int:
        return 32 * self.patience if self.problem.curved else 64

    def numbers_held(self) -> int:
        return bundles.numbers_held(self.problem)

    def start(self, outcome: Outcome) -> Run:
        problem, steps = self.problem, outcome.steps
        x = problem.start if self.nearest else outcome.x
        bundle = bundles.empty_bundle(problem, x, jnp.ones_like(x))
        bundle = bundle if self.nearest else bundles.rescaled(problem, bundle)
        zero, no = jnp.zeros((), x.dtype), jnp.asarray(False)
        slots = jnp.zeros(bundle.basis.rows.size + 1, x.dtype)
        state = State(
            bundle=bundle,
            findings=Findings(zero, no, no),
            fresh=~no,
            margin=power_of_two(jnp.maximum(norm(x / bundle.scale), 1) / 1024),
            widest=zero + jnp.inf,
            lowest=zero + jnp.inf,
            offset=zero + jnp.inf,
            failures=0 * steps,
            escapes=0 * steps,
            sound=lax.stop_gradient(problem.start),
            record=jnp.full(3, jnp.inf, x.dtype),
            record_step=jnp.stack([steps, steps]),
            weights=Weights(slots.astype(jnp.int32), slots, slots),
            proof=Proof(no, zero, outcome.conflict),
        )
        return begin_run(outcome._replace(x=x), state, paused=not self.nearest)

    def step(self, run: Run) -> Run:
        problem, x, state = self.problem, run.x, run.own
        bundle, findings = when(
            state.fresh,
            lambda s: bundles.consult(problem, s[0], x, run.steps, self.level, self.halvings),
            (state.bundle, state.findings),
        )
        state = state._replace(bundle=bundle, findings=findings)
        arrived = self._has_arrived(run._replace(own=state))
        region = Region(problem, bundle, problem.given if self.nearest else x, self.level)
        margins = self._margins(region, state)
        target, answer = region.project(margins + self._push(region, state), self.differentiable)
        state = state._replace(bundle=bundle._replace(basis=answer.basis))
        advances = answer.finished & ~answer.blocked
        moved = advances & jnp.any(target != x)
        violation, solved = problem.assess(lax.stop_gradient(jnp.where(advances, target, x)))
        violation = lax.stop_gradient(violation)
        growth = jnp.where(violation < state.lowest, 2, 0.97).astype(x.dtype)
        following = state._replace(
            fresh=advances,
            margin=jnp.where(
                findings.shallow, jnp.minimum(growth * state.margin, state.widest), state.margin
            ),
            lowest=jnp.fmin(state.lowest, violation),
            offset=jnp.max(jnp.where(answer.weights.sizes > 0, margins[answer.weights.rows], 0)),
            failures=jnp.where(moved | findings.shallow, state.failures // 2, state.failures + 1),
            sound=jnp.where(findings.blind, state.sound, lax.stop_gradient(x)),
            weights=answer.weights,
        )
        state = when(
            ~advances, lambda _: self._step_back(state, region, answer, margins), following
        )
        stride = jnp.where(moved, norm(lax.stop_gradient(target - x) / bundle.scale), jnp.inf)
        measures = jnp.stack([stride, state.widest, state.lowest])
        progress = measures < state.record / 2
        state = state._replace(
            record=jnp.where(progress, measures, state.record),
            record_step=state.record_step.at[1].set(
                jnp.where(progress.any(), run.steps, state.record_step[1])
            ),
        )
        x, steps = jnp.where(advances, target, x), run.steps + 1
        solved &= not self.nearest
        status = first_status((state.proof.holds, Status.INFEASIBLE), (solved, Status.SUCCESS))
        pause = (steps % _PERIOD == 0) | (steps >= self.max_steps) | (state.failures > 0)
        stepped = Run(x, steps, status, pause | findings.blind, state)
        done = run._replace(status=first_status(default=Status.SUCCESS))
        return select(arrived, done, stepped) if self.nearest else stepped

    def _has_arrived(self, run: Run) -> Array:
        """For a nearest point: x is the projection onto a superset, and lies in the set."""
        if not self.nearest:
            return jnp.asarray(False)
        problem, state = self.problem, run.own
        violation, solved = problem.assess(run.x)
        untouched = jnp.all(run.x == problem.given) & (violation <= 0)
        exact = state.offset <= 4 * self._least_margin(run.x)
        # A point that is outside by rounding alone may give no cut, and so no depth.
        close = when(
            state.findings.blind,
            lambda _: problem.separate(run.x, state.bundle.scale).met,
            state.findings.depth <= self.closeness,
        )
        return untouched | (solved & exact & (close | (state.failures > 0)))

    def _least_margin(self, x: Array) -> Array:
        return 64 * self.closeness * power_of_two(jnp.maximum(norm(x), 1e-3))

    def _margins(self, region: Region, state: State) -> Array:
        shallow = region.in_pool(state.bundle.pool.shallow) & state.findings.shallow
        domain = jnp.minimum(
            state.margin, self._least_margin(region.anchor) if self.nearest else jnp.inf
        )
        return jnp.where(shallow, state.margin, jnp.where(region.of_domains(), domain, 0))

    def _push(self, region: Region, state: State) -> Array:
        """Move the rows by a few rounding errors after a failure.

        Inward if x did not move, since it may be on the boundary and still miss `tol`. Outward
        after a conflict too slight to prove anything, so that the next is clearer, or gone.
        """
        size = jnp.where(state.failures > 0, 4 ** jnp.minimum(state.failures, 3), 0) * region.noise
        inward = jnp.where(region.upper - region.lower > 4 * size, size, 0)
        return jnp.where(state.fresh, inward, -jnp.minimum(size, 4 * region.noise))

    def _step_back(self, state: State, region: Region, answer: Answer, margins: Array) -> State:
        """The rows left no room: that is a proof, or the margins were too wide, or rounding."""
        weights = answer.weights
        room = dot(weights.sizes, region.slacks(weights))
        taken = dot(weights.sizes, margins[weights.rows])
        crowded = answer.blocked & (taken > 0) & (room > 0) & (taken > room / 2)
        share = jnp.where(crowded, jnp.minimum(divide(room, taken), 1) / 2, 1 / 16)
        margin = power_of_two(jnp.max(margins[weights.rows] * (weights.sizes > 0)) * share)
        margin = jnp.where(taken > 0, margin, state.margin)
        return state._replace(
            bundle=when(~crowded, bundles.restarted, state.bundle),
            fresh=jnp.asarray(False),
            margin=margin,
            widest=jnp.where(taken > 0, margin, state.widest),
            failures=state.failures + ~crowded,
            proof=region.prove_empty(answer),
        )

    def review(self, run: Run) -> Run:
        problem, state = self.problem, run.own
        solved = False if self.nearest else problem.assess(lax.stop_gradient(run.x))[1]
        began, improved = state.record_step
        slow = (run.steps - improved > self.patience) | (run.steps - began >= self.most_steps())
        lost = state.findings.blind & (state.failures > 0)
        failed = jnp.where(lost, state.escapes >= ATTEMPTS, state.failures >= _MOST_FAILURES)
        status = first_status(
            (solved, Status.SUCCESS),
            (run.steps >= self.max_steps, Status.MAX_STEPS),
            (slow | failed, Status.STALLED),
        )
        if not self.nearest:
            bundle = bundles.rescaled(problem, state.bundle)
            changed = jnp.any(bundle.scale != state.bundle.scale)
            state = state._replace(bundle=bundle, widest=jnp.where(changed, jnp.inf, state.widest))
        run = run._replace(status=status, own=state)
        return when(lost & (status == RUNNING), self._escape, run) if problem.curved else run

    def _escape(self, run: Run) -> Run:
        state = run.own
        state = state._replace(
            fresh=jnp.asarray(True),
            offset=state.offset + jnp.inf,
            failures=0 * state.failures,
            escapes=state.escapes + 1,
        )
        return run._replace(x=escape(self.problem, run.x, state.sound, run.own.escapes), own=state)

    def finish(self, run: Run, outcome: Outcome) -> Outcome:
        proof, problem, x = run.own.proof, self.problem, lax.stop_gradient(run.x)
        stuck = run.status == Status.STALLED
        return outcome._replace(
            x=run.x,
            status=when(stuck, lambda _: why_stuck(problem, x), run.status),
            violation=lax.stop_gradient(problem.assess(x)[0]),
            radius=jnp.where(proof.holds, proof.radius, 0),
            conflict=tuple(rows & proof.holds for rows in proof.conflict),
        )


class FindConflict(FindPoint):
    """After another method has ended without a solution: look for a proof, and keep its iterate."""

    moves = False

    @staticmethod
    def takes(outcome: Outcome) -> Array:
        return has_status(outcome, *UNDECIDED, Status.INFEASIBLE)

    def finish(self, run: Run, outcome: Outcome) -> Outcome:
        found = super().finish(run, outcome)._replace(x=outcome.x, violation=outcome.violation)
        # A solution inside the radius of an earlier proof shows that stated constants were wrong.
        refuted = (run.status == Status.SUCCESS) & (
            norm(run.x - self.problem.start) < outcome.radius
        )
        withdrawn = first_outcome(self.problem)._replace(
            x=outcome.x, violation=outcome.violation, steps=outcome.steps, trail=outcome.trail
        )
        return select(run.own.proof.holds, found, select(refuted, withdrawn, outcome))


class FindNearest(FindPoint):
    """Project the start onto all that is known, until that point lies in the set."""

    nearest = True
    halvings = 40

    def finish(self, run: Run, outcome: Outcome) -> Outcome:
        problem, state = self.problem, run.own
        region = Region(problem, state.bundle, run.x, self.level)
        x, active = run.x, active_set_of(region, state.weights)
        if problem.curved:
            solved = run.status == Status.SUCCESS
            x, active = when(solved, lambda s: refine(problem, *s), (x, active))
        return super().finish(run._replace(x=x), outcome)._replace(active=active)
