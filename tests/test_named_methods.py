"""The paper's methods on plain functions: searches that arrive, and proofs that come early."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from quick import quick_jit

import qfpjax as qfp
from benchmarks import networks
from benchmarks.planted.runs import unread
from qfpjax import Status

slow = pytest.mark.slow
SHAPES = [
    lambda u: u,
    lambda u: (v := jnp.arcsinh(u)) + jnp.sin(v) / 2,
    lambda u: u**3 + u,
    lambda u: u / jnp.cbrt(1 + u**2),
    lambda u: jnp.expm1(u / 100),
]


@pytest.mark.parametrize("method", [qfp.Parallel(), pytest.param(qfp.Cyclic(1.5), marks=slow)])
def test_a_search_arrives_however_steep_the_far_side_is(method):
    def row(p, target, floor, shape):
        ratio = unread(target - p[0] / (p[1] + floor))
        return jnp.stack([bend(ratio) for bend in SHAPES])[shape]

    rng, count = np.random.default_rng(0), 200
    data = 10 ** rng.uniform(0.5, 2.5, count), 10 ** rng.uniform(-12, -4, count)
    args = *data, np.arange(count) % len(SHAPES)
    starts = rng.uniform(0.01, 0.2, (count, 2))
    found = qfp.solve_batch(row, starts, args, in_axes=0, bounds=(0, 0.2), method=method)
    assert found.success.all() and found.steps.max() <= 200


def wedge(angle, room):
    """Its solutions begin room / angle along the first axis."""
    return np.array([[-angle, 1], [-angle, -1]]), np.full(2, -room)


@pytest.mark.parametrize("fallback", [True, False])
def test_a_slow_zigzag_is_no_stall_and_keeps_the_paper_s_iterates(fallback):
    (A, b), steps = wedge(1e-3, 0.1), 3000
    rows = qfp.Quasiconvex(lambda x: A @ x - b, holder=(2, 1))
    options = {"method": qfp.Cyclic(), "max_steps": steps, "history": True, "fallback": fallback}
    found = qfp.solve(rows, np.zeros(2), **options)
    assert found.status == Status.MAX_STEPS and found.steps == steps
    x = np.zeros(2)
    for k in range(steps):
        x = x - max(A[k % 2] @ x - b[k % 2], 0) / 2 * A[k % 2] / np.linalg.norm(A[0])
        np.testing.assert_allclose(found.history.x[k + 1], x, atol=1e-12)


@pytest.mark.parametrize("max_steps", [0, 5, None])
def test_a_proof_comes_early_and_at_max_steps_at_the_latest(max_steps):
    A, b = wedge(1e-3, 0.1)
    rows = qfp.Linear(np.vstack([A, [1, 0]]), upper=np.append(b, 50))
    found = qfp.solve(rows, np.zeros(2), method=qfp.Parallel(), max_steps=max_steps)
    assert found.status == Status.INFEASIBLE and found.conflict.all()
    assert found.steps <= (1000 if max_steps is None else max_steps)


@slow
@pytest.mark.every_jax
@pytest.mark.parametrize("rows", [networks.ratio, networks.watts])
def test_algorithm_17_decides_radio_networks(rows):
    def run(g):
        options = {"bounds": networks.BOUNDS, "method": qfp.Parallel(), "max_steps": 5000}
        return qfp.solve(rows, jnp.full(8, networks.START), (g,), **options)

    g = networks.gains(1, 200)
    found, has = quick_jit(jax.vmap(run))(g), networks.feasible(g)
    assert np.all(found.status[~has] == Status.INFEASIBLE) and np.median(found.steps[~has]) <= 1000
    assert np.isin(found.status[has], [Status.SUCCESS, Status.MAX_STEPS]).all()
    assert found.success[has].mean() >= 0.9


@slow
def test_a_denominator_that_is_traced_is_tested_over_the_bounds():
    """Clearing one that is negative would turn the row over."""

    def run(sign):
        return qfp.solve(lambda x: (x - 1) / (sign * (x + 1)) + 0.5, 0.0, bounds=(0, 9))

    found = quick_jit(jax.vmap(run))(np.array([1.0, -1.0]))
    assert found.success.all() and found.x[0] <= 1 / 3 + 1e-5 and found.x[1] >= 3 - 1e-4
