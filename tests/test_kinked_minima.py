"""Minima on kinks whose scales are awkward, with no fallback to hide a stall."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from quick import quick_jit

import qfpjax as qfp

pytestmark = pytest.mark.slow
norm = jnp.linalg.norm


@pytest.mark.parametrize("double", [False, True])
def test_an_answer_of_zero_is_differentiable(double):
    """The square-root lasso is zero once the weight exceeds every slope of the norm there."""
    draws = np.random.default_rng(0)
    matrix, targets = draws.normal(size=(8, 12)), draws.normal(size=(16, 8))
    weights = np.abs(targets @ matrix).max(1) / norm(targets, axis=1) * np.geomspace(1.1, 300, 16)

    def fit(b, weight):
        def cost(x):
            return norm(matrix @ x - b) + weight * jnp.abs(x).sum()

        return qfp.minimize(cost, jnp.zeros(12), fallback=False)

    with jax.enable_x64(double):
        found = jax.device_get(quick_jit(jax.vmap(fit))(targets, np.asarray(weights)))
    assert found.differentiable.all() and np.abs(found.x).max() < 1e-6


def test_one_heavy_norm_among_many_kinks_from_the_centre_of_a_ball():
    import cvxpy

    draws, weights = np.random.default_rng(0), np.geomspace(0.01, 1000, 12)
    matrix, b = draws.normal(size=(600, 10)), draws.normal(size=600)

    def fit(weight):
        return qfp.minimize(
            lambda x: weight * norm(x - 1) + jnp.abs(matrix @ x - b).sum(),
            jnp.zeros(10),
            constraints=lambda x: norm(x) - 2,
            fallback=False,
        )

    with jax.enable_x64(False):
        found = jax.device_get(quick_jit(jax.vmap(fit))(weights))
    assert found.differentiable.all() and found.steps.max() < 30
    x = cvxpy.Variable(10)
    for weight, value in zip(weights, found.value, strict=True):
        cost = cvxpy.Minimize(weight * cvxpy.norm(x - 1) + cvxpy.norm1(matrix @ x - b))
        true = cvxpy.Problem(cost, [cvxpy.norm(x) <= 2]).solve("CLARABEL")
        assert value == pytest.approx(true, rel=1e-5)


@pytest.mark.parametrize("name", ["maximum", "softplus"])
def test_a_descent_without_end_is_no_success_in_single_precision(name):
    draws = np.random.default_rng(0)
    matrices = np.concatenate([draws.normal(size=(32, 6, 3)), np.ones((32, 6, 1))], axis=2)

    def lowest(matrix):
        def cost(x):
            if name == "maximum":
                return jnp.max(matrix @ x + 1)
            return jax.nn.softplus(matrix @ x).sum() + jnp.abs(x[:3] - 1).sum() + x[3]

        return qfp.minimize(cost, jnp.zeros(4))

    with jax.enable_x64(False):
        status = np.asarray(quick_jit(jax.vmap(lowest))(matrices).status)
    assert (
        not (status == qfp.Status.SUCCESS).any() and np.mean(status == qfp.Status.UNBOUNDED) > 0.8
    )
