"""One stage for members of one shape, and what a device holds while it works on them."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._bulk.batch import Form
from qfpjax._bulk.running.compiling import Devices, once
from qfpjax._core.compiling import QUICKEST, Options, own_settings
from qfpjax._core.node import PyTree
from qfpjax._loop import driver
from qfpjax._loop.driver import Plan, Recorded
from qfpjax._loop.stage import Outcome, Stage, first_outcome
from qfpjax._problem import Problem

_INTEGER: Any = jax.ShapeDtypeStruct((), np.int32)
_FLAG: Any = jax.ShapeDtypeStruct((), bool)


class Task(NamedTuple):
    """All that the compiled programs depend on, apart from their sizes."""

    stages: Plan  # the one to run, and then the later ones
    is_first: bool
    form: Form
    shapes: tuple[jax.ShapeDtypeStruct, ...]  # of one member's call
    devices: Devices
    options: Options

    @property
    def is_last(self) -> bool:
        return len(self.stages) == 1

    @property
    def shared(self) -> list[jax.ShapeDtypeStruct]:
        return [a for a, varies in zip(self.shapes, self.form.varies, strict=True) if not varies]

    @property
    def own(self) -> list[jax.ShapeDtypeStruct]:
        return list(itertools.compress(self.shapes, self.form.varies))

    @property
    def quickest(self) -> Options:
        """For programs that only move arrays."""
        return QUICKEST if self.devices[0].platform == "cpu" else ()

    def stage(self, shared: list[Array], own: list[Array]) -> Stage:
        return driver.stage_of(self.stages[0], self.form.join(shared, own))

    def is_final(self, outcome: Outcome) -> Array:
        final = jnp.ones(outcome.status.shape, bool)
        for later in self.stages[1:]:
            final &= ~later.takes(outcome)
        return final


class Queue(NamedTuple):
    """The members that a device is given. Only the first `count` places are filled."""

    own: list[Any]
    earlier: Outcome | None
    count: Any


class Slots(NamedTuple):
    """The members that a device is working on."""

    place: Array  # in the queue
    busy: Array
    state: Recorded


class Work(NamedTuple):
    """What stays on a device from one launch to the next."""

    slots: Slots | None  # None if members run one after another
    results: Outcome  # by place in the queue
    taken: Array  # how many members have left the queue


class Member(NamedTuple):
    """The shapes of one member's arrays, and roughly the bytes that it needs in a turn."""

    state: Recorded
    outcome: Outcome
    held: int


@once
@own_settings()
def member_of(task: Task) -> Member:
    held = []

    def begin(shared: list[Array], own: list[Array]) -> tuple[Recorded, Outcome]:
        stage = task.stage(shared, own)
        held.append(driver.bytes_of(stage))
        return driver.begin(stage, None), first_outcome(Problem(task.form.join(shared, own)))

    return Member(*jax.eval_shape(begin, task.shared, task.own), *held)


def queue_shapes(task: Task, capacity: int) -> Queue:
    earlier = None if task.is_first else member_of(task).outcome
    return Queue(stacked(task.own, capacity), stacked(earlier, capacity), stacked(_INTEGER, 1))


def work_shapes(task: Task, width: int | None, capacity: int) -> Work:
    member = member_of(task)
    slots = None if width is None else stacked(Slots(_INTEGER, _FLAG, member.state), width)
    return Work(slots, stacked(member.outcome, capacity), stacked(_INTEGER, 1))


def stacked(shapes: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct((count, *a.shape), a.dtype), shapes)


def bytes_in(shapes: PyTree) -> int:
    return sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(shapes))
