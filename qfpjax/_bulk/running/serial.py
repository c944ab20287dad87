"""Work through a queue on a CPU one member after another, in a single native loop.

XLA runs a vectorised step as some hundred passes over memory. A small member alone stays in the
first cache, and takes only its own branches. That pays only if the loop is compiled whole, which
XLA can do for plain operations alone; other stages run in slots.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from qfpjax._bulk.batch import Batch
from qfpjax._bulk.running import native
from qfpjax._bulk.running.compiling import lowered, once
from qfpjax._bulk.running.task import (
    Queue,
    Task,
    Work,
    member_of,
    queue_shapes,
    stacked,
    work_shapes,
)
from qfpjax._constraints.linear import Linear, LinearFractional
from qfpjax._core.compiling import known_options
from qfpjax._loop import driver
from qfpjax._loop.driver import Recorded
from qfpjax._loop.stage import Outcome, Stage
from qfpjax._model.functions import pick
from qfpjax._model.tracing import programs_in, spec_of

_STEPS_PER_LAUNCH = 1 << 16  # then the host gets to show progress, and to be interrupted
_MOST_STEPS = 10_000_000  # of one member, which cannot be interrupted
_MOST_VARIABLES, _MOST_NUMBERS = 64, 1 << 15  # in one member
_MOST_SHARED_FACTORS = 1024  # beyond this, one matrix product for all slots is faster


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


def _member(task: Task, shared: list[Array], queue: Queue, place: Array) -> tuple[Stage, Any]:
    own, earlier = jax.tree.map(lambda array: pick(array, place), (queue.own, queue.earlier))
    return task.stage(shared, own), earlier


def _advance(task: Task, shared: list[Array], queue: Queue, work: Work) -> tuple[Work, Array]:
    (count,) = queue.count

    def solve(carry: tuple[Array, Array, Array, Outcome]) -> tuple[Array, Array, Array, Outcome]:
        place, steps, final, results = carry
        stage, earlier = _member(task, shared, queue, place)
        outcome = driver.end(stage, driver.run(stage, earlier), earlier, task.is_last)
        steps += outcome.steps - (earlier.steps if earlier else 0)
        write = functools.partial(lax.dynamic_update_index_in_dim, index=place, axis=0)
        return (
            place + 1,
            steps,
            final + task.is_final(outcome),
            jax.tree.map(write, results, outcome),
        )

    taken, _, final, results = lax.while_loop(
        lambda carry: (carry[0] < count) & (carry[1] < _STEPS_PER_LAUNCH),
        solve,
        (work.taken[0], 0 * count, 0 * count, work.results),
    )
    return Work(None, results, taken[None]), jnp.stack([count - taken, 0 * count, final])


def _next_state(task: Task, shared: list[Array], queue: Queue, taken: Array) -> tuple[Recorded]:
    stage, earlier = _member(task, shared, queue, taken[0])
    return (jax.tree.map(lambda array: array[None], driver.run(stage, earlier)),)


def _end_next(
    task: Task, shared: list[Array], queue: Queue, work: Work, states: Recorded
) -> tuple[Work, Array]:
    (count,), (place,) = queue.count, work.taken
    stage, earlier = _member(task, shared, queue, place)
    state = jax.tree.map(lambda array: array[0], states)
    outcome = driver.end(stage, state, earlier, task.is_last)
    real = place < count  # another device may have had one member more
    results = jax.tree.map(lambda a, b: a.at[place].set(b, mode="drop"), work.results, outcome)
    counts = jnp.stack([count - place - real, 0 * count, real & task.is_final(outcome)])
    return Work(None, results, work.taken + real), counts


@once
def advancing(task: Task, capacity: int) -> Any:
    """A launch like that of `slots`, or None if the stage cannot be made into one loop."""
    shared, queue, work = (
        task.shared,
        queue_shapes(task, capacity),
        work_shapes(task, None, capacity),
    )
    if task.is_first or not task.stages[0].polishes:
        return native.compiled(functools.partial(_advance, task), task.devices, shared, queue, work)
    # A polish calls LAPACK, so it is a program of its own, and a launch takes one member.
    run = native.compiled(
        functools.partial(_next_state, task), task.devices, shared, queue, work.taken
    )
    if run is None:
        return None
    states = stacked(member_of(task).state, 1)
    end = lowered(
        functools.partial(_end_next, task), task.devices, shared, queue, work, states
    ).compile(known_options(task.options))
    return lambda shared, queue, work: end(shared, queue, work, run(shared, queue, work.taken)[0])
