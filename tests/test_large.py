"""Problems too large for matrices, against closed forms; and the refusals of what cannot fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import brentq, isotonic_regression
from scipy.special import logsumexp, softmax

import qfpjax as qfp
from benchmarks.planted.runs import unread

N = 6000  # beyond the fallback, so that it cannot stand in
Y, COTANGENT = np.random.default_rng(0).normal(size=(2, N))
SCALE, METRIC = np.linspace(1, 3, N), np.linspace(2, 0.5, N)
precisions = pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-7), (np.float32, 2e-3)])


def nearest_in_ellipsoid(y, cap, metric):
    def at(multiplier):
        return np.clip(metric * y / (metric + 2 * multiplier * SCALE**2 / N), -0.4, 0.4)

    multiplier = brentq(lambda m: np.mean((SCALE * at(m)) ** 2) - cap, 0, 1e9, xtol=1e-14)
    return at(multiplier), multiplier


def project(y, cap, metric, **options):
    row = qfp.Convex(lambda x: jnp.mean((SCALE.astype(x.dtype) * x) ** 2) - cap)
    return qfp.project(row, y, bounds=(-0.4, 0.4), metric=metric, **options)


@pytest.mark.slow
@precisions
def test_a_weighted_projection_with_its_multipliers_and_gradients(dtype, error):
    def loss(y, cap, metric):
        found = project(y, cap, metric)
        return found.x @ COTANGENT.astype(dtype), found

    caps = np.array([0.25, 0.1])
    with jax.enable_x64(dtype == np.float64):
        run = jax.jit(jax.vmap(jax.grad(loss, (0, 1, 2), has_aux=True), (None, 0, None)))
        gradients, found = jax.device_get(run(dtype(Y), dtype(caps), dtype(METRIC)))
    assert found.success.all() and found.differentiable.all()
    for k, cap in enumerate(caps):
        x, multiplier = nearest_in_ellipsoid(Y, cap, METRIC)
        np.testing.assert_allclose(found.x[k], x, atol=error / 10)
        np.testing.assert_allclose(found.multipliers[k], multiplier, rtol=error)
        bounds = METRIC * (Y - x) - 2 * multiplier * SCALE**2 * x / N
        np.testing.assert_allclose(found.bound_multipliers[k], bounds, atol=error)
        for place, heading in enumerate((SCALE, 1.0, np.cos(Y))):
            ends = [[Y, cap, METRIC], [Y, cap, METRIC]]
            for end, shift in zip(ends, (1e-7, -1e-7), strict=True):
                end[place] = end[place] + shift * heading
            high, low = (nearest_in_ellipsoid(*end)[0] @ COTANGENT for end in ends)
            slope = np.sum(gradients[place][k] * heading)
            np.testing.assert_allclose(slope, (high - low) / 2e-7, rtol=max(error, 1e-5))


@pytest.mark.slow
def test_a_warm_start_saves_steps_and_a_poor_one_keeps_the_answer():
    run = jax.jit(lambda y, warm: project(y, 0.25, None, warm=warm))
    unusable = jax.tree.map(
        lambda a: np.full(a.shape, qfp.Status.STALLED, a.dtype), jax.eval_shape(run, Y, None)
    )
    cold, moved = run(Y, unusable), Y + 0.01 * COTANGENT
    warm, poor = run(moved, cold), run(-moved, cold)
    assert warm.success and poor.success and warm.steps <= cold.steps * 2 / 3
    x = nearest_in_ellipsoid(moved, 0.25, 1)[0]
    np.testing.assert_allclose([warm.x, -poor.x], [x, x], atol=1e-9)


def test_a_batch_with_as_many_rows_as_pairs_of_variables():
    points = np.stack([Y, 3 * COTANGENT]).reshape(2, -1, 2)
    found = qfp.project_batch(lambda x: jnp.sum(x**2, axis=1) - 1, points)
    assert found.success.all()
    lengths = np.linalg.norm(points, axis=2, keepdims=True)
    np.testing.assert_allclose(found.x, points / np.maximum(lengths, 1), atol=1e-9)


@pytest.mark.slow
@precisions
def test_the_largest_entropy_is_a_softmax(dtype, error):
    def best(scores):
        found = qfp.maximize(
            lambda x: scores @ x + jax.scipy.special.entr(x).sum(),
            np.full(N, 1 / N, dtype),
            constraints=qfp.Linear(np.ones(N, dtype), 1, 1),
            bounds=(0, None),
        )
        return found.value + found.x @ COTANGENT.astype(dtype), found

    with jax.enable_x64(dtype == np.float64):
        gradient, found = jax.device_get(jax.jit(jax.grad(best, has_aux=True))(dtype(Y)))
    x, optimum = softmax(Y), logsumexp(Y)
    assert found.success and found.differentiable
    assert optimum <= found.bound <= found.value + error * optimum
    np.testing.assert_allclose(found.x, x, rtol=error)
    np.testing.assert_allclose(gradient, x * (1 + COTANGENT - x @ COTANGENT), atol=error * x.max())


@pytest.mark.slow
def test_isotonic_regression_with_its_many_sparse_rows():
    rising = Y + np.linspace(0, 100, N)
    order = qfp.Linear(scipy.sparse.diags([-1.0, 1.0], [0, 1], (N - 1, N)), lower=0)
    found = qfp.minimize(lambda x: jnp.sum((x - rising) ** 2), np.zeros(N), constraints=order)
    assert found.success
    np.testing.assert_allclose(found.x, isotonic_regression(rising).x, atol=1e-8)


def test_a_tie_on_a_kink_that_is_not_read_is_not_differentiable():
    found = qfp.project(lambda x: jax.lax.cummax(x[:2])[1], np.ones(N))
    assert found.success and not found.differentiable
    np.testing.assert_allclose(found.x, np.arange(N) > 1, atol=1e-9)


@pytest.mark.slow
def test_the_largest_of_several_rows_and_its_gradient():
    def least(y):
        def rows(x):
            return jnp.stack([jnp.sum((x - y) ** 2), 4 * jnp.sum((x + y) ** 2), x @ x])

        found = qfp.minimize(rows, np.zeros(N))
        return found.value + found.x @ COTANGENT, found

    gradient, found = jax.jit(jax.grad(least, has_aux=True))(Y)
    assert found.success and found.differentiable
    np.testing.assert_allclose(found.x, -Y / 3, atol=1e-9)
    np.testing.assert_allclose(gradient, 32 / 9 * Y - COTANGENT / 3, atol=1e-7)


@pytest.mark.slow
def test_only_an_optimum_is_a_success_and_only_a_lone_one_is_differentiable():
    def objective(x, curvature, slope, cube, kink):
        first = curvature * x[0] ** 2 + slope * x[0]
        return (
            1
            + first
            + (cube == 0) * jnp.sum((x - Y)[1:] ** 2)
            + cube * x.mean() ** 3
            + kink * jnp.abs(x).sum()
        )

    run = jax.jit(lambda *args: qfp.minimize(objective, np.ones(N), args))
    plain, flat = run(1.0, 0.0, 0.0, 0.0), run(0.0, 0.0, 0.0, 0.0)
    assert plain.success and plain.differentiable and plain.bound <= 1 <= plain.value
    assert flat.success and not flat.differentiable
    assert not run(0.0, 1e-9, 0.0, 0.0).success  # a valley that falls for ever
    assert not run(0.0, 0.0, 1.0, 0.0).success  # a ledge
    lasso = run(1.0, 0.0, 0.0, 1.0)
    optimum = objective(np.r_[0, (Y - np.clip(Y, -0.5, 0.5))[1:]], 1, 0, 0, 1)
    assert lasso.bound <= optimum and (not lasso.success or lasso.value <= optimum * (1 + 1e-7))


@pytest.mark.slow
def test_an_empty_set_stalls_and_a_budget_is_kept():
    def run(side, most):
        return qfp.project([lambda x: x @ x - 1, lambda x: side - x[0]], Y, max_steps=most)

    assert run(5.0, 1000).status == qfp.Status.STALLED
    spent = run(0.5, 3)
    assert spent.status == qfp.Status.MAX_STEPS and spent.steps == 3 and not spent.differentiable


@pytest.mark.slow
def test_a_kink_that_is_not_read_is_left_to_the_fallback_where_that_fits():
    y = np.r_[3.0, 2.0, 0.1, np.zeros(1100)]
    found = qfp.project(qfp.Convex(lambda x: unread(jnp.abs(x[:3]).sum()) - 2), y)
    assert found.success
    np.testing.assert_allclose(found.x, np.r_[1.5, 0.5, np.zeros(1101)], atol=1e-6)


HUGE = np.ones(100_000)


def ball(x):
    return x @ x - 1


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: qfp.minimize(ball, HUGE, method=qfp.Level()), "32,768.*Leave out `method`"),
        (lambda: qfp.minimize(ball, HUGE, method=qfp.Ellipsoid()), "32,768.*Leave out `method`"),
        (
            lambda: qfp.project(ball, HUGE, metric=np.broadcast_to(1.0, 2 * HUGE.shape)),
            "32,768.*diagonal",
        ),
        (lambda: qfp.project(qfp.Quasiconvex(ball, direction=HUGE), HUGE), "32,768.*`solve`"),
        (lambda: qfp.solve(ball, HUGE, history=10**6), "32 GiB.*below 42,949"),
    ],
)
def test_a_call_that_cannot_fit_names_the_size_the_limit_and_the_way_out(call, words):
    with pytest.raises(ValueError, match=f"100,000 entries.*{words}"):
        call()


@pytest.mark.slow
def test_a_valley_that_never_ends_has_no_minimum():
    along = np.full(1100, 1100**-0.5)

    def valley(x, slope, bend):
        t = along @ x
        return jnp.sum((x - t * along) ** 2) + slope * t + bend * t**2

    def least(*args):
        return qfp.minimize(valley, np.cos(np.arange(1100)), args, fallback=False, max_steps=200)

    assert not any(least(slope, 0.0).success for slope in (1e-8, 1e-4, 1.0))
    assert least(1.0, 1.0).success and least(1.0, 1.0).value == pytest.approx(-0.25)
