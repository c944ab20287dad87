"""The interior-point attempt that `minimize` starts with: quick where it can be, never wrong."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qfpjax as qfp
from qfpjax._core.cones import Curved


def attempt(objective, x0, args=(), **options):
    """The first attempt alone, so that nothing can mend its answer. No proof leaves no bound."""
    return qfp.minimize(objective, x0, args, fallback=False, **options)


def test_minimax_under_every_kind_of_row_at_any_scale():
    rng = np.random.default_rng(0)
    count, n = 24, 4
    centres, G = 3 * rng.normal(size=(count, 5, n)), rng.normal(size=(count, 3, n))
    units, factors = 10 ** rng.uniform(-2, 2, (count, n)), 10 ** rng.uniform(-6, 6, count)

    def farthest(x, centres, units, factor):
        return factor * jnp.sqrt(jnp.linalg.norm(x / units - centres, axis=1))

    def inside(x, centres, units, factor):
        return jnp.log1p(jnp.sum((x / units) ** 2)) - np.log(2)

    ends = qfp.minimize_batch(
        farthest,
        np.zeros((count, n)),
        (centres, units, factors),
        in_axes=0,
        constraints=[
            inside,
            qfp.Linear(qfp.PerMember(G / units[:, None]), [0, -1, -np.inf], [0, 1, 0.5]),
        ],
        bounds=(qfp.PerMember(-0.6 * units), np.inf),
    )
    assert ends.success.all() and ends.steps.max() < 40
    for k in range(count):
        y = cp.Variable(n)
        rows = [cp.norm(y) <= 1, G[k, 0] @ y == 0, cp.abs(G[k, 1] @ y) <= 1, G[k, 2] @ y <= 0.5]
        worst = cp.max(cp.hstack([cp.norm(y - centre) for centre in centres[k]]))
        best = factors[k] * cp.Problem(cp.Minimize(worst), [*rows, y >= -0.6]).solve() ** 0.5
        assert ends.value[k] == pytest.approx(best, rel=1e-7)
        assert ends.bound[k] <= best * (1 + 1e-8)
        np.testing.assert_allclose(ends.x[k] / units[k], y.value, atol=1e-3)


TRAPS = {
    "inflection": lambda x: 1 + x**3,
    "flatter inflection": lambda x: 1 + x**7,
    "ledge": lambda x: 1 + jnp.sign(x) * jnp.maximum(jnp.abs(x) - 0.5, 0) ** 2,
    "rounded kink": lambda x: 1 + jnp.sqrt(x**2 + 1e-20) + 2 * x,
    "saturation": lambda x: 1 + (40 * (x + 2)) ** 8 / (1 + (40 * (x + 2)) ** 8),
    "gentle slope": lambda x: 1 + 1e-6 * x,
}


def test_no_proof_where_descent_only_seems_to_end():
    """Each function rises on [-2, 3], so its minimum is at -2."""

    def objective(x, which):
        return jax.lax.switch(which, list(TRAPS.values()), x)

    starts = np.r_[0, 1e-9, 1e-4, np.linspace(-2, 3, 21)]
    run = jax.vmap(lambda x0, which: attempt(objective, x0, (which,), bounds=(-2, 3)), (0, None))
    for which, (name, f) in enumerate(TRAPS.items()):
        ends = run(starts, which)
        assert (ends.bound <= f(-2.0) + 1e-12).all(), name
    assert np.isfinite(ends.bound).all()


def test_no_proof_in_a_valley_that_falls_for_ever():
    def valley(x, slope, turn, bend):
        across, along = (x[0] + turn * x[1] - 1), x[1]
        return 1 + jnp.array([across, -across]) + slope * along + bend * along**2

    slopes, turns = (a.ravel() for a in np.meshgrid(10.0 ** -np.arange(13), [0, 1, 0.3]))
    run = jax.vmap(lambda *args: attempt(valley, np.zeros(2), args), (0, 0, None))
    ends, closed = run(slopes, turns, 0.0), run(slopes, turns, 1.0)
    assert closed.success.all()
    np.testing.assert_allclose(closed.value, 1 - slopes**2 / 4, rtol=1e-7)
    assert (ends.bound == -np.inf).all() and not ends.success.any()


def _lens(x, shape):
    """Two unit balls, in terms that bend the wrong way. Their lens has its rim at x[0] = 0."""
    return shape(jnp.linalg.norm(x - np.array([[-0.6, 0, 0], [0.6, 0, 0]]), axis=1))


def _far_from_the_rim(count):
    """Points whose nearest in the lens lies on its rim, and those nearest points."""
    rng = np.random.default_rng(0)
    outward = np.c_[np.zeros(count), rng.normal(size=(count, 2))]
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    aside = rng.uniform(-0.5, 0.5, (count, 1)) * np.eye(3)[0]
    return 0.8 * outward + rng.uniform(2, 12, (count, 1)) * (outward + aside), 0.8 * outward


@pytest.mark.parametrize("shape", [jnp.log, lambda r: jnp.sqrt(r) - 1], ids=["log", "root"])
def test_newton_steps_come_from_afar_to_rows_that_are_not_convex(shape):
    ys, nearest = _far_from_the_rim(512)
    found = jax.vmap(lambda y: qfp.project(lambda x: _lens(x, shape), y, fallback=False))(ys)
    assert found.success.mean() > 0.96
    np.testing.assert_allclose(found.x[found.success], nearest[found.success], atol=1e-6)


def test_a_start_that_is_the_best_point_without_the_constraints():
    ys, nearest = _far_from_the_rim(32)

    def least_distance(y):
        inside = qfp.Quasiconvex(lambda x: _lens(x, lambda r: r - 1))
        return attempt(lambda x: jnp.sum((x - y) ** 2), y, constraints=inside)

    found = jax.vmap(least_distance)(ys)
    assert found.success.all()
    np.testing.assert_allclose(found.x, nearest, atol=1e-5)


def test_a_cone_that_leaves_out_a_method_is_refused():
    with pytest.raises(TypeError, match="Half must define diagonal, frame_size"):

        class Half(Curved):
            pass
