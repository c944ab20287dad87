"""Under `vmap`, later stages run on just the members that need them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qfpjax as qfp
from qfpjax._core import compaction


def test_any_nesting_updates_exactly_the_needed_members():
    def one(needed, factor, state):
        update = lambda factor, state: factor * state + 1  # noqa: E731
        return compaction.compacted(needed, update, factor, state, compaction.CACHE_BYTES // 3)

    rng = np.random.default_rng(0)
    needed, factors, states = rng.random((5, 11)) < 0.4, rng.normal(size=5), rng.normal(size=11)
    needed[0], needed[1] = False, True
    expected = np.where(needed, factors[:, None] * states + 1, states)
    by_row = jax.vmap(jax.vmap(one, (0, None, 0)), (0, 0, None))
    by_column = jax.vmap(jax.vmap(one, (0, 0, None)), (1, None, 0), 1)
    for nesting in (by_row, by_column):
        np.testing.assert_allclose(jax.jit(nesting)(needed, factors, states), expected)


@pytest.mark.slow
@pytest.mark.every_jax
def test_a_layer_in_which_some_members_are_infeasible():
    floors = np.tile([0.5, 3.0, -1.0, 2.0], 6)  # x[0] <= 1 too

    def loss(floors):
        def one(floor):
            rows = qfp.Linear([[1, 0, 0], [-1, 0, 0], [0, 1, 1]], upper=jnp.array([1, -floor, 5]))
            return qfp.project(rows, jnp.zeros(3))

        result = jax.vmap(one)(floors)
        return result.x.sum(), result

    gradient, result = jax.jit(jax.grad(loss, has_aux=True))(floors)
    np.testing.assert_array_equal(result.status, (floors > 1) * qfp.Status.INFEASIBLE)
    np.testing.assert_array_equal(result.conflict, np.outer(floors > 1, [True, True, False]))
    np.testing.assert_allclose(gradient, floors == 0.5, atol=1e-9)


@pytest.mark.slow
@pytest.mark.every_jax
@pytest.mark.parametrize("double", [False, True], ids=["float32", "float64"])
def test_a_layer_is_exported_for_any_batch_size(double):
    def one(floor):
        rows = qfp.Linear([[1, 0], [-1, 0]], upper=jnp.array([1, -floor]))
        found = qfp.project(rows, jnp.zeros(2))
        return found.x[0], found.status

    with jax.enable_x64(double):
        floors = jnp.tile(jnp.array([0.5, 3.0, 2.0]), 9)
        any_size = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch"), floors.dtype)
        layer = jax.jit(jax.vmap(jax.value_and_grad(one, has_aux=True)))
        exported = jax.export.export(layer, platforms=["cpu", "cuda"])(any_size)
        (x, status), slopes = exported.call(floors)
    np.testing.assert_array_equal(status, (floors > 1) * qfp.Status.INFEASIBLE)
    np.testing.assert_allclose([x[::3], slopes[::3] / 2], 0.5, atol=1e-6 if double else 2e-5)
