"""Entropies, log determinants and products, against closed forms; and the traps around them."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.special
from jax.scipy import special
from quick import quick_jit

import qfpjax as qfp
from benchmarks.geometric import assignment, balanced

POSITIVE, Status = (0, None), qfp.Status
PRECISIONS = pytest.mark.parametrize("double", [False, True])
draws = np.random.default_rng(0)
SCORES, PRICES, SHARES = draws.normal(size=6), draws.uniform(1, 2, 6), draws.dirichlet(np.ones(6))
SAMPLES = draws.normal(size=(4, 9))
COVARIANCE = SAMPLES @ SAMPLES.T / 9


def simplex(x):
    return jnp.abs(x.sum() - 1)


def budget(x):
    return PRICES @ x - 10


def symmetric(matrix):
    return (matrix + matrix.T) / 2


ENTROPIES = {
    "entr": lambda x: special.entr(x).sum(),
    "x log x": lambda x: -x @ jnp.log(x),
    "xlogy": lambda x: -special.xlogy(x, x).sum(),
    "rel_entr": lambda x: -special.rel_entr(x, 1.0).sum(),
    "kl_div": lambda x: 5 - special.kl_div(x, np.ones(6)).sum(),
}


@pytest.mark.parametrize("name", ENTROPIES)
def test_an_entropy_keeps_x_in_its_domain_without_bounds(name):
    def gain(x, heat):
        return SCORES @ x + heat * ENTROPIES[name](x)

    for heat in 1.0, 0.02:
        found = qfp.maximize(
            gain, -SCORES, (heat,), constraints=lambda x, _: simplex(x), history=40
        )
        assert found.differentiable and found.steps <= 20 and (found.history.x >= 0).all()
        np.testing.assert_allclose(found.x, scipy.special.softmax(SCORES / heat), atol=1e-8)


@PRECISIONS
def test_assignments_and_their_gradients_agree_with_sinkhorn(double):
    scores, weights = np.float32(draws.normal(size=(16, 4, 4))), draws.normal(size=(4, 4))
    heats = np.geomspace(0.02, 0.2, 16)
    truth = (balanced(*member, weights) for member in zip(scores.astype(float), heats, strict=True))
    plans, true = map(np.array, zip(*truth, strict=True))
    with jax.enable_x64(double):
        layer = jax.vmap(jax.grad(assignment, has_aux=True), (0, 0, None))
        slopes, found = jax.device_get(layer(scores, heats, weights))
    assert found.differentiable.all() and found.steps.mean() <= 30
    np.testing.assert_allclose(found.x, plans, atol=1e-7 if double else 1e-5)
    np.testing.assert_allclose(slopes, true, atol=1e-5 if double else 1e-3)


def test_a_relative_entropy_is_cut_rightly_from_a_corner():
    """JAX gives it no slope at zero, which would prove any of these sets empty."""

    def rows(x, most):
        return jnp.stack([simplex(x), special.rel_entr(x, SHARES).sum() - most])

    corners, most = np.tile(np.eye(6), (2, 1)), np.repeat([0.01, -0.01], 6)
    found = qfp.solve_batch(rows, corners, (most,), in_axes=0, bounds=POSITIVE)
    assert (found.status == np.where(most > 0, Status.SUCCESS, Status.INFEASIBLE)).all()


def test_soft_takes_an_entropy():
    """With power 1 and a row that cannot hold, x - y + weight (log x + 1) = 0."""
    found = qfp.project(qfp.Soft(lambda x: 9 - special.entr(x).sum(), 2.0, 1), SCORES)
    assert found.success
    np.testing.assert_allclose(found.x, 2 * scipy.special.lambertw(np.exp(SCORES / 2 - 1) / 2).real)


DETERMINANTS = {
    "slogdet": lambda matrix: jnp.linalg.slogdet(matrix)[1],
    "det": lambda matrix: jnp.log(jnp.linalg.det(matrix)),
    "cholesky": lambda matrix: 2 * jnp.log(jnp.diag(jnp.linalg.cholesky(matrix))).sum(),
}


@pytest.mark.parametrize("name", DETERMINANTS)
def test_a_log_determinant_is_followed_from_outside_its_domain(name):
    def cost(x):
        return jnp.vdot(COVARIANCE, x) - DETERMINANTS[name](symmetric(x))

    for start in np.eye(4), np.zeros((4, 4)), -5 * np.eye(4):
        found = qfp.minimize(cost, start, history=20, fallback=False)
        assert found.success and found.steps <= 20
        assert all(np.linalg.eigvalsh(symmetric(x))[0] > 0 for x in found.history.x[1:])
        np.testing.assert_allclose(symmetric(found.x), np.linalg.inv(COVARIANCE), atol=1e-6)


@pytest.mark.parametrize("order", [2, 3, 4])
@pytest.mark.parametrize("name", DETERMINANTS)
def test_a_determinant_is_read_only_of_a_symmetric_matrix(name, order):
    def report(matrix_of, data):
        def row(x):
            return -DETERMINANTS[name](matrix_of(x, data))

        return qfp.explain(row, np.ones(9))

    def traced(data):
        assert "  convex" in report(lambda x, data: (data * x) @ data.T, data)
        if name != "cholesky":  # which takes the symmetric part
            assert "assumed" in report(lambda x, data: (data * x) @ data[::-1].T, data)
            assert "assumed" in report(lambda x, data: jnp.diag(x[:order]) + data[:, :order], data)

    traced(SAMPLES[:order])
    jax.make_jaxpr(traced)(SAMPLES[:order])


@PRECISIONS
def test_a_design_is_optimal_by_kiefer_and_wolfowitz(double):
    samples = SAMPLES.copy()  # JAX remembers an array in the first precision that it saw

    def information(w):
        return jnp.linalg.slogdet((samples * w) @ samples.T)[1]

    with jax.enable_x64(double):
        found = qfp.maximize(information, np.full(9, 1 / 9), constraints=simplex, bounds=POSITIVE)
    inverse = np.linalg.inv((SAMPLES * np.asarray(found.x)) @ SAMPLES.T)
    assert found.differentiable
    assert np.isclose(np.einsum("ik,ij,jk->k", SAMPLES, inverse, SAMPLES).max(), 4, 1e-5)


DEMAND = 10 * SHARES / PRICES
UTILITIES = {
    "Cobb-Douglas": (lambda x: jnp.prod(x**SHARES), DEMAND),
    "by logarithms": (lambda x: jnp.exp(SHARES @ jnp.log(x)), DEMAND),
    "increasing returns": (lambda x: -2 * jnp.prod(x ** (9 * SHARES)) * -1, DEMAND),
    "geometric mean": (lambda x: jnp.prod(x) ** (1 / 6), 10 / 6 / PRICES),
    "harmonic mean": (lambda x: 6 / jnp.sum(1 / x), 10 / np.sqrt(PRICES) / np.sqrt(PRICES).sum()),
    "a kink": (lambda x: jnp.min(x[:5]) * x[5], np.r_[[5 / PRICES[:5].sum()] * 5, 5 / PRICES[5]]),
}


@pytest.mark.parametrize("name", UTILITIES)
def test_products_are_maximised_from_zero(name):
    utility, true = UTILITIES[name]
    found = qfp.maximize(utility, np.zeros(6), constraints=budget, bounds=POSITIVE, fallback=False)
    assert found.differentiable and found.steps <= 30
    np.testing.assert_allclose(found.x, true, 1e-6)
    slope = jax.grad(utility)(found.x)[-1]
    np.testing.assert_allclose(found.multipliers * PRICES[-1], slope, 1e-5)


@pytest.mark.slow
def test_demand_has_a_derivative_by_traced_exponents():
    def demand(shares):
        utility = lambda x: jnp.prod(x**shares)  # noqa: E731
        return qfp.maximize(utility, np.ones(6), constraints=budget, bounds=POSITIVE).x

    true = jax.jacobian(lambda shares: 10 * shares / shares.sum() / PRICES)(SHARES)
    np.testing.assert_allclose(jax.jacobian(demand)(SHARES), true, atol=1e-6)


@PRECISIONS
def test_joint_chances_are_met_from_far_in_their_tails(double):
    means = SHARES.copy()  # JAX may remember an array's precision from one mode into the other

    def row(x):
        return 0.95 - jax.scipy.stats.norm.cdf(x, means).prod()

    with jax.enable_x64(double):
        found = qfp.minimize(jnp.sum, np.full(6, -50.0), constraints=row)
        point = qfp.solve(row, np.full(6, -50.0))
    assert found.success and found.steps <= 30 and point.success and point.steps <= 10
    np.testing.assert_allclose(found.x - SHARES, scipy.special.ndtri(0.95 ** (1 / 6)), 1e-4)


def test_a_product_row_is_decided_from_its_corner():
    def rows(x, share):
        return jnp.stack([share * np.prod(DEMAND**SHARES) - jnp.prod(x**SHARES), budget(x)])

    shares = np.array([0.5, 0.99, 1.01, 2])
    found = qfp.solve_batch(rows, np.zeros((4, 6)), (shares,), in_axes=0, bounds=POSITIVE)
    assert (found.status == np.where(shares < 1, Status.SUCCESS, Status.INFEASIBLE)).all()


def test_no_false_optimum_on_the_tip_of_a_mean_or_the_pole_of_a_square():
    def means(x):
        return jnp.sqrt((x[:3] - 1) * (x[3:] - 1)).sum()

    def squares(x):
        return jnp.sum((x[:3] - PRICES[:3]) ** 2 / x[3:]) + x.sum()

    options = {"constraints": lambda x: budget(x - 1), "bounds": (1, None)}
    best = np.max(5 / np.sqrt(PRICES[:3] * PRICES[3:]))
    runs = [
        (qfp.maximize(means, np.ones(6), method=a, **options), best) for a in (None, qfp.Level())
    ]
    runs += [(qfp.minimize(squares, np.ones(6), bounds=POSITIVE), PRICES[:3].sum())]
    assert runs[0][0].success
    for found, true in runs:
        assert not found.success or np.isclose(found.value, true, 1e-6)


def test_a_huber_loss_is_smooth_and_convex():
    def loss(x):
        return optax.huber_loss(x, np.array([0.0, 0.1, 0.5, 30]), delta=0.7).sum()

    found = quick_jit(lambda x: qfp.minimize(loss, x, fallback=False))(9.0)
    assert found.differentiable and np.isclose(found.x, 1.3 / 3)


TRAPS = {
    "factors of any sign": (lambda x: 1 - x[0] * x[1], (-1, 5)),
    "a root of such": (lambda x: 1 - jnp.sqrt(x[0] * x[1]), (-1, 5)),
    "a product from above": (lambda x: (x[0] + 1) * (5 - x[1]) - x[2] - 1, (0, 5)),
    "a sum of products": (lambda x: 1 - x[0] * x[1] - x[2] ** 2, (0, 5)),
    "a negative denominator": (lambda x: x[0] ** 2 / x[1] + x[2], (-1, 5)),
    "entropy from above": (lambda x: special.entr(x).sum() - 0.5, None),
    "another's logarithm": (lambda x: x[0] * jnp.log(x[1]), None),
    "a ratio of any signs": (lambda x: x[0] * jnp.log(x[0] / x[1]), None),
    "a floor under both": (lambda x: x[0] * jnp.log((x[0] + 1) / (x[1] + 1)), (0, 5)),
    "chances from above": (lambda x: special.ndtr(x).prod() - 0.5, None),
    "one of two determinants": (
        lambda x: -jnp.linalg.slogdet(x[:2, None, None] * np.eye(2))[1][0],
        None,
    ),
}


@pytest.mark.parametrize("name", TRAPS)
def test_traps_stay_assumed(name):
    row, bounds = TRAPS[name]
    assert "assumed" in qfp.explain(row, np.ones(3), bounds=bounds)


def test_a_domain_binds_only_the_entries_that_count():
    found = qfp.project(lambda x: 0.1 - special.entr(x)[0], np.array([0.01, -2.0]))
    assert found.success and found.x[1] == -2 and np.isclose(scipy.special.entr(found.x[0]), 0.1)


def test_a_factor_with_a_zero_exponent_leaves_the_price_finite():
    def best(budget):
        options = {"constraints": qfp.Linear(np.ones(3), upper=budget), "bounds": (0, None)}
        found = qfp.maximize(lambda x: (x ** np.array([0, 0.5, 0.5])).prod(), np.ones(3), **options)
        return found.value, found.multipliers[0]

    np.testing.assert_allclose(jax.grad(best, has_aux=True)(1.0), 0.5, 1e-6)


def test_an_answer_on_the_edge_of_an_entropy_is_flagged():
    def nearest(p):
        simplex = qfp.Linear(np.ones(3), 1, 1)
        return qfp.minimize(
            lambda x, p: special.rel_entr(p, x).sum(), np.ones(3), (p,), constraints=simplex
        )

    for p in np.array([0, 0.5, 0.5]), np.array([0.2, 0.3, 0.5]):
        found = nearest(p)
        assert found.success and found.differentiable == p.all()
        np.testing.assert_allclose(found.x, p, atol=1e-6)


@pytest.mark.parametrize("order", [1, 2])
def test_a_log_determinant_in_float32_beside_numbers_in_float64(order):
    def cost(matrix):
        return np.float64(1) * jnp.trace(matrix) - jnp.linalg.slogdet((matrix + matrix.T) / 2)[1]

    found = qfp.minimize(cost, 30 * np.eye(order, dtype=np.float32))
    assert found.success and found.value == pytest.approx(order, rel=1e-4)
