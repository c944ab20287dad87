"""Objectives given by their sublevel sets, against eigenvalues, roots and CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from quick import quick_jit

import qfpjax as qfp


def decay_rate(A):
    """The largest t for which some P >= I has A'P + PA + 2tP <= 0."""
    size = len(A)
    upper, identity = np.triu_indices(size), np.eye(size, dtype=A.dtype)

    def P(x):
        half = jnp.zeros_like(A).at[upper].set(x)
        return half + jnp.triu(half, 1).T

    def sets(t):
        return qfp.Semidefinite(lambda x: -(A.T @ P(x) + P(x) @ A + 2 * t * P(x)))

    positive = qfp.Semidefinite(lambda x: P(x) - identity)
    return qfp.maximize(qfp.Sublevels(sets, 0, 10), identity[upper], constraints=positive)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 3e-5), (np.float32, 3e-3)])
def test_the_decay_rate_of_a_small_system(dtype, error):
    result = decay_rate(np.array([[-1, 2], [-3, -4]], dtype))
    assert result.success and result.value == pytest.approx(2.5, abs=error)
    assert result.bound > max(2.5, result.value) and result.x.dtype == dtype


@pytest.mark.slow
def test_decay_rates_match_eigenvalues():
    for seed in range(4):
        A = np.random.default_rng(seed).normal(size=(4, 4)) - 3 * np.eye(4)
        result, rate = decay_rate(A), -np.linalg.eigvals(A).real.max()
        assert result.success and result.value == pytest.approx(rate, abs=3e-5)
        assert result.bound >= rate


@pytest.mark.slow
def test_a_rate_that_no_matrix_attains_is_not_ruled_out():
    result = decay_rate(np.array([[-1.0, 3.0], [0.0, -1.0]]))
    assert (1 - 2e-5 if result.success else 0.99) < result.value < 1 <= result.bound


@pytest.mark.slow
def test_a_generalised_eigenvalue_problem_matches_cvxpy():
    rng = np.random.default_rng(0)
    terms = rng.normal(size=(2, 3, 3, 3))
    terms = (terms + terms.swapaxes(2, 3)) * np.array([1, 0.1])[:, None, None, None]

    def pencil(x):
        A, B = (own[0] + x[0] * own[1] + x[1] * own[2] for own in terms)
        return A, B + 2 * np.eye(3)

    def sets(t):
        return qfp.Semidefinite(lambda x: t * pencil(x)[1] - pencil(x)[0])

    result = qfp.minimize(qfp.Sublevels(sets, -10, 10), np.zeros(2), bounds=(-1, 1))
    x = cp.Variable(2)
    peer = cp.Problem(cp.Minimize(cp.gen_lambda_max(*pencil(x))), [cp.abs(x) <= 1])
    peer.solve(qcp=True, solver=cp.CLARABEL, low=-10, high=10)
    assert result.success and result.value == pytest.approx(peer.value, abs=1e-4)
    reached = scipy.linalg.eigvalsh(*pencil(np.asarray(result.x)))[-1]
    assert reached == pytest.approx(float(result.value), abs=1e-4)


@pytest.mark.slow
def test_the_shortest_vector_that_fits_matches_cvxpy():
    rng = np.random.default_rng(1)
    A = rng.normal(size=(8, 8))
    b = A @ (rng.normal(size=8) * 0.5 ** np.arange(8))

    def sets(t):
        room = jnp.where(np.arange(8) < t, np.inf, 0)
        return qfp.Linear(np.eye(8), -room, room)

    fits = qfp.Convex(lambda x: jnp.sum((A @ x - b) ** 2) - 0.02)
    result = qfp.minimize(qfp.Sublevels(sets, 0, 8, integer=True), np.zeros(8), constraints=fits)
    x = cp.Variable(8)
    peer = cp.Problem(cp.Minimize(cp.length(x)), [cp.sum_squares(A @ x - b) <= 0.02])
    peer.solve(qcp=True, solver=cp.CLARABEL)
    assert result.success and (result.value, result.bound) == (peer.value, peer.value - 1)


@pytest.mark.slow
def test_least_time_matches_cvxpy(tmp_path):
    horizon, distances = 16, np.array([0.5, 7.0, 20.5, 100.0])

    def arrival(t, xp=jnp):
        """From a cart's pushes to its position and speed after t steps."""
        left = t - xp.arange(horizon)
        return xp.stack([left - 0.5, xp.ones(horizon)]) * (left > 0)

    def sets(t):
        return qfp.Convex(lambda u, far: jnp.abs(arrival(t) @ u - jnp.array([far, 0])))

    def arrives(t, far):
        u = cp.Variable(horizon)
        rows = [arrival(t, np) @ u == [far, 0], cp.abs(u) <= 1]
        return cp.Problem(cp.Minimize(0), rows).solve(cp.CLARABEL) == 0

    def stored(integer):
        objective = qfp.Sublevels(sets, 0, horizon, integer=integer)
        starts = np.zeros((4, horizon))
        return qfp.minimize_batch(
            objective, starts, (distances,), in_axes=0, bounds=(-1, 1), out=tmp_path
        )

    result = stored(True)
    assert result.status.tolist() == [qfp.Status.SUCCESS] * 3 + [qfp.Status.INFEASIBLE]
    assert result.bound[3] == horizon and not arrives(horizon, distances[3])
    for steps, far in zip(result.value[:3], distances, strict=False):
        assert arrives(steps, far) and not arrives(steps - 1, far)
    with pytest.raises(qfp.StoreError):
        stored(False)


FLOWS = np.array([[-1.0, 0.2, 0.3, 0.9], [-1.0, 0.9, 0.3, 0.0], [-1.0, 0.0, 0.0, 1.5]])


def rate_of_return(flows):
    def sets(t):
        return qfp.Linear(flows @ (1 + t) ** -np.arange(4.0), lower=0)

    budget = qfp.Linear(np.ones(3), 1, 1)
    objective = qfp.Sublevels(sets, 0, 1)
    return qfp.maximize(objective, np.ones(3) / 3, constraints=budget, bounds=(0, 0.6))


def test_a_rate_of_return_matches_cvxpy():
    def best_worth(t):
        x = cp.Variable(3, nonneg=True)
        worth = cp.Maximize(FLOWS @ (1 + t) ** -np.arange(4.0) @ x)
        return cp.Problem(worth, [cp.sum(x) == 1, x <= 0.6]).solve(cp.CLARABEL)

    result = rate_of_return(FLOWS)
    assert result.success
    assert result.value == pytest.approx(scipy.optimize.brentq(best_worth, 0, 1), abs=2e-6)


@pytest.mark.slow
def test_derivatives_of_the_level_and_the_point():
    """The smallest ball around y that meets the unit ball has radius |y| - 1."""

    def ours(y):
        def sets(t):
            return qfp.Convex(lambda x: jnp.sum((x - y) ** 2) - t**2)

        ball = qfp.Convex(lambda x: x @ x - 1)
        result = qfp.minimize(qfp.Sublevels(sets, 0, 9), np.zeros(2), constraints=ball)
        return result.value + result.x[0]

    def exact(y):
        return jnp.linalg.norm(y) - 1 + y[0] / jnp.linalg.norm(y)

    points = np.array([[2.0, 1.0], [-1.0, 3.0], [20.0, 0.0]])
    gradients = quick_jit(jax.vmap(jax.grad(ours)))(points)
    np.testing.assert_allclose(gradients[:2], jax.vmap(jax.grad(exact))(points[:2]), atol=1e-5)
    assert not gradients[2].any()  # it is out of range


@pytest.mark.slow
def test_undecided_levels_are_not_ruled_out():
    """The optimum is 3, and the sets are NaN between two levels."""

    def solved(first, last, low=0.0):
        def sets(t):
            flaw = jnp.where((t > first) & (t < last), np.nan, 0)
            return qfp.Convex(lambda x: (x - 1) ** 2 + 3 - t + flaw)

        return qfp.minimize(qfp.Sublevels(sets, low, 8), 0.0)

    hidden = solved(*np.array([[2.5], [4.5]]))
    assert not hidden.success
    assert (hidden.bound, hidden.value) == pytest.approx((2.5, 4.5), abs=1e-4)
    harmless = solved(*np.array([[3.5], [4.5]]), low=-1.0)
    assert harmless.success and harmless.value == pytest.approx(3, abs=1e-4)
    narrow = solved(*np.array([[9.0], [9.0]]), low=4.0)
    assert narrow.status == qfp.Status.UNBOUNDED and (narrow.value, narrow.bound) == (4, -np.inf)


def test_wrong_calls():
    with pytest.raises(ValueError, match="whole number"):
        qfp.Sublevels(jnp.sum, 0.5, 2, integer=True)
    with pytest.raises(TypeError, match="is an objective"):
        qfp.solve(qfp.Sublevels(lambda t: jnp.sum, 0, 1), 1.0)
