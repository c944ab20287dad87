"""Histories and the user's multipliers, which are worked out once the stages are done."""

from typing import Any

import jax
import numpy as np
from jax import Array, lax

from qfpjax._bulk.running.compiling import lowered, once
from qfpjax._bulk.running.task import Task, stacked
from qfpjax._bulk.running.trees import rows_of
from qfpjax._bulk.running.widths import power_above
from qfpjax._core.compiling import known_options
from qfpjax._loop.forms import power_below
from qfpjax._loop.stage import Outcome
from qfpjax._report import Extras, extras_of


def extras(task: Task, width: int, shared: list[Any], own: list[Any], outcome: Outcome) -> Any:
    """The `Extras` of some members, of which a device works on `width` at a time."""
    count, devices = len(outcome.status), len(task.devices)
    capacity = power_above(-(-count // devices))
    members = rows_of((own, outcome), np.arange(devices * capacity) % count)
    found = _compiled(task, power_below(min(width, capacity)), capacity)(shared, members)
    return rows_of(jax.device_get(found), slice(count))


@once
def _compiled(task: Task, width: int, capacity: int) -> Any:
    def complete(shared: list[Array], members: tuple[list[Array], Outcome]) -> Extras:
        def one(member: tuple[list[Array], Outcome]) -> Extras:
            return extras_of(task.form.join(shared, member[0]), member[1])

        # `batch_size` fails on an empty array, as the multipliers of no rows are.
        tiles = jax.tree.map(lambda a: a.reshape(capacity // width, width, *a.shape[1:]), members)
        found = lax.map(jax.vmap(one), tiles)
        return jax.tree.map(lambda a: a.reshape(capacity, *a.shape[2:]), found)

    shapes = stacked((task.own, task.member.outcome), capacity)
    program = lowered(complete, task.devices, task.shared, shapes)
    return program.compile(known_options(task.options))
