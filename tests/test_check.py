import jax.numpy as jnp
import numpy as np
import pytest

import qfpjax as qfp


def sum_of_ratios(x, xp=jnp):
    return xp.sum(x[:-1] / (1 + x[1:])) - 1


@pytest.mark.parametrize("size", [3, 30])
def test_a_sum_of_ratios_gets_a_counterexample_that_numpy_confirms(size):
    report = qfp.check([lambda x: x @ x, sum_of_ratios], np.ones(size), bounds=(0, 3))
    found = report.counterexample
    first, middle, last = (sum_of_ratios(point, np) for point in found.points)
    assert (found.claim, found.constraint) == ("quasiconvex", 1) and middle > max(first, last)
    np.testing.assert_allclose(found.points[1], (found.points[0] + found.points[2]) / 2)
    assert "not quasiconvex" in str(report)


def root(x):
    return jnp.sqrt(jnp.linalg.norm(x))


def test_wrong_constants_and_wrong_convexity():
    found = qfp.check(qfp.Quasiconvex(root, holder=(1, 1)), np.zeros(3)).counterexample
    assert found.claim == "holder"
    assert abs(found.values[0] - found.values[2]) > np.linalg.norm(
        found.points[0] - found.points[2]
    )
    assert qfp.check(qfp.Convex(root), np.zeros(3)).counterexample.claim == "convex"


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_true_statements_raise_no_alarm(dtype):
    constraints = [
        qfp.Quasiconvex(root, holder=(1, 0.5)),
        lambda x: jnp.array([jnp.tanh(x.sum()), 1e6 * (x[0] - x[1]) ** 3, jnp.log(1 + x @ x)]),
        qfp.Quasiconvex(lambda x: -x[0] * x[1], domain=lambda x: -x[:2]),
        qfp.Ratio(lambda x: x @ x, lambda x: 4 - x @ x, 2),
    ]
    report = qfp.check(constraints, np.ones(3, dtype))
    assert (
        report.counterexample is None and report.segments > 4096 and "proves nothing" in str(report)
    )
