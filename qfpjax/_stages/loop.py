"""The one loop. It runs any stage, alone, under `vmap`, or for a batch driven from the host."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qfpjax._core.compaction import compacted
from qfpjax._core.control import any_member, checkpointed_while, select, when, within_branch
from qfpjax._model.tracing import Constant
from qfpjax._model.validate import is_traced
from qfpjax._problem import Call, Problem
from qfpjax._solution import Status
from qfpjax._stages.base import RUNNING, Outcome, Run, Stage, first_outcome, first_status

Plan = tuple[type[Stage], ...]


class Recorded(NamedTuple):
    run: Run
    trail: Array | None


def full_precision(function: Callable) -> Callable:
    """Accelerators multiply matrices in reduced precision by default, which would spoil cuts."""

    @functools.wraps(function)
    def wrapped(*args: object, **options: object) -> object:
        with jax.default_matmul_precision("highest"):
            return function(*args, **options)

    return wrapped


def _record(run: Run, trail: Array | None) -> Recorded:
    return Recorded(run, None if trail is None else trail.at[run.steps].set(run.x, mode="drop"))


def _stepping(run: Run) -> Array:
    return (run.status == RUNNING) & ~run.paused


def _review(stage: Stage, state: Recorded) -> Recorded:
    due = (state.run.status == RUNNING) & state.run.paused
    run = when(due, lambda run: stage.review(run)._replace(paused=jnp.asarray(False)), state.run)
    return _record(run, state.trail)


def turn(stage: Stage, state: Recorded) -> Recorded:
    """Step until every member has paused, then review them together."""

    def step(state: Recorded) -> Recorded:
        flag = within_branch(_stepping(state.run))
        return _record(select(flag, stage.step(state.run), state.run), state.trail)

    return _review(stage, lax.while_loop(lambda s: any_member(_stepping(s.run)), step, state))


def begin(stage: Stage, outcome: Outcome) -> Recorded:
    run, problem = stage.start(outcome), stage.problem
    broken = jnp.isnan(problem.lower + 0 * problem.start).any() | jnp.isnan(problem.upper).any()
    status = first_status(
        (~stage.takes(outcome), outcome.status),
        (broken, Status.NON_FINITE),
        (jnp.any(problem.lower > problem.upper), Status.INFEASIBLE),
        default=run.status,
    )
    paused = run.paused | (run.steps >= stage.max_steps)
    return Recorded(run._replace(status=status, paused=paused), outcome.trail)


def end(stage: Stage, state: Recorded, outcome: Outcome) -> Outcome:
    run = state.run
    so_far = outcome._replace(steps=run.steps, trail=state.trail) if stage.moves else outcome
    return select(stage.takes(outcome), stage.finish(run, so_far), outcome)


def run_stage(stage: Stage, outcome: Outcome, limit: int | None = None) -> Outcome:
    state = begin(stage, outcome)
    if limit is None:
        state = lax.while_loop(
            lambda s: any_member(s.run.status == RUNNING), functools.partial(turn, stage), state
        )
        return end(stage, state, outcome)

    def step(run: Run) -> Run:
        return _review(stage, Recorded(when(_stepping(run), stage.step, run), None)).run

    # A turn in which a member only pauses takes no step, but the next one does.
    turns = 2 * min(limit, stage.most_steps() or limit) + 2
    last = checkpointed_while(lambda run: run.status == RUNNING, step, state.run, turns)
    return end(stage, Recorded(last, state.trail), outcome)


@functools.partial(jax.jit, static_argnames=("kind", "limit"))
@full_precision
def _run(call: Call, outcome: Outcome | None, kind: type[Stage], limit: int | None) -> Outcome:
    problem = Problem(call)
    stage = kind(problem, differentiable=limit is not None)
    return run_stage(stage, outcome or first_outcome(problem), limit)


@functools.partial(jax.jit, static_argnames=("kind", "limit"))
def _run_if_needed(call: Call, outcome: Outcome, kind: type[Stage], limit: int | None) -> Outcome:
    needed, run = kind.takes(outcome), functools.partial(_run, kind=kind, limit=limit)
    if limit is None:
        return compacted(needed, run, call, outcome, bytes_held(kind, call))
    return lax.cond(any_member(needed), run, lambda _, outcome: outcome, call, outcome)


def bytes_held(kind: type[Stage], call: Call) -> int:
    """Roughly the working memory of one member, of whose call only the shapes are read."""

    def count(call: Call) -> Constant:
        return Constant(kind(Problem(call)).numbers_held() + 2 * call.history * call.layout.size)

    return int(jax.eval_shape(count, call).value * call.layout.dtype.itemsize)


def run_plan(call: Call, plan: Plan, outcome: Outcome | None, limit: int | None = None) -> Outcome:
    """Run stages in order. With a `limit` on the steps, the run can be differentiated."""
    outcome = _run(call, outcome, plan[0], limit)
    for kind in plan[1:]:
        # Outside jit, a stage that no member needs is not even compiled.
        needed = _needed(outcome, kind)
        if is_traced(needed) or needed:
            outcome = _run_if_needed(call, outcome, kind, limit)
    return outcome


def _needed(outcome: Outcome, kind: type[Stage]) -> Array:
    if is_traced(outcome):
        return any_member(kind.takes(outcome))
    return kind.takes(jax.device_get(outcome._replace(trail=None, active=None)))
