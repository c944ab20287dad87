"""The interior-point method proves convex sets empty, so `jit` compiles no cutting planes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from quick import quick_jit

import qfpjax as qfp
from qfpjax._cuts.cutting_planes import CuttingPlanes

SIZE, slow = 5, pytest.mark.slow
# The first two rows of each conflict exactly where the gap is positive; the last never matters.
PAIRS = {
    "balls": lambda x, u, gap: (x @ x - 1, jnp.sum((x - (2 + gap) * u) ** 2) - 1),
    "an equality": lambda x, u, gap: (x @ x - 1, jnp.abs(1 + gap - u @ x)),
    "a 1-norm": lambda x, u, gap: (jnp.abs(x).sum() - 1, jnp.abs(u).max() * (1 + gap) - u @ x),
    "cones": lambda x, u, gap: (
        jnp.linalg.norm(x[1:] - u[1:]) - x[0] + gap,
        jnp.abs(x[1:] - u[1:]).max() + x[0],
    ),
}


@pytest.mark.parametrize("double", [False, pytest.param(True, marks=slow)])
@pytest.mark.parametrize(
    "name", [name if name == "balls" else pytest.param(name, marks=slow) for name in PAIRS]
)
def test_a_set_is_called_empty_exactly_when_it_is(name, double, monkeypatch):
    monkeypatch.setattr(CuttingPlanes, "turn", None)
    draws, gaps = np.random.default_rng(0), np.tile([2, 0.1, 0.01, -0.002, -0.01, -0.5], 8)
    ys, units = draws.normal(size=(2, gaps.size, SIZE))
    units /= np.linalg.norm(units, axis=1, keepdims=True)

    def rows(x, unit, gap):
        return jnp.stack([*PAIRS[name](x, unit, gap), x[0] - 50])

    with jax.enable_x64(double):
        jit = quick_jit if double else jax.jit
        run = jit(jax.vmap(lambda y, *args: qfp.project(rows, y, args)))
        found = jax.device_get(run(2 * ys, units, gaps))
    true = np.where(gaps > 0, qfp.Status.INFEASIBLE, qfp.Status.SUCCESS)
    assert (found.status == true).all()
    empty = found.status == qfp.Status.INFEASIBLE
    assert (found.conflict[empty] == [True, True, False]).all() and found.radius[empty].min() > 1e3
    assert np.all(
        found.violation[empty] <= jax.vmap(rows)(2 * ys, units, gaps).max(1)[empty] + 1e-5
    )


@slow
def test_a_set_that_is_only_far_away_is_reached():
    """Two rows that are nearly opposed meet where x0 = 1 / angle."""

    def rows(x, angle):
        return jnp.stack([jnp.abs(x[1:]).sum() + 1 - angle * x[0], x[1] - 5])

    angles = np.geomspace(1e-5, 0.1, 5)
    found = quick_jit(jax.vmap(lambda angle: qfp.project(rows, jnp.zeros(3), (angle,))))(angles)
    assert found.success.all()
    np.testing.assert_allclose(found.x[:, 0], 1 / angles, rtol=1e-8)


def two_balls(x, unit, gap):
    return jnp.stack([jnp.linalg.norm(x) - 1, jnp.sum((x - (2 + gap) * unit) ** 2) - 1])


def directions(count):
    units = np.random.default_rng(0).normal(size=(count, SIZE))
    return units / np.linalg.norm(units, axis=1, keepdims=True)


@pytest.mark.parametrize("double", [False, pytest.param(True, marks=slow)])
def test_solve_decides_what_stalls_without_cuts_even_from_a_centre(double, monkeypatch):
    monkeypatch.setattr(CuttingPlanes, "turn", None)
    gaps = np.tile([3, 0.1, 0.01, -1e-3, -0.5], 4)
    units, starts = directions(gaps.size), 3 * directions(gaps.size)[::-1]
    starts[:10] = 0
    with jax.enable_x64(double):
        run = quick_jit(jax.vmap(lambda x0, *args: qfp.solve(two_balls, x0, args)))
        found = jax.device_get(run(starts, units, gaps))
    assert (found.status == np.where(gaps > 0, qfp.Status.INFEASIBLE, qfp.Status.SUCCESS)).all()
    assert jax.vmap(two_balls)(found.x, units, gaps)[gaps < 0].max() <= 1.1e-4


@slow
def test_the_derivative_of_solve_passes_through_the_interior_point_method():
    """Two ellipses that overlap in a sliver, on which the projections alone stall."""
    stretch, starts = np.geomspace(1, 1e3, SIZE), directions(8)

    def total(gap, x0, **options):
        centres = jnp.outer(jnp.array([0, 2 + gap]), starts[0])
        found = qfp.solve(lambda x: jnp.sum((stretch * x - centres) ** 2, 1) - 1, x0, **options)
        return found.x.sum(), found

    stalled = ~jax.vmap(lambda x0: total(-0.01, x0, fallback=False)[1].success)(starts)
    run = quick_jit(jax.vmap(jax.value_and_grad(total, has_aux=True), (None, 0)))
    (_, found), slopes = run(-0.01, starts)
    differences = (run(-0.01 + 1e-9, starts)[0][0] - run(-0.01 - 1e-9, starts)[0][0]) / 2e-9
    trusted = found.differentiable
    assert found.success.all() and (stalled & trusted).sum() > 3
    np.testing.assert_allclose(slopes[trusted], differences[trusted], rtol=1e-3, atol=1e-4)


def test_balls_that_only_touch_are_met_and_flagged():
    units = directions(8)
    run = quick_jit(jax.vmap(lambda y, unit: qfp.project(two_balls, y, (unit, 0.0))))
    found = run(3 * units[::-1], units)
    assert found.success.all() and not found.differentiable.any()
    np.testing.assert_allclose(found.x, units, atol=3e-3)


@slow
@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize("kinked", [False, True])
def test_minimize_tells_empty_from_unbounded_without_cuts(kinked, double, monkeypatch):
    """Along the last variable, the cost falls for ever exactly where its slope is negative."""
    monkeypatch.setattr(CuttingPlanes, "turn", None)
    gaps, slopes = np.tile([[0.5, 0.5, -0.5, -0.5], [1.0, -1, 1, -1]], 4)

    def lowest(unit, gap, slope):
        def rows(x):
            ball = jnp.abs(x[:SIZE]).sum() if kinked else jnp.linalg.norm(x[:SIZE])
            reach = jnp.abs(unit).max() if kinked else 1
            return jnp.stack([ball - 1, reach * (1 + gap) - unit @ x[:SIZE], -x[SIZE]])

        def cost(x):
            return slope * x[SIZE] - unit @ x[:SIZE]

        return qfp.minimize(cost, jnp.zeros(SIZE + 1), constraints=rows)

    units = directions(gaps.size)
    with jax.enable_x64(double):
        found = jax.device_get(quick_jit(jax.vmap(lowest))(units, gaps, slopes))
    true = np.where(slopes < 0, qfp.Status.UNBOUNDED, qfp.Status.SUCCESS)
    assert (found.status == np.where(gaps > 0, qfp.Status.INFEASIBLE, true)).all()
    least = -np.abs(units).max(1) if kinked else -np.ones(gaps.size)
    np.testing.assert_allclose(found.value[found.success], least[found.success], rtol=1e-4)
