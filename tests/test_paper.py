"""The paper's algorithms against plain NumPy transcriptions of its formulas."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import qfpjax as qfp

rng = np.random.default_rng(1)
HIDDEN = rng.normal(size=3)
CENTRES = HIDDEN + rng.normal(size=(4, 3))
RADII = 1.0001 * np.linalg.norm(CENTRES - HIDDEN, axis=1)
FACTORS = np.array([1.0, 2.0, 0.5, 3.0])
START = HIDDEN + np.array([5.0, -4.0, 3.0])
WEIGHTS = np.array([0.1, 0.2, 0.3, 0.4])
HOLDER, LIPSCHITZ = np.array([0.5, 1.0, 0.7, 0.9]), np.ones(4)
L = 1.5 * FACTORS
ORDER = [2, 0, 3, 0, 1]


def rows(x, beta, xp=jnp):
    return FACTORS * (xp.linalg.norm(x - CENTRES, axis=1) ** beta - RADII**beta)


def one_constraint(choose):
    def step(k, f, t, beta):
        i = choose(k, f)
        return (max(f[i], 0) / L[i]) ** (1 / beta[i]) * t[i]  # (20)

    return step


def all_constraints(alpha):
    return lambda k, f, t, beta: (alpha * (np.maximum(f, 0) / L) ** (1 / beta)) @ t  # (38)


def eremin(coefficients):
    def step(k, f, t, beta):
        K = coefficients(f) * (f > 0)
        d, e = K @ f, (K * L) @ t  # (55) to (59)
        return d / (e @ e) * e if d > 0 else 0 * e  # (54)

    return step


def own_d(x, beta):
    return WEIGHTS @ jnp.maximum(rows(x, beta), 0)


def own_e(x, beta):
    return (WEIGHTS * (rows(x, beta) > 0)) @ qfp.lower_subgradient(rows, L)(x, beta)


CASES = {
    "13": (qfp.MostViolated(1.3), 1.3, HOLDER, one_constraint(lambda k, f: f.argmax())),
    "15": (qfp.Cyclic(), 1.0, HOLDER, one_constraint(lambda k, f: k % 4)),
    "15, own order": (
        qfp.Cyclic(0.7, ORDER),
        0.7,
        HOLDER,
        one_constraint(lambda k, f: ORDER[k % 5]),
    ),
    "17": (qfp.Parallel(), 1.0, HOLDER, all_constraints(0.25)),
    "17, weights and schedule": (
        qfp.Parallel(optax.piecewise_constant_schedule(1.75, {5: 0.5}), WEIGHTS),
        np.where(np.arange(20) < 5, 1.75, 0.875),
        HOLDER,
        all_constraints(WEIGHTS),
    ),
    "22, method 1": (qfp.Eremin(1), 1.0, LIPSCHITZ, eremin(lambda f: f == f.max())),
    "22, method 2": (
        qfp.Eremin(2, 1.2, 7 * WEIGHTS),
        1.2,
        LIPSCHITZ,
        eremin(lambda f: 7 * WEIGHTS),
    ),
    "22, method 3": (qfp.Eremin(3), 1.0, LIPSCHITZ, eremin(lambda f: f)),
    "22, own pair": (qfp.Eremin((own_d, own_e)), 1.0, LIPSCHITZ, eremin(lambda f: WEIGHTS)),
    "divergent series": (
        qfp.DivergentSeries(0.5),
        0.5 / np.arange(1, 21),
        HOLDER,
        lambda k, f, t, beta: t[f.argmax()],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_first_twenty_iterates(name):
    method, relaxation, beta, step = CASES[name]
    expected = [START]
    for k, factor in enumerate(np.broadcast_to(relaxation, 20)):
        x = expected[-1]
        normals = (x - CENTRES) / np.linalg.norm(x - CENTRES, axis=1, keepdims=True)
        expected.append(x - factor * step(k, rows(x, beta, np), normals, beta))
    constraint = qfp.Quasiconvex(rows, holder=(L, beta))
    result = qfp.solve(constraint, START, (beta,), method=method, tol=0, max_steps=20, history=True)
    assert result.status == qfp.Status.MAX_STEPS and result.steps == 20
    np.testing.assert_allclose(result.history.x, expected, rtol=0, atol=1e-10)
    np.testing.assert_allclose(result.x, expected[-1], rtol=0, atol=1e-10)
    np.testing.assert_allclose(
        result.history.violation, [rows(x, beta, np).max() for x in expected], atol=1e-10
    )


def saturating(x, centres, radii):
    gauges = jnp.abs(x - centres).sum(axis=1) / radii
    return gauges**2 / (1 + gauges**2) - 0.5


def squared(x, centres, radii):
    return jnp.abs(x - centres).sum(axis=1) ** 2 - radii**2


@pytest.mark.parametrize(
    ("method", "constraint"),
    [
        (qfp.Extrapolated(), saturating),
        (qfp.Extrapolated(1.0), qfp.Convex(squared)),
        (qfp.MostViolated(1.9), qfp.Convex(squared)),
        (qfp.Cyclic(1.5), saturating),
        (qfp.Parallel(1.9), saturating),
        (qfp.Eremin(2, 1.5), qfp.Convex(squared)),
        (qfp.Eremin(3, 1.5), saturating),
    ],
)
def test_no_step_moves_away_from_a_solution(method, constraint):
    rng = np.random.default_rng(2)
    hidden = rng.uniform(-1, 1, (32, 1, 4))
    centres = hidden + rng.normal(size=(32, 6, 4))
    args = centres, 1.2 * np.abs(centres - hidden).sum(-1)
    options = {"bounds": (-1, 9), "method": method, "history": 60, "max_steps": 3000}
    result = qfp.solve_batch(
        constraint, 5 * rng.normal(size=(32, 4)), args, in_axes=(0, 0), **options
    )
    assert result.success.all()
    distances = np.linalg.norm(result.history.x - hidden, axis=-1)
    assert np.diff(distances).max() <= 1e-12 and (distances[:, -1] < distances[:, 0]).any()


@pytest.mark.slow
def test_konnovs_method_reaches_a_known_optimal_value():
    def excess(x):
        return jnp.sqrt(jnp.linalg.norm(x - HIDDEN)) + 3 - 3  # f - f*, of degree one half

    result = qfp.solve(
        qfp.Quasiconvex(excess, holder=(2, 0.5)), START, method=qfp.MostViolated(), tol=1e-4
    )
    assert result.success and np.linalg.norm(result.x - HIDDEN) <= 1e-8


@pytest.mark.slow
def test_subgradients():
    def f(x):
        return jnp.log(x["a"] ** 2 + x["b"] @ x["b"])

    t = qfp.star_subgradient(f)({"a": 3, "b": [0, 4]})
    np.testing.assert_allclose([t["a"], *t["b"]], [0.6, 0, 0.8])
    # Definition 8: wherever f is lower than at z, t . (x - z) <= f(x) - f(z).
    t = qfp.lower_subgradient(lambda x: jnp.tanh(jnp.linalg.norm(x)), 1.0)(START / 5)
    points = rng.normal(size=(2000, 3))
    drops = np.tanh(np.linalg.norm(points, axis=1)) - np.tanh(np.linalg.norm(START / 5))
    assert (drops < 0).any() and ((points - START / 5) @ t <= drops)[drops < 0].all()
