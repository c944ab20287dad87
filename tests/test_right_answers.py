"""Inputs on which a solver can be wrong without noticing, each with its right answer."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special

import qfpjax as qfp
from benchmarks.planted.runs import unread
from qfpjax import Status


def ball(x, centre=0.0):
    return jnp.sum((x - centre) ** 2) - 1


def simplex(n):
    return {"constraints": qfp.Linear(np.ones(n), 1, 1), "bounds": (0, None)}


def test_each_call_reads_the_data_as_it_is_now(compilations):
    site, centres = types.SimpleNamespace(centre=np.zeros(2)), [np.zeros(2)]

    def by_object(x, site):
        return jax.nn.relu(ball(x, site.centre) + 0.5) - 0.5

    def by_list(x):
        return ball(x, centres[-1])

    for centre in np.zeros(2), np.array([10.0, 0]):
        site.centre = centre
        centres.append(centre)
        compilations.clear()
        for found in qfp.solve(by_object, [3.0, 3.0], (site,)), qfp.solve(by_list, [3.0, 3.0]):
            assert found.success and ((np.asarray(found.x) - centre) ** 2).sum() <= 1 + 1e-6
    assert not compilations


def test_functions_that_differ_only_in_a_derivative_rule_share_no_solver():
    def with_slope(sign):
        f = jax.custom_jvp(lambda x: x - 1)
        f.defjvp(lambda primals, tangents: (primals[0] - 1, sign * tangents[0]))
        return qfp.solve(qfp.Convex(f), 3.0, max_steps=1, fallback=False).x

    assert with_slope(1.0) < 3 < with_slope(-1.0)


def test_a_valley_that_falls_for_ever_has_no_global_optimum():
    def valley(x, slope, turn):
        return 1 + jnp.array([1, -1]) * (x[0] + turn * x[1] - 1) + slope * x[1]

    endings = []
    for slope in 10.0 ** -np.arange(8, 13):
        for turn in 0.0, 0.3, 3.0:
            found = qfp.minimize(valley, np.zeros(2), (slope, turn))
            lowest = 1 + slope * (found.x[1] - found.radius / np.hypot(1, turn))
            assert not found.success or found.bound <= lowest + 1e-12
            endings.append(int(found.status))
    # Far down a slanted valley, rounding hides so slight a slope, and the run stalls.
    assert endings[::3] == [Status.UNBOUNDED] * 5, endings


@pytest.mark.slow
@pytest.mark.parametrize("double", [False, True], ids=["float32", "float64"])
@pytest.mark.parametrize("floor", ["round", "kinked", "straight"])
def test_no_minimum_is_found_in_the_rounding_far_down_a_valley(floor, double):
    def valley(x, frame, slope):
        along, across = frame @ x
        sides = 0 if floor == "straight" else (across - 1) ** 2
        return 1 + sides + (0 if floor == "round" else jnp.abs(across - 0.5)) + slope * along

    frames = np.linalg.qr(np.random.default_rng(0).normal(size=(256, 2, 2)))[0]
    slopes = np.logspace(-9 if double else -3, 0, 256)
    with jax.enable_x64(double):
        found = qfp.minimize_batch(valley, np.zeros((256, 2)), (frames, slopes), in_axes=0)
    assert not found.success.any() and np.mean(found.status == qfp.Status.UNBOUNDED) > 0.95


@pytest.mark.slow
def test_a_ratio_outside_its_conditions_is_no_success_at_a_local_answer():
    mean = np.array([-0.674099, -1.031251, -1.036013])
    cov = [[0.447307, 0.467077, 0.487518], [0, 0.756588, 0.623595], [0, 0, 0.803425]]
    cov = np.array(cov) + np.triu(cov, 1).T
    ratio = qfp.Ratio(lambda w, mean: mean @ w, lambda w, _: jnp.sqrt(w @ cov @ w))
    best = np.array([0.2, 0.3, 0.5])  # for returns that meet the conditions
    found, sound = (
        qfp.maximize(ratio, [0.1, 0.1, 0.8], (each,), **simplex(3)) for each in (mean, cov @ best)
    )
    assert sound.success and sound.value == pytest.approx(np.sqrt(best @ cov @ best))
    assert not found.success or found.value == pytest.approx(-1.007908, rel=1e-5)


@pytest.mark.slow
def test_objectives_that_move_in_steps():
    floor, ceiling = (qfp.Quasiconvex(f, direction=jnp.ones_like) for f in (jnp.floor, jnp.ceil))
    highest = qfp.maximize(floor, 0.5, bounds=(0, 3))
    lowest = qfp.minimize(ceiling, 14.5, constraints=qfp.Linear([2], lower=24))
    assert highest.success and highest.value == 3 and lowest.success and lowest.value == 12
    assert qfp.minimize(jnp.ceil, 14.5, bounds=(12, 17)).status == Status.ZERO_GRADIENT


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
def test_a_plateau_above_a_thin_level_is_no_success(dtype):
    """The place of the last nonzero entry, over a ball. Each lower level is a subspace."""
    places = np.arange(1, 9, dtype=dtype)

    def last(x, *_):
        return jnp.max(jnp.where(x != 0, places, 0))

    objective = qfp.Quasiconvex(last, direction=lambda x, _: (places == last(x)) * jnp.sign(x))
    ball = qfp.Convex(lambda x, centre: jnp.sum((x - centre) ** 2) - 0.01)
    thin, plain = (
        qfp.minimize(objective, 0 * places, (centre,), constraints=ball)
        for centre in (2**-places, places)
    )
    assert not thin.success or thin.value == 3
    assert plain.success and plain.value == 8


@pytest.mark.slow
def test_a_level_that_begins_just_outside_the_set_is_no_success():
    weights = np.array([1, -2, 0.5, 1])
    objective = qfp.Quasiconvex(lambda x: jnp.floor(weights @ x - 0.5), direction=weights)
    edge, clear = (
        qfp.minimize(objective, np.zeros(4), constraints=rows, bounds=(-1, 1))
        for rows in (qfp.Linear([1, 1, 0, 1], lower=side) for side in (0.0, 0.25))
    )
    assert not edge.success or edge.value == -4
    assert clear.success and clear.value == -4


@pytest.mark.slow
def test_a_tiny_optimum():
    t = np.cos(np.pi * (np.arange(400) + 0.5) / 400)
    basis = np.polynomial.chebyshev.chebvander(t, 4)

    def below(c):
        return 1 + basis[:, 1:] @ c[5:]

    error = qfp.Ratio(lambda c: jnp.abs(basis @ c[:5] - np.exp(t) * below(c)), below)
    found = qfp.minimize(error, np.zeros(9))
    assert found.success and found.value == pytest.approx(1.5376e-10, rel=2e-4, abs=0)


def test_far_from_the_origin():
    def f(x, frame, best):
        return jnp.sqrt(1 + jnp.abs(frame @ (x - best)).sum())

    rng = np.random.default_rng(1)
    for _ in range(8):
        frame, best = rng.normal(size=(6, 6)), 1e6 + rng.normal(size=6)
        found = qfp.minimize(f, best + 3 * rng.normal(size=6), (frame, best))
        assert found.success and found.bound <= 1 <= found.value <= 1 + 2e-7


def test_a_one_norm_penalty():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 20))
    z = (x * np.sign(x[:, :4] @ [1.5, -1, 1, 0.5] + rng.normal(size=200))[:, None])[:100]
    found = qfp.minimize(
        lambda b: jnp.logaddexp(0, -z @ b).mean() + 0.005 * jnp.abs(b).sum(), np.zeros(20)
    )
    assert found.success and found.value == pytest.approx(0.2313832864, rel=1e-6)


def test_a_sum_of_norms_of_which_many_are_zero():
    def variation(x):
        return jnp.sqrt(jnp.diff(x, axis=0)[:, :-1] ** 2 + jnp.diff(x, axis=1)[:-1] ** 2).sum()

    image = 1.0 * (np.hypot(*np.meshgrid(*[np.linspace(-1, 1, 56)] * 2)) < 0.7)
    seen = image.ravel() + np.random.default_rng(0).uniform(-0.2, 0.2, image.size)
    cap = 1.05 * float(variation(image))
    near = qfp.Linear(scipy.sparse.eye_array(image.size), seen - 0.21, seen + 0.21)
    found = qfp.solve([near, qfp.Convex(lambda x: variation(x) - cap)], 0 * image, bounds=(0, 1))
    assert found.success and variation(found.x) <= cap + 1e-6


def test_an_entropy_floor_from_a_vertex():
    floor = qfp.Convex(lambda x: 0.6 * np.log(4) - jax.scipy.special.entr(x).sum())
    found = qfp.project([floor, qfp.Linear(np.ones(4), 1, 1)], [2.0, 0, -1, -1], bounds=(0, None))
    assert found.success and scipy.special.entr(np.asarray(found.x)).sum() == pytest.approx(
        0.6 * np.log(4)
    )


def test_the_derivative_beside_a_bound():
    def softmax(scores):
        entropy = jax.scipy.special.entr
        return qfp.maximize(
            lambda x: scores @ x + entropy(x).sum(), np.ones(3) / 3, **simplex(3)
        ).x[0]

    np.testing.assert_allclose(
        jax.grad(softmax)(np.array([0.0, 0, -20])), [0.25, -0.25, 0], atol=1e-6
    )


def test_the_derivative_of_a_stiff_objective():
    def layer(a):
        return qfp.minimize(
            lambda x: (x[0] - a) ** 2 + 1e9 * x[1] ** 2,
            [0.0, 1.0],
            constraints=qfp.Linear(np.ones(2), upper=10),
        ).x[0]

    assert jax.grad(layer)(2.0) == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("method", [qfp.Ellipsoid(), qfp.Level()], ids=["ellipsoid", "level"])
def test_a_gradient_that_is_all_rounding_shows_no_kink(method):
    def value(mean):
        risk = jnp.array([[0.26, 0.08], [0.08, 0.3]])
        return qfp.minimize(
            lambda w: w @ risk @ w / 2 - mean @ w, jnp.full(2, 0.5), bounds=(0, None), method=method
        ).value

    with jax.enable_x64(False):
        gradient = jax.grad(value)(jnp.array([-0.076, 0.034]))
    np.testing.assert_allclose(-gradient, [0, 0.034 / 0.3], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("smallest", [0.0, 2.0], ids=["some kinked", "all smooth"])
def test_derivatives_onto_a_one_norm_ball_that_is_not_read(smallest):
    rng = np.random.default_rng(0)
    ys, weights = rng.choice([-1, 1], (3, 16)) * rng.uniform(2, 3, (3, 16)), rng.normal(size=16)
    ys[0, :4] *= smallest / 2 + 0.01

    def loss(y):
        return weights @ qfp.project(lambda x: unread(jnp.abs(x).sum()) - 16, y).x

    signs = np.sign(ys) * (np.abs(ys) > 1)
    expected = np.abs(signs) * weights - signs * (signs @ weights / np.abs(signs).sum(1))[:, None]
    np.testing.assert_allclose(jax.vmap(jax.grad(loss))(ys), expected, atol=1e-7)
