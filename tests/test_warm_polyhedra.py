"""Warm starts on polyhedra, against the simplex's closed form."""

import jax
import numpy as np
import pytest

import qfpjax as qfp


def onto_simplex(points):
    sums = np.cumsum(-np.sort(-points), axis=1) - 1
    levels = np.max(sums / np.arange(1, points.shape[1] + 1), axis=1, keepdims=True)
    return np.maximum(points - levels, 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "error", "share"), [(np.float64, 1e-9, 0.5), (np.float32, 2e-4, 0.75)]
)
def test_a_near_start_saves_steps_and_a_far_one_keeps_the_answer(dtype, error, share):
    def project(y, warm=None):
        # With `bounds`, a cold start would leave too few steps to save.
        rows = [qfp.Linear(np.ones(20, dtype), 1, 1), qfp.Linear(np.eye(20, dtype=dtype), 0)]
        return qfp.project(rows, y, warm=warm, fallback=False)

    y, other = np.random.default_rng(0).normal(size=(2, 64, 20)).astype(dtype)
    with jax.enable_x64(dtype == np.float64):
        run = jax.jit(jax.vmap(project))
        cold = run(y)
        near, far = jax.device_get((run(y + other / 100, cold), run(other, cold)))
    assert near.success.all() and far.success.all()
    assert near.steps.mean() <= share * np.asarray(cold.steps).mean()
    np.testing.assert_allclose(near.x, onto_simplex(y + other / 100), atol=error)
    np.testing.assert_allclose(far.x, onto_simplex(other), atol=error)
