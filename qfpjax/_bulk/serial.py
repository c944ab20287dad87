"""Run a group on a CPU one member after another, in a single native loop.

XLA runs a vectorised step as some hundred passes over memory, and a slice waits for its slowest
member. A small member stays in the first cache, and takes only its own branches. That pays only if
the loop is compiled whole, which XLA can do for plain operations alone; other groups go in slices.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from qfpjax._bulk import compiling, native
from qfpjax._bulk.batch import Batch, Form
from qfpjax._bulk.groups import Group, Piece, rows_of
from qfpjax._constraints.linear import Linear, LinearFractional
from qfpjax._core.node import cached
from qfpjax._loop import driver
from qfpjax._loop.stage import Outcome, Stage, first_outcome
from qfpjax._model.functions import pick
from qfpjax._model.tracing import programs_in, spec_of
from qfpjax._problem import Problem

_STEPS_PER_CALL = 1 << 16  # then the host gets to show progress, and to be interrupted
_MOST_STEPS = 10_000_000  # of one member, which cannot be interrupted
_MOST_VARIABLES, _MOST_NUMBERS = 64, 1 << 15  # in one member
_MOST_SHARED_FACTORS = 1024  # beyond this, one matrix product for a whole slice is faster


def pays(batch: Batch) -> bool:
    call = batch.call
    shared = sum(math.prod(spec_of(leaf).shape) for leaf in batch.shared)
    own = sum(math.prod(leaf.shape) for leaf in batch.varying)
    multiplies = any(
        isinstance(item, Linear | LinearFractional) for item in (*call.constraints, call.objective)
    ) or any("dot_general" in program.operations for program in programs_in(call))
    return (
        native.AVAILABLE
        and call.layout.size <= _MOST_VARIABLES
        and shared + own <= _MOST_NUMBERS
        and not (multiplies and shared > _MOST_SHARED_FACTORS)
        and call.max_steps <= _MOST_STEPS
    )


def pieces(group: Group) -> Iterator[Piece] | None:
    """The members as they end, or None if the stage cannot be made into one loop."""
    # By device and slot, the place in the queue: devices take members in turn.
    turns = np.arange(group.widest * group.devices).reshape(-1, group.devices).T

    def inputs(queue: np.ndarray) -> tuple[Any, ...]:
        members = queue[turns.ravel() % len(queue)]  # spare slots repeat members, and are not run
        counts = np.sum(turns < len(queue), axis=1, dtype=np.int32)
        return *rows_of((group.own, group.earlier), members), counts

    def run(queue: np.ndarray, members: tuple[Any, ...]) -> Iterator[Piece]:
        while len(queue):
            result, counts, *_ = kernel(group.shared, members)
            slots = np.flatnonzero(np.arange(group.widest) < np.asarray(counts)[:, None])
            yield queue[turns.flat[slots]], rows_of(result, slots)
            queue = np.delete(queue, turns.flat[slots])
            members = inputs(queue) if len(queue) else ()

    everyone = np.arange(group.size)
    first = inputs(everyone)
    kernel = _kernel(group.kind, group.form, group.mesh)(group.shared, first)
    return None if kernel is None else run(everyone, first)


@cached
def _kernel(kind: type[Stage], form: Form, mesh: Mesh | None) -> Callable[..., Any]:
    """A function from example inputs to the compiled loop for such inputs, or None."""

    def in_turn(shared: list[Any], members: tuple[Any, ...]) -> tuple[Outcome, Array]:
        own, earlier, (count,) = members

        def blank(own: list[Array]) -> Outcome:
            return first_outcome(Problem(form.join(shared, own)))

        def solve(state: tuple[Array, Array, Outcome]) -> tuple[Array, Array, Outcome]:
            k, steps, outcomes = state
            mine, before = jax.tree.map(lambda array: pick(array, k), (own, earlier))
            after = driver.run_stage(kind, form.join(shared, mine), before)
            steps += after.steps - (before.steps if before else 0)
            write = functools.partial(lax.dynamic_update_index_in_dim, index=k, axis=0)
            return k + 1, steps, jax.tree.map(write, outcomes, after)

        def unfinished(state: tuple[Array, Array, Outcome]) -> Array:
            return (state[0] < count) & (state[1] < _STEPS_PER_CALL)

        first = 0 * count, 0 * count, earlier or jax.vmap(blank)(own)
        done, _, outcomes = lax.while_loop(unfinished, solve, first)
        return outcomes, done[None]

    return compiling.once_per_shape(functools.partial(native.compiled, in_turn, mesh))
