"""When the projection loop ends. A rule keeps a *watch*, its record of the run so far."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.control import select
from qfpjax._core.numerics import NO, dot, length, where
from qfpjax._core.progress import Progress
from qfpjax._core.tolerances import tolerances
from qfpjax._cuts.bundle import is_affordable
from qfpjax._loop.escape import MOST_FAILED_CUTS, escape
from qfpjax._loop.stage import Outcome, Run, first_status
from qfpjax._model.matrices import product_cost
from qfpjax._problem.constraints.linear import LinearBlock
from qfpjax._problem.problem import Problem
from qfpjax._projections.methods.base import Method
from qfpjax._projections.state import Step
from qfpjax._solution import Status

_PATIENCE = 96  # steps in which their length must halve, on a small problem
_MOST_PATIENCES = 16  # then even a run that still makes progress is left to the fallback
_SMOOTHING = 1 / 16  # the newest step's share in the mean length
_LONG_PATIENCE = 1024  # steps without progress, besides eight turns for each row
_NAMED_PATIENCE = 192  # in which a named method's steps must halve, or it pauses
_LEAST_HEADWAY = 1 / 20  # of the distance travelled; a run that gets less far goes in circles
_PROOF_SAFETY = 1.01  # on the squared distance that a proof must cover


def _patience_for_size(problem: Problem) -> int:
    """The fallback's steps cost the square of the size, so large problems wait longer, unless they
    have so many rows that a step here costs as much."""
    size = problem.start.size
    rows = sum(product_cost(block.matrix) for block in problem.linear) // size
    return size**2 // max(64, rows // 2)


class Pace(NamedTuple):
    mean: Array  # of the lengths of recent steps
    progress: Progress


class WhileShrinking:
    """For as long as the steps keep getting shorter. The fallback takes over from there."""

    hands_over = True

    def __init__(
        self, problem: Problem, method: Method, searches: bool, differentiable: bool
    ) -> None:
        self.problem, self.searches = problem, searches
        self.patience = _PATIENCE + _patience_for_size(problem)

    def most_steps(self, max_steps: int) -> int:
        return min(max_steps, _MOST_PATIENCES * self.patience)

    def start(self, outcome: Outcome) -> tuple[Outcome, Pace]:
        zero = self.problem.zero
        return outcome, Pace(zero, Progress.first(zero, outcome.steps + self.patience))

    def judge(self, run: Run, step: Step) -> tuple[Step, Array, Pace]:
        watch = run.own.watch
        # The mean starts as that of all steps so far.
        share = jnp.maximum(_SMOOTHING, 1 / (run.steps + 1).astype(run.x.dtype))
        pace = where(step.pending, watch.mean, watch.mean + share * (step.length - watch.mean))
        deadline = jnp.minimum(run.steps + self.patience, _MOST_PATIENCES * self.patience)
        watch = Pace(pace, watch.progress.after(pace, deadline, counts=~step.pending))
        stuck = ~step.pending & (step.flat if self.searches else True) & (step.length == 0)
        status = first_status(
            (step.solved, Status.SUCCESS),
            (run.steps >= self.problem.call.max_steps, Status.MAX_STEPS),
            (stuck | step.is_hopeless | watch.progress.has_stalled(run.steps), Status.STALLED),
        )
        return step, status, watch

    def finish(self, run: Run, ended: Outcome) -> Outcome:
        """Extrapolated steps may each magnify a change, so a long path rests on its rounding."""
        return ended._replace(differentiable=ended.differentiable & (run.steps <= _PATIENCE))


class Watch(NamedTuple):
    gain: Array  # by how much the squared distance to every solution has fallen
    idle: Array  # steps since x last moved
    due: Array  # the step at which progress is judged next
    mark: Array  # x when it was last judged
    path: Array  # the distance travelled since
    earlier_path: Array  # the same, a period before
    failed_cuts: Array
    sound: Array  # the last x that gave a cut
    pauses: Any


class ToTheEnd:
    """For the paper's own methods, and for huge problems.

    A named method whose steps stop shrinking pauses once, for the fallback to look for a proof. If
    there is none, it takes the same steps again from the start, and goes on.
    """

    hands_over = False

    def __init__(
        self, problem: Problem, method: Method, searches: bool, differentiable: bool
    ) -> None:
        self.problem, self.method, self.searches = problem, method, searches
        self.may_pause = problem.call.fallback and is_affordable(problem) and not differentiable

    def most_steps(self, max_steps: int) -> int:
        return max_steps

    def _period(self) -> int:
        """A whole number of cycles, so that a run in circles is seen to come back."""
        problem, cycle = self.problem, self.method.cycle(self.problem.size)
        if problem.call.method is None:
            return _LONG_PATIENCE + 8 * cycle
        return cycle * -(
            -(_NAMED_PATIENCE + _patience_for_size(problem) + 8 * problem.size) // cycle
        )

    def start(self, outcome: Outcome) -> tuple[Outcome, Watch]:
        problem, none = self.problem, jnp.zeros((), jnp.int32)
        pauses = outcome.steps == 0 if self.may_pause else None
        outcome = outcome._replace(x=problem.start, steps=0 * outcome.steps)
        return outcome, Watch(
            gain=problem.zero,
            idle=none,
            due=outcome.steps + self._period(),
            mark=lax.stop_gradient(outcome.x),
            path=problem.zero,
            earlier_path=problem.infinity,
            failed_cuts=none,
            sound=outcome.x,
            pauses=pauses,
        )

    def judge(self, run: Run, step: Step) -> tuple[Step, Array, Watch]:
        problem = self.problem
        moves = jnp.any(step.target != run.x)
        lost = ~step.pending & ~moves & (step.flat | jnp.isnan(step.worst))
        watch, circling = self._watched(run, step, moves)
        idle_limit = self.method.cycle(problem.size) * (8 if self.searches else 1)
        is_flat = jnp.isfinite(step.worst)
        trouble = first_status((is_flat, Status.ZERO_GRADIENT), default=Status.NON_FINITE)
        status = first_status(
            (step.solved, Status.SUCCESS),
            (watch.gain > _PROOF_SAFETY * self._proof_radius() ** 2, Status.INFEASIBLE),
            (run.steps >= problem.call.max_steps, Status.MAX_STEPS),
            (lost & (watch.failed_cuts > MOST_FAILED_CUTS), trouble),
            (circling | (~lost & (watch.idle >= idle_limit)), Status.STALLED),
        )
        if any(not isinstance(block, LinearBlock) for block in problem.blocks) or problem.domains:
            elsewhere = where(
                watch.failed_cuts < MOST_FAILED_CUTS,
                escape(problem, run.x, watch.sound, watch.failed_cuts),
                watch.sound,
            )
            step = step._replace(target=where(lost, elsewhere, step.target))
            watch = watch._replace(
                gain=where(lost, -np.inf, watch.gain),  # the jump breaks the chain of inequalities
                idle=where(lost, 0, watch.idle),
                failed_cuts=where(moves, 0, watch.failed_cuts + lost),
                sound=where(moves, run.x, watch.sound),
            )
        else:
            status = first_status((lost & ~step.solved, Status.NON_FINITE), default=status)
        return step, status, watch

    def _watched(self, run: Run, step: Step, moves: Array) -> tuple[Watch, Array]:
        """Slow is fine, as long as x gets somewhere or its steps get shorter."""
        watch, x = run.own.watch, lax.stop_gradient(run.x)
        size = lax.stop_gradient(step.size)
        watch = watch._replace(
            gain=watch.gain + (size * (2 - size) * step.length**2 if self.method.fejer else 0),
            idle=where(moves, 0, watch.idle + ~step.pending),
            path=watch.path + size * step.length,
        )
        due = run.steps >= watch.due
        # In a narrow wedge, the paper's methods zigzag for long, and still arrive.
        least = _LEAST_HEADWAY if self.problem.call.method is None else tolerances(x).loose
        circling = length(x - watch.mark) <= least * watch.path
        circling &= watch.path > watch.earlier_path * 0.99
        if watch.pauses is not None:
            circling |= watch.pauses & (watch.path > watch.earlier_path / 2)
        judged = watch._replace(
            due=run.steps + self._period(), mark=x, path=0 * watch.path, earlier_path=watch.path
        )
        hopeless = NO if watch.pauses is None else watch.pauses & step.is_hopeless
        return select(due, judged, watch), (due & circling) | hopeless

    def _proof_radius(self) -> Array:
        """No solution is nearer than the square root of the gain; this is how far one may be."""
        problem = self.problem
        corner = jnp.maximum(problem.upper - problem.start, problem.start - problem.lower)
        farthest = jnp.sqrt(lax.stop_gradient(dot(corner, corner)))
        return farthest if problem.radius is None else jnp.minimum(farthest, problem.radius)

    def finish(self, run: Run, ended: Outcome) -> Outcome:
        gain = lax.stop_gradient(run.own.watch.gain)
        proved = (run.status == Status.INFEASIBLE) & (gain > 0)
        radius = jnp.sqrt(where(proved, gain / _PROOF_SAFETY, 0))
        conflict = tuple(rows | proved for rows in ended.conflict)
        failed = ended.status != Status.SUCCESS
        return ended._replace(radius=radius, conflict=conflict, is_provisional=failed)
