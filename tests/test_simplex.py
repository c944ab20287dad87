"""Long rows among bounds, as in the simplex, against bisection on their one multiplier."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.sparse

import qfpjax as qfp


def nearest(y, row, top, total):
    low, high = -1e4, 1e4
    for _ in range(80):
        middle = (low + high) / 2
        x = np.clip(y - middle * row, 0, top)
        low, high = (middle, high) if np.sum(row * x) > total else (low, middle)
    return x


@pytest.mark.parametrize(
    ("size", "dtype"),
    [
        pytest.param(300, np.float32, marks=pytest.mark.slow),
        (999, np.float64),
        (20_000, np.float32),
    ],
)
def test_the_first_attempt_is_right_with_its_derivative(size, dtype):
    @jax.jit
    def layer(y, along, row, top, total):
        def project(y):
            rows = qfp.Linear(row, total, total)
            found = qfp.project(rows, y, bounds=(0, top), fallback=False)
            return found.x, found

        return jax.jvp(project, (y,), (along,), has_aux=True)

    rng, error = np.random.default_rng(0), 2e-5 if dtype == np.float32 else 1e-8
    weights = rng.uniform(0.1, 3, size).astype(dtype).astype(float)
    for row, top, total in [(np.ones(size), np.inf, 1), (np.ones(size), 1, 9.5), (weights, 9, 1)]:
        for shift, spread in [(0, 1), (10, 1), (0, 1 / size), (-5, 0.01), (0, 10)]:
            y, along = rng.normal([[shift], [0]], [[spread], [1]], (2, size)).astype(dtype)
            x, change, found = layer(y, along, row.astype(dtype), dtype(top), dtype(total))
            assert found.success and found.steps <= 16
            np.testing.assert_allclose(x, nearest(y, row, top, total), atol=error)
            free = row * ((np.asarray(x) > 0) & (np.asarray(x) < top))
            expected = (free > 0) * along - free * np.sum(free * along) / np.sum(free**2)
            np.testing.assert_allclose(change, expected, atol=error)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_warm_start_from_far_away_leaves_no_rounding_behind(dtype):
    rows, y = qfp.Linear(np.ones(50), upper=10), np.linspace(-1, 0.5, 50, dtype=dtype)
    cold = qfp.project(rows, y, bounds=(0, 1), fallback=False)
    far = dataclasses.replace(cold, multipliers=cold.multipliers + 1e-3 / np.finfo(dtype).eps)
    near = qfp.project(rows, y, bounds=(0, 1), warm=far, fallback=False)
    assert near.success and near.steps > cold.steps
    np.testing.assert_allclose(near.x, np.maximum(y, 0), atol=10 * np.finfo(dtype).eps)


@pytest.mark.slow
def test_derivatives_in_the_row_its_side_the_bounds_and_the_metric():
    y, row, metric, weights = np.random.default_rng(1).uniform(0.5, 2, (4, 12))

    @jax.jit
    def loss(t):
        rows = qfp.Linear(row + t[0] * weights, 2 + t[1], 2 + t[1])
        options = {"bounds": (t[2], 0.4 + t[3]), "metric": metric + t[4] * y, "tol": 1e-12}
        found = qfp.project(rows, y + t[5] * row**2, fallback=False, **options)
        return weights @ (found.x + found.bound_multipliers) + found.multipliers[0]

    expected = np.array([(loss(h) - loss(-h)) / 2e-5 for h in 1e-5 * np.eye(6)])
    assert np.abs(expected).min() > 1e-2  # every input matters
    np.testing.assert_allclose(jax.grad(loss)(np.zeros(6)), expected, rtol=1e-5)


@pytest.mark.slow
def test_the_derivative_where_the_bounds_are_sparse_rows():
    y, along = np.random.default_rng(1).normal(size=(2, 20_000)).astype(np.float32)
    rows = [qfp.Linear(np.ones(y.size), 1, 1), qfp.Linear(scipy.sparse.eye(y.size), 0)]
    change = jax.jvp(lambda y: qfp.project(rows, y).x, (y,), (along,))[1]
    free = nearest(y, np.ones(y.size), np.inf, 1) > 0
    np.testing.assert_allclose(change, free * (along - along[free].mean()), atol=1e-4)


def test_a_far_input_is_projected_onto_a_small_set_in_float32():
    """Barriers can keep Newton's step short while x is still far from the answer."""
    rng, solved = np.random.default_rng(0), 0
    sets = [qfp.Linear(np.ones(200), 1, 1), lambda x: x @ x - 2]
    for offset in np.repeat([10, 30, 100, 1000], 4):
        far = (offset + rng.normal(size=200)).astype(np.float32)
        found = qfp.project(sets, far, bounds=(0, None), fallback=False)
        shift = np.max((np.cumsum(np.sort(far.astype(float))[::-1]) - 1) / np.arange(1, 201))
        error = np.abs(found.x - np.maximum(far - shift, 0)).max()
        assert not found.success or error <= min(3e-4 * offset, 0.1)
        solved += bool(found.success)
    assert solved >= 11  # about one in ten stalls, where an entry is only just zero
