"""The paper's iteration, x <- x - relaxation * v, and the decision when to stop it."""

from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array, lax

from qfpjax._constraints.linear import LinearBlock
from qfpjax._core.control import select, when
from qfpjax._core.node import PyTree
from qfpjax._core.numerics import dot, nan_to_inf, norm
from qfpjax._cutting.bundle import is_affordable
from qfpjax._methods.base import Cuts, Method
from qfpjax._methods.extrapolated import summed_cut
from qfpjax._problem import Problem
from qfpjax._solution import Status
from qfpjax._stages.base import RUNNING, Outcome, Run, Stage, begin_run, first_status, why_stuck
from qfpjax._stages.escape import ATTEMPTS, escape

_PERIOD = 32  # steps between reviews
_MOST_PATIENCES = 16  # then even a run that still makes progress is handed over
_DOMAIN_RELAXATION = 1.6  # a domain is open, so a step must go past its edge


class Watch(NamedTuple):
    """What the reviews know. Steps leave it alone."""

    due: Array  # the step of the next regular review
    violation: Array
    record: Array  # the best measure of progress so far
    record_step: Array
    mark: Array  # x at that step
    mark_path: Array
    last_path: Array
    escapes: Array
    astray: Array  # x has been seen outside a domain


class State(NamedTuple):
    method: PyTree
    memories: list[PyTree]
    domain_memories: list[PyTree]
    gain: Array  # by how much the squared distance to every solution has fallen
    path: Array  # the distance travelled
    idle: Array  # steps since x last moved
    reviewed: Array  # x is known not to be a solution
    watch: Watch


class Projections(Stage):
    def __init__(self, problem: Problem, differentiable: bool = False) -> None:
        super().__init__(problem, differentiable)
        searches = any(part.block.searches for part in problem.parts + problem.domains)
        self.method: Method = problem.call.method
        self.method = self.method.for_searches() if searches else self.method
        self.hands_over = self.method.hands_over and is_affordable(problem)
        cycle = self.method.cycle(problem.size)
        self.idle_limit = cycle * (8 if searches else 1)
        size = problem.start.size
        # The next stage's steps cost the square of the size, so large problems wait longer.
        self.patience = 3 * _PERIOD + size * size // 64 if self.hands_over else 1024 + 8 * cycle

    def most_steps(self) -> int | None:
        return (_MOST_PATIENCES + 2) * self.patience if self.hands_over else None

    def numbers_held(self) -> int:
        per_variable = sum(
            part.block.size
            for part in self.problem.parts
            if part.block.searches or not (self.hands_over or isinstance(part.block, LinearBlock))
        )
        return super().numbers_held() + 24 * per_variable * self.problem.start.size

    def start(self, outcome: Outcome) -> Run:
        x, steps = outcome.x, outcome.steps
        zero, no = jnp.zeros((), x.dtype), jnp.asarray(False)
        endless = zero + jnp.inf
        watch = Watch(steps + _PERIOD, endless, endless, steps, x, zero, zero, 0 * steps, no)
        memories = [part.block.remember(x) for part in self.problem.parts]
        domain_memories = [part.block.remember(x) for part in self.problem.domains]
        state = State(
            self.method.init(x), memories, domain_memories, zero, zero, 0 * steps, no, watch
        )
        return begin_run(outcome, state)

    def step(self, run: Run) -> Run:
        problem, x, state = self.problem, run.x, run.own
        cuts = Cuts(problem, problem.parts, x, run.steps, state.memories)
        direction, method_state = self.method.direction(cuts, state.method)
        chex.assert_equal_shape([direction, x])
        size = jnp.asarray(self.method.step_size(run.steps), x.dtype)
        moved = state._replace(method=method_state, memories=cuts.memories)
        first = jnp.where(run.steps == 0, jnp.maximum(norm(problem.start), 1), 0)
        near = jnp.all(
            jnp.array([part.block.may_hold(x, problem.tol, first) for part in problem.parts])
        )
        if problem.domains and not (self.hands_over and self._domains_are_linear()):
            outside = self._outside(x, state)
            direction, size, moved = when(
                outside, lambda _: self._towards_domain(run), (direction, size, moved)
            )
            near &= ~outside
        length = norm(direction)
        sound = jnp.isfinite(dot(direction, direction))
        target = jnp.where(sound, problem.clip(x - size * direction), x)
        length = jnp.where(sound, lax.stop_gradient(length), 0)
        moved = moved._replace(
            gain=state.gain + (size * (2 - size) * length**2 if self.method.fejer else 0),
            path=state.path + size * length,
            idle=jnp.where(
                length > 0 if self.hands_over else jnp.any(target != x), 0, state.idle + 1
            ),
            reviewed=jnp.asarray(False),
        )
        steps = run.steps + 1
        pause = (steps >= jnp.minimum(state.watch.due, self.max_steps)) | (
            moved.idle >= self.idle_limit
        )
        stepped = Run(target, steps, run.status, pause, moved)
        return select(near & ~state.reviewed, run._replace(paused=jnp.asarray(True)), stepped)

    def _domains_are_linear(self) -> bool:
        return all(isinstance(part.block, LinearBlock) for part in self.problem.domains)

    def _outside(self, x: Array, state: State) -> Array:
        if not self._domains_are_linear():
            return ~self.problem.in_domain(x)
        # Linear-fractional cuts are valid on both sides of a pole, so this can wait for a review.
        astray = state.watch.astray
        return when(astray, lambda _: ~self.problem.in_domain(x), jnp.asarray(False))

    def _towards_domain(self, run: Run) -> tuple[Array, Array, State]:
        cuts = Cuts(self.problem, self.problem.domains, run.x, run.steps, run.own.domain_memories)
        normal, shrink, depth = summed_cut(cuts, cuts.sweep(exact=False))
        size = jnp.asarray(_DOMAIN_RELAXATION, depth.dtype)
        return depth * shrink * normal, size, run.own._replace(domain_memories=cuts.memories)

    def review(self, run: Run) -> Run:
        problem, state = self.problem, run.own
        violation, solved = problem.assess(lax.stop_gradient(run.x))
        violation = lax.stop_gradient(violation)
        watch, slow = self._watch_progress(run, violation)
        stuck = state.idle >= self.idle_limit
        # The next stage, if there is one, can also say which rows conflict.
        exhausted = state.gain > 1.01 * self._proof_radius() ** 2
        lost = stuck | jnp.isnan(violation)
        status = first_status(
            (solved, Status.SUCCESS),
            (exhausted & (not self.hands_over), Status.INFEASIBLE),
            (run.steps >= self.max_steps, Status.MAX_STEPS),
            (
                exhausted | slow | (lost & (self.hands_over | (watch.escapes >= ATTEMPTS))),
                Status.STALLED,
            ),
        )
        run = run._replace(
            status=status, own=state._replace(watch=watch, reviewed=jnp.asarray(True))
        )
        return run if self.hands_over else when(lost & (status == RUNNING), self._escape, run)

    def _watch_progress(self, run: Run, violation: Array) -> tuple[Watch, Array]:
        state, watch = run.own, run.own.watch
        regular = run.steps >= watch.due
        if self.hands_over:  # steps should keep getting shorter
            measure = state.path - watch.last_path
            progress = regular & (measure < watch.record / 2)
            progress &= run.steps < _MOST_PATIENCES * self.patience
            slow = run.steps - watch.record_step >= self.patience
        else:  # slow is fine, going in circles is not
            measure = nan_to_inf(violation)
            wandered = state.path - watch.mark_path
            progress = (measure < watch.record * (1 - 1e-9)) | (
                norm(run.x - watch.mark) > wandered / 20
            )
            progress &= regular
            slow = run.steps - watch.record_step >= jnp.maximum(self.patience, watch.record_step)
        better = watch._replace(
            record=jnp.minimum(measure, watch.record),
            record_step=run.steps,
            mark=jnp.where(jnp.isnan(violation), watch.mark, lax.stop_gradient(run.x)),
            mark_path=state.path,
        )
        return select(progress, better, watch)._replace(
            due=jnp.where(regular, run.steps + _PERIOD, watch.due),
            violation=violation,
            last_path=jnp.where(regular, state.path, watch.last_path),
            astray=watch.astray | (violation == jnp.inf),
        ), slow & ~progress

    def _escape(self, run: Run) -> Run:
        state, watch = run.own, run.own.watch
        x = escape(self.problem, run.x, watch.mark, watch.escapes)
        state = state._replace(
            gain=state.gain - jnp.inf,  # the jump breaks the chain of inequalities
            idle=0 * state.idle,
            reviewed=jnp.asarray(False),
            watch=watch._replace(escapes=watch.escapes + 1),
        )
        return run._replace(x=x, own=state)

    def _proof_radius(self) -> Array:
        """No solution is nearer than the square root of the gain; this is how far one may be."""
        problem = self.problem
        corner = jnp.maximum(problem.upper - problem.start, problem.start - problem.lower)
        farthest = jnp.sqrt(lax.stop_gradient(dot(corner, corner)))
        return (
            farthest if problem.call.radius is None else jnp.minimum(farthest, problem.call.radius)
        )

    def finish(self, run: Run, outcome: Outcome) -> Outcome:
        status = run.status
        if not self.hands_over:
            status = when(
                status == Status.STALLED, lambda _: why_stuck(self.problem, run.x), status
            )
        proved = (status == Status.INFEASIBLE) & (run.own.gain > 0)
        return outcome._replace(
            x=run.x,
            status=status,
            violation=run.own.watch.violation,
            radius=jnp.where(proved, jnp.sqrt(lax.stop_gradient(run.own.gain) / 1.01), 0),
            conflict=tuple(rows | proved for rows in outcome.conflict),
        )
