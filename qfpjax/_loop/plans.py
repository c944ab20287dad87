"""Run the stages of a call in order, and compile no more of them than is needed."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from qfpjax._core.compaction import compacted
from qfpjax._core.compiling import QUICK, QUICKEST, Options, is_staging, known_options
from qfpjax._core.control import any_member, count_members, is_known_false, when
from qfpjax._core.seal import Sealed
from qfpjax._loop.driver import Plan, bytes_held, run_stage
from qfpjax._loop.stage import Outcome, Stage, first_outcome
from qfpjax._model.matrices import Dense
from qfpjax._model.validate import is_traced
from qfpjax._problem import Call, Problem

# Up to so many variables and numbers of data, unoptimised code is soon done.
_MOST_QUICKEST_VARIABLES, _MOST_QUICKEST_NUMBERS = 32, 4096
_MOST_QUICK_NUMBERS = 1 << 16


def options_for(call: Call) -> Options:
    """By the problem's size and never by the clock, so that a call stays repeatable."""
    numbers = sum(math.prod(getattr(leaf, "shape", ())) for leaf in jax.tree.leaves(call))
    # The products of a dense matrix are a library's, whatever the options.
    stored = {type(matrix) for matrix in call.reading.matrices}
    large = numbers > _MOST_QUICK_NUMBERS and stored != {Dense}
    if jax.default_backend() != "cpu" or large or is_staging():
        return ()
    small = call.layout.size <= _MOST_QUICKEST_VARIABLES and numbers <= _MOST_QUICKEST_NUMBERS
    if small and (traced := list(filter(is_traced, jax.tree.leaves(call)))):
        small = numbers * int(count_members(traced)) <= _MOST_QUICKEST_NUMBERS
    return QUICKEST if small else QUICK


@functools.cache
def compiled(function: Callable[..., Any], options: Options, *static: str) -> Callable[..., Any]:
    return jax.jit(
        function, static_argnames=static, compiler_options=known_options(options) or None
    )


def _if_needed(
    kind: type[Stage], call: Call, earlier: Outcome, limit: int | None, last: bool
) -> Outcome:
    needed, run = kind.takes(earlier), functools.partial(run_stage, kind, limit=limit, last=last)
    if limit is None:
        return compacted(needed, run, call, earlier, bytes_held(kind, call))
    return when(needed, functools.partial(run, call), earlier)


def run_plan(call: Call, plan: Plan, limit: int | None = None) -> Outcome:
    """With a `limit` on the steps, the run can be differentiated."""
    options = options_for(call) if limit is None else ()
    static = "kind", "limit", "last"
    run = compiled(run_stage, options, *static)
    if plan[:2] == plan[2:] and is_staging():
        return compiled(_twice, options, "first", "second")(*plan[:2], call)
    outcome = run(plan[0], call, None, limit, len(plan) == 1)
    for kind in plan[1:]:
        last = kind is plan[-1]
        # Outside jit, a stage that no member needs is not even compiled.
        if not is_traced(outcome):
            status, is_provisional = jax.device_get((outcome.status, outcome.is_provisional))
            if kind.takes(outcome._replace(status=status, is_provisional=is_provisional)):
                outcome = run(kind, call, outcome, limit, last)
        elif not is_known_false(kind.takes(outcome)):
            outcome = compiled(_if_needed, options, *static)(kind, call, outcome, limit, last)
    return outcome


@dataclasses.dataclass(frozen=True)
class Solver(Sealed):
    """`run_plan`, sealed."""

    plan: Plan

    def member(self, call: Call) -> Outcome:
        return run_plan(call, self.plan)

    def results(self, call: Call) -> Outcome:
        return first_outcome(Problem(call))


def _twice(first: type[Stage], second: type[Stage], call: Call) -> Outcome:
    """Two rounds of two stages, from one copy of each."""

    def one_round(state: tuple[Any, Outcome]) -> tuple[Any, Outcome]:
        rounds, outcome = state
        outcome = _if_needed(first, call, outcome, None, False)
        return rounds + 1, _if_needed(second, call, outcome, None, True)

    def goes_on(state: tuple[Any, Outcome]) -> Any:
        return (state[0] < 2) & any_member(first.takes(state[1]))

    return lax.while_loop(goes_on, one_round, (np.int32(0), first_outcome(Problem(call))))[1]
