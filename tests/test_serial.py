"""Small members run one after another on a CPU; they must end as they do in slots."""

import chex
import jax.numpy as jnp
import numpy as np
import pytest

import qfpjax as qfp
from qfpjax._bulk.running import engine, native, serial

pytestmark = pytest.mark.skipif(not native.AVAILABLE, reason="this JAX compiles no loop whole")

STARTS = np.random.default_rng(0).uniform(-3, 3, (37, 3))


@pytest.fixture
def native_loops(monkeypatch):
    """For each queue that is run, whether it ran as one native loop."""
    seen, run_queue = [], engine.run_queue

    def spy(task, size, *rest):
        seen.append(size.width is None)
        return run_queue(task, size, *rest)

    monkeypatch.setattr(engine, "run_queue", spy)
    monkeypatch.setattr(engine, "_MOST_QUICKEST_NUMBERS", 0)  # or these batches are too small
    return seen


@pytest.mark.parametrize(
    ("squares", "whole"),
    [
        (lambda x: x @ x, True),
        (lambda x: jnp.sum(x[jnp.array([2, 0, 1])] ** 2), True),  # its gradient scatters
        (lambda x: jnp.sum(jnp.sort(x) ** 2), False),
        (lambda x: x @ jnp.linalg.solve(jnp.eye(3), x), False),
    ],
    ids=["plain", "indexed", "sorted", "lapack"],
)
def test_any_function_runs_silently(squares, whole, native_loops, capfd):
    unread = np.ones(4), np.zeros((0, 2))
    ball = qfp.Convex(lambda x, *unread: squares(x) - 1)
    result = qfp.solve_batch(ball, STARTS, unread, method=qfp.Parallel())
    lengths = np.linalg.norm(STARTS, axis=1, keepdims=True)
    np.testing.assert_allclose(result.x, STARTS / np.maximum(lengths, 1), atol=1e-6)
    assert result.success.all() and set(native_loops) == {whole}
    assert capfd.readouterr() == ("", "")


def test_slots_agree_across_launches_that_run_out_of_steps(monkeypatch, native_loops):
    def run():
        wedge = qfp.Linear(
            [[1, 0.02, 0], [-1, 0.02, 0]], upper=qfp.PerMember(-(STARTS[:, :2] ** 2))
        )
        return qfp.solve_batch(wedge, STARTS, method=qfp.Parallel(), max_steps=36_000, history=3)

    in_turn = run()
    assert set(native_loops) == {True} and set(in_turn.status) == {0, qfp.Status.MAX_STEPS}
    assert in_turn.steps.sum() > 8 * serial._STEPS_PER_LAUNCH
    monkeypatch.setattr(native, "AVAILABLE", False)
    chex.assert_trees_all_close(in_turn, run(), rtol=1e-7, atol=1e-9)


def test_the_fallback_runs_natively_and_is_polished(native_loops):
    def lasso(x, y):
        return jnp.sum((x - y) ** 2) / 2 + jnp.abs(x).sum()

    result = qfp.minimize_batch(lasso, STARTS, (STARTS,), in_axes=0)
    shrunk = np.sign(STARTS) * np.maximum(np.abs(STARTS) - 1, 0)
    np.testing.assert_allclose(result.x, shrunk, atol=1e-10)  # cuts alone would reach 1e-4
    assert result.success.all() and set(native_loops) == {True}
