"""Each call's derivative in each kind of input, under each transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from test_derivatives import assert_close, differences

import qfpjax as qfp

# The start or y, an argument, a constraint's array, a bound, and a number that is closed over
THETAS = np.array([[2.0, 1.0, 0.5, 0.3, 0.1], [2.2, 1.1, 0.6, 0.25, 0.2]])
WEIGHTS = np.array([1.0, -2.0, 3.0, 0.5])


def problem(theta):
    ball = qfp.Convex(lambda x, radius: (x - theta[4]) @ (x - theta[4]) - radius**2)
    constraints = [ball, qfp.Linear(jnp.array([[1, theta[2], 0, 0]]), upper=0.5)]
    bounds = None, jnp.array([9, 9, theta[3], 9])
    return constraints, jnp.array([theta[0], 1.5, 2.0, 1.0]), (theta[1],), bounds


def solve(theta):
    constraints, start, args, bounds = problem(theta)
    options = {"bounds": bounds, "method": qfp.Parallel(), "max_steps": 6}
    return qfp.solve(constraints, start, args, **options).x @ WEIGHTS


def project(theta):
    constraints, y, args, bounds = problem(theta)
    return qfp.project(constraints, y, args, bounds=bounds).x @ WEIGHTS


def maximize(theta):
    constraints, y, args, bounds = problem(theta)
    gain = lambda x, _: jnp.arctan(x @ y)  # noqa: E731
    result = qfp.maximize(gain, jnp.zeros(4), args, constraints=constraints, bounds=bounds)
    return result.x @ WEIGHTS + result.value


@pytest.mark.slow
@pytest.mark.parametrize("call", [solve, project, maximize])
def test_derivatives_agree_with_differences(call):
    expected = np.stack([differences(call, theta, 1e-5) for theta in THETAS])
    assert np.abs(expected[0]).min() > 1e-3  # every input matters

    def scanned(theta):
        return jax.lax.scan(lambda total, t: (total + call(t), None), 0.0, theta[None])[0]

    assert_close(jax.jit(jax.vmap(jax.grad(scanned)))(THETAS), expected)
    assert_close(jax.grad(lambda thetas: jax.vmap(call)(thetas).sum())(THETAS), expected)
    assert_close(jax.jvp(call, (THETAS[0],), (THETAS[1],))[1], expected[0] @ THETAS[1])
