"""Run members through the stages in fixed-width slices, and stop paying for those that are done."""

import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from qfpjax._bulk import kernels
from qfpjax._bulk.batch import Batch
from qfpjax._core.factors import LAPACK_OPERATIONS
from qfpjax._core.node import PyTree, cached
from qfpjax._core.tracing import Constant, programs_in, spec_of
from qfpjax._prepare import member_shapes, outline
from qfpjax._problem import Call, Problem
from qfpjax._stages.base import RUNNING, Outcome, Stage
from qfpjax._stages.loop import Plan, Recorded

_CACHE_BYTES = 16 << 20  # a slice that a CPU core works on should fit in the last cache
_WIDEST_CPU, _WIDEST_ACCELERATOR = 1024, 65536
_MOST_THREADS = 8
_LONGEST_SHORT_AXIS = 128
_NARROWING = 8  # between one width and the next
_PATIENCE = 64  # steps


class Slice(NamedTuple):
    members: np.ndarray  # positions in the lane
    state: Recorded


def rows_of(tree: PyTree, rows: Any) -> PyTree:
    return jax.tree.map(lambda array: array[rows], tree)


def joined(trees: Sequence[PyTree]) -> PyTree:
    return (
        trees[0] if len(trees) == 1 else jax.tree.map(lambda *parts: np.concatenate(parts), *trees)
    )


@cached
def _bytes_held(kind: type[Stage], structure: Any, shapes: tuple[Any, ...]) -> int:
    def count(call: Call) -> Constant:
        return Constant(kind(Problem(call)).numbers_held() + 2 * call.history * call.layout.size)

    call = structure.unflatten(shapes)
    return int(jax.eval_shape(count, call).value * call.layout.dtype.itemsize)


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
        self.stopped = False

    def stop(self) -> None:
        """End the lanes at their next turn. It takes no lock, since a signal handler calls it."""
        self.stopped = True

    def widest(self, kind: type[Stage], member: Call, own_bytes: int) -> int:
        """The most members that one device runs together."""
        held = _bytes_held(kind, *member_shapes(member)) + 4 * own_bytes
        budget = self.memory // (8 * self.threads * (self.devices if self.on_cpu else 1))
        limit = min(_CACHE_BYTES, budget) if self.on_cpu else budget
        most = _WIDEST_CPU if self.on_cpu else _WIDEST_ACCELERATOR
        return min(most, 1 << max(0, (limit // held).bit_length() - 1))

    def run(self, members: np.ndarray, rows: int) -> tuple[Outcome, Any]:
        """The outcomes of some members of one group, and their histories' violations."""
        own = self.batch.take(members, rows)
        outcome: Outcome | None = None
        for index, kind in enumerate(self.plan):
            wanted = (
                np.arange(len(members)) if outcome is None else np.flatnonzero(kind.takes(outcome))
            )
            later, few = self.plan[index + 1 :], wanted.size <= min(_NARROWING, len(members) // 8)
            if wanted.size and outcome is not None and few and rows < self.batch.common_rows:
                self._run_few(kind, later, members, wanted, outcome)
            elif wanted.size:
                outcome = _Lane(self, kind, later, own, outcome).run(wanted)
        assert outcome is not None
        violations = None
        if self.batch.call.history:
            outcome, violations = jax.device_get(
                kernels.completing(self.batch.form)(self.batch.shared, (own, outcome))
            )
        conflict = self.batch.unpadded(outcome.conflict, members, self.batch.rows)
        return outcome._replace(conflict=conflict), violations

    def _run_few(
        self, kind: type[Stage], later: Plan, members: np.ndarray, few: np.ndarray, outcome: Outcome
    ) -> None:
        """Pad the remainders of all short ragged groups alike, so that they compile only once."""
        # Twice the narrowest width, so that the lane takes them for a remainder.
        batch, slots = self.batch, np.resize(few, _NARROWING * 2)
        own, earlier = batch.take(members[slots], batch.common_rows), rows_of(outcome, slots)
        sizes = outline(batch.member(own)).rows
        earlier = earlier._replace(conflict=batch.unpadded(earlier.conflict, members[slots], sizes))
        result = _Lane(self, kind, later, own, earlier).run(np.arange(few.size))
        sizes = tuple(flags.shape[1] for flags in outcome.conflict)
        result = result._replace(conflict=batch.unpadded(result.conflict, members[slots], sizes))
        for stored, new in zip(jax.tree.leaves(outcome), jax.tree.leaves(result), strict=True):
            stored[few] = new[: few.size]


class _Lane:
    """One stage, for the members of one thread."""

    def __init__(
        self, engine: Engine, kind: type[Stage], later: Plan, own: list[np.ndarray], outcome: Any
    ) -> None:
        self.engine, self.later, self.own = engine, later, own
        self.is_first, self.outcome = outcome is None, outcome
        self.begin = kernels.beginning(kind, engine.batch.form, engine.mesh)
        self.advance = kernels.advancing(kind, engine.batch.form, engine.mesh, engine.short)
        own_bytes = sum(array[0].nbytes for array in own)
        self.widest = engine.widest(kind, engine.batch.member(own), own_bytes)

    def run(self, fresh: np.ndarray) -> Outcome:
        width, patience = self._width_for(len(fresh)), 0
        waiting: list[Slice] = []
        while (len(fresh) or waiting) and not self.engine.stopped:
            slots, paused = width * self.engine.devices, sum(len(item.members) for item in waiting)
            if len(fresh) and paused < slots:
                members, fresh, state = fresh[:slots], fresh[slots:], None
            else:
                queue = joined(waiting)
                members, state = rows_of(queue, slice(slots))
                waiting = [rows_of(queue, slice(slots, None))] if paused > slots else []
            if state is not None and not len(fresh) and not waiting:
                # A narrower width costs a compilation, so the last few must first prove slow.
                steps = int(state.run.steps.max())
                if 0 < patience <= steps:
                    narrower = self._width_for(len(members))
                    width = narrower if 4 * narrower <= width else width
                if patience <= steps:
                    patience = 2 * steps + _PATIENCE
            waiting += self._advance(members, state, width, patience)
        if self.engine.stopped:
            raise InterruptedError
        return self.outcome

    def _width_for(self, count: int) -> int:
        """A whole lane gets a close fit; a remainder, whose size varies, one of few widths."""
        needed = -(-count // self.engine.devices)
        if 2 * count > len(self.own[0]):
            return min(self.widest, 1 << (needed - 1).bit_length())
        if needed == 1 and self.widest <= _NARROWING:
            return 1
        width = _NARROWING
        while width < needed:
            width *= _NARROWING
        return min(self.widest, width)

    def _advance(
        self, members: np.ndarray, state: Recorded | None, width: int, patience: int
    ) -> list[Slice]:
        """Advance a slice, store the outcomes that are final, and return what is still running."""
        engine, count, slots = self.engine, len(members), width * self.engine.devices
        filled = np.arange(slots) % count  # spare slots repeat members, and count as finished
        own = rows_of(self.own, members[filled])
        if state is None:
            earlier = None if self.is_first else rows_of(self.outcome, members[filled])
            state, outcome = self.begin(engine.shared, (own, earlier))
        else:
            state, outcome = rows_of(state, filled), rows_of(self.outcome, members[filled])
        common = engine.shared, np.int32(width // 4), np.int32(patience)
        state, result = self.advance(common, (own, state, outcome, np.arange(slots) < count))
        running = np.asarray(state.run.status)[:count] == RUNNING
        result = jax.tree.map(lambda array: np.asarray(array)[:count], result)
        if self.outcome is None:
            self.outcome = jax.tree.map(
                lambda a: np.empty((len(self.own[0]), *a.shape[1:]), a.dtype), result
            )
        for stored, new in zip(jax.tree.leaves(self.outcome), jax.tree.leaves(result), strict=True):
            stored[members] = new
        final = ~running
        for kind in self.later:
            final &= ~kind.takes(result)
        engine.done(int(final.sum()))
        if not running.any():
            return []
        rows = np.flatnonzero(running)
        return [Slice(members[rows], jax.tree.map(lambda array: np.asarray(array)[rows], state))]
