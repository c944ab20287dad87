"""One stage for members of one shape, and what a device holds while it works on them."""

from typing import Any, NamedTuple

import jax
import numpy as np

from qfpjax._bulk.running.compiling import Devices
from qfpjax._core.compiling import QUICKEST, Options
from qfpjax._core.node import PyTree
from qfpjax._core.tiling import Tiling
from qfpjax._loop.driver import Plan
from qfpjax._loop.forms import Form, Member, member_of
from qfpjax._loop.slots import Slots, Work
from qfpjax._loop.stage import Outcome

_INTEGER: Any = jax.ShapeDtypeStruct((), np.int32)
_FLAG: Any = jax.ShapeDtypeStruct((), bool)


class Task(NamedTuple):
    """All that the compiled programs depend on, apart from their sizes."""

    stages: Plan  # the one to run, and then the later ones
    is_first: bool
    form: Form
    devices: Devices
    options: Options

    @property
    def on_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    @property
    def shared(self) -> list[jax.ShapeDtypeStruct]:
        return self.form.split(self.form.shapes)[0]

    @property
    def own(self) -> list[jax.ShapeDtypeStruct]:
        return self.form.split(self.form.shapes)[1]

    @property
    def member(self) -> Member:
        return member_of(self.stages[0], self.form)

    @property
    def tiling(self) -> Tiling:
        return self.member.tiling if self.on_cpu else Tiling.TOGETHER

    @property
    def quickest(self) -> Options:
        """For programs that only move arrays."""
        return QUICKEST if self.on_cpu else ()


class Given(NamedTuple):
    """The arrays of a device's queue. Only the first `count` places are filled."""

    own: list[Any]
    earlier: Outcome | None
    count: Any


def queue_shapes(task: Task, capacity: int) -> Given:
    earlier = None if task.is_first else task.member.outcome
    return Given(stacked(task.own, capacity), stacked(earlier, capacity), stacked(_INTEGER, 1))


def work_shapes(task: Task, width: int, capacity: int) -> Work:
    slots = stacked(Slots(_INTEGER, _FLAG, task.member.state), width)
    return Work(slots, stacked(task.member.outcome, capacity), stacked(_INTEGER, 1))


def stacked(shapes: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct((count, *a.shape), a.dtype), shapes)


def bytes_in(shapes: PyTree) -> int:
    return sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(shapes))
