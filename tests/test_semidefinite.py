"""Matrix inequalities, against eigenvalue formulas and CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qfpjax as qfp

RNG = np.random.default_rng(0)
AXES, WEIGHTS = np.linalg.qr(RNG.normal(size=(3, 3)))[0], RNG.normal(size=(3, 3))
CONE = qfp.Semidefinite(lambda X: X)


def nearest(Y):
    """Only the symmetric part is constrained."""
    values, vectors = np.linalg.eigh((Y + Y.conj().T) / 2)
    return Y - (vectors * np.minimum(values, 0)) @ vectors.conj().T


@pytest.mark.slow
def test_projections_and_their_derivatives_where_eigenvalues_repeat():
    def loss(Y):
        result = qfp.project(CONE, Y)
        return jnp.sum(WEIGHTS * result.x), result

    for spectrum in [-1, 1, 2], [-1, -2, 1], [-1, -1, 1], [1, 1, 1]:
        Y = (AXES * spectrum) @ AXES.T
        gradient, result = jax.grad(loss, has_aux=True)(Y)
        steps = 1e-6 * np.eye(9).reshape(9, 3, 3)
        expected = [np.sum(WEIGHTS * (nearest(Y + h) - nearest(Y - h))) / 2e-6 for h in steps]
        assert result.success
        np.testing.assert_allclose(result.x, nearest(Y), atol=1e-7)
        np.testing.assert_allclose(gradient.ravel(), expected, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "start",
    [
        [1.0, 0.0, 1.0],
        [3.0, 1.0, 2.0],
        [2.0, 0.0, 2.0],
    ],
)
def test_the_derivative_where_the_answer_is_the_identity(start):
    """The least trace above a matrix is its own, and all eigenvalues tie there."""

    def least_trace(floor):
        def symmetric(x):
            return jnp.array([[x[0], x[1]], [x[1], x[2]]])

        above = qfp.Semidefinite(lambda x: symmetric(x) - floor)
        result = qfp.minimize(lambda x: x[0] + x[2], start, constraints=above)
        return result.x @ np.array([1.0, 4.0, 3.0]), result

    gradient, result = jax.grad(least_trace, has_aux=True)(np.eye(2))
    assert result.success and result.value == pytest.approx(2)
    np.testing.assert_allclose(gradient, [[1, 2], [2, 3]], atol=1e-5)


def test_a_programme_that_starts_at_the_identity_matches_cvxpy():
    cost, upper = WEIGHTS + WEIGHTS.T, np.triu_indices(3, 1)

    def correlations(x):
        return np.eye(3) + 2 * jnp.zeros((3, 3)).at[upper].set(x)

    result = qfp.minimize(
        lambda x: jnp.sum(cost * correlations(x)),
        np.zeros(3),
        constraints=qfp.Semidefinite(correlations),
    )
    X = cp.Variable((3, 3), PSD=True)
    expected = cp.Problem(cp.Minimize(cp.trace(cost @ X)), [cp.diag(X) == 1]).solve(cp.CLARABEL)
    assert result.success and result.value == pytest.approx(expected, rel=1e-6)


def test_a_hermitian_matrix():
    Y = np.array([[1, 2 + 1j], [-3j, -1]])
    np.testing.assert_allclose(qfp.project(CONE, Y, fallback=False).x, nearest(Y), atol=1e-6)


def test_stacks_in_a_batch_of_single_precision():
    """floor <= t I <= 2 I can hold unless the floor has an eigenvalue above 2."""
    floors = np.float32(
        [np.eye(2), [[1, 0.5], [0.5, 1]], [[2, 1], [1, 2]], np.full((2, 2), np.nan)]
    )

    def between(t, floor):
        return jnp.stack([t * np.eye(2) - floor, (2 - t) * np.eye(2)])

    result = qfp.solve_batch(
        qfp.Semidefinite(between), np.zeros(4, np.float32), (floors,), in_axes=0
    )
    assert result.success.tolist() == [True, True, False, False]
    assert result.status[2:].tolist() == [qfp.Status.INFEASIBLE, qfp.Status.NON_FINITE]
    assert (result.x[:2] > [0.999, 1.499]).all() and result.conflict[2].all()


def test_wrong_calls():
    with pytest.raises(ValueError, match="square matrix"):
        qfp.solve(CONE, np.ones((2, 3)))
    with pytest.raises(TypeError, match="is a constraint"):
        qfp.minimize(CONE, np.eye(2))
