"""Multipliers, metrics, warm starts and budgets, against Clarabel and finite differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from test_derivatives import differences

import qfpjax as qfp

rng = np.random.default_rng(3)
G, E, ROOT = rng.normal(size=(4, 5)), rng.normal(size=(1, 5)), rng.normal(size=(5, 5))
METRICS = {"none": None, "diagonal": rng.uniform(0.3, 3, 5), "dense": ROOT @ ROOT.T + np.eye(5)}
YS = 2 * rng.normal(size=(4, 5))
CURVED = {
    "polyhedral": None,
    "smooth": (lambda x: x @ x - 0.8, lambda x: cp.sum_squares(x) - 0.8),
    "kinked": (lambda x: jnp.abs(x).sum() - 1.2, lambda x: cp.norm1(x) - 1.2),
}
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def nearest(y, kind, **options):
    rows = [qfp.Linear(G, -0.7, 0.5), qfp.Linear(E, 0.1, 0.1)]
    rows += [CURVED[kind][0]] if CURVED[kind] else []
    return qfp.project(rows, y, bounds=(-0.5, 0.6), **options)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("kind", CURVED)
def test_points_and_multipliers_match_clarabel(kind, metric):
    weights = METRICS[metric]
    matrix = weights if metric == "dense" else np.eye(5) * (1 if weights is None else weights)
    for y in YS:
        x = cp.Variable(5)
        rows = [G @ x <= 0.5, G @ x >= -0.7, E @ x == 0.1, x <= 0.6, x >= -0.5]
        rows += [CURVED[kind][1](x) <= 0] if CURVED[kind] else []
        accuracy = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12)
        cp.Problem(cp.Minimize(cp.quad_form(x - y, matrix) / 2), rows).solve(
            cp.CLARABEL, **accuracy
        )
        up, down, equal, high, low, *curved = (np.ravel(row.dual_value) for row in rows)
        found = nearest(y, kind, metric=weights)
        assert found.success and found.differentiable
        np.testing.assert_allclose(found.x, x.value, atol=1e-5)
        np.testing.assert_allclose(found.multipliers, np.r_[up - down, equal, *curved], atol=3e-4)
        np.testing.assert_allclose(found.bound_multipliers, high - low, atol=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, qfp.Level()])
def test_multipliers_are_in_the_users_units(method):
    ratio = qfp.Ratio(lambda x: x @ x, lambda x: 3 + x[0], 0.5)
    slope = qfp.LinearFractional([[0, 1, 0]], 0, [[0, 0, 1]], 4, 0.1)
    gain = np.array([1.0, 3.0, -2.0])
    found = qfp.maximize(
        lambda x: gain @ x,
        np.zeros(3),
        constraints=[ratio, slope],
        bounds=(-0.6, None),
        method=method,
    )
    rows = jax.jacfwd(lambda x: jnp.array([x @ x / (3 + x[0]), x[1] / (4 + x[2])]))(found.x)
    assert found.success and (found.multipliers > 0).all() and found.bound_multipliers[2] < 0
    np.testing.assert_allclose(found.multipliers @ rows + found.bound_multipliers, gain, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "metric"), [("polyhedral", "diagonal"), ("smooth", "dense")])
def test_derivatives_of_points_and_multipliers_in_y_and_the_metric(kind, metric):
    def answer(theta):
        weights = METRICS[metric] + theta[5] * (METRICS[metric] > 1)
        found = nearest(theta[:5], kind, metric=weights, fallback=False)
        return jnp.concatenate([found.x, found.multipliers, found.bound_multipliers])

    theta = np.r_[YS[0], 0.1]
    expected = differences(answer, theta, 1e-5)
    assert np.abs(expected[:, 5]).max() > 1e-2
    np.testing.assert_allclose(jax.jacrev(answer)(theta), expected, atol=1e-5)


def test_a_metric_that_is_not_positive_definite():
    with pytest.raises(ValueError, match="positive definite"):
        nearest(YS[0], "smooth", metric=np.diag([1.0, 1, 1, 1, -1]))
    metrics = np.stack([np.eye(5), np.ones((5, 5)) - 0.1 * np.eye(5)])
    found = jax.vmap(lambda metric: nearest(YS[0], "smooth", metric=metric, fallback=False))(
        metrics
    )
    assert found.success.tolist() == [True, False]


def test_a_warm_start_changes_the_work_and_not_the_answer():
    cold_steps = warm_steps = 0
    for y, other in zip(YS, YS[::-1], strict=True):
        moved = y * (1 + 0.01 * np.cos(np.arange(5)))
        earlier, cold = nearest(y, "smooth"), nearest(moved, "smooth")
        spoilt = earlier.replace(x=earlier.x * np.nan, multipliers=1e9 + earlier.multipliers)
        for warm in nearest(other, "smooth"), spoilt, earlier:
            found = nearest(moved, "smooth", warm=warm)
            assert found.success
            np.testing.assert_allclose(found.x, cold.x, atol=1e-9)
        cold_steps, warm_steps = cold_steps + cold.steps, warm_steps + found.steps
    assert warm_steps <= cold_steps / 2


@pytest.mark.parametrize("change", [1e-3, 1e-2])
def test_a_warm_start_on_many_bounds_and_an_equality(change):
    def on_simplex(y, warm=None):
        rows = [qfp.Linear(np.ones(20), 1, 1), qfp.Convex(lambda x: x @ x - 0.15)]
        return qfp.project(rows, y, bounds=(0, None), warm=warm, fallback=False)

    ys, noise = 0.3 * np.random.default_rng(0).normal(size=(2, 32, 20))
    run = jax.vmap(on_simplex)
    cold, warm = run(ys + change * noise), run(ys + change * noise, run(ys))
    np.testing.assert_allclose(warm.x, cold.x, atol=1e-8)
    assert warm.success.all() and warm.steps.sum() <= cold.steps.sum() / 2
    assert warm.steps.max() <= cold.steps.max()


def test_a_solution_is_the_carry_of_a_scan():
    def cheapest(target, warm):
        inside = qfp.Convex(lambda x: x @ x - 1)
        return qfp.minimize(
            lambda x: -target @ x, np.zeros(5), constraints=inside, warm=warm, fallback=False
        )

    def step(warm, target):
        return (found := cheapest(target, warm)), found.x

    targets = YS[0] + 0.02 * YS
    xs = jax.lax.scan(step, cheapest(targets[0], None), targets)[1]
    np.testing.assert_allclose(xs, targets / np.linalg.norm(targets, axis=1)[:, None], atol=1e-8)


@pytest.mark.parametrize(("kind", "steps"), [("smooth", 5), ("polyhedral", 1)])
def test_a_member_out_of_steps_has_a_useful_derivative(kind, steps):
    def loss(y, max_steps):
        other = CURVED[kind][0] if CURVED[kind] else qfp.Linear(G[0], -0.1, 0.1)
        rows = [qfp.Linear(E, 0.1, 0.1), other]
        found = qfp.project(rows, y, bounds=(-0.6, 0.6), fallback=False, max_steps=max_steps)
        return found.x @ np.arange(5.0), found

    gradient, found = jax.grad(loss, has_aux=True)(YS[1] / 2, steps)
    exact = jax.grad(loss, has_aux=True)(YS[1] / 2, 1000)[0]
    assert found.status == qfp.Status.MAX_STEPS and not found.differentiable
    assert np.linalg.norm(exact) > 0.1
    assert np.linalg.norm(gradient - exact) < 0.2 * np.linalg.norm(exact)


def test_without_the_fallback_only_a_non_finite_ending_has_a_nan_in_x():
    def ball(x, centre):
        return jnp.sum((x - centre) ** 2) - 1

    for y, centre in ([3.0, 3], [np.nan, 1]), ([np.nan, 3], [1.0, 1]):
        for call in qfp.solve, qfp.project:
            found = call(ball, y, (np.array(centre),), fallback=False)
            lost = np.isnan(found.x).any()
            assert found.status == (qfp.Status.NON_FINITE if lost else qfp.Status.STALLED)
