"""Complex variables, against closed forms and CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import qfpjax as qfp


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


A, B, Y = normal(2, 3), normal(2, seed=1), normal(3, seed=2)
BALL = qfp.Convex(lambda z, centre: jnp.sum(jnp.abs(z - centre) ** 2) - 1)


def onto_ball(y, centre):
    return centre + (y - centre) / jnp.linalg.norm(y - centre)


def test_a_beamformer_matches_its_cone_programme():
    def steering(degrees):
        return np.exp(1j * np.pi * np.outer(np.sin(np.radians(degrees)), np.arange(5)))

    target, others = steering([10]), steering([-70, -50, -30, -15, 35, 50, 70])
    w = cp.Variable(5, complex=True)
    peer = cp.Problem(cp.Minimize(cp.max(cp.abs(others @ w))), [target @ w == 1])
    peer.solve(cp.CLARABEL)
    result = qfp.minimize(
        lambda w: jnp.abs(others @ w),
        np.zeros(5, complex),
        constraints=qfp.Linear(target, 1 + 0j, 1 + 0j),
    )
    assert result.success and result.value == pytest.approx(peer.value, rel=1e-5)
    np.testing.assert_allclose(target @ result.x, 1, atol=1e-6)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_equalities_on_real_and_complex_leaves(form):
    given = {"a": Y[0].real, "z": Y[1:]}
    result = qfp.project(qfp.Linear(form(A), B, B), given, tol=1e-9)
    a, z = cp.Variable(1), cp.Variable(2, complex=True)
    distance = cp.sum_squares(a - given["a"]) + cp.sum_squares(z - given["z"])
    cp.Problem(cp.Minimize(distance), [A[:, :1] @ a + A[:, 1:] @ z == B]).solve(cp.CLARABEL)
    assert result.x["a"].dtype == np.float64
    np.testing.assert_allclose([result.x["a"], *result.x["z"]], [*a.value, *z.value], atol=1e-6)


def test_a_hermitian_metric():
    root = normal(3, 3, seed=3)
    metric = root @ root.conj().T + np.eye(3)
    moves = np.linalg.solve(metric, A.conj().T)
    result = qfp.project(qfp.Linear(A, B, B), Y, metric=metric)
    np.testing.assert_allclose(result.x, Y - moves @ np.linalg.solve(A @ moves, A @ Y - B), 1e-6)


def test_bounds_make_a_rectangle():
    bounds = complex(0, -np.inf), complex(0.1, 0.2)
    result = qfp.project(qfp.Linear(A, upper=np.inf), Y, bounds=bounds, tol=1e-9)
    expected = np.clip(Y.real, 0, 0.1) + 1j * np.minimum(Y.imag, 0.2)
    np.testing.assert_allclose(result.x, expected, atol=1e-8)
    np.testing.assert_allclose(result.bound_multipliers, Y - expected, atol=1e-8)


@pytest.mark.slow
def test_gradients_follow_jax_also_at_a_zero_entry():
    def loss(nearest, y, centre):
        return jnp.real(Y @ nearest(y, centre))

    inputs = np.array([2 + 1j, 0, -1j]), np.array([0.5j, 0, 0.1])
    ours = jax.grad(loss, (1, 2))(
        lambda y, c: qfp.project(BALL, y, (c,), fallback=False).x, *inputs
    )
    np.testing.assert_allclose(ours, jax.grad(loss, (1, 2))(onto_ball, *inputs), atol=1e-6)
    gradient = jax.grad(jnp.linalg.norm)(Y)
    np.testing.assert_allclose(qfp.star_subgradient(jnp.linalg.norm)(Y), gradient)


def test_a_stored_batch_in_single_precision(tmp_path):
    centres, sides = 3 * normal(6, 3).astype(np.complex64), np.complex64(9 + 9j) * np.ones(6)
    result = qfp.solve_batch(
        [BALL, qfp.Linear(qfp.PerMember(normal(6, 3) / 9), upper=qfp.PerMember(sides))],
        qfp.RandomStarts(6, 3, dtype=np.complex64),
        (centres,),
        in_axes=0,
        fallback=False,
        out=tmp_path,
    )
    assert result.success.all() and result.x.dtype == np.complex64
    assert np.linalg.norm(result.x - centres, axis=1).max() < 1.001
    np.testing.assert_array_equal(qfp.load(tmp_path).x, result.x)


@pytest.mark.parametrize(
    ("constraint", "start", "bounds", "message"),
    [
        (qfp.Linear(A, 1, 1), Y, None, "lower must be complex"),
        (qfp.Linear(A, B, B), Y, (0, None), "bounds must be complex"),
        (jnp.sum, Y.real, (0j, None), "real numbers"),
        (jnp.sum, Y, None, "must return real"),
    ],
)
def test_what_is_ambiguous_is_refused(constraint, start, bounds, message):
    with pytest.raises(TypeError, match=message):
        qfp.solve(constraint, start, bounds=bounds)
