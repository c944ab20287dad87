"""Inputs of every form, and the endings of `solve`."""

import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse as jax_sparse

import qfpjax as qfp
from benchmarks import trust, workloads
from qfpjax import Status


def test_pytrees_lists_and_integers(capsys):
    def rows(x, target, name):
        return {"near": jnp.abs(x[name] - target).ravel() - 0.5, "sum": 3 - x["b"][0] - x["b"][1]}

    start = {"a": [[0, 0], [0, 0]], "b": (0, np.float32(0))}
    bounds = (None, {"a": np.inf, "b": (1, None)})
    result = qfp.solve(qfp.Convex(rows), start, ([[1, 2], [3, 4]], "a"), bounds=bounds)
    assert result.success and result.x["b"][1].dtype == np.float32
    np.testing.assert_allclose(result.x["a"], [[1, 2], [3, 4]], atol=0.5001)
    assert result.x["b"][0] <= 1 and sum(result.x["b"]) >= 3 - 1e-4
    assert "SUCCESS" in repr(result) and capsys.readouterr() == ("", "")


def test_bounds_hold_exactly_in_float32_and_tol_may_be_zero():
    result = qfp.solve(
        qfp.Linear([0, 3], lower=1), np.float32([5, 0]), bounds=(-1, [0.1, 9]), tol=0
    )
    assert result.success and result.violation <= 0 and float(result.x[0]) <= 0.1


LIMIT = 1.0


def test_a_rebound_global_is_noticed(monkeypatch):
    constraint = qfp.Convex(lambda x: LIMIT - x)
    assert qfp.solve(constraint, 0.0).x >= 1
    monkeypatch.setitem(globals(), "LIMIT", 50.0)
    assert qfp.solve(constraint, 0.0).x >= 50


def test_a_nan_gradient_does_not_leak_between_rows():
    def rows(x):
        return jnp.array([jnp.where(x[0] > 0, jnp.sqrt(x[0]), 0) - 5, 1 - x[1]])

    result = qfp.solve(rows, [-100.0, 0.0])
    assert result.success and result.x[0] == -100


@pytest.mark.slow
def test_sparse_matrices_of_any_format():
    rng = np.random.default_rng(0)
    matrix = scipy.sparse.random_array((60, 30), density=0.2, rng=rng).tolil()
    matrix[0], matrix[1] = rng.normal(size=30), 0  # a long row, and an empty one
    upper = matrix @ rng.normal(size=30) + 0.1
    dense = qfp.solve(qfp.Linear(matrix.toarray(), upper=upper), np.zeros(30), max_steps=8)
    halves = scipy.sparse.coo_array(matrix / 2)
    repeated = scipy.sparse.coo_array(
        (np.tile(halves.data, 2), np.tile(halves.coords, 2)), shape=(60, 30)
    )
    for form in (matrix, repeated, jax_sparse.BCSR.fromdense(matrix.toarray(), nse=500)):
        result = qfp.solve(qfp.Linear(form, upper=upper), np.zeros(30), max_steps=8)
        np.testing.assert_allclose(result.x, dense.x, atol=1e-10)


def test_a_large_sparse_system_is_never_dense():
    A, upper, _ = workloads.sparse(60_000, 120_000)  # 58 GB if it were
    result = qfp.solve(qfp.Linear(A, upper=upper), np.zeros(60_000))
    assert result.success and (A @ np.asarray(result.x) - upper).max() <= 1e-6


def slab(floor):
    return qfp.Linear([[1, 1], [1, -1], [2, 2]], [floor, -np.inf, -np.inf], [np.inf, 7, 2])


@pytest.mark.parametrize("method", [None, qfp.Cyclic()])
def test_infeasible_names_the_conflict(method):
    result = qfp.solve(slab(1.001), [0, 0], method=method)
    assert result.status == Status.INFEASIBLE and result.radius >= 1e6
    assert result.conflict.tolist() == [True, False, True] and result.steps < 5000
    assert "conflict   rows [0 2]" in repr(result)


def test_far_and_thin_sets_are_not_infeasible():
    assert qfp.solve(slab(1.0), [0, 0]).success
    for angle in (1e-3, 1e-9):
        rows = [[-angle, 1], [-angle, -1], [0, 0]]
        result = qfp.solve(qfp.Linear(rows, np.full(3, -np.inf), [-1, -1, 0]), [0, 0])
        assert result.success and result.x[0] >= 0.999 / angle


def test_the_radius_can_be_set():
    far = qfp.Linear([[-0.01, 1], [-0.01, -1]], upper=-1)  # the nearest solution is 100 away
    result = qfp.solve(far, [0, 0], method=qfp.Cyclic(), radius=10)
    assert result.status == Status.INFEASIBLE and 10 <= result.radius <= 100


def test_wrong_holder_constants_do_not_make_a_proof():
    steep = qfp.Quasiconvex(lambda x: jnp.abs(x - 0.3) - 0.01, holder=(0.01, 1))
    result = qfp.solve(steep, 1.0, bounds=(0, 1), method=qfp.Parallel())
    assert result.status == Status.STALLED and not result.conflict.any()


def test_a_small_polytope_given_as_one_maximum():
    A = np.random.default_rng(0).normal(size=(60, 12))

    def worst(x, room):
        return jnp.max(A @ (x - 5)) - room

    assert qfp.solve(worst, np.zeros(12), (1e-3,)).success
    assert qfp.solve(worst, np.zeros(12), (-1.0,)).status == Status.INFEASIBLE


def bowl(x, centre, floor):
    return jnp.log(jnp.sum((x - centre) ** 2) + floor)


def test_one_plain_function_that_cannot_hold():
    def status(centre, floor):
        return qfp.solve(bowl, [0.5, 0.5], (np.array(centre), floor), bounds=(0, 1)).status

    assert status([5.0, 5.0], 0.0) == status([3.0, 0.3], 0.0) == Status.INFEASIBLE
    assert status([0.2, 0.3], 2.0) in (Status.INFEASIBLE, Status.STALLED, Status.ZERO_GRADIENT)
    assert status([0.2, 0.3], 1.0) == Status.SUCCESS  # a single point, widened by tol
    assert status([np.nan, 0.0], 0.0) == Status.NON_FINITE


def test_a_flat_function_is_not_infeasible():
    result = qfp.solve(lambda x: 1 + 0 * jnp.sin(x), 1.0)
    assert result.status == Status.ZERO_GRADIENT and "direction=" in repr(result)


@pytest.mark.parametrize("norm", [1, 2, np.inf])
def test_steps_depend_on_the_set_and_not_on_its_description(norm):
    problem = workloads.balls(norm, n=10, m=20, starts=8)

    def row(x, ball, description, factor):
        u = jnp.linalg.norm(ball[1] * (x - ball[0]), norm) / ball[2]
        return factor * jax.lax.switch(
            description, [lambda d=d: d(u, jnp) for d in workloads.DESCRIPTIONS.values()]
        )

    rows, steps = qfp.Rows(row, (problem.centres, problem.scales, problem.radii)), []
    for description, factor in [*((k, 1.0) for k in range(6)), (4, 1e-6), (4, 1e6)]:
        result = qfp.solve_batch(rows, problem.x0, (description, factor), tol=1e-6 * factor)
        assert result.success.all() and problem.gauges(result.x, norm).max() <= 1 + 1e-5
        steps.append(result.steps.mean())
    assert max(steps) <= 2 * min(steps)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "dtype"),
    [("plain balls", np.float64), ("`Convex` balls", np.float32), ("`Linear`", np.float32)],
)
def test_no_ending_is_false(kind, dtype):
    counts = trust.trial(kind, 96, n=3, m=4, seed=11, dtype=dtype)
    assert counts["false successes"] == counts["false proofs"] == 0
    assert counts["solved"] >= 40 and counts["proved infeasible"] >= 12


def test_import_changes_no_setting():
    program = "import jax; a = dict(jax.config.values); import qfpjax; b = jax.config.values; "
    subprocess.run(
        [sys.executable, "-c", program + "assert all(b[k] == a[k] for k in a)"], check=True
    )


def test_fresh_closures_share_a_compilation_only_if_they_do_the_same(compilations):
    def nearest(centre, radius=1.0, order=2, sign=jnp.positive):
        ball = qfp.Convex(lambda x: jnp.linalg.norm(sign(x) - centre, order) - radius)
        x = np.asarray(qfp.solve(ball, np.array([9.0, 8.0]), method=qfp.Extrapolated(1.0)).x)
        return np.linalg.norm(np.asarray(sign(x)) - centre, order)

    assert nearest(np.zeros(2)) == pytest.approx(1)
    compilations.clear()
    assert nearest(np.ones(2)) == pytest.approx(1) and not compilations
    assert nearest(np.ones(2), radius=2.0) == pytest.approx(2)
    assert nearest(np.ones(2), order=1) == pytest.approx(1)
    assert nearest(np.ones(2), sign=jnp.negative) == pytest.approx(1)


def test_a_call_traces_the_function_once_and_reuses_that_in_every_stage():
    chex.clear_trace_counter()

    @chex.assert_max_traces(n=1)
    def rows(x):
        return jnp.stack([x @ x - 1, 2 - x[0]])

    assert qfp.solve(rows, [3.0, 3.0]).status == Status.INFEASIBLE


@pytest.mark.slow
def test_a_nan_in_one_of_many_linear_rows_is_named():
    A = np.random.default_rng(0).normal(size=(200, 5))
    A[3, 2] = np.nan
    run = jax.vmap(lambda x: qfp.solve(qfp.Linear(A, upper=1.0), x, method=qfp.Parallel()).status)
    assert (jax.jit(run)(np.zeros((64, 5))) == Status.NON_FINITE).all()
