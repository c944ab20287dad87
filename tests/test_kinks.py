"""Kinks that are read become cones: points, derivatives and multipliers against outside answers."""

import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from kinked_functions import FUNCTIONS, N
from quick import quick_jit

import qfpjax as qfp
from benchmarks import kinked_sets

slow = pytest.mark.slow
GROUPS = 5


def by_clarabel(cost, constraints, x):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it may stop just short of so small a gap
        problem = cp.Problem(cp.Minimize(cost), constraints)
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    return x.value


def layer(answer, weights):
    def loss(*inputs):
        found = answer(*inputs)
        return jnp.vdot(found.x, weights), found

    return jax.vmap(jax.grad(loss, has_aux=True))


def onto_ball(y, radius):
    """The 1-norm's, by sorting."""
    sizes = jnp.sort(jnp.abs(y))[::-1]
    level = jnp.max((jnp.cumsum(sizes) - radius) / jnp.arange(1, y.size + 1))
    return jnp.sign(y) * jax.nn.relu(jnp.abs(y) - level)


@slow
def test_a_one_norm_ball_is_reached_in_float32_from_near_and_far():
    def ball(x):
        return jnp.abs(x).sum() - 1

    rng = np.random.default_rng(0)
    for offset in np.repeat([0, 3, 300, 1000], 8):
        y = (offset + rng.normal(size=200)).astype(np.float32)
        with jax.enable_x64(False):
            found = qfp.project(ball, y, fallback=False)
        assert found.success
        np.testing.assert_allclose(found.x, onto_ball(y.astype(float), 1), atol=1e-5 * (1 + offset))


@slow
@pytest.mark.parametrize("group", range(GROUPS))
def test_each_spelling_projects_as_clarabel_does_and_has_its_derivative(group):
    """A group of spellings shares a program. One row is active at a time."""
    names = np.array_split(list(FUNCTIONS), GROUPS)[group]
    draws, x = np.random.default_rng(1), cp.Variable(N)
    ys, along = draws.normal(size=(2, 8, N))
    weights = draws.normal(size=N)

    def rows(x, limits):
        return jnp.stack([FUNCTIONS[name][0](x) for name in names]) - limits

    run = quick_jit(
        layer(lambda y, limits: qfp.project(rows, y, (limits,), fallback=False), weights)
    )
    for name in names:
        limits = np.tile(np.where(names == name, 1.0, 1e3), (8, 1))
        gradients, found = run(ys, limits)
        assert found.differentiable.all(), name
        true = by_clarabel(cp.sum_squares(x - ys[0]), [FUNCTIONS[name][1](x) <= 1], x)
        np.testing.assert_allclose(found.x[0], true, atol=1e-5, err_msg=name)
        ahead, behind = (run(ys + h * along, limits)[1].x @ weights for h in (1e-6, -1e-6))
        slopes = np.sum(gradients * along, 1)
        np.testing.assert_allclose(slopes, (ahead - behind) / 2e-6, atol=1e-6, err_msg=name)


@slow
@pytest.mark.parametrize("make", kinked_sets.SETS)
def test_a_float32_layer_with_default_options_agrees_with_clarabel(make):
    kinked = make(np.random.default_rng(3), 32)
    x, along = cp.Variable(kinked.points.shape[1]), np.cos(np.arange(kinked.points.shape[1]))
    with jax.enable_x64(False):
        run = jax.jit(layer(lambda y: qfp.project(kinked.rows, y), along))
        gradients, found = run(kinked.points)
    assert np.sum(np.asarray(found.differentiable)) >= 31

    def true(y):
        return by_clarabel(cp.sum_squares(x - y), kinked.model(cp, x), x)

    # The derivative of a projection is symmetric.
    y = kinked.points[0]
    np.testing.assert_allclose(np.asarray(found.x)[0], true(y), atol=1e-4)
    change = (true(y + 1e-4 * along) - true(y - 1e-4 * along)) / 2e-4
    np.testing.assert_allclose(np.asarray(gradients)[0], change, atol=0.02)


@slow
@pytest.mark.parametrize("double", [pytest.param(False, marks=pytest.mark.every_jax), True])
def test_a_one_norm_ball_has_exact_zeros_and_derivatives_by_its_radius(double):
    y = np.random.default_rng(0).normal(size=40)
    true = np.asarray(onto_ball(y, 2.0)), *map(np.asarray, jax.jacrev(onto_ball, (0, 1))(y, 2.0))

    def answer(y, radius):
        found = qfp.project(lambda x, r: jnp.abs(x).sum() - r, y, (radius,))
        return found.x, found

    with jax.enable_x64(double):
        slopes, found = jax.jacrev(answer, (0, 1), has_aux=True)(y, 2.0)
        assert found.differentiable
    for ours, theirs in zip((found.x, *slopes), true, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-10 if double else 2e-5)
    np.testing.assert_allclose(found.multipliers, np.abs(y - true[0]).max(), rtol=1e-4)


@slow
@pytest.mark.parametrize(("double", "method"), [(False, None), (True, None), (False, qfp.Level())])
def test_an_answer_just_beside_a_tip_does_not_land_on_it(double, method):
    draws = np.random.default_rng(0)
    axes, pairs = np.linalg.qr(draws.normal(size=(6, 6)))[0], draws.normal(size=(32, 3, 2))
    pairs *= (np.array([1.001, 0.5, 2]) / np.linalg.norm(pairs, axis=2))[..., None]
    ys, weights = pairs.reshape(32, 6) @ axes, draws.normal(size=6)

    def shrunk(y):
        pairs = (axes @ y).reshape(3, 2)
        lengths = jnp.linalg.norm(pairs, axis=1)
        return (pairs * jax.nn.relu(1 - 1 / lengths)[:, None]).ravel() @ axes @ weights

    def cost(x, y):
        return (x - y) @ (x - y) / 2 + jnp.linalg.norm((axes @ x).reshape(3, 2), axis=1).sum()

    true = np.asarray(jax.vmap(jax.grad(shrunk))(ys))
    with jax.enable_x64(double):
        options = {"method": method, "fallback": False}
        run = layer(lambda y: qfp.minimize(cost, jnp.zeros(6), (y,), **options), weights)
        gradients, found = jax.device_get(run(ys))
    assert found.differentiable.all()
    np.testing.assert_allclose(gradients, true, atol=1e-7 if double else 5e-3)


def test_a_hinge_of_any_weight_is_an_exact_penalty():
    def cost(u, weight):
        return jnp.sum((u - np.array([1.0, 0.7])) ** 2) + weight * jax.nn.relu(
            u[0] + 2 * u[1] - 1.3
        )

    for weight in 1.0, 1e3, 1e6:
        found = qfp.minimize(cost, np.zeros(2), (weight,), bounds=(-1, 1), fallback=False)
        assert found.differentiable and found.bound <= 0.242 + 1e-15
        np.testing.assert_allclose(found.x, [0.78, 0.26], atol=1e-9)


@slow
def test_a_cost_under_a_logarithm_has_the_derivatives_of_its_value_and_multiplier():
    """The least 1-norm with a x0 + x1 >= 1 is 1 / a, for a above one."""

    def least(a, shift):
        found = qfp.minimize(
            lambda x: jnp.log(jnp.abs(x).sum() + shift),
            jnp.ones(2),
            constraints=lambda x: 1 - a * x[0] - x[1],
            fallback=False,
        )
        return jnp.stack([found.value, found.multipliers[0]])

    def true(a, shift):
        return jnp.stack([jnp.log(1 / a + shift), 1 / (1 + a * shift)])

    ours, theirs = (quick_jit(jax.hessian(f, (0, 1)))(2.0, 0.3) for f in (least, true))
    np.testing.assert_allclose(ours, theirs, atol=1e-8)


@slow
def test_the_apex_of_the_semidefinite_cone_holds_the_symmetric_part():
    root, along = np.random.default_rng(0).normal(size=(2, 3, 3))

    def nearest(y):
        return qfp.project(qfp.Semidefinite(lambda x: x), y).x

    _, change = jax.jvp(nearest, (-root @ root.T - 0.3 * np.eye(3),), (along,))
    np.testing.assert_allclose(change, (along - along.T) / 2, atol=1e-7)


@slow
def test_kinks_are_lifted_inside_rows_and_ratios_and_in_a_batch():
    draws, x = np.random.default_rng(2), cp.Variable(4)
    centres, ys = 0.3 * draws.normal(size=(3, 4)), 3 * draws.normal(size=(4, 4))
    rows = [
        qfp.Rows(lambda x, centre: jnp.abs(x - centre).sum() - 2, centres),
        qfp.Ratio(lambda x: jnp.abs(x).max(), lambda x: 3 + x[0] / 9, 0.2),
    ]
    found = qfp.project_batch(rows, ys, fallback=False)
    assert found.success.all()
    model = [*(cp.norm1(x - c) <= 2 for c in centres), cp.norm_inf(x) <= 0.2 * (3 + x[0] / 9)]
    for y, ours in zip(ys, found.x, strict=True):
        np.testing.assert_allclose(ours, by_clarabel(cp.sum_squares(x - y), model, x), atol=1e-6)


@slow
def test_a_kink_whose_traced_weight_is_negative_gives_no_false_minimum():
    """x² - |x| is stationary at zero for the subgradient zero, and least at ±1/2."""

    def least(weight):
        return qfp.minimize(lambda x: x**2 + weight * jnp.abs(x), 0.0, fallback=False)

    found = jax.vmap(least)(np.array([1.0, -1.0]))
    assert found.success[0] and abs(found.x[0]) < 1e-12
    assert not found.success[1] or np.isclose(found.value[1], -0.25)


@slow
@pytest.mark.parametrize("double", [False, True])
def test_large_problems_are_lifted_too(double):
    draws = np.random.default_rng(0)
    y, (clean, noisy) = draws.normal(size=20_000), kinked_sets.noisy_image(draws, 36)
    cap, image = float(kinked_sets.total_variation(clean)), cp.Variable(noisy.shape)
    true, returns = np.asarray(onto_ball(y, 100)), kinked_sets.scenario_returns(draws, 1000, 20)
    with jax.enable_x64(double):
        ball = qfp.project(lambda x: jnp.abs(x).sum() - 100, y)
        smoothed = qfp.project(lambda x: kinked_sets.total_variation(x) - cap, noisy)
        safest = qfp.minimize(
            lambda w: jnp.sort(-returns @ w)[-50:].mean(),
            np.full(20, 0.05),
            constraints=qfp.Linear(np.ones(20), 1, 1),
            bounds=(0, None),
        )
        assert ball.success and smoothed.success and safest.success
    np.testing.assert_allclose(ball.x, true, atol=1e-5)
    variation = sum(cp.sum(cp.abs(cp.diff(image, axis=axis))) for axis in (0, 1))
    true = by_clarabel(cp.sum_squares(image - noisy), [variation <= cap], image)
    np.testing.assert_allclose(smoothed.x, true, atol=1e-3)
    w = cp.Variable(20, nonneg=True)
    w = by_clarabel(cp.sum_largest(-returns @ w, 50), [cp.sum(w) == 1], w)
    np.testing.assert_allclose(safest.value, np.sort(-returns @ w)[-50:].mean(), rtol=1e-5)


@slow
def test_a_warm_start_finds_the_pieces_that_hold_a_largest_entry():
    def rows(u):
        return jnp.stack([jnp.abs(u).sum() - 3.87, jnp.abs(jnp.diff(u)).max() - 0.47])

    draws, steps = np.random.default_rng(0), []
    ys = 0.5 + draws.normal(size=20) + np.cumsum(0.005 * draws.normal(size=(12, 20)), axis=0)
    warm = qfp.project(rows, ys[0])
    for y in ys[1:]:
        cold, warm = qfp.project(rows, y), qfp.project(rows, y, warm=warm)
        np.testing.assert_allclose(warm.x, cold.x, atol=1e-9)
        steps.append([warm.steps, cold.steps])
    assert warm.multipliers.all() and np.max(steps, axis=0)[0] <= 3 < np.min(steps, axis=0)[1] / 2


@pytest.mark.slow
def test_a_warm_start_saves_steps_even_where_ties_depend_on_each_other():
    def rows(x):
        return jnp.stack([jnp.abs(x).sum() - 3, jnp.abs(jnp.diff(x)).sum() - 2])

    draws, steps = np.random.default_rng(0), []
    ys = draws.normal(size=12) + 0.01 * draws.normal(size=(10, 12)).cumsum(0)
    warm = qfp.project(rows, ys[0])
    for y in ys[1:]:
        cold, warm = qfp.project(rows, y), qfp.project(rows, y, warm=warm)
        assert warm.differentiable
        np.testing.assert_allclose(warm.x, cold.x, atol=1e-9)
        steps.append([warm.steps, cold.steps])
    assert np.divide(*np.sum(steps, 0)) < 2 / 3


def test_a_warm_start_from_a_distant_problem_costs_no_answer():
    draws = np.random.default_rng(4)

    def nearest(scale, firmness, warm=None):
        turn = np.linalg.qr(draws.normal(size=(4, 4)))[0]
        metric = turn * np.geomspace(*firmness, 4) @ turn.T
        rows = qfp.Linear(draws.normal(size=(5, 4)), upper=scale * draws.uniform(0.1, 1, 5))
        y = 3 * scale**2 * draws.normal(size=4)
        return qfp.project(rows, y, metric=(metric + metric.T) / 2, warm=warm, fallback=False)

    assert all(nearest(1, (1e-4, 1e-3), nearest(1e3, (1, 1e3))).success for _ in range(50))


def test_explain_names_the_route():
    assert "kinks as cones" in qfp.explain(lambda x: jnp.abs(x).sum() - 1, np.zeros(3))
    assert "kinks as cones" not in qfp.explain(lambda x: jax.nn.relu(x) ** 2 - 1, np.zeros(3))


@pytest.mark.slow
def test_kinks_that_a_loop_unrolls_have_the_derivative_of_a_one_norm_ball():
    """Around a centre c, each entry of y - c shrinks by one threshold, or to zero."""
    draws = np.random.default_rng(0)
    y, centre, signs = 2 * draws.normal(size=9), draws.normal(size=9), np.ones(9)

    def rows(x, centre, signs):
        return sum(jnp.abs(signs[k] * (x[k] - centre[k])) for k in range(9)) - 3

    def exact(centre):
        return centre + optax.projections.projection_l1_ball(y - centre, 3)

    def answer(centre):
        found = qfp.project(rows, y, (centre, signs))
        return found.x, found

    slopes, found = jax.jacrev(answer, has_aux=True)(centre)
    assert found.differentiable and 2 <= np.sum(np.abs(found.x - centre) < 1e-9) <= 7
    np.testing.assert_allclose(found.x, exact(centre), atol=1e-9)
    np.testing.assert_allclose(slopes, jax.jacrev(exact)(centre), atol=1e-7)
