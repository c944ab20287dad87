"""Run the stages of a call in order, and compile no more of them than is needed."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from qfpjax._core.compiling import FOR_A_GPU, QUICK, QUICKEST, Options, is_staging, known_options
from qfpjax._core.control import any_member, is_known_false, when
from qfpjax._core.seal import Members, Sealed, sizes_of
from qfpjax._loop import batches
from qfpjax._loop.driver import Plan, run_stage
from qfpjax._loop.stage import Outcome, Stage, first_outcome, first_status
from qfpjax._model.matrices import Dense
from qfpjax._model.validate import is_traced
from qfpjax._problem.call import Call
from qfpjax._problem.problem import Problem
from qfpjax._solution import Status

# Up to so many variables and numbers of data, unoptimised code is soon done.
_MOST_QUICKEST_VARIABLES, _MOST_QUICKEST_NUMBERS = 32, 4096
_MOST_QUICK_NUMBERS = 1 << 16

Step = Callable[[type[Stage], Outcome | None, bool], Outcome]  # and whether the stage is the last


def options_for(call: Call, members: int = 1) -> Options:
    """By the size of one member and never by the clock, so that a call stays repeatable."""
    if is_staging():
        return ()
    if jax.default_backend() != "cpu":
        return FOR_A_GPU
    numbers = sum(math.prod(getattr(leaf, "shape", ())) for leaf in jax.tree.leaves(call))
    # The products of a dense matrix are a library's, whatever the options.
    stored = {type(matrix) for matrix in call.reading.matrices}
    if numbers > _MOST_QUICK_NUMBERS and stored != {Dense}:
        return ()
    small = call.layout.size <= _MOST_QUICKEST_VARIABLES and not is_traced(call)
    return QUICKEST if small and numbers * members <= _MOST_QUICKEST_NUMBERS else QUICK


@functools.cache
def compiled(function: Callable[..., Any], options: Options, *static: str) -> Callable[..., Any]:
    return jax.jit(
        function, static_argnames=static, compiler_options=known_options(options) or None
    )


@dataclasses.dataclass(frozen=True)
class Solver(Sealed):
    plan: Plan

    def member(self, call: Call) -> Outcome:
        return run_plan(call, self.plan)

    def results(self, call: Call) -> Outcome:
        return first_outcome(Problem(call))

    def batch(self, members: Members, call: Call) -> Outcome:
        sizes = sizes_of(jax.tree.leaves(call), members.levels)
        options = () if is_staging() else options_for(batches.one(call, members), math.prod(sizes))
        run = compiled(batches.run_stage, options, "kind", "last", "members")
        outcome = _in_order(
            self.plan,
            lambda kind, earlier, last: run(kind, call, earlier, last, members),
            lambda: batches.undecided(call, members),
        )
        if len(sizes) == 1:
            return outcome
        return jax.tree.map(lambda a: a.reshape(*sizes, *a.shape[1:]), outcome)


def run_plan(call: Call, plan: Plan, limit: int | None = None, least: Any = None) -> Outcome:
    """For one member. With a `limit` on the steps, the run can be differentiated.

    It takes at `least` so many stages: a second run may round its way to another ending.
    """
    run = compiled(run_stage, options_for(call) if limit is None else (), "kind", "limit", "last")

    def step(kind: type[Stage], earlier: Outcome | None, last: bool) -> Outcome:
        update = functools.partial(run, kind, call, limit=limit, last=last)
        if earlier is None or not is_traced(earlier):
            return update(earlier)
        if least is not None:
            status = first_status((earlier.stages < least, Status.STALLED), default=earlier.status)
            earlier = earlier._replace(status=status)
        return when(kind.takes(earlier), update, earlier)

    return _in_order(plan, step, lambda: first_outcome(Problem(call)))


def _in_order(plan: Plan, step: Step, undecided: Callable[[], Outcome]) -> Outcome:
    if plan[:2] == plan[2:] and is_staging():
        return _twice(plan[0], plan[1], step, undecided())
    outcome = step(plan[0], None, len(plan) == 1)
    for kind in plan[1:]:
        if _may_take(kind, outcome):
            outcome = step(kind, outcome, kind is plan[-1])
    return outcome


def _may_take(kind: type[Stage], outcome: Outcome) -> bool:
    """Outside `jit`, a stage that no member needs is not even compiled."""
    if is_traced(outcome):
        return not is_known_false(kind.takes(outcome))
    status, is_provisional = jax.device_get((outcome.status, outcome.is_provisional))
    return bool(kind.takes(outcome._replace(status=status, is_provisional=is_provisional)).any())


def _twice(first: type[Stage], second: type[Stage], step: Step, outcome: Outcome) -> Outcome:
    """Two rounds of two stages, from one copy of each."""

    def one_round(state: tuple[Any, Outcome]) -> tuple[Any, Outcome]:
        return state[0] + 1, step(second, step(first, state[1], False), True)

    def goes_on(state: tuple[Any, Outcome]) -> Any:
        return (state[0] < 2) & any_member(first.takes(state[1]).any())

    return lax.while_loop(goes_on, one_round, (np.int32(0), outcome))[1]
