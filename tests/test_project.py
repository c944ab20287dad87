"""Nearest points against Clarabel and closed forms."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import qfpjax as qfp
from benchmarks import workloads


def clarabel(y, constraints):
    x = cp.Variable(len(y))
    options = {"tol_gap_abs": 1e-13, "tol_gap_rel": 1e-13, "tol_feas": 1e-13}
    cp.Problem(cp.Minimize(cp.sum_squares(x - y)), constraints(x)).solve(cp.CLARABEL, **options)
    return x.value


def assert_nearest(result, y, constraints, atol=1e-6):
    assert result.success, result
    np.testing.assert_allclose(result.x, clarabel(y, constraints), rtol=0, atol=atol)


pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


@pytest.mark.parametrize(
    ("rows", "form"), [(8, np.asarray), (60, np.asarray), (20, scipy.sparse.csr_array)]
)
def test_polytopes(rows, form):
    rng = np.random.default_rng(rows)
    G, E = rng.normal(size=(rows, 10)), rng.normal(size=(3, 10))
    constraints = [qfp.Linear(form(G), -2, 1), qfp.Linear(form(E), 0.1, 0.1)]
    for y in 3 * rng.normal(size=(3, 10)):
        result = qfp.project(constraints, y, bounds=(-0.5, 0.4))
        assert_nearest(
            result, y, lambda x: [G @ x <= 1, G @ x >= -2, E @ x == 0.1, x >= -0.5, x <= 0.4]
        )


def test_thin_and_empty_polytopes():
    wedge = qfp.project(qfp.Linear([[-1e-5, 1], [-1e-5, -1]], upper=0), [-1.0, 0.0])
    assert wedge.success and np.abs(wedge.x).max() <= 1e-9
    assert (
        qfp.project(qfp.Linear([[0, 1], [0, -1]], upper=-1), [-1.0, 0.0]).status
        == qfp.Status.INFEASIBLE
    )


def test_ellipsoids_and_ratios():
    rng = np.random.default_rng(0)
    shapes, centres = rng.normal(size=(3, 6, 6)), 0.1 * rng.normal(size=(3, 6))
    slope, top = 0.3 * rng.normal(size=6), rng.normal(size=(2, 6))
    constraints = [
        qfp.Convex(
            qfp.Rows(lambda x, row: jnp.sum((row[0] @ (x - row[1])) ** 2) - 4, (shapes, centres))
        ),
        qfp.Ratio(lambda x: x @ x, lambda x: 1 + slope @ x, 0.6),
        qfp.LinearFractional(top, 0, slope, 2, 0.2),
    ]

    def conic(x):
        balls = [
            cp.norm(shape @ (x - centre)) <= 2
            for shape, centre in zip(shapes, centres, strict=True)
        ]
        return [
            *balls,
            cp.norm(x - 0.3 * slope) <= np.sqrt(0.6 + 0.09 * slope @ slope),
            top @ x <= 0.2 * (slope @ x + 2),
        ]

    for y in 3 * rng.normal(size=(4, 6)):
        assert_nearest(qfp.project(constraints, y), y, conic)


@pytest.mark.parametrize("norm", [2, np.inf])
def test_every_description_gives_the_same_point(norm):
    problem = workloads.balls(norm, n=8, m=12, starts=1)
    y = problem.x0[0] / 3

    def rows(x, description):
        u = jnp.linalg.norm(problem.scales * (x - problem.centres), norm, axis=1) / problem.radii
        return jax.lax.switch(
            description, [lambda d=d: d(u, jnp) for d in workloads.DESCRIPTIONS.values()]
        )

    def conic(x):
        balls = zip(problem.scales, problem.centres, problem.radii, strict=True)
        return [cp.norm(cp.multiply(s, x - c), norm) <= r for s, c, r in balls]

    results = [qfp.project(rows, y, (k,)) for k in range(6)]
    assert_nearest(results[0], y, conic, atol=1e-5)  # Clarabel's own accuracy on these cones
    for result in results:
        assert result.success
        np.testing.assert_allclose(result.x, results[0].x, rtol=0, atol=1e-8)


def test_a_ball_in_float32_with_a_domain():
    constraint = qfp.Quasiconvex(
        lambda x: jnp.log(x[0]) + jnp.log1p(x[1:] @ x[1:]) * 0, domain=lambda x: -x[0]
    )
    for y, nearest in ([3, 2], [1, 2]), ([0.5, 2], [0.5, 2]), ([-3, 2], [0, 2]):
        result = qfp.project(constraint, np.float32(y))
        assert result.success and result.x.dtype == np.float32 and result.x[0] > 0
        np.testing.assert_allclose(result.x, nearest, atol=1e-3)


def test_the_cone_of_the_max_norm_as_a_plain_function():
    ys = np.random.default_rng(0).normal(size=(400, 5)).round(2)
    result = jax.vmap(lambda y: qfp.project(lambda x: jnp.abs(x[1:]).max() - x[0], y))(ys)
    sums = np.c_[ys[:, 0], -np.sort(-abs(ys[:, 1:]))].cumsum(1)
    heights = (sums / np.arange(1, 6)).max(1, keepdims=True).clip(0)
    assert result.success.all()
    np.testing.assert_allclose(
        result.x, np.c_[heights, ys[:, 1:].clip(-heights, heights)], atol=1e-9
    )


@pytest.mark.slow
def test_rounding_at_the_boundary_loses_no_member():
    # XLA fuses the product into the difference in some places only, so values differ in one bit.
    def outside(x, centre):
        return jax.nn.relu(jnp.linalg.norm(x - 0.3 * centre) - 1)

    ys, centres = 2 * np.random.default_rng(0).normal(size=(2, 2000, 4))
    layer = jax.vmap(lambda y, centre: qfp.project(outside, y, (centre,)))
    result = jax.jit(layer)(ys, centres)
    assert result.success.all()
    offsets = ys - 0.3 * centres
    offsets /= np.maximum(np.linalg.norm(offsets, axis=1, keepdims=True), 1)
    np.testing.assert_allclose(result.x, 0.3 * centres + offsets, atol=1e-8)


@pytest.mark.slow
def test_the_fallback_copes_with_cuts_that_lie_almost_in_one_plane():
    """All normals met on the way to the rim of two balls do. `custom_vjp` skips Newton's method."""
    centres = np.array([[-0.6, 0, 0], [0.6, 0, 0]])

    def rows(x):
        return jnp.log(jnp.linalg.norm(x - centres, axis=1))

    opaque = jax.custom_vjp(rows)
    opaque.defvjp(lambda x: (rows(x), x), lambda x, weights: jax.vjp(rows, x)[1](weights))
    ys = np.random.default_rng(0).normal(size=(128, 3)) * [0.5, 1, 1] + [0, 6, -5]
    found = jax.vmap(lambda y: qfp.project(opaque, y))(ys)
    assert found.success.all()
    rim = 0.8 * ys[:, 1:] / np.linalg.norm(ys[:, 1:], axis=1, keepdims=True)
    np.testing.assert_allclose(found.x, np.c_[np.zeros(128), rim], atol=1e-5)
