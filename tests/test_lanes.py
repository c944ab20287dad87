"""However a CPU lays out a batch, its members end as they do alone."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import qfpjax as qfp
from qfpjax._bulk.running import engine, widths
from qfpjax._core.tiling import Tiling, one_of
from qfpjax._loop import forms

DRAWS = np.random.default_rng(0)
STARTS, SHARED = DRAWS.uniform(-3, 3, (37, 3)), DRAWS.normal(size=(3, 3))
LARGE = DRAWS.normal(size=(100, 3))

STEPS = {
    "entrywise": lambda x: jnp.where(x > 0, jnp.clip(x, -1, SHARED[0]), jnp.arctan2(x, 2.0) ** 2),
    "sums": lambda x: (jnp.outer(x, x).sum(0), jnp.cumsum(x).max(), x.argmin(), (x > 0).sum()),
    "products": lambda x: (SHARED @ x, x @ x, LARGE.T @ (LARGE @ x), jnp.outer(x, x) @ SHARED),
    "moves": lambda x: jnp.pad(jnp.stack([x, x[::-1], SHARED[1]]).T[1:, ::2].ravel(), (1, 2)),
    "indices": lambda x: (
        x.at[x.argmax()].set(0)[np.array([2, 0])] + jnp.take(SHARED[0], x.argmin())
    ),
    "library": lambda x: jnp.sort(jnp.linalg.solve(SHARED + jnp.diag(x), x)),
    "while": lambda x: lax.while_loop(
        lambda s: s[0] @ s[0] > 1, lambda s: (s[0] / 2, s[1] + 1), (x, 0)
    ),
    "scan": lambda x: lax.scan(lambda a, b: (a * b + 1, (a, b)), 1.0, x, reverse=True),
    "fori_loop": lambda x: lax.fori_loop(0, 3, lambda k, a: a.at[k].add(a[2 - k]), x),
    "cond": lambda x: (
        lax.cond(x[0] > 0, lambda: x, lambda: jnp.ones(3))
        * lax.cond(jnp.array(True), lambda: x, lambda: -x)
    ),
    "gradient": jax.hessian(lambda x: jax.nn.logsumexp(jax.nn.relu(SHARED @ x))),
}


@pytest.mark.parametrize("width", [1, 3, 37])
@pytest.mark.parametrize("name", STEPS)
def test_lanes_agree_with_vmap(name, width):
    @jax.jit
    def in_lanes(starts):
        run = Tiling.LANES.mapped(lambda x, _: (STEPS[name](x), None), one_of(starts), None, width)
        return Tiling.LANES.outward(run(Tiling.LANES.inward(starts), None)[0])

    expected = jax.jit(jax.vmap(STEPS[name]))(STARTS[:width])
    chex.assert_trees_all_close(in_lanes(STARTS[:width]), expected, rtol=1e-11, atol=1e-12)


@pytest.fixture
def tilings(monkeypatch):
    """That of each queue that is run."""
    seen, run_queue = [], engine.run_queue

    def spy(task, size, *rest):
        seen.append((task.tiling, size.width))
        return run_queue(task, size, *rest)

    monkeypatch.setattr(engine, "run_queue", spy)
    monkeypatch.setattr(engine, "_MOST_QUICKEST_NUMBERS", 0)  # or these batches are too small
    return seen


@pytest.mark.parametrize(
    "squares",
    [
        lambda x: x @ x,
        lambda x: jnp.sum(x[jnp.array([2, 0, 1])] ** 2),  # its gradient scatters
        lambda x: jnp.sum(jnp.sort(x) ** 2),
        lambda x: x @ jnp.linalg.solve(jnp.eye(3), x),
    ],
    ids=["plain", "indexed", "sorted", "lapack"],
)
def test_any_function_runs_in_lanes_silently(squares, tilings, capfd):
    unread = np.ones(4), np.zeros((0, 2))
    ball = qfp.Convex(lambda x, *unread: squares(x) - 1)
    result = qfp.solve_batch(
        ball, STARTS, unread, method=qfp.Parallel(), devices=jax.devices("cpu")
    )
    lengths = np.linalg.norm(STARTS, axis=1, keepdims=True)
    np.testing.assert_allclose(result.x, STARTS / np.maximum(lengths, 1), atol=1e-6)
    assert result.success.all() and {tiling for tiling, _ in tilings} == {Tiling.LANES}
    assert capfd.readouterr() == ("", "")


def test_a_run_goes_on_across_launches(monkeypatch):
    def wedge(x, sides):
        return qfp.Linear([[1, 0.02, 0], [-1, 0.02, 0]], upper=sides), x

    options, sides = (
        {"method": qfp.Parallel(), "max_steps": 36_000, "history": 3},
        -(STARTS[:, :2] ** 2),
    )
    batch = qfp.solve_batch(*wedge(STARTS, qfp.PerMember(sides)), **options)
    assert set(batch.status) == {0, qfp.Status.MAX_STEPS} and batch.steps.max() > widths._MOST_TURNS
    alone = [qfp.solve(*wedge(*member), **options) for member in zip(STARTS, sides, strict=True)]
    np.testing.assert_array_equal(batch.steps, [found.steps for found in alone])
    np.testing.assert_allclose(batch.x, [found.x for found in alone], atol=1e-9)


def test_the_fallback_runs_alone_and_is_polished(tilings):
    def lasso(x, y):
        return jnp.sum((x - y) ** 2) / 2 + jnp.abs(x).sum()

    result = qfp.minimize_batch(lasso, STARTS, (STARTS,), in_axes=0, method=qfp.Level())
    shrunk = np.sign(STARTS) * np.maximum(np.abs(STARTS) - 1, 0)
    np.testing.assert_allclose(result.x, shrunk, atol=1e-10)  # cuts alone would reach 1e-4
    assert result.success.all() and set(tilings) == {(Tiling.TOGETHER, 1)}


@pytest.mark.slow
@pytest.mark.every_jax
def test_nested_batches_refill_their_lanes_and_pass_on_hard_members(monkeypatch):
    monkeypatch.setattr(forms, "_MOST_LANES", 16)
    gaps = np.array([-0.5, 0.5, -1.0])

    def one(y, gap):
        def balls(x):
            return jnp.log(jnp.linalg.norm(jnp.stack([x, x - (2 + gap) * jnp.eye(3)[0]]), axis=1))

        return qfp.solve(balls, y)

    found = jax.jit(jax.vmap(jax.vmap(one, (None, 0)), (0, None)))(STARTS, gaps)
    expected = np.broadcast_to((gaps > 0) * qfp.Status.INFEASIBLE, (37, 3))
    np.testing.assert_array_equal(found.status, expected)
    centres = (2 + gaps)[:, None] * np.eye(3)[0]
    distances = np.maximum(*(np.linalg.norm(a, axis=2) for a in (found.x, found.x - centres)))
    assert distances[:, gaps < 0].max() <= 1 + 2e-6
