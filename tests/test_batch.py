"""The `_batch` calls in one process."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import qfpjax as qfp
from benchmarks import workloads


@pytest.mark.parametrize(("size", "most_programs"), [(6, 3), (200, 8)], ids=["lanes", "products"])
def test_members_end_as_they_do_alone(compilations, size, most_programs):
    A, x0, slow = workloads.wedges(n=size, starts=300, every=30, factor=20)
    options = {"method": qfp.Parallel(), "tol": 1e-8}
    batch = qfp.solve_batch(qfp.Linear(A, upper=0), x0, **options)
    assert 0 < len(compilations) <= most_programs
    assert batch.success.all() and batch.steps[slow].min() > 10 * batch.steps[~slow].max()
    for k in [0, 1, 299, *np.flatnonzero(slow)[:3]]:
        alone = qfp.solve(qfp.Linear(A, upper=0), x0[k], **options)
        assert alone.steps == batch.steps[k]
        np.testing.assert_allclose(alone.x, batch.x[k], atol=1e-12)
    assert "300 members" in repr(batch) and "SUCCESS" in repr(batch)


def test_chunks_memory_maps_and_drawn_starts_agree(tmp_path):
    problem = workloads.ratios(n=6, m=15)
    ratios = qfp.LinearFractional(*problem[:5])
    starts = -1 + 2 * np.random.default_rng(7).random((101, 6))
    np.save(tmp_path / "starts.npy", starts)
    whole = qfp.solve_batch(ratios, starts, bounds=(-1, 1))
    assert whole.success.all() and problem.violation(whole.x).max() <= 1e-6
    for source in (
        np.load(tmp_path / "starts.npy", mmap_mode="r"),
        qfp.RandomStarts(101, 6, seed=7),
    ):
        chunked = qfp.solve_batch(ratios, source, bounds=(-1, 1), memory=50_000)
        np.testing.assert_allclose(chunked.x, whole.x, atol=1e-10)
    assert qfp.solve_batch(ratios, starts[:0], bounds=(-1, 1)).x.shape == (0, 6)


def test_arrays_and_bounds_by_member_with_a_thread_local_precision():
    floors, ceilings = np.array([[1.0], [2.0], [3.0]]), np.array([9.0, 1.0, 9.0])
    with jax.enable_x64(False):
        result = qfp.solve_batch(
            [
                qfp.Linear([1], lower=qfp.PerMember(floors)),
                qfp.Convex(lambda x, a: x - a["top"][0]),
            ],
            np.zeros((3, 1)),
            ({"top": np.array([[9, 9, 3.5]])},),
            in_axes=(1,),
            bounds=(0, qfp.PerMember(ceilings)),
        )
    assert result.x.dtype == np.float32
    assert result.status.tolist() == [0, qfp.Status.INFEASIBLE, 0]
    assert result.conflict[1].tolist() == [True, False] and 2.999 <= result.x[2, 0] <= 3.501


def test_ragged_conflicts_name_the_members_own_rows():
    rows = np.array([[1.0], [1], [1], [-1], [1], [1], [1], [-1]])
    upper, counts = np.array([-1.0, 5, 1, -2, 1, 2, 3, 0]), [1, 3, 4]
    constraint = qfp.Linear(qfp.Ragged(rows, counts), upper=qfp.Ragged(upper, counts))
    result = qfp.solve_batch(constraint, np.zeros((3, 1)))
    assert result.status.tolist() == [0, qfp.Status.INFEASIBLE, 0] and result.x[0, 0] <= -1 + 1e-6
    assert result.conflict[1].tolist() == [False, True, True, False]


@pytest.mark.slow
def test_minimize_batch_with_default_options():
    def distance(x, target):
        return jnp.log(1 + jnp.sum((x - target) ** 2))

    targets = np.array([[0.2, 0.3], [2.0, 0.5], [np.nan, 0.0]])
    result = qfp.minimize_batch(distance, np.zeros((3, 2)), (targets,), in_axes=(0,), bounds=(0, 1))
    assert result.status.tolist() == [0, 0, qfp.Status.NON_FINITE]
    np.testing.assert_allclose(result.x[:2], [[0.2, 0.3], [1, 0.5]], atol=1e-10)


@pytest.mark.slow
def test_ragged_minimax_fits_match_linear_programming():
    rng = np.random.default_rng(0)
    counts = rng.integers(3, 8, 12)
    data = np.c_[np.ones(counts.sum()), rng.normal(size=(counts.sum(), 2))]
    errors = qfp.Rows(lambda x, row: -jnp.abs(row[:2] @ x - row[2]), qfp.Ragged(data, counts))
    result = qfp.maximize_batch(errors, np.zeros((12, 2)), polish=False)
    assert result.success.all()
    for rows, value, bound in zip(
        np.split(data, np.cumsum(counts)[:-1]), result.value, result.bound, strict=True
    ):
        both = np.r_[rows, -rows]
        best = -scipy.optimize.linprog(
            [0, 0, 1], np.c_[both[:, :2], -np.ones(len(both))], both[:, 2], bounds=(None, None)
        ).fun
        assert value - 1e-12 <= best <= bound + 1e-12 and bound - value <= 1e-7 * abs(value)


@pytest.mark.slow
def test_the_few_ragged_members_that_need_a_later_stage_keep_their_conflicts():
    counts = np.tile([2, 3, 7], 40)
    ends, impossible = np.cumsum(counts), np.array([0, 1, 2, 33, 64])
    A, upper = np.ones((counts.sum(), 1)), np.ones(counts.sum())
    A[ends[impossible] - 1], upper[ends[impossible] - 1] = -1, -0.5  # the last row: x >= 0.5
    upper[(ends - counts)[impossible]] = 0  # the first: x <= 0
    rows = qfp.Linear(qfp.Ragged(A, counts), upper=qfp.Ragged(upper, counts))
    result = qfp.solve_batch(rows, np.full((counts.size, 1), 5.0))
    expected = np.zeros((counts.size, 7), bool)
    expected[impossible, 0] = expected[impossible, counts[impossible] - 1] = True
    np.testing.assert_array_equal(result.conflict, expected)
    np.testing.assert_array_equal(result.status, expected.any(1) * qfp.Status.INFEASIBLE)
