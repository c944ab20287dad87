"""Derivatives on and beside the tip of a norm that is not read, and so is found by samples."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from unread import unread

import qfpjax as qfp

COUNT, SIZE = 48, 4


def trusted_errors(answer, true, *members):
    """Of the derivatives of x by the first argument, and the share that is trusted."""
    found, trusted = jax.vmap(jax.jacrev(answer, has_aux=True))(*members)
    return np.abs(found - true).max((1, 2))[np.asarray(trusted)], np.mean(trusted)


@pytest.mark.slow
@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize("form", ["minimum", "cone"])
def test_an_oblique_tip_holds_x_across_it_and_leaves_it_free_along_it(form, double):
    """Either way, x is the projection of y onto the set where A (x - centre) = 0."""
    draws = np.random.default_rng(0)
    matrix, points = draws.normal(size=(COUNT, 2, SIZE)), draws.normal(size=(COUNT, 2 * SIZE))
    inverse = np.linalg.pinv(matrix)
    pull = np.einsum("kij,ki->kj", inverse, points[:, :SIZE] - points[:, SIZE:])
    weight = np.linalg.norm(pull, axis=1) * draws.uniform(1.2, 30, COUNT)

    def answer(points, matrix, weight):
        y, centre = jnp.split(points, 2)

        def norm(x):
            return unread(jnp.linalg.norm(matrix @ (x[:SIZE] - centre)))

        if form == "cone":
            found = qfp.project(lambda x: norm(x) - x[SIZE], jnp.append(y, -weight))
        else:
            found = qfp.minimize(
                lambda x: (x - y) @ (x - y) / 2 + weight * norm(x), jnp.zeros(SIZE)
            )
        return found.x[:SIZE], found.differentiable

    across = inverse @ matrix
    with jax.enable_x64(double):
        true = np.concatenate([np.eye(SIZE) - across, across], axis=2)
        errors, trusted = trusted_errors(answer, true, points, matrix, weight)
    assert trusted > 0.9 and errors.max() < (1e-4 if double else 0.02)


@pytest.mark.slow
def test_a_derivative_beside_a_tip_is_right_or_flagged():
    """One pair of a ball of group norms sits on its tip, so the one beside its tip is sampled."""
    draws = np.random.default_rng(0)
    axes = np.linalg.qr(draws.normal(size=(COUNT, 6, 6)))[0]
    gaps, centre = np.geomspace(8e-3, 0.3, COUNT), draws.normal(size=6)
    pairs = draws.normal(size=(COUNT, 3, 2))
    lengths = np.c_[1 + gaps, np.tile([0.5, 2], (COUNT, 1))]
    pairs *= (lengths / np.linalg.norm(pairs, axis=2))[..., None]
    ys = centre + np.einsum("kij,ki->kj", axes, pairs.reshape(COUNT, 6))

    def shrunk(y, axes, radius):
        pairs = (axes @ (y - centre)).reshape(3, 2)
        lengths = jnp.linalg.norm(pairs, axis=1)
        kept = jnp.maximum(1 - (lengths[0] + lengths[2] - radius) / 2 / lengths, 0)
        return centre + (pairs * kept[:, None]).ravel() @ axes

    def answer(y, axes, radius):
        def ball(x):
            return (
                unread(jnp.linalg.norm((axes @ (x - centre)).reshape(3, 2), axis=1).sum()) - radius
            )

        found = qfp.project(ball, y)
        return found.x, found.differentiable

    with jax.enable_x64(True):
        true = np.asarray(jax.vmap(jax.jacrev(shrunk))(ys, axes, 1 + gaps))
    with jax.enable_x64(False):
        errors, trusted = trusted_errors(answer, true, ys, axes, 1 + gaps)
    assert trusted > 0.7 and errors.max() < 0.02


@pytest.mark.parametrize("double", [False, True])
def test_a_variable_that_no_force_ever_pulls_is_on_no_tip(double):
    def chain(x):
        return (x[0] - x[1]) ** 2 + (x[1] - 1) ** 2 + 1

    with jax.enable_x64(double):
        found = qfp.minimize(chain, jnp.zeros(2), fallback=False)
    assert found.differentiable
    np.testing.assert_allclose(found.x, 1, atol=1e-5)
