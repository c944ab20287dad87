"""Small optimisation problems with known answers, with default options and with chosen methods."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qfpjax as qfp
from qfpjax import Status

both_methods = pytest.mark.parametrize("method", [None, qfp.Level()], ids=["default", "level"])


def assert_optimum(result, expected):
    assert result.success, result
    assert result.value == pytest.approx(expected, rel=1e-6)
    assert result.bound == pytest.approx(expected, rel=1e-6)


def test_concave_yet_quasiconvex():
    assert_optimum(qfp.minimize(jnp.sqrt, 1.5, bounds=(1, 2)), 1)


def test_optimum_beside_the_edge_of_the_domain():
    result = qfp.minimize(
        lambda x: jnp.sqrt(1 / x**2 - 1),
        0.5,
        constraints=lambda x: 0.05 / x - 0.35 * jnp.sqrt(1 - x**2),
        bounds=(0, 1),
    )
    assert_optimum(result, 0.14589803)


def test_many_minimisers():
    objective = qfp.Quasiconvex(lambda x: (1 - jnp.sqrt(x)) ** 2 / x, domain=jnp.negative)
    result = qfp.minimize(objective, [1, 1], constraints=lambda x: x - np.array([0.5, 0.9]))
    assert_optimum(result, 3 - 2 * np.sqrt(2))


def test_no_gradient_at_the_start():
    result = qfp.maximize(
        lambda x: jnp.sqrt(x).sum() ** 2,
        [0, 0],
        constraints=lambda x: 3 * x[0] + x[1] - 100,
        bounds=(0, None),
    )
    assert_optimum(result, 400 / 3)


def area(x, budget):
    return x[0] * x[1]


def perimeter(x, budget):
    return x.sum() - budget


def test_any_scale():
    for budget in (1e-4, 1.0, 1e4):
        for start in ([0, 0], [1, 1]):
            options = {"constraints": perimeter, "bounds": (0, None)}
            result = qfp.maximize(area, start, (budget,), **options)
            assert_optimum(result, budget**2 / 4)
            np.testing.assert_allclose(result.x, budget / 2, rtol=1e-7)


@pytest.mark.slow
def test_thousands_of_kinks():
    u, v = np.random.RandomState(0).rand(2, 8760)

    def cost(x):
        return (1000 + 500 * x[0] + 1500 * x[1]) / (
            100 * jnp.minimum(u * x[0] + v * x[1], 1).mean()
        )

    assert_optimum(qfp.minimize(cost, [1, 1], bounds=(0, 5)), 26.352553)


@pytest.mark.slow
def test_eigenvalues():
    def condition(b):
        low, high = jnp.linalg.eigvalsh(jnp.array([[2, b], [b, 3]]))
        return high / low

    assert_optimum(qfp.minimize(condition, 1.5, bounds=(1, 2)), 2.61803399)


@both_methods
def test_unbounded(method):
    options = {"constraints": lambda x: x[0] - 2 * x[1], "bounds": (0, None), "method": method}
    assert qfp.maximize(jnp.prod, [1, 1], **options).status == Status.UNBOUNDED


def test_not_attained():
    result = qfp.maximize(lambda x: 10 * (1 - jnp.exp(-x)), 0.0)
    assert result.value == pytest.approx(10, rel=1e-6) and np.isfinite(result.x)


@pytest.mark.slow
@both_methods
def test_ill_conditioned_fit(method):
    t = np.linspace(-3, 3, 201)

    def denominator(c):
        return 1 + c[3] * t + c[4] * t**2

    def errors(c):
        return jnp.abs((c[0] + c[1] * t + c[2] * t**2) / denominator(c) - np.exp(t))

    objective = qfp.Quasiconvex(errors, domain=lambda c: -denominator(c))
    assert_optimum(qfp.minimize(objective, np.zeros(5), method=method), 0.02272653)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("total", "method"),
    [
        (qfp.Linear(np.ones(3), 1, 1), None),
        (qfp.Linear(np.ones(3), 1, 1), qfp.Ellipsoid()),
        (lambda x: jnp.abs(x.sum() - 1), None),
    ],
    ids=["linear", "ellipsoid", "plain"],
)
def test_growth_rate_with_an_equality(total, method):
    A = np.array([[0, 1, 0, 0], [1, 0, 0, 1], [0, 0, 1, 0]])
    B = np.array([[1, 0, 0, 0], [0, 0, 2, 0], [0, 1, 0, 1]])
    options = {"constraints": total, "bounds": (0, None), "method": method}
    assert_optimum(qfp.maximize(lambda x: (x @ B) / (x @ A), np.ones(3), **options), 2 ** (1 / 3))


def test_power_control():
    result = qfp.maximize(
        lambda p: 0.6 * p / (0.1 + 0.1 * (p.sum() - p)),
        np.zeros(5),
        constraints=lambda p: 0.5 * p + 0.1 * p.sum() - 0.8,
        bounds=(0, 1),
    )
    assert_optimum(result, 8 / 7)


def _least_distances(ys, constraint, **options):
    def nearest(y):
        return qfp.minimize(lambda x: jnp.sum((x - y) ** 2), y, constraints=constraint, **options)

    with jax.enable_x64(False):
        return jax.vmap(nearest)(ys.astype(np.float32))


def test_variables_that_start_at_their_best_do_not_spoil_the_scale():
    ys = 3 * np.random.default_rng(0).normal(size=(32, 5))
    found = _least_distances(ys, lambda x: jnp.abs(x).max() - 1)
    assert found.success.mean() > 0.95
    optima = np.sum((np.clip(ys, -1, 1) - ys) ** 2, axis=1)
    np.testing.assert_allclose(found.value[found.success], optima[found.success], 1e-4, 1e-5)


@pytest.mark.slow
def test_a_scale_learnt_in_a_corner_gives_no_false_minimum():
    """On the way out of the corner of x >= 0, the slopes of a product differ by many powers."""
    ys = 5 * np.random.default_rng(0).normal(size=(512, 5))
    found = _least_distances(ys, lambda x: 1 - jnp.prod(x), bounds=(0, None))
    assert found.success.mean() > 0.98
    low, high = np.full((512, 1), -40.0), np.full((512, 1), 40.0)
    for _ in range(60):  # at the optimum, x * (x - y) is the same for every variable
        middle = (low + high) / 2
        x = (ys + np.sqrt(ys**2 + 4 * np.exp(middle))) / 2
        inside = x.prod(axis=1, keepdims=True) > 1
        low, high = np.where(inside, low, middle), np.where(inside, middle, high)
    optima = np.sum((x - ys) ** 2, axis=1)
    np.testing.assert_allclose(found.value[found.success], optima[found.success], 1e-4, 1e-5)
