"""The host's part in a queue: upload it, launch until it is done, and download the results."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from qfpjax._bulk.running import programs
from qfpjax._bulk.running.compiling import shardings
from qfpjax._bulk.running.task import Given, Task
from qfpjax._bulk.running.trees import rows_of, stored
from qfpjax._bulk.running.widths import Size, Widths
from qfpjax._loop.stage import Outcome


def run_queue(
    task: Task,
    size: Size,
    widths: Widths,
    shared: list[Any],
    members: Given,
    launched: Callable[[int], None],
) -> Outcome:
    """`launched` is told after each launch how many more members are done for good."""
    (width, capacity), devices = size, len(task.devices)
    queue, places = _dealt(members, devices, capacity)
    queue = jax.device_put(queue, shardings(task.devices)[1])
    work = programs.blank(task, *size)(None)
    while True:
        work, counts = widths.advancing(task, width, capacity)(shared, queue, work)
        waiting, running, final = jax.device_get(counts).reshape(devices, -1).T
        launched(int(final.sum()))
        if not (waiting.any() or running.any()):
            return rows_of(jax.device_get(work.results), places)
        if not waiting.any() and running.max() <= widths.few(task, width):
            narrower = widths.coarse(task, int(running.max()))
            work = work._replace(slots=programs.narrowing(task, width, narrower)(None, work.slots))
            width = narrower


def _dealt(members: Given, devices: int, capacity: int) -> tuple[Given, np.ndarray | slice]:
    """The queues of all devices end to end, and the members' places there. Devices take turns."""
    places: Any = slice(members.count)
    if devices > 1:
        turn, device = np.divmod(np.arange(members.count), devices)
        places = device * capacity + turn
    own, earlier = members.own, members.earlier
    if devices > 1 or members.count < capacity:
        own, earlier = stored(None, places, (own, earlier), devices * capacity)
    counts = [len(range(device, members.count, devices)) for device in range(devices)]
    return Given(own, earlier, np.array(counts, np.int32)), places
