"""What a device runs between two visits of the host."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._bulk.running.compiling import lowered, once
from qfpjax._bulk.running.task import Given, Task, queue_shapes, work_shapes
from qfpjax._core.compiling import known_options
from qfpjax._core.numerics import take
from qfpjax._loop.slots import Limits, Queue, Slots, Work, advance


@once
def advancing(task: Task, width: int, capacity: int, limits: Limits) -> Any:
    """A launch. It also counts the members that are waiting, running, and newly done for good."""

    def launch(shared: list[Array], given: Given, work: Work) -> tuple[Work, Array]:
        def fetch(members: Array) -> Any:
            return jax.tree.map(lambda a: take(a, members), (given.own, given.earlier))

        queue = Queue(functools.partial(task.form.join, shared), fetch, given.count[0])
        work, kind = work._replace(taken=work.taken[0]), task.stages[0]
        work, final = advance(kind, not limits.later, task.tiling, queue, work, limits)
        counts = queue.count - work.taken, jnp.sum(work.slots.busy, dtype=np.int32), final
        return work._replace(taken=work.taken[None]), jnp.stack(counts)

    shapes = task.shared, queue_shapes(task, capacity), work_shapes(task, width, capacity)
    return lowered(launch, task.devices, *shapes, donated=(2,)).compile(known_options(task.options))


@once
def narrowing(task: Task, width: int, narrower: int) -> Any:
    """Keeps the slots that are busy, and so many others as fill the narrower width."""

    def narrow(_: None, slots: Slots) -> Slots:
        kept = jnp.argsort(~slots.busy)[:narrower]
        return jax.tree.map(lambda array: take(array, kept), slots)

    program = lowered(narrow, task.devices, None, work_shapes(task, width, 1).slots)
    return program.compile(known_options(task.quickest))


@once
def blank(task: Task, width: int, capacity: int) -> Any:
    """Makes idle slots and room for the results on the devices, so that neither is uploaded."""
    shapes = work_shapes(task, width, capacity)
    program = lowered(
        lambda _: jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes), task.devices, None
    )
    return program.compile(known_options(task.quickest))
