"""The interior-point method proves convex sets empty, so `jit` compiles no cutting planes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from quick import quick_jit

import qfpjax as qfp
from qfpjax._fallback.cutting_planes import CuttingPlanes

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
    decided = found.status != qfp.Status.STALLED
    assert (found.status == true)[decided].all()
    # In float32, up to two thirds of the thinnest slivers between two cones stall.
    counted = (gaps != -0.002) | double | (name != "cones")
    assert np.sum(~decided & counted) <= 1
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
