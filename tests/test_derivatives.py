"""Derivatives against central differences and closed forms, arranged by transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax.experimental.sparse import BCOO

import qfpjax as qfp
from benchmarks.planted.runs import unread

rng = np.random.default_rng(0)
G, E = rng.normal(size=(6, 4)), rng.normal(size=(1, 4))


def differences(function, theta, step=1e-6):
    columns = [
        (function(theta + step * e) - function(theta - step * e)) / (2 * step)
        for e in np.eye(theta.size)
    ]
    return np.stack(columns, axis=-1)


def assert_close(found, expected):
    assert np.abs(expected).max() > 1e-3
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-6)


def assert_jacobian(function, theta, mode=jax.jacrev):
    """Eagerly, so that only the stages that the problem needs are compiled."""
    expected = differences(function, theta)
    assert_close(mode(function)(theta), expected)


def polytope_layer(theta):
    y, (tilt, side, offset, ceiling) = theta[:4], theta[4:]
    constraints = [qfp.Linear(G + tilt, upper=side), qfp.Linear(E * (1 + tilt), offset, offset)]
    return qfp.project(constraints, y, bounds=(None, jnp.array([ceiling, 9, 9, 9]))).x


POLYTOPE = np.array([3.0, 1.5, -2.0, 0.5, 0.1, 0.5, 0.2, 0.4])


@pytest.mark.slow
@pytest.mark.every_jax
def test_polytope_under_every_transformation():
    layer = jax.jit(polytope_layer)
    thetas = POLYTOPE + 0.01 * rng.normal(size=(3, 8))
    expected = np.stack([differences(layer, theta) for theta in thetas])
    weights = np.arange(1.0, 5.0)
    assert_close(
        jax.jit(jax.vmap(jax.grad(lambda t: layer(t) @ weights)))(thetas), weights @ expected
    )
    assert_close(jax.jvp(layer, (thetas[0],), (np.ones(8),))[1], expected[0].sum(1))


def ball(x, radius):
    return x @ x - radius**2


@pytest.mark.slow
def test_second_derivative():
    def first_entry(t):
        return qfp.project(qfp.Convex(ball), jnp.array([t, 2.0]), (t,)).x[0]

    exact = jax.hessian(lambda t: t**2 / jnp.hypot(t, 2))(1.5)
    assert_close(jax.jacfwd(jax.jacfwd(first_entry))(1.5), exact)


def test_inside_scan():
    def walk(radius):
        def move(x, push):
            return qfp.project(qfp.Convex(ball), x + push, (radius,)).x, None

        return jax.lax.scan(move, jnp.zeros(2), jnp.array([[3.0, 0.0], [0.0, 2.0]]))[0][0]

    def exact(radius):
        return radius**2 / jnp.hypot(radius, 2)

    assert_close(jax.grad(walk)(1.5), jax.grad(exact)(1.5))


def gauge(x, theta, order):
    return jnp.log(jnp.linalg.norm(jnp.array([1, theta[0], 2]) * (x - theta[1]), order) / theta[2])


@pytest.mark.slow
@pytest.mark.every_jax
@pytest.mark.parametrize("order", [1, 2])
def test_projection_onto_a_plain_function(order):
    def function(x, theta):
        return gauge(x, theta, order)

    def nearest(theta):
        return qfp.project(function, theta[3:], (theta[:3],)).x

    # For the 1-norm, this lands on an edge, where one row has two pieces.
    assert_jacobian(nearest, np.array([1.3, 0.1, 1.0, 2.0, 2.4, 0.3]), jax.jacfwd)


@pytest.mark.slow
def test_unbounded_curvature_on_a_bound_leaves_the_other_entries_alone():
    def ball(x):
        return jnp.sum(jnp.abs(x) ** 1.5) - 1

    def nearest(y):
        return qfp.project(qfp.Convex(ball), y, bounds=(0, None)).x

    def cheapest(y):
        return qfp.minimize(lambda x: ball(x) - y @ x, jnp.ones(4), bounds=(0, None)).x

    for y in np.array([[1.8, 0.2, -1.4, -1.8], [0.6, -0.6, 3.2, 2.6], [1.2, -4.4, 0.2, 1.4]]):
        assert_jacobian(nearest, y, jax.jacfwd)
        assert_close(jax.jacfwd(cheapest)(y), np.diag(np.maximum(y, 0) * 8 / 9))


@pytest.mark.slow
@pytest.mark.every_jax
def test_closed_over_arrays_and_failed_members():
    def loss(centre, radii):
        def nearest(radius):
            return qfp.project(
                qfp.Convex(lambda x: jnp.linalg.norm(x - centre) * radius - radius**2), jnp.zeros(2)
            )

        result = jax.vmap(nearest)(radii)
        return result.x[:, 0].sum(), result.status

    centre = jnp.array([3.0, 4.0])
    gradient, status = jax.grad(loss, has_aux=True)(centre, jnp.array([1.0, np.nan, 9.0]))
    assert list(status) == [0, qfp.Status.NON_FINITE, 0]
    assert_close(gradient, jax.grad(lambda c: c[0] * (1 - 1 / jnp.linalg.norm(c)))(centre))


@pytest.mark.slow
@pytest.mark.every_jax
def test_feasible_inputs_ties_and_repeated_rows():
    repeated = qfp.Linear([[1, 0], [1, 0], [2, 0], [0, 1], [1, 1]], upper=[1, 1, 2, 1, 2])
    jacobian = jax.jit(jax.jacrev(lambda y: qfp.project(repeated, y).x))
    np.testing.assert_array_equal(jacobian(jnp.array([0.0, 0.0])), np.eye(2))
    np.testing.assert_array_equal(jacobian(jnp.array([1.0, 1.0])), np.eye(2))
    clipped = jax.jacfwd(lambda y: qfp.project(repeated, y, bounds=(0, None)).x)(
        jnp.array([-1, 0.5])
    )
    np.testing.assert_allclose(clipped, [[0, 0], [0, 1]], atol=1e-8)
    np.testing.assert_allclose(jacobian(jnp.array([3.0, 0.0])), [[0, 0], [0, 1]], atol=1e-8)
    np.testing.assert_allclose(jacobian(jnp.array([3.0, 4.0])), np.zeros((2, 2)), atol=1e-8)


@pytest.mark.slow
@pytest.mark.every_jax
def test_sparse_entries():
    pattern = BCOO.from_scipy_sparse(scipy.sparse.coo_array(np.triu(G)))

    def nearest(theta):
        matrix = BCOO((pattern.data + theta[0], pattern.indices), shape=G.shape)
        return qfp.project(qfp.Linear(matrix, upper=0.1), theta[1] * G[0]).x

    assert_jacobian(nearest, np.array([0.05, 2.0]))


def test_derivative_of_a_maximiser():
    def mixture(x, a, b, y):
        return (a * x**2 + b * x) / (a + b) - y

    def largest(theta):
        result = qfp.maximize(
            lambda x, *_: x, 0.0, tuple(theta), constraints=mixture, bounds=(0, 1)
        )
        return jnp.stack([result.x, result.value]), result.x

    jacobian, x = jax.jacrev(largest, has_aux=True)(jnp.array([1, 1, 0.5]))
    assert x == pytest.approx(0.61803399)
    assert_close(jacobian, [[0.05278640, -0.05278640, 0.89442719]] * 2)


@pytest.mark.slow
def test_minimum_at_a_kink_a_bound_and_along_a_curve():
    def worst(x, theta):
        far = jnp.sum((x - theta[:3]) ** 2)
        return jnp.log(jnp.maximum(far, theta[3] * x @ x + jnp.exp(x[0])))

    def answer(theta):
        result = qfp.minimize(
            worst, jnp.zeros(3), (theta,), bounds=(None, jnp.array([9, 9, theta[4]]))
        )
        return jnp.append(result.x, result.value)

    assert_jacobian(answer, np.array([2.0, 1.0, 1.5, 0.7, 0.2]), jax.jacfwd)


TIPS = [
    jnp.linalg.norm,
    lambda d: 1 + jnp.sqrt(jnp.linalg.norm(d)),
    lambda d: jnp.abs(d).sum(),
    lambda d: 1 + jnp.abs(d).max(),
    lambda d: jnp.linalg.norm(d[:2]) + d[1:] @ d[1:],
]


@pytest.mark.slow
def test_a_minimum_at_the_tip_of_a_norm_moves_with_it():
    def cost(x, centre, kind):
        return jax.lax.switch(kind, TIPS, x - centre) + centre[0]

    def answer(centre, start, kind):
        result = qfp.minimize(cost, start, (centre, np.int32(kind)))
        return jnp.append(result.x, result.value), result.success

    jacobian, draws = jax.jacrev(answer, has_aux=True), np.random.default_rng(1)
    for kind in range(len(TIPS)):
        for centre in np.r_[np.zeros((1, 3)), 3 * draws.normal(size=(8, 3))]:
            for start in (np.zeros(3), centre):
                found, success = jacobian(centre, start, kind)
                assert success or kind == 1  # a square root is too steep to close the gap
                np.testing.assert_allclose(found, success * np.eye(3)[[0, 1, 2, 0]], atol=1e-4)


@pytest.mark.slow
def test_a_minimum_on_a_curved_ridge():
    """The norm holds x on a curve, and the smooth terms choose the place along it."""

    def along(t, theta):
        return jnp.array([theta[0] * t**2, jnp.sin(theta[1] * t), t])

    def smooth(x, theta):
        return 0.3 * x[0] + 0.1 * theta[2] * x[1] + (x[2] - theta[3]) ** 2

    def answer(theta):
        def f(x):
            return jnp.linalg.norm(x - along(x[2], theta)) + smooth(x, theta)

        result = qfp.minimize(f, jnp.zeros(3))
        return jnp.append(result.x, result.value)

    def exact(theta):
        slope = jax.grad(lambda t: smooth(along(t, theta), theta))
        x = along(scipy.optimize.brentq(slope, -3.0, 3.0, xtol=1e-15), theta)
        return np.append(x, smooth(x, theta))

    jacobian = jax.jacrev(answer)
    for theta in [0.2, 0.3, 1.0, 0.8] * np.random.default_rng(0).uniform(0.7, 1.3, (8, 4)):
        np.testing.assert_allclose(jacobian(theta), differences(exact, theta), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("by_minimize", [False, True])
def test_a_group_norm_constraint_that_zeroes_one_group(by_minimize):
    def groups(x, _):
        return jnp.linalg.norm(x.reshape(2, 2), axis=1).sum() - 1

    def answer(y):
        if not by_minimize:
            return qfp.project(groups, y, (y,)).x
        distance = lambda x, y: jnp.log1p((x - y) @ (x - y))  # noqa: E731
        return qfp.minimize(distance, np.zeros(4), (y,), constraints=groups).x

    def exact(y):
        return jnp.append(jnp.zeros(2), y[2:] / jnp.linalg.norm(y[2:]))

    jacobian = jax.jacrev(answer)
    for y in np.random.default_rng(0).uniform(-0.4, 0.4, (20, 4)) + np.array([0, 0, 2, 2]):
        np.testing.assert_allclose(jacobian(y), jax.jacrev(exact)(y), atol=1e-3)


def balls(x, centres):
    return jnp.sqrt(jnp.linalg.norm(x - centres, axis=1)) - 1.1


def test_solve_with_a_plain_function():
    def answer(theta):
        return qfp.solve(balls, theta[:2], (theta[2:].reshape(2, 2),)).x

    assert_jacobian(answer, np.array([3.0, 4.0, 0.0, 0.1, 1.9, -0.2]))


@pytest.mark.slow
def test_solve_under_grad_of_vmap_with_a_failed_member():
    def answers(theta, uppers):
        def one(upper):
            ratio = qfp.LinearFractional(G + theta[0], theta[1], 0.1 * G[::-1], 3.0, upper)
            return qfp.solve(
                ratio,
                theta[2] * jnp.ones(4),
                bounds=(-theta[3], 5),
                method=qfp.Parallel(),
                max_steps=30,
            ).x

        return jnp.sum(jax.vmap(one)(uppers) ** 2, where=~np.isnan(uppers)[:, None])

    theta, uppers = np.array([0.1, 0.2, -2.0, 1.5]), np.array([0.1, np.nan, 0.3])
    assert_close(jax.grad(answers)(theta, uppers), differences(lambda t: answers(t, uppers), theta))


@pytest.mark.slow
def test_solve_through_the_hand_over():
    """Beyond its pole, only the cutting-plane solver brings a linear-fractional row back."""

    def answer(theta):
        ratio = qfp.LinearFractional([[0, 0]], -1, jnp.array([[1, theta[0]]]), -theta[1], -0.5)
        result = qfp.solve(ratio, theta[2:])
        return jnp.where(result.success, result.x, jnp.nan)

    assert_jacobian(answer, np.array([0.3, 1.0, -4.0, 0.7]))


def test_a_feasible_start_has_the_identity():
    constraint = qfp.Convex(lambda x: jnp.linalg.norm(x) - 1)
    np.testing.assert_array_equal(
        jax.jacrev(lambda x: qfp.solve(constraint, x).x)(jnp.zeros(2)), np.eye(2)
    )


def test_a_tangent_may_be_a_python_number():
    def first(radius):
        return qfp.project(lambda x: x @ x - radius**2, np.array([3.0, 4.0])).x[0]

    assert np.isclose(jax.jvp(first, (1.0,), (1.0,))[1], 0.6)


def test_later_gradients_outside_jit_compile_nothing(compilations):
    slope = jax.grad(lambda y: qfp.project(lambda x: jnp.abs(x).sum() - 1, y).x[0])
    for turn in range(3):
        compilations.clear()
        np.testing.assert_allclose(slope(np.array([2.0, 2.1 + turn / 10])), [0.5, -0.5], atol=1e-8)
    assert not compilations


def epigraph(z, p):
    return jnp.stack([(z[0] - 1) ** 2 + z[1] ** 2, (z[0] + 1) ** 2 + (z[1] - p) ** 2]) - 1 - z[2]


def with_a_kink(z):
    return ((z[:2] - 1) ** 2).sum() + z[2] ** 2 + 3 * unread(jnp.abs(z[2]))


AT_THE_ORIGIN = {
    "quadratic": (lambda z: ((z - 1) ** 2).sum(), lambda z, p: z.sum() - p, [1 / 3] * 3),
    "epigraph": (lambda z: z[2], epigraph, [0, 0.5, 0]),
    "unread kink": (with_a_kink, lambda z, p: z.sum() - p, [0.5, 0.5, 0]),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "double"), [("quadratic", False), ("epigraph", True), ("unread kink", True)]
)
def test_a_minimum_at_or_near_the_origin_has_its_derivative_in_any_units(name, double):
    (cost, rows, true), draws = AT_THE_ORIGIN[name], np.random.default_rng(0)
    units = 10 ** (draws.uniform(-6, 6, (96, 3)) * draws.choice([0, 0.3, 1], (96, 1)))
    shifts = draws.normal(size=(96, 3)) * 10 ** draws.uniform(-20, -2, (96, 1))
    starts = draws.normal(size=(96, 3)) * draws.integers(2, size=(96, 1))

    def answer(p, unit, shift, start):
        constraints = lambda x: rows(x / unit - shift, p)  # noqa: E731
        found = qfp.minimize(
            lambda x: cost(x / unit - shift), start * unit, constraints=constraints
        )
        return found.x / unit, found.differentiable

    with jax.enable_x64(double):
        members = np.zeros(96), units, shifts, starts
        slopes, trusted = jax.vmap(jax.jacfwd(answer, has_aux=True))(*members)
    assert trusted.mean() >= 0.85
    np.testing.assert_allclose(np.asarray(slopes)[np.asarray(trusted)] - true, 0, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("hide", "side", "least"),
    [(lambda rows: rows, -1, 0.9), (unread, -1, 0.9), (unread, 1, 0.5)],
    ids=["thin", "thin and unread", "flat and unread"],
)
def test_an_answer_on_the_edge_of_a_wedge_moves_only_along_it_or_is_flagged(hide, side, least):
    draws, angles = np.random.default_rng(1), np.geomspace(1e-8, 1, 32)
    axes = np.linalg.qr(draws.normal(size=(32, 3, 3)))[0]
    normals = np.array([[[1, angle, 0], [side, -side * angle, 0]] for angle in angles]) @ axes
    pushes = draws.uniform(1, 2, (32, 2)) if side > 0 else np.outer(1 / angles, [1, 1])
    ys = np.vecmat(pushes, normals) + axes[:, 2]

    def answer(y, normals):
        found = qfp.minimize(
            lambda x: (x - y) @ (x - y), y, constraints=lambda x: hide(normals @ x)
        )
        return found.x, found.differentiable

    slopes, trusted = jax.vmap(jax.jacrev(answer, has_aux=True))(ys, normals)
    assert trusted.mean() > least
    along = axes[:, 2, :, None] * axes[:, 2, None]
    np.testing.assert_allclose(slopes[trusted], along[trusted], atol=1e-2 if side > 0 else 1e-4)


@jax.custom_jvp
def cube_by_a_callback(u):
    like = jax.ShapeDtypeStruct(u.shape, u.dtype)
    return jax.pure_callback(lambda u: u**3, like, u, vmap_method="expand_dims")


cube_by_a_callback.defjvp(lambda u, du: (cube_by_a_callback(*u), 3 * u[0] ** 2 * du[0]))


@pytest.mark.slow
@pytest.mark.every_jax
def test_a_custom_rule_gives_second_derivatives_on_a_kink_that_is_not_read():
    def first_entry(p):
        """It is the cube root of p, since the second entry stays on its kink."""

        def cost(x):
            return x[0] * cube_by_a_callback(x[0]) / 4 - x[0] * x[1] + 5 * jnp.abs(x[1] - p)

        return qfp.minimize(cost, jnp.ones(2), bounds=(0.5, 3)).x[0]

    assert jax.grad(jax.grad(first_entry))(2.0) == pytest.approx(-2 / 9 * 2 ** (-5 / 3), rel=1e-6)


@pytest.mark.slow
def test_the_largest_product_under_a_row_that_is_not_read_has_its_sensitivities():
    def answer(budget):
        def ellipse(x):
            return unread(x[0] ** 2 + 2 * x[1] ** 2) - budget

        found = qfp.maximize(jnp.prod, jnp.full(2, 0.1), constraints=ellipse, bounds=(0, None))
        return jnp.r_[found.x, found.value, found.multipliers]

    np.testing.assert_allclose(jax.jacfwd(answer)(2.0), [1 / 4, 32**-0.5, 8**-0.5, 0], atol=1e-9)
