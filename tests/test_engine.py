"""How a batch uses a device: its widths, its transfers, and running out of memory."""

import collections
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qfpjax as qfp
from benchmarks import workloads
from qfpjax._batch_api import make_job
from qfpjax._bulk.job import Resources
from qfpjax._bulk.running import engine, programs, task, widths
from qfpjax._core.tiling import Tiling
from qfpjax._loop import forms

GB = 10**9


def at_most_wide(monkeypatch, width):
    """As on an accelerator, whose members are not in lanes."""

    def member_of(*key):
        return forms.member_of(*key)._replace(tiling=Tiling.TOGETHER, width=width)

    monkeypatch.setattr(task, "member_of", member_of)


@pytest.fixture
def sizes(monkeypatch):
    """The size of each queue that is run."""
    seen, run_queue = [], engine.run_queue

    def spy(task, size, *rest):
        seen.append(size)
        return run_queue(task, size, *rest)

    monkeypatch.setattr(engine, "run_queue", spy)
    return seen


def plain_rows(rows, variables, count, **resources):
    A = np.random.default_rng(0).normal(size=(rows, variables))
    return make_job(
        qfp.RandomStarts(count, variables),
        resources=Resources(**resources),
        constraints=lambda x: jnp.tanh(A @ x) - 0.5,
    )


def used_bytes(job, size):
    used = job.engine.widths.advancing(job.engine.task(0, 0), *size).memory_analysis()
    return used.temp_size_in_bytes + used.argument_size_in_bytes


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "variables"), [(50, 20), (200, 100), (1000, 200)])
def test_a_large_device_gets_a_gigabyte_of_members_from_one_program(monkeypatch, rows, variables):
    monkeypatch.setattr(widths, "device_memory", lambda device: 80 * GB)
    monkeypatch.setattr(engine, "_cpu_threads", lambda *_: engine._ACCELERATOR_THREADS)
    programs_made, lowered = [], programs.lowered

    def spy(function, devices, shared, given, work, **options):
        programs_made.append((len(work.slots.busy), len(work.results.status)))
        return lowered(function, devices, shared, given, work, **options)

    monkeypatch.setattr(programs, "lowered", spy)
    job = plain_rows(rows, variables, 10**8)
    task, chooser = job.engine.task(0, 0), job.engine.widths
    size = chooser.for_slots(task, 10**8, varies=False)
    used = used_bytes(job, size)
    assert GB / 8 < used < 4 * GB and programs_made == [size]
    assert chooser.for_slots(task, 1024, varies=False) == (1024, 1024)


@pytest.mark.slow
def test_memory_bounds_what_a_function_takes_inside():
    grid = np.linspace(0, 1, 200)

    def costly(x):
        table = jnp.sin(jnp.outer(grid + x[0], grid + x[1]))
        return jnp.mean(table @ table) - 1

    job = make_job(np.ones((4096, 2)), resources=Resources(memory=64 << 20), constraints=costly)
    task, chooser = job.engine.task(0, 0), job.engine.widths
    size = chooser.for_slots(task, 4096, varies=False)
    assert size.width < chooser.widest(task)
    assert job.engine.threads * used_bytes(job, size) < 64 << 20


def test_transfers_grow_with_chunks_and_not_with_steps(monkeypatch):
    counts = collections.Counter()

    def counted(transfer, *inputs):
        counts[transfer] += 1
        with jax.transfer_guard("allow"):
            return transfer(*inputs)

    for name in ("device_put", "device_get"):
        monkeypatch.setattr(jax, name, functools.partial(counted, getattr(jax, name)))
    at_most_wide(monkeypatch, 8)
    monkeypatch.setattr(engine, "_cpu_threads", lambda *_: 1)
    apart = qfp.Linear([[1.0, 0], [-1, 0]], upper=-1)

    def transfers(chunks, steps):
        counts.clear()
        options = {"method": qfp.Cyclic(), "fallback": False, "max_steps": steps, "chunk_size": 32}
        assert (qfp.solve_batch(apart, np.ones((32 * chunks, 2)), **options).steps == steps).all()
        return counts.total()

    transfers(1, 3)
    jax.config.update("jax_transfer_guard", "disallow")  # in every thread, so none goes uncounted
    try:
        few = transfers(1, 3)
        assert transfers(1, 300) == few
        assert transfers(5, 300) - few == 4 * 3  # the queue, the counts and the results
    finally:
        jax.config.update("jax_transfer_guard", None)


def test_slots_are_refilled_and_a_slow_tail_is_narrowed(monkeypatch):
    A, x0, slow = workloads.wedges(n=6, starts=600, every=150, factor=20)
    options = {"method": qfp.Parallel(), "tol": 1e-8}
    expected = jax.vmap(lambda x: qfp.solve(qfp.Linear(A, upper=0), x, **options))(x0)
    used, advancing = set(), programs.advancing
    monkeypatch.setattr(programs, "advancing", lambda *key: used.add(key[1]) or advancing(*key))
    at_most_wide(monkeypatch, 32)
    monkeypatch.setattr(widths, "_MOST_TURNS", 100)
    result = qfp.solve_batch(qfp.Linear(A, upper=0), x0, **options)
    assert used == {32, 8} and result.steps[slow].min() > 100
    np.testing.assert_array_equal(result.steps, expected.steps)
    np.testing.assert_allclose(result.x, expected.x, atol=1e-12)


def running_out(monkeypatch, fails, message="RESOURCE_EXHAUSTED: Out of memory"):
    advancing = programs.advancing

    class Failing:
        def __init__(self, *key):
            self.width, self.program = key[1], advancing(*key)
            self.memory_analysis = self.program.memory_analysis

        def __call__(self, *inputs):
            if fails(self.width):
                raise jax.errors.JaxRuntimeError(message)
            return self.program(*inputs)

    monkeypatch.setattr(programs, "advancing", Failing)


def test_running_out_of_memory_loses_nothing(monkeypatch, sizes):
    monkeypatch.setattr(engine, "_cpu_threads", lambda *_: 1)
    at_most_wide(monkeypatch, 16)
    monkeypatch.setattr(widths, "_MOST_TURNS", 16)
    A, x0, _ = workloads.wedges(n=6, starts=64, every=64, factor=1)
    options = {"constraints": qfp.Linear(A, upper=0), "method": qfp.Parallel()}
    expected, launches, done = make_job(x0, **options).solution(), [], []
    running_out(monkeypatch, lambda width: launches.append(0) or (width > 4 and len(launches) > 3))
    job = make_job(x0, **options)
    job.engine.done = done.append
    result = job.solution()
    assert [size.width for size in sizes][1:4] == [16, 8, 4] and sum(done) == 64
    np.testing.assert_array_equal(result.steps, expected.steps)
    np.testing.assert_allclose(result.x, expected.x, atol=1e-12)


def test_a_compiler_that_runs_out_of_memory_gets_a_narrower_program(monkeypatch, sizes):
    advancing = programs.advancing

    def compiling(task, width, *rest):
        if width > 2:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: while tuning a kernel")
        return advancing(task, width, *rest)

    monkeypatch.setattr(programs, "advancing", compiling)
    assert qfp.solve_batch(qfp.Linear([1, 1], upper=0), np.ones((64, 2))).success.all()
    assert {size.width for size in sizes} == {2}


@pytest.mark.parametrize(("message", "tries"), [("RESOURCE_EXHAUSTED", 2), ("INTERNAL", 1)])
def test_an_error_that_no_width_cures_is_raised(monkeypatch, sizes, message, tries):
    monkeypatch.setattr(engine, "_cpu_threads", lambda *_: 1)
    running_out(monkeypatch, lambda width: True, message)
    with pytest.raises(jax.errors.JaxRuntimeError, match=message):
        qfp.solve_batch(qfp.Linear([1, 1], upper=0), np.ones((2, 2)))
    assert len(sizes) == tries
