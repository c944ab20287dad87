"""The host's part in a queue: upload it, launch until it is done, and download the results."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qfpjax._bulk.running import serial, slots
from qfpjax._bulk.running.compiling import lowered, once, shardings
from qfpjax._bulk.running.task import Queue, Task, work_shapes
from qfpjax._bulk.running.trees import rows_of, stored
from qfpjax._bulk.running.widths import Size, Widths
from qfpjax._core.compiling import known_options
from qfpjax._loop.stage import Outcome


def run_queue(
    task: Task,
    size: Size,
    widths: Widths,
    shared: list[Any],
    members: Queue,
    launched: Callable[[int], None],
) -> Outcome:
    """`launched` is told after each launch how many more members are done for good."""
    (width, capacity), devices = size, len(task.devices)
    queue, places = _dealt(members, devices, capacity)
    queue = jax.device_put(queue, shardings(task.devices)[1])
    work = _blank(task, size)(None) if width else _no_results(task, size)
    while True:
        if width is None:
            work, counts, *_ = serial.advancing(task, capacity)(shared, queue, work)
        else:
            work, counts = widths.advancing(task, width, capacity)(shared, queue, work)
        waiting, running, final = jax.device_get(counts).reshape(devices, -1).T
        launched(int(final.sum()))
        if not (waiting.any() or running.any()):
            return rows_of(jax.device_get(work.results), places)
        if width and not waiting.any() and running.max() <= widths.few(task, width):
            narrower = widths.coarse(task, int(running.max()))
            work = work._replace(slots=slots.narrowing(task, width, narrower)(None, work.slots))
            width = narrower


def _dealt(members: Queue, devices: int, capacity: int) -> tuple[Queue, np.ndarray | slice]:
    """The queues of all devices end to end, and the members' places there. Devices take turns."""
    places: Any = slice(members.count)
    if devices > 1:
        turn, device = np.divmod(np.arange(members.count), devices)
        places = device * capacity + turn
    own, earlier = members.own, members.earlier
    if devices > 1 or members.count < capacity:
        own, earlier = stored(None, places, (own, earlier), devices * capacity)
    counts = [len(range(device, members.count, devices)) for device in range(devices)]
    return Queue(own, earlier, np.array(counts, np.int32)), places


@once
def _no_results(task: Task, size: Size) -> Any:
    """For the serial loop, which leaves its inputs alone. The host's zeros save a compilation."""
    shapes, devices = work_shapes(task, *size), len(task.devices)
    zeros = jax.tree.map(lambda a: np.zeros((devices * len(a), *a.shape[1:]), a.dtype), shapes)
    return jax.device_put(zeros, shardings(task.devices)[1])


@once
def _blank(task: Task, size: Size) -> Any:
    """Makes idle slots and room for the results on the devices, so that neither is uploaded."""
    shapes = work_shapes(task, *size)
    program = lowered(
        lambda _: jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes), task.devices, None
    )
    return program.compile(known_options(task.quickest))
