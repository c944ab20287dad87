"""On and beside the tip of a norm that is not read, x is right, and a derivative or flagged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qfpjax as qfp
from benchmarks.planted.runs import unread

COUNT = 48


def groups(x, axes):
    return (axes @ (x - 1)).reshape(3, 2)


@pytest.mark.slow
@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize("form", ["minimum", "nearest"])
def test_an_answer_on_a_tip_is_flagged_and_one_beside_it_is_right_or_flagged(form, double):
    """Each pair of y shrinks by one. The first ends beside its tip, the second may end on it."""
    draws, on_tip = np.random.default_rng(0), np.arange(COUNT) % 2 == 1
    axes = np.linalg.qr(draws.normal(size=(COUNT, 6, 6)))[0]
    lengths = np.c_[1 + np.geomspace(1e-3, 0.3, COUNT), np.where(on_tip, 0.5, 3), [2] * COUNT]
    pairs = draws.normal(size=(COUNT, 3, 2))
    pairs *= (lengths / np.linalg.norm(pairs, axis=2))[..., None]
    ys = 1 + np.einsum("kij,ki->kj", axes, pairs.reshape(COUNT, 6))
    members = ys, axes, np.maximum(lengths - 1, 0).sum(1)

    def shrunk(y, axes, radius):
        lengths = jnp.linalg.norm(groups(y, axes), axis=1)
        cut = 1 if form == "minimum" else (lengths @ (lengths > 1) - radius) / (lengths > 1).sum()
        x = 1 + (groups(y, axes) * jnp.maximum(1 - cut / lengths, 0)[:, None]).ravel() @ axes
        return x, x

    def answer(y, axes, radius):
        def size(x):
            return unread(jnp.linalg.norm(groups(x, axes), axis=1).sum())

        if form == "minimum":
            found = qfp.minimize(lambda x: (x - y) @ (x - y) / 2 + size(x), jnp.zeros(6))
        else:
            found = qfp.project(lambda x: size(x) - radius, y)
        return found.x, found

    true, x = jax.device_get(jax.vmap(jax.jacrev(shrunk, has_aux=True))(*members))
    with jax.enable_x64(double):
        slopes, found = jax.device_get(jax.vmap(jax.jacrev(answer, has_aux=True))(*members))
    trusted = found.differentiable
    assert found.success.all() and trusted[~on_tip].mean() > 0.5 and not trusted[on_tip].any()
    np.testing.assert_allclose(found.x, x, atol=1e-6 if double else 0.01)
    np.testing.assert_allclose(slopes[trusted], true[trusted], atol=3e-5 if double else 0.01)


@pytest.mark.parametrize("double", [False, True])
def test_a_variable_that_no_force_ever_pulls_is_on_no_tip(double):
    def chain(x):
        return (x[0] - x[1]) ** 2 + (x[1] - 1) ** 2 + 1

    with jax.enable_x64(double):
        found = qfp.minimize(chain, jnp.zeros(2), fallback=False)
    assert found.differentiable
    np.testing.assert_allclose(found.x, 1, atol=1e-5)


@pytest.mark.parametrize(("double", "size", "gap"), [(True, 2, 2e-7), (False, 3, 2e-5)])
def test_steps_that_zigzag_across_a_tip_prove_no_minimum(double, size, gap):
    """The slope barely outweighs the norm, so the minimum lies just beside the tip."""
    draws, count = np.random.default_rng(0), 20_000
    slopes, tips, starts = draws.normal(size=(3, count, size))
    excess, curvatures = 10 ** draws.uniform([-3, -1], [-1, 1], (count, 2)).T
    slopes *= ((1 + excess) / np.linalg.norm(slopes, axis=1))[:, None]

    def cost(x, slope, tip, curvature):
        z = x - tip
        return 1 + curvature * (z @ z) / 2 - slope @ z + unread(jnp.linalg.norm(z))

    with jax.enable_x64(double):
        args = slopes, tips, curvatures
        found = qfp.minimize_batch(cost, 3 * starts, args, in_axes=0, fallback=False)
    above = found.value - (1 - excess**2 / (2 * curvatures))
    assert found.success.mean() > 0.3 and above[found.success].max() <= gap
