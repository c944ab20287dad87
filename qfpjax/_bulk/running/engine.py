"""Take the members of one thread through the stages, group by group."""

import math
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from qfpjax._bulk.batch import Batch
from qfpjax._bulk.running.compiling import Devices, shardings
from qfpjax._bulk.running.extras import extras
from qfpjax._bulk.running.launches import run_queue
from qfpjax._bulk.running.task import Given, Task
from qfpjax._bulk.running.trees import rows_of, stored
from qfpjax._bulk.running.widths import Widths, is_out_of_memory
from qfpjax._core.compiling import FOR_A_GPU, QUICK, QUICKEST, Options
from qfpjax._core.factors import LAPACK_OPERATIONS
from qfpjax._core.seal import inside
from qfpjax._core.tiling import Tiling
from qfpjax._loop.driver import Plan
from qfpjax._loop.stage import Outcome
from qfpjax._model.tracing import programs_in, spec_of
from qfpjax._report import Extras

_MOST_THREADS = 8
_ACCELERATOR_THREADS = 2  # one transfers its members while the other's are at work
_ITERATES_AT_ONCE = 16  # of a history, for each member
# Up to so many numbers of data, counted for each member, compiling takes longer than solving.
_MOST_QUICKEST_VARIABLES, _MOST_QUICKEST_NUMBERS = 32, 1 << 13
_MOST_QUICK_NUMBERS = 1 << 18
# On a CPU, XLA hands sums to a library, which is slower on short axes than fused loops.
_SHORT_AXES = ("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT")
_LONGEST_SHORT_AXIS = 128
# Lanes fill the widest vectors, and run as fast from the emitters that compile sooner.
_FOR_LANES = (*QUICK, ("xla_cpu_prefer_vector_width", 512))


def _cpu_threads(batch: Batch, devices: int) -> int:
    """XLA spreads small operations badly over cores, so each core gets members of its own."""
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    if any(
        program.operations.intersection(LAPACK_OPERATIONS) for program in programs_in(batch.call)
    ):
        cores -= 1  # or they could all wait on each other: see `factors`
    return max(1, min(cores // devices, _MOST_THREADS))


def _cpu_options(batch: Batch) -> Options:
    shapes = [spec_of(leaf).shape for leaf in jax.tree.leaves(batch.call)]
    numbers = batch.size * sum(map(math.prod, shapes))
    if numbers <= _MOST_QUICKEST_NUMBERS and batch.call.layout.size <= _MOST_QUICKEST_VARIABLES:
        return QUICKEST
    longest = max((size for shape in shapes for size in shape), default=0)
    short = bool(programs_in(batch.call)) and longest <= _LONGEST_SHORT_AXIS
    return (*QUICK * (numbers <= _MOST_QUICK_NUMBERS), *[_SHORT_AXES] * short)


class Engine:
    """The devices of this process, with the shared arrays on them."""

    def __init__(
        self,
        batch: Batch,
        plan: Plan,
        memory: int | None,
        devices: Devices,
        done: Callable[[int], None],
    ) -> None:
        self.batch, self.plan, self.devices, self.done = batch, plan, devices, done
        on_cpu = devices[0].platform == "cpu"
        self.threads = _cpu_threads(batch, len(devices)) if on_cpu else _ACCELERATOR_THREADS
        self.options = _cpu_options(batch) if on_cpu else FOR_A_GPU
        self.remainder_options = tuple(dict((*QUICK * on_cpu, *self.options)).items())
        self.shared = jax.device_put(batch.shared, shardings(devices)[0])
        self.widths = Widths(devices, self.threads, memory, sum(a.nbytes for a in self.shared))
        self.lanes = self.threads * len(devices) * jax.process_count()
        self.stopped = False

    def stop(self) -> None:
        """End the threads at their next launch. It takes no lock: a signal handler calls it."""
        self.stopped = True

    def task(self, index: int, rows: int, remainder: bool = False) -> Task:
        """For members with so many ragged rows. A `remainder` is the few that a stage has left."""
        options = self.remainder_options if remainder else self.options
        form = self.batch.form._replace(shapes=self.batch.shapes(rows)[1])
        task = Task(self.plan[index:], index == 0, form, self.devices, options)
        if task.tiling is Tiling.LANES:
            return task._replace(options=tuple(dict((*_FOR_LANES, *options)).items()))
        return task

    @inside()
    def full_chunk(self) -> int:
        """So many members fill a queue for every thread and device."""
        task = self.task(0, self.batch.longest)
        return self.widths.capacity(task, self.widths.widest(task)) * self.lanes

    def run(self, members: np.ndarray, thread: int, usual: int) -> tuple[Outcome, Extras]:
        """`usual` is a thread's share of a whole chunk, whose programs serve a last one too."""
        batch, results = self.batch, None
        if not (batch.call.history or batch.call.multipliers):
            return self._through_stages(members, thread, usual), Extras(None, None, None)
        # The solvers' multipliers have a shape for each group, so then groups go on their own.
        whole = None if batch.call.multipliers else self._through_stages(members, thread, usual)
        for places, rows in batch.groups(members):
            ours, task = members[places], self.task(0, rows)
            outcome = rows_of(whole, places) if whole else self._through_stages(ours, thread, usual)
            width = max(1, self.widths.widest(task) // _ITERATES_AT_ONCE)
            own, fitted = batch.take(ours, rows), batch.refitted(outcome, ours, rows)
            found = extras(task, width, self.shared, own, fitted)
            if found.multipliers is not None:
                by_row, by_bound = found.multipliers
                found = found._replace(multipliers=(batch.folded(by_row, ours, rows), by_bound))
            outcome = outcome._replace(multipliers=None, soft_multipliers=None, trail=None)
            results = stored(results, places, (outcome, found), len(members))
        assert results is not None
        return results

    def _through_stages(self, members: np.ndarray, thread: int, usual: int) -> Outcome:
        outcome: Any = None
        for index, kind in enumerate(self.plan):
            wanted = np.flatnonzero(kind.takes(outcome)) if index else np.arange(len(members))
            remainder = 2 * len(wanted) <= len(members)
            merging = remainder and not self.batch.call.multipliers
            groups = self.batch.groups(members[wanted], merging)
            # Threads start on different groups, so that they compile side by side.
            for places, rows in groups[thread:] + groups[:thread]:
                task, left = self.task(index, rows, remainder), wanted[places]
                expected = len(left) if remainder or self.batch.ragged else usual
                while len(left):
                    part, result = self._run_some(
                        task, rows, members, outcome, left, expected, remainder
                    )
                    left = left[len(part) :]
                    outcome = stored(outcome, part, result, len(members))
        return outcome

    def _run_some(
        self,
        task: Task,
        rows: int,
        members: np.ndarray,
        outcome: Outcome,
        places: np.ndarray,
        expected: int,
        remainder: bool,
    ) -> tuple[np.ndarray, Outcome]:
        """Run as many of the places as fill a queue. If memory runs out, try fewer."""
        batch, reported, done = self.batch, 0, 0

        def launched(count: int) -> None:
            nonlocal reported, done
            if self.stopped:
                raise InterruptedError
            done += count
            self.done(max(0, done - reported))
            reported = max(reported, done)

        while True:
            size, done = (
                self.widths.for_slots(task, -(-expected // len(self.devices)), remainder),
                0,
            )
            part = places[: size.capacity * len(self.devices)]
            ours = members[part]
            earlier = None if task.is_first else batch.refitted(rows_of(outcome, part), ours, rows)
            queue = Given(batch.take(ours, rows), earlier, len(ours))
            try:
                result = run_queue(task, size, self.widths, self.shared, queue, launched)
            except jax.errors.JaxRuntimeError as error:
                if not is_out_of_memory(error) or not self.widths.halve(task, size):
                    raise
            else:
                return part, batch.refitted(result, ours)
