"""`project_batch`, and multipliers in the `_batch` calls."""

import shutil
from pathlib import Path

import chex
import jax.numpy as jnp
import numpy as np
import pytest
from stored_problems import MATRIX, STARTS, nearest

import qfpjax as qfp


@pytest.mark.slow
def test_ragged_rows_with_a_metric_a_history_and_a_folder(tmp_path):
    rng = np.random.default_rng(0)
    counts = np.array([3, 1, 6, 5, 3, 5])  # padded with copies to 4 and 6 rows
    A, upper = rng.uniform(0.1, 1, (counts.sum(), 3)), rng.uniform(0, 1, counts.sum())
    y, metric = rng.uniform(2, 4, (6, 3)), rng.uniform(1, 3, (6, 3))
    rows = [qfp.Linear(qfp.Ragged(A, counts), upper=qfp.Ragged(upper, counts))]
    rows += [qfp.Linear([0, 0, 1], lower=0.1)]
    options = {"bounds": (-0.2, 9), "metric": qfp.PerMember(metric), "tol": 1e-9, "history": 2}
    result = qfp.project_batch(rows, y, multipliers=True, fallback=False, out=tmp_path, **options)
    assert result.success.all() and result.multipliers.shape == (6, 7)
    assert result.history.x.shape == (6, 3, 3)
    np.testing.assert_allclose(result.history.x[:, 0], y)
    for k, own in enumerate(np.split(np.arange(len(A)), np.cumsum(counts)[:-1])):
        x, (weights, padding, floor) = result.x[k], np.split(result.multipliers[k], [len(own), 6])
        force = weights @ A[own] + floor * [0, 0, 1] + result.bound_multipliers[k]
        np.testing.assert_allclose(metric[k] * (y[k] - x), force, atol=1e-6)
        np.testing.assert_allclose(weights * (A[own] @ x - upper[own]), 0, atol=1e-6)
        assert weights.min() >= 0 and weights.max() > 0 and not padding.any()
    chex.assert_trees_all_equal(qfp.load(tmp_path), result)


@pytest.mark.slow
def test_ragged_multipliers_pass_through_the_fallback():
    """The nearest point of each member's discs, where one member's do not meet."""
    centres = np.array([[0, 0], [0, 0], [1, 0], [0, 1], [0, 0], [5, 0], [0, 0], *[[0, 0]] * 4])
    counts = [1, 3, 3, 4]
    discs = qfp.Rows(lambda x, c: jnp.sum((x - c) ** 2) - 1, qfp.Ragged(centres, counts))
    result = qfp.project_batch(qfp.Convex(discs), np.full((4, 2), 3.0), multipliers=True)
    assert result.status.tolist() == [0, 0, qfp.Status.INFEASIBLE, 0]
    np.testing.assert_allclose(result.x[[0, 1, 3]], 0.5**0.5, atol=1e-6)
    whole = (18**0.5 - 1) / 2
    np.testing.assert_allclose(
        result.multipliers[:3], np.outer([1, 1, 0], [whole, 0, 0, 0]), atol=1e-5
    )
    np.testing.assert_allclose(result.multipliers[3].sum(), whole, atol=1e-5)


def test_multipliers_are_left_out_unless_asked_for():
    result = qfp.project_batch(qfp.Linear([1, 1], upper=0), STARTS)
    np.testing.assert_allclose(result.x, STARTS - STARTS.mean(1, keepdims=True), atol=1e-6)
    assert result.multipliers is None and result.bound_multipliers is None


def test_a_folder_in_format_2_opens_and_resumes(tmp_path):
    """Never regenerate its files."""
    folder = Path(__file__).parent / "stored" / "format-2"
    stored = qfp.load(folder)
    force = stored.multipliers @ MATRIX + stored.bound_multipliers
    np.testing.assert_allclose(STARTS - stored.x, force, atol=1e-5)
    assert stored.multipliers.any() and stored.bound_multipliers.any()
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    (tmp_path / "chunk-000001.npz").unlink()
    resumed = nearest(1.0, out=tmp_path)
    np.testing.assert_array_equal(resumed.multipliers[:4], stored.multipliers[:4])
    np.testing.assert_allclose(resumed.multipliers, stored.multipliers, atol=1e-5)
