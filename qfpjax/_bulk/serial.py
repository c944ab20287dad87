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

from qfpjax._bulk import native
from qfpjax._bulk.batch import Batch
from qfpjax._bulk.compiling import once
from qfpjax._bulk.task import Queue, Task, Work, queue_shapes, work_shapes
from qfpjax._constraints.linear import Linear, LinearFractional
from qfpjax._loop import driver
from qfpjax._loop.stage import Outcome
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


def _advance(task: Task, shared: list[Array], queue: Queue, work: Work) -> tuple[Work, Array]:
    (count,) = queue.count

    def solve(carry: tuple[Array, Array, Array, Outcome]) -> tuple[Array, Array, Array, Outcome]:
        place, steps, final, results = carry
        own, earlier = jax.tree.map(lambda array: pick(array, place), (queue.own, queue.earlier))
        outcome = driver.run_stage(task.stages[0], task.form.join(shared, own), earlier)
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


@once
def advancing(task: Task, capacity: int) -> Any:
    """A launch like that of `slots`, or None if the stage cannot be made into one loop."""
    shapes = task.shared, queue_shapes(task, capacity), work_shapes(task, None, capacity)
    return native.compiled(functools.partial(_advance, task), task.devices, *shapes)
