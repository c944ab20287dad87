"""The paper's iteration with nothing to follow it: for its own methods, and for huge problems."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._attempts.projections import Projections, Step
from qfpjax._constraints.linear import LinearBlock
from qfpjax._core.control import select
from qfpjax._core.numerics import dot, length, where
from qfpjax._loop.escape import MOST_FAILED_CUTS, escape
from qfpjax._loop.stage import Outcome, Run, first_status
from qfpjax._methods.search import MOST_PROBES
from qfpjax._solution import Status

_PATIENCE = 1024  # steps without progress, besides eight turns for each row
_LEAST_HEADWAY = 1 / 20  # of the distance travelled; a run that gets less far goes in circles
_PROOF_SAFETY = 1.01  # on the squared distance that a proof must cover


class Watch(NamedTuple):
    gain: Array  # by how much the squared distance to every solution has fallen
    idle: Array  # steps since x last moved
    due: Array  # the step at which progress is judged next
    mark: Array  # x when it was last judged
    path: Array  # the distance travelled since
    earlier_path: Array  # the same, a period before
    failed_cuts: Array
    sound: Array  # the last x that gave a cut


class Persistent(Projections):
    def is_last_resort(self) -> bool:
        return True

    def most_turns(self, max_steps: int) -> int:
        return (max_steps + 1) * (MOST_PROBES + 1 if self.searches else 1)

    def _period(self) -> int:
        return _PATIENCE + 8 * self.method.cycle(self.problem.size)

    def first_watch(self, outcome: Outcome) -> Watch:
        problem, none = self.problem, jnp.zeros((), jnp.int32)
        return Watch(
            gain=problem.zero,
            idle=none,
            due=outcome.steps + self._period(),
            mark=lax.stop_gradient(outcome.x),
            path=problem.zero,
            earlier_path=problem.infinity,
            failed_cuts=none,
            sound=outcome.x,
        )

    def turn(self, run: Run) -> Run:
        problem, step, watch = self.problem, self.step(run), run.own.watch
        moves = jnp.any(step.target != run.x)
        lost = ~step.pending & ~moves & (step.flat | jnp.isnan(step.worst))
        watch, circling = self._watched(run, step, moves)
        idle_limit = self.method.cycle(problem.size) * (8 if self.searches else 1)
        is_flat = jnp.isfinite(step.worst)
        trouble = first_status((is_flat, Status.ZERO_GRADIENT), default=Status.NON_FINITE)
        status = first_status(
            (step.solved, Status.SUCCESS),
            (watch.gain > _PROOF_SAFETY * self._proof_radius() ** 2, Status.INFEASIBLE),
            (run.steps >= self.max_steps, Status.MAX_STEPS),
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
        return self.advanced(run, step, status, watch)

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
        circling = due & (length(x - watch.mark) <= _LEAST_HEADWAY * watch.path)
        circling &= watch.path > watch.earlier_path * 0.99
        judged = watch._replace(
            due=run.steps + self._period(), mark=x, path=0 * watch.path, earlier_path=watch.path
        )
        return select(due, judged, watch), circling

    def _proof_radius(self) -> Array:
        """No solution is nearer than the square root of the gain; this is how far one may be."""
        problem = self.problem
        corner = jnp.maximum(problem.upper - problem.start, problem.start - problem.lower)
        farthest = jnp.sqrt(lax.stop_gradient(dot(corner, corner)))
        return (
            farthest if problem.call.radius is None else jnp.minimum(farthest, problem.call.radius)
        )

    def finish(self, run: Run, outcome: Outcome) -> Outcome:
        gain = lax.stop_gradient(run.own.watch.gain)
        proved = (run.status == Status.INFEASIBLE) & (gain > 0)
        radius = jnp.sqrt(where(proved, gain / _PROOF_SAFETY, 0))
        conflict = tuple(rows | proved for rows in outcome.conflict)
        return super().finish(run, outcome)._replace(radius=radius, conflict=conflict)
