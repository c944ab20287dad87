"""Take the members of one thread through the stages, group by group."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from qfpjax._bulk import kernels, serial
from qfpjax._bulk.batch import Batch
from qfpjax._bulk.groups import Group, rows_of, stored
from qfpjax._bulk.slices import Slices
from qfpjax._core.compaction import CACHE_BYTES
from qfpjax._core.factors import LAPACK_OPERATIONS
from qfpjax._core.node import cached
from qfpjax._loop.driver import Plan, bytes_held
from qfpjax._loop.stage import Outcome, Stage
from qfpjax._model.tracing import programs_in, spec_of
from qfpjax._report import Extras

_WIDEST_CPU, _WIDEST_ACCELERATOR = 1024, 65536
_MOST_THREADS = 8
_LONGEST_SHORT_AXIS = 128


@cached
def _bytes_held(kind: type[Stage], structure: Any, shapes: tuple[Any, ...]) -> int:
    return bytes_held(kind, structure.unflatten(shapes))


class Engine:
    """The devices of this process, with the shared arrays on them."""

    def __init__(
        self,
        batch: Batch,
        plan: Plan,
        memory: int,
        devices: Sequence[Any],
        done: Callable[[int], None],
    ) -> None:
        self.batch, self.plan, self.memory, self.done = batch, plan, memory, done
        self.devices = len(devices)
        self.on_cpu = devices[0].platform == "cpu"
        # XLA spreads small operations badly over cores, so each core gets members of its own.
        cores = (
            len(os.sched_getaffinity(0))
            if hasattr(os, "sched_getaffinity")
            else os.cpu_count() or 1
        )
        programs = programs_in(batch.call)
        axes = [size for leaf in jax.tree.leaves(batch.call) for size in spec_of(leaf).shape]
        self.short = self.on_cpu and bool(programs) and max(axes, default=0) <= _LONGEST_SHORT_AXIS
        if any(program.operations.intersection(LAPACK_OPERATIONS) for program in programs):
            cores -= 1  # or they could all wait on each other: see `factors`
        self.threads = max(1, min(cores // self.devices, _MOST_THREADS)) if self.on_cpu else 1
        self.mesh = Mesh(np.array(devices), ("devices",)) if self.devices > 1 else None
        place = NamedSharding(self.mesh, PartitionSpec()) if self.mesh else devices[0]
        self.shared = jax.device_put(batch.shared, place)
        self.serial = self.on_cpu and serial.pays(batch)
        self.stopped = False

    def stop(self) -> None:
        """End the threads at their next turn. It takes no lock, since a signal handler calls it."""
        self.stopped = True

    def widest(self, kind: type[Stage], rows: int) -> int:
        """The most members with so many ragged rows that one device is given at a time."""
        held = _bytes_held(kind, *self.batch.shapes(rows)) + 4 * self.batch.own_bytes(rows)
        budget = self.memory // (8 * self.threads * (self.devices if self.on_cpu else 1))
        limit = min(CACHE_BYTES, budget) if self.on_cpu else budget
        most = _WIDEST_CPU if self.on_cpu else _WIDEST_ACCELERATOR
        return min(most, 1 << max(0, (limit // held).bit_length() - 1))

    def run(self, members: np.ndarray, thread: int) -> tuple[Outcome, Any]:
        """The outcomes of some members, and their histories' violations."""
        outcome: Any = None
        everyone = np.arange(len(members))
        for index, kind in enumerate(self.plan):
            wanted = np.flatnonzero(kind.takes(outcome)) if index else everyone
            remainder = 2 * len(wanted) <= len(members)
            groups = self.batch.groups(members[wanted], remainder)
            # Threads start on different groups, so that they compile side by side.
            for places, rows in groups[thread:] + groups[:thread]:
                places, ours = wanted[places], members[wanted[places]]
                earlier = rows_of(outcome, places) if index else None
                result = self._run_group(index, ours, rows, earlier, remainder)
                outcome = stored(outcome, places, result, len(members))
        return (
            self._completed(members, outcome)
            if self.batch.call.history or self.batch.call.multipliers
            else (outcome, Extras(None, None, None))
        )

    def _run_group(
        self, index: int, members: np.ndarray, rows: int, earlier: Outcome | None, remainder: bool
    ) -> Outcome:
        batch, kind = self.batch, self.plan[index]
        own, earlier = batch.take(members, rows), earlier and batch.refitted(earlier, members, rows)
        group = Group(
            kind, batch.form, self.mesh, self.shared, own, earlier, self.widest(kind, rows)
        )
        pieces = serial.pieces(group) if self.serial else None
        outcome: Any = None
        for places, result in pieces or Slices(group, self.short).pieces(remainder):
            if self.stopped:
                raise InterruptedError
            outcome = stored(outcome, places, result, group.size)
            final = np.ones(len(places), bool)
            for later in self.plan[index + 1 :]:
                final &= ~later.takes(result)
            self.done(int(final.sum()))
        return batch.refitted(outcome, members)

    def _completed(self, members: np.ndarray, outcome: Outcome) -> tuple[Outcome, Any]:
        complete, histories = kernels.completing(self.batch.form), None
        for places, rows in self.batch.groups(members):
            inputs = self.batch.take(members[places], rows), rows_of(outcome, places)
            histories = stored(
                histories, places, jax.device_get(complete(self.shared, inputs)), len(members)
            )
        return outcome, histories
