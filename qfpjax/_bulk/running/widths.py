"""How many members a device works on at a time, and how many wait in its queue."""

from typing import Any, NamedTuple

import jax

from qfpjax._bulk.running import programs
from qfpjax._bulk.running.compiling import Devices
from qfpjax._bulk.running.task import Task, bytes_in
from qfpjax._core.compaction import ACCELERATOR_BYTES, CACHE_BYTES
from qfpjax._core.node import cached
from qfpjax._core.tiling import Tiling
from qfpjax._loop.forms import power_below
from qfpjax._loop.slots import Limits
from qfpjax._model.limits import device_memory, host_memory

_DEFAULT_MEMORY = 1 << 30
_DEVICE_SHARE, _HOST_SHARE = 0.75, 0.25  # of their memory, by default, with an accelerator
_DEPTH_CPU, _DEPTH_ACCELERATOR = 16, 4  # the members in a full queue for each slot
_NARROWING = 8  # between one coarse width and the next
_DEEPENING = 4  # between one depth and the next
_LEAST_SAVING = 0.75  # of its memory, that a narrower program must stay below
_QUEUE_BYTES = 1 << 23  # on a CPU, so that a queue of small members outweighs its launch
# A launch ends after so many turns, or bytes of turns. The host can then be interrupted.
_FEWEST_TURNS, _MOST_TURNS = 16, 1 << 13
_LAUNCH_BYTES_CPU, _LAUNCH_BYTES_ACCELERATOR = 1 << 33, 1 << 40


class Size(NamedTuple):
    width: int
    capacity: int  # of the queue


def is_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error)


def power_above(count: int) -> int:
    return 1 << (count - 1).bit_length()


class Widths:
    """Sizes follow from shapes and memory, never from the clock, so that a run is repeatable."""

    def __init__(self, devices: Devices, threads: int, memory: int | None, shared: int) -> None:
        """`shared` is the bytes that each device holds for all members."""
        own = min(device_memory(device) or 0 for device in devices)
        self.has_own_memory = own > 0
        if self.has_own_memory:
            self.host = memory or int(
                min((host_memory() or _DEFAULT_MEMORY) * _HOST_SHARE, own * len(devices))
            )
            usable = int(max(0, own - shared) * _DEVICE_SHARE)
            self.budget = min(memory or usable, usable) // threads
        else:
            self.host = memory or _DEFAULT_MEMORY
            self.budget = self.host // (2 * threads * len(devices))  # the chunks take the rest
        self.depth = _DEPTH_ACCELERATOR if self.has_own_memory else _DEPTH_CPU
        self._ceilings: dict[Task, Size] = {}

    def widest(self, task: Task) -> int:
        """By an estimate, since each program that is tried must be compiled."""
        held = task.member.held
        width = power_below(self.budget // (held + self.depth * _queued_bytes(task)))
        full = power_below(ACCELERATOR_BYTES // held) if self.has_own_memory else task.member.width
        return min(width, full)

    def needs(self, task: Task, width: int, capacity: int) -> int:
        """The bytes of a launch on one device, apart from the shared arrays."""
        used = _memory_of(self.advancing(task, width, capacity))
        if used is None:  # the back end does not say
            return width * task.member.held + capacity * _queued_bytes(task)
        passed = used.argument_size_in_bytes + used.output_size_in_bytes - used.alias_size_in_bytes
        return max(1, used.temp_size_in_bytes + passed - bytes_in(task.shared))

    def capacity(self, task: Task, width: int) -> int:
        """Of a full queue."""
        fitting = min(self.budget // 4, _QUEUE_BYTES) // _queued_bytes(task)
        return max(self.depth * width, 0 if self.has_own_memory else power_below(fitting))

    def for_slots(self, task: Task, count: int, varies: bool) -> Size:
        """For so many members on a device. A count that `varies` gets one of few sizes."""
        widest = self.widest(task)
        if varies and task.tiling is Tiling.LANES:  # idle lanes cost little, and a program much
            width, capacity = widest, self.depth * widest
        elif varies:  # a CPU gains little from width, and pays for every idle slot
            needed = count if self.has_own_memory else -(-count // self.depth)
            width = min(self.coarse(task, needed), widest)
            capacity = self.depth * width
        else:
            width = capacity = min(power_above(count), widest)
        while capacity < count and capacity < (full := self.capacity(task, width)):
            capacity = min(_DEEPENING * capacity, full)
        while True:
            size = self._allowed(task, Size(width, capacity))
            try:
                return self._within_budget(task, size)
            except jax.errors.JaxRuntimeError as error:  # compilers try out kernels on the device
                if not (is_out_of_memory(error) and self.halve(task, size)):
                    raise

    def _within_budget(self, task: Task, size: Size) -> Size:
        """Only the compiled program shows what the user's functions and their derivatives take."""
        width, capacity = size
        while width > 1 and (needed := self.needs(task, width, capacity)) > self.budget:
            factor = width // power_below(width * self.budget // needed)
            if self.needs(task, width // factor, capacity // factor) > _LEAST_SAVING * needed:
                break  # the memory goes to what members share
            width, capacity = width // factor, capacity // factor
        return Size(width, capacity)

    def coarse(self, task: Task, count: int) -> int:
        """The least of a few widths that holds so many members. A large one may run alone."""
        if count == 1 and task.member.held * _NARROWING > CACHE_BYTES // 2:
            return 1
        width = _NARROWING
        while width < count:
            width *= _NARROWING
        return width

    def few(self, task: Task, width: int) -> int:
        """The most members that are worth moving from this width to a coarse one."""
        if task.tiling is Tiling.LANES:  # few enough already
            return 0
        counts = (_NARROWING**power for power in range(width.bit_length()))
        return max((count for count in counts if 4 * self.coarse(task, count) <= width), default=0)

    def advancing(self, task: Task, width: int, capacity: int) -> Any:
        work = _LAUNCH_BYTES_ACCELERATOR if self.has_own_memory else _LAUNCH_BYTES_CPU
        turns = min(max(work // (width * task.member.held), _FEWEST_TURNS), _MOST_TURNS)
        limits = Limits(turns, self.few(task, width), task.stages[1:])
        return programs.advancing(task, width, capacity, limits)

    def halve(self, task: Task, size: Size) -> bool:
        """Stay below a size for which memory ran out. False if there is no smaller one."""
        self._ceilings[task] = Size(max(1, size.width // 2), max(1, size.capacity // 2))
        return size.capacity > 1

    def _allowed(self, task: Task, size: Size) -> Size:
        most = self._ceilings.get(task, size)
        return Size(*map(min, size, most))


@cached
def _memory_of(program: Any) -> Any:
    """XLA takes longer over this than over a small batch."""
    return program.memory_analysis()


def _queued_bytes(task: Task) -> int:
    """Of a member's data, its result, and its result from the stage before."""
    return bytes_in(task.own) + (2 - task.is_first) * bytes_in(task.member.outcome)
