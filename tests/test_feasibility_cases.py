"""Small problems that trip other solvers, written as a user would write them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qfpjax as qfp
from qfpjax import Status


def test_nan_gradient_of_a_satisfied_constraint():
    result = qfp.solve(lambda x: jnp.array([jnp.linalg.norm(x) - 1, 0.5 - x[0]]), jnp.zeros(2))
    assert result.success
    assert np.linalg.norm(result.x) <= 1 + 1e-6 and result.x[0] >= 0.5 - 1e-6


@pytest.mark.parametrize("kind", [qfp.Quasiconvex, qfp.Convex])
def test_nan_gradient_of_a_violated_constraint(kind):
    result = qfp.solve(kind(lambda x: jnp.linalg.norm(x[:2]) - x[2]), [0.0, 0.0, -1.0])
    assert result.success
    assert np.linalg.norm(result.x[:2]) - result.x[2] <= 1e-6


@pytest.mark.parametrize("kind", [qfp.Quasiconvex, qfp.Convex])
def test_zero_gradient_by_tie_rules(kind):
    def softplus(x):
        return jnp.maximum(x, 0) + jnp.log(1 + jnp.exp(-jnp.abs(x))) - 0.5

    result = qfp.solve(kind(softplus), 0.0)
    assert result.success and result.x <= -0.43275213 * (1 - 1e-5)


@pytest.mark.parametrize("method", [None, qfp.Parallel(), qfp.Cyclic()])
def test_zero_gradient_at_an_inflection(method):
    result = qfp.solve(lambda x: x**3 + 1, 0.0, method=method)
    assert result.success and result.x <= -1 + 1e-5


def test_saturation():
    def floor(x):
        return 0.1 - (1 + jnp.tanh(x - 4)) / 2

    for start in (-1.0, -10.0, -300.0):
        result = qfp.solve(floor, start)
        assert result.success and result.x >= 2.90138771 * (1 - 1e-5)


@pytest.mark.parametrize("method", [None, qfp.MostViolated()])
def test_start_outside_a_declared_domain(method):
    constraint = qfp.Quasiconvex(jnp.log, domain=jnp.negative)
    for start in (-3.0, 0.0, 1e5):
        result = qfp.solve(constraint, start, method=method)
        assert result.success and 0 < result.x <= 1 + 1e-5


def test_start_outside_an_undeclared_domain():
    def root(x):
        return jnp.sqrt(x) - 1

    for start in (-3.0, 100.0):
        result = qfp.solve(root, start)
        assert result.success and 0 <= result.x <= 1 + 1e-5


def test_far_side_of_a_pole():
    A, B = np.array([[2, 1], [1, 3]]), np.array([[1, 1], [1, 4]])
    result = qfp.solve(qfp.Ratio(lambda x: x @ A @ x, lambda x: 10 - x @ B @ x, 0.1), [3, 3])
    x = np.asarray(result.x)
    assert result.success and x @ B @ x < 10 and x @ A @ x / (10 - x @ B @ x) <= 0.1 + 1e-6


@pytest.mark.parametrize("method", [None, qfp.Parallel()])
def test_far_side_of_a_linear_pole(method):
    # -1 / (x - 1) <= -0.5 holds on (1, 3], and the cleared form x <= 3 holds beyond the pole too.
    result = qfp.solve(qfp.LinearFractional([[0]], -1, [[1]], -1, -0.5), [-4.0], method=method)
    assert result.success and 1 < result.x[0] <= 3 + 1e-5


def between(x, p):
    return jnp.array([p - x, x - 1])


@pytest.mark.slow
def test_mixed_batch():
    floors = np.array([0, 0.5, 2, np.nan])
    mapped = jax.vmap(lambda p: qfp.solve(between, 0.0, (p,)))(floors)
    batched = qfp.solve_batch(between, np.zeros(4), (floors,), in_axes=(0,))
    for result in (mapped, batched):
        expected = [Status.SUCCESS, Status.SUCCESS, Status.INFEASIBLE, Status.NON_FINITE]
        assert list(result.status) == expected
        assert result.steps[0] == 0 and 0.5 - 1e-6 <= result.x[1] <= 1 + 1e-6
        assert result.conflict.tolist() == [[False] * 2] * 2 + [[True] * 2, [False] * 2]


def test_not_quasiconvex():
    """No gradient leads to the set, so the points that are tried off the plateau must find it."""
    for start in 10.0 ** np.arange(-2, 3):
        result = qfp.solve(lambda x: jnp.sign(x).sum() - 1, [start, start])
        assert result.success and np.sign(result.x).sum() <= 1


@pytest.mark.parametrize("direction", [1, jnp.ones_like])
def test_flat_steps(direction):
    result = qfp.solve(qfp.Quasiconvex(lambda x: jnp.ceil(x) - 10, direction=direction), 15.5)
    assert result.success and result.x <= 10


def test_mixed_precision():
    result = qfp.solve(lambda x: jnp.abs(x) - np.float64(1e-3), np.ones(3, np.float32))
    assert result.success and result.x.dtype == np.float32
    assert np.abs(result.x).max() <= 1e-3 + 1e-4


def test_a_python_loop_compiles_once(compilations):
    def at_least(x, p):
        return p - x

    qfp.solve(at_least, 0.0, (0.5,))
    compilations.clear()
    arrays = len(jax.live_arrays())
    for p in np.linspace(1, 50, 100).tolist():
        assert qfp.solve(at_least, 0.0, (p,)).x >= p - 1e-6
    assert not compilations
    assert len(jax.live_arrays()) <= arrays + 10
