"""The one loop. It runs any stage, alone, under `vmap`, or for a batch driven from the host."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.compiling import own_settings
from qfpjax._core.control import checkpointed_while, select, when
from qfpjax._core.numerics import NO, finite, nan_to_inf, where
from qfpjax._core.precision import in_type, to_bits
from qfpjax._loop.stage import (
    RUNNING,
    Outcome,
    Run,
    Stage,
    first_outcome,
    first_status,
    no_multipliers,
    trail_row,
    trail_size,
    unless,
)
from qfpjax._loop.walls import in_x
from qfpjax._problem.call import Call, violation_as_given
from qfpjax._problem.problem import Problem
from qfpjax._problem.readings import is_on_an_edge
from qfpjax._solution import Status

Plan = tuple[type[Stage], ...]


class Recorded(NamedTuple):
    run: Run
    trail: Array | None


def is_running(state: Recorded) -> Array:
    return state.run.status == RUNNING


def stage_of(kind: type[Stage], call: Call, differentiable: bool = False) -> Stage:
    return kind(Problem(call.widened(kind.is_wide)), differentiable)


def _taken_over(problem: Problem, earlier: Outcome | None) -> Outcome:
    """In the stage's precision and coordinates."""
    if earlier is None:
        return first_outcome(problem)._replace(x=problem.start)
    earlier = in_type(earlier, problem.start.dtype)
    return earlier._replace(x=problem.coordinates.inward(earlier.x))


def begin(stage: Stage, earlier: Outcome | None) -> Recorded:
    """`earlier` is None in a call's first stage, which takes every member."""
    problem = stage.problem
    outcome = _taken_over(problem, earlier)
    run = stage.start(outcome)
    cases: list[tuple[Array, Array | Status]] = []
    if earlier is not None:
        cases.append((~stage.takes(earlier), earlier.status))
    if problem.bounded:
        cases.append(
            (jnp.isnan(problem.lower).any() | jnp.isnan(problem.upper).any(), Status.NON_FINITE)
        )
        cases.append((jnp.any(problem.lower > problem.upper), Status.INFEASIBLE))
    cases.append((~problem.is_valid(), Status.NON_FINITE))
    state = Recorded(run._replace(status=first_status(*cases, default=run.status)), outcome.trail)
    return jax.tree.map(jnp.asarray, state)


def turn(stage: Stage, state: Recorded) -> Recorded:
    run, trail = stage.turn(state.run), state.trail
    if trail is not None and stage.records_iterates:
        trail = trail.at[run.steps].set(trail_row(stage.problem, run.x), mode="drop")
    return Recorded(run, trail)


def run(stage: Stage, earlier: Outcome | None, limit: int | None = None) -> Recorded:
    loop = is_running, lambda state: turn(stage, state), begin(stage, earlier)
    if limit is None:
        return lax.while_loop(*loop)
    return checkpointed_while(*loop, stage.most_turns(limit))


def end(stage: Stage, state: Recorded, earlier: Outcome | None, last: bool) -> Outcome:
    """It means nothing for a member that the stage does not take. `last` is of a call's stages."""
    call, outcome = stage.problem.call, _taken_over(stage.problem, earlier)
    handed = outcome._replace(trail=state.trail)
    if call.reading.in_logs and call.objective and not call.multipliers:  # `in_x` needs them
        handed = handed._replace(multipliers=no_multipliers(stage.problem))
    ended = stage.finish(state.run, handed)
    ended = ended._replace(stages=outcome.stages + 1)
    if not call.fallback and call.method is None:
        # Only the fallback can tell a NaN or a plateau that matters from one on the way.
        ended = ended._replace(status=jnp.minimum(ended.status, int(Status.STALLED)))
    ended = jax.tree.map(jnp.asarray, ended)
    if soft := stage.problem.soft:
        trusted = ended.differentiable & ~soft.ignores_a_violation(ended.x)
        ended = ended._replace(differentiable=trusted)
    if not call.reading.in_logs and (on_edge := is_on_an_edge(call, ended.x)) is not NO:
        ended = ended._replace(differentiable=ended.differentiable & ~on_edge)
    if stage.failures(last) and stage.compromises():
        ended = _least_violating(stage, state.run, ended, earlier and outcome, last)
    if call.reading.in_logs:
        ended = in_x(stage.problem, ended)
        ended = ended if call.multipliers else ended._replace(multipliers=None)
    if ended.exact is not None:
        ended = ended._replace(exact=to_bits(in_type(ended.unknowns(), np.float64)))
    if call.layout.is_wide or call.reading.in_logs:
        ended = _rounded(stage.problem, ended)
    if last:
        lost = jnp.any(jnp.isnan(ended.x))
        ended = ended._replace(status=first_status((lost, Status.NON_FINITE), default=ended.status))
    return ended


def _rounded(problem: Problem, found: Outcome) -> Outcome:
    """In the user's precision. Rows that held must still do so, as the user evaluates them."""
    dtype = problem.call.layout.widened(False).dtype
    ended = in_type(found, dtype)
    if problem.objective:  # a bound is rounded away from the optimum
        slack = problem.precision.machine * jnp.abs(finite(found.bound))
        ended = ended._replace(bound=(found.bound - slack).astype(dtype))
    violation = lax.stop_gradient(violation_as_given(problem.call, ended.x))
    ended = unless(~(violation <= problem.tol), ended)
    return ended._replace(violation=where(found.violation < np.inf, violation, ended.violation))


def _least_violating(
    stage: Stage, run: Run, ended: Outcome, earlier: Outcome | None, last: bool
) -> Outcome:
    """A point that is within `tol` stays, since it may be the best of a stalled minimisation."""
    problem = stage.problem

    def least(best: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, violation, value = best
        for point, own in stage.seen(run) + ([(earlier.x, earlier.violation)] if earlier else []):
            x, violation = select(own < nan_to_inf(violation), (point, own), (x, violation))
        return x, violation, problem.reported_value(x) if problem.objective else value

    failed = functools.reduce(jnp.logical_or, [ended.status == a for a in stage.failures(last)])
    failed &= ~(ended.violation <= problem.tol) | (ended.status == Status.INFEASIBLE)
    x, violation, value = when(failed, least, (ended.x, ended.violation, ended.value))
    return ended._replace(x=x, violation=violation, value=value)


@own_settings()
def run_stage(
    kind: type[Stage],
    call: Call,
    earlier: Outcome | None,
    limit: int | None = None,
    last: bool = False,
) -> Outcome:
    """With a `limit` on the steps, the run can be differentiated."""
    stage = stage_of(kind, call, limit is not None)
    return end(stage, run(stage, earlier, limit), earlier, last)


def bytes_of(stage: Stage) -> int:
    """Roughly the working memory of one member."""
    call = stage.problem.call
    numbers = stage.numbers_held() + 2 * trail_size(call)
    return int(numbers * call.layout.dtype.itemsize)
