"""A whole batch, chunk by chunk: threads, hosts, progress and the results folder."""

import contextlib
import math
import os
import sys
import threading
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from tqdm import tqdm

from qfpjax._bulk import hosts
from qfpjax._bulk.batch import Batch
from qfpjax._bulk.identity.fingerprint import Fingerprint
from qfpjax._bulk.interrupts import deferred_interrupt
from qfpjax._bulk.running.engine import Engine
from qfpjax._bulk.running.trees import stored
from qfpjax._bulk.storage.opening import open_for_run
from qfpjax._bulk.storage.store import Store, assemble
from qfpjax._core.seal import inside
from qfpjax._loop.stage import first_outcome, trail_size
from qfpjax._model.limits import require_memory
from qfpjax._model.validate import as_count
from qfpjax._planning import plan_of
from qfpjax._problem.call import Call
from qfpjax._problem.problem import Problem
from qfpjax._report import extras_of, to_solution
from qfpjax._solution import Solution

T = TypeVar("T")

_COPIES = 8  # of a member's data and result that the host may hold at once
_RAGGED_QUEUES = 8  # ragged members are mostly far shorter than the longest
_GOLDEN_RATIO = (1 + 5**0.5) / 2
_SMALLEST_CHUNK = 256


class Resources(NamedTuple):
    memory: Any = None
    chunk_size: Any = None
    devices: Any = None
    progress: bool = False
    out: str | os.PathLike[str] | None = None


class Job:
    def __init__(self, call: Call, resources: Resources) -> None:
        self.batch, self.plan, self.resources = Batch(call), plan_of(call), resources
        memory = None if resources.memory is None else as_count(resources.memory, "memory", 1)
        devices = jax.local_devices() if resources.devices is None else resources.devices
        if (
            not isinstance(devices, list | tuple)
            or not devices
            or any(not isinstance(d, jax.Device) for d in devices)
        ):
            raise TypeError(
                "devices must be a list of this process's devices, such as jax.local_devices()[:1]."
            )
        self._fingerprint = Fingerprint(self.batch)
        if jax.process_count() > 1:
            saving = {"the choices of `out`": resources.out is not None}
            hosts.require_same(self._fingerprint.for_hosts() | saving)
        self.engine = Engine(self.batch, self.plan, memory, tuple(devices), self._count_done)
        self._report: Callable[[int], Any] = lambda count: None
        self._lock = threading.Lock()
        self.resumed = 0  # members that were on disk already

    def _count_done(self, count: int) -> None:
        with self._lock:
            self._report(count * jax.process_count())

    def solution(self) -> Solution:
        size, call = self.batch.size, self.batch.call
        require_memory(
            size * call.layout.dtype.itemsize * (call.layout.size + trail_size(call) + 2),
            f"The results of {size:,} members",
            "Split the batch, or use the command line, which keeps no results in memory.",
        )
        return self.run(lambda chunks: assemble(chunks, size)) if size else self._nothing()

    def first(self, count: int) -> Solution:
        """The results of the first members alone, whatever is on disk."""
        with self._threads() as pool:
            return self._submit(pool, np.arange(min(count, self.batch.size)), count)()

    def run(self, consume: Callable[[Iterator[Solution]], T]) -> T:
        """Pass on the results in order. Those on disk are read, the others solved and written."""
        size = hosts.leaders(self.chunk_size())
        with self._open_store(size) as (store, finished), self._threads() as pool:
            chunks = self._chunks(pool, store.chunk_size if store else size, store, finished)
            with contextlib.closing(chunks):
                result = consume(chunks)
        hosts.wait_for_all("qfpjax: written")
        return result

    def _chunks(
        self, pool: ThreadPoolExecutor, size: int, store: Store | None, finished: set[int]
    ) -> Generator[Solution, None, None]:
        def members(chunk: int) -> np.ndarray:
            return np.arange(chunk * size, min((chunk + 1) * size, self.batch.size))

        chunks = range(math.ceil(self.batch.size / size))
        submitted = (self._submit(pool, members(k), size) for k in chunks if k not in finished)
        self.resumed = sum(len(members(chunk)) for chunk in finished)
        with self._progress(self.resumed):
            coming = next(submitted, None)
            for chunk in chunks:
                if self.engine.stopped:
                    raise InterruptedError
                if store and chunk in finished:
                    yield store.read(chunk, self.batch.call.layout.structure)
                    continue
                # The next chunk is under way while this one is gathered and written.
                collect, coming = coming, next(submitted, None)
                assert collect is not None
                solution = collect()
                if store and hosts.is_leader():
                    store.write(chunk, solution)
                yield solution

    def chunk_size(self) -> int:
        if self.resources.chunk_size is not None:
            return as_count(self.resources.chunk_size, "chunk_size", 1)
        batch, call = self.batch, self.batch.call
        own = batch.own_bytes(batch.longest)
        numbers = call.layout.size + trail_size(call) + 8 * (1 + call.history)
        result = sum(batch.rows) + call.layout.dtype.itemsize * numbers
        affordable = max(1, self.engine.widths.host // (_COPIES * (own + result)))
        wanted = self.engine.full_chunk() * (_RAGGED_QUEUES if batch.ragged else 1)
        return min(affordable, max(wanted, _SMALLEST_CHUNK))

    def _open_store(
        self, chunk_size: int
    ) -> contextlib.AbstractContextManager[tuple[Store | None, set[int]]]:
        if self.resources.out is None:
            return contextlib.nullcontext((None, set()))
        return open_for_run(Path(self.resources.out), self._fingerprint, chunk_size)

    @contextlib.contextmanager
    def _progress(self, already: int) -> Iterator[None]:
        if not (self.resources.progress and hosts.is_leader()):
            yield
            return
        total = self.batch.size
        with tqdm(
            total=total, initial=already, unit=" members", file=sys.stderr, disable=None
        ) as bar:
            self._report = lambda count: bar.update(min(count, total - bar.n))
            yield

    @contextlib.contextmanager
    def _threads(self) -> Iterator[ThreadPoolExecutor]:
        with deferred_interrupt(self.engine.stop), ThreadPoolExecutor(self.engine.threads) as pool:
            try:
                yield pool
            finally:
                self.engine.stop()
                pool.shutdown(cancel_futures=True)

    def _submit(
        self, pool: ThreadPoolExecutor, chunk: np.ndarray, size: int
    ) -> Callable[[], Solution]:
        """Deal a chunk out to the threads in a fixed way, so that a rerun rounds the same."""

        def run(members: np.ndarray, thread: int) -> Any:
            with inside():
                return self.engine.run(members, thread, usual)

        ours, threads = hosts.share_of(chunk), self.engine.threads
        usual = -(-min(size, self.batch.size) // (threads * jax.process_count()))
        hands = _dealt(len(ours), threads)
        lanes = [pool.submit(run, ours[hand], k) for k, hand in enumerate(hands)]

        def collect() -> Solution:
            results = None
            for hand, lane in zip(hands, lanes, strict=True):
                results = stored(results, hand, lane.result(), len(ours))
            return to_solution(self.batch.call, *hosts.gathered(results, len(chunk)))

        return collect

    def _nothing(self) -> Solution:
        """The solution of an empty batch, with the right shapes."""
        batch, call = self.batch, self.batch.call
        own = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in batch.varying]

        def results(own: list[Any]) -> Any:
            member = batch.form.join(batch.shared, own)
            outcome = first_outcome(Problem(member))
            return outcome, extras_of(member, outcome)

        shapes = jax.eval_shape(results, own)
        return to_solution(call, *jax.tree.map(lambda a: np.zeros((0, *a.shape), a.dtype), shapes))


def _dealt(count: int, threads: int) -> list[np.ndarray]:
    """Each round starts at another thread, or one might get all of a pattern's slow members."""
    rounds = np.arange(-(-count // threads))
    first = (rounds * _GOLDEN_RATIO % 1 * threads).astype(int)
    hands = (rounds * threads + (first + k) % threads for k in range(min(threads, count)))
    return [hand[hand < count] for hand in hands]
