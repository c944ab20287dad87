"""Optima at which the KKT system is singular, badly scaled or large."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import entr

import qfpjax as qfp
from benchmarks import quadratic
from benchmarks.datasets import read_quadratic

slow = pytest.mark.slow
precisions = pytest.mark.parametrize("double", [False, True])


@slow
@pytest.mark.parametrize("name", quadratic.OPTIMA)
def test_maros_and_meszaros_problems_reach_their_published_values(data, name):
    found = quadratic.least(read_quadratic(data / "maros-meszaros" / f"{name}.mat"))
    assert quadratic.is_right(name, found) and found.steps <= quadratic.MOST_STEPS


def test_a_sum_of_squares_that_is_multiplied_out_reaches_zero():
    def least(p, best):
        row = qfp.Linear(np.ones(5), upper=best.sum())
        q = p @ best
        return qfp.minimize(lambda x: x @ p @ x - 2 * q @ x + q @ best, 0 * best, constraints=row)

    draws = np.random.default_rng(0)
    roots, best = 30 * draws.normal(size=(16, 6, 5)), 3 * draws.normal(size=(16, 5))
    found = jax.vmap(least)(roots.mT @ roots, best)
    assert found.success.all() and np.abs(found.value).max() < 1e-8
    np.testing.assert_allclose(found.x, best, atol=1e-4)


@slow
@precisions
def test_entries_beside_an_infinite_slope_have_sinkhorns_derivative(double):
    scores, weights = np.random.default_rng(0).normal(size=(2, 16, 4, 4))

    def sums(p):
        return jnp.abs(jnp.append(p.sum(0), p.sum(1)) - 1)

    def loss(scores, weights):
        def gain(p):
            return jnp.sum(scores * p + 0.1 * entr(p))

        found = qfp.maximize(gain, np.full((4, 4), 0.25), constraints=sums, bounds=(0, None))
        return jnp.vdot(weights, found.x), found

    with jax.enable_x64(double):
        slopes, found = jax.device_get(jax.vmap(jax.grad(loss, has_aux=True))(scores, weights))
    assert found.success.all() and np.isfinite(slopes).all()
    incidence = np.vstack([np.kron(np.eye(4), np.ones(4)), np.kron(np.ones(4), np.eye(4))])
    for score, weight, slope, x in zip(scores, weights, slopes, found.x, strict=True):
        p, duals = np.exp((score - score.max()) / 0.1).ravel(), np.zeros(8)
        for turn in range(400):  # Newton's method on the dual of the scaling
            plan = p * np.exp(duals @ incidence)
            gram = incidence * plan @ incidence.T + 0.9**turn * np.eye(8)
            duals += np.linalg.lstsq(gram, 1 - incidence @ plan)[0].clip(-2, 2)
        np.testing.assert_allclose(x.ravel(), plan, atol=1e-5)
        prices = np.linalg.lstsq(gram, incidence @ (plan * weight.ravel()))[0]
        true = plan * (weight.ravel() - prices @ incidence) / 0.1
        np.testing.assert_allclose(slope.ravel(), true, atol=1e-3)


@slow
def test_a_kink_with_no_weight_holds_nothing():
    def moved(y):
        return qfp.project(lambda x: jnp.abs(x) @ np.array([1.0, 1.0, 0.0]) - 1, y).x

    y = np.array([2.0, 1.5, 0.0])
    true = [[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 1]]
    np.testing.assert_allclose(jax.jacrev(moved)(y), true, atol=1e-7)


@slow
@precisions
def test_ties_that_the_data_would_part_are_flagged_and_their_derivative_is_small(double):
    """Three lines meet in one point of the plane, which any move of just one would end."""
    normals = np.array([[1.0, 0], [0, 1], [1, 1]])

    def fit(sides):
        found = qfp.minimize(lambda x: jnp.abs(normals @ x - sides).sum(), np.ones(2))
        return found.x, found

    with jax.enable_x64(double):
        slopes, found = jax.jacfwd(fit, has_aux=True)(jnp.array([0.25, 0.5, 0.75]))
    assert found.success and not found.differentiable and np.abs(slopes).max() < 2
    np.testing.assert_allclose(found.x, [0.25, 0.5], atol=1e-6)


@slow
def test_a_long_chain_out_of_order_takes_few_steps():
    """Each link is at most one long, and y is such that all are."""
    count = 6000
    straight, pulls = np.arange(1.0, count + 1), np.random.default_rng(0).uniform(1, 2, count)

    def chain(x):
        return x.reshape(3, -1).T.ravel()  # neighbours lie far apart in x

    def links(x):
        return jnp.diff(chain(x), prepend=0.0) ** 2 - 1

    y = (straight - np.diff(pulls, append=0)).reshape(-1, 3).T.ravel()
    found = qfp.project(links, y)
    assert found.success and found.steps <= 40
    np.testing.assert_allclose(chain(found.x), straight, atol=1e-5)
