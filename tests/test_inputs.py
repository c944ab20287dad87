"""What people really pass: tables, random keys, and JAX's strict settings."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.experimental import sparse

import qfpjax as qfp


def ball(x, centre=0.0):
    return jnp.sum((x - centre) ** 2) - 1


def test_tables_work_as_arrays():
    centre, rows = pd.Series([4.0, 0.0], index=["a", "b"]), pd.DataFrame({"a": [0], "b": [1.0]})
    constraints = [ball, qfp.Linear(rows, lower=pd.Series([0.6]))]
    found = qfp.project(constraints, pd.Series([0.0, 0.0]), (centre,), bounds=(-centre - 9, None))
    np.testing.assert_allclose(found.x, [3.2, 0.6], atol=1e-9)
    batch = qfp.solve_batch(
        ball, pd.DataFrame(np.zeros((3, 2))), (pd.DataFrame(5 * np.eye(3, 2)),), in_axes=0
    )
    assert batch.success.all() and (((batch.x - 5 * np.eye(3, 2)) ** 2).sum(1) <= 1 + 1e-6).all()


def test_a_table_that_is_closed_over_is_named():
    prices = pd.Series([1.0, 2.0])
    with pytest.raises(TypeError, match=r"pandas Series `prices`.*args"):
        qfp.solve(lambda x: prices @ x - 1, [3.0, 3.0])


def test_typed_keys_differ_by_member():
    keys = jax.random.split(jax.random.key(0), 5)
    found = qfp.solve_batch(
        lambda x, key: ball(x, 9 * jax.random.normal(key, (2,))),
        np.zeros((5, 2)),
        (keys,),
        in_axes=0,
    )
    centres = 9 * jax.vmap(lambda key: jax.random.normal(key, (2,)))(keys)
    assert found.success.all() and (((found.x - centres) ** 2).sum(1) <= 1 + 1e-6).all()


def test_strict_settings():
    y, along = jnp.array([3.0, 4.0]), jnp.array([1.0, 0.0])

    def box(x):
        return jnp.abs(x) - 2.0

    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.transfer_guard("disallow"),
        jax.disable_jit(),
    ):
        nearest = qfp.project(ball, y)
        batch = qfp.solve_batch(box, np.full((3, 2), 5.0), method=qfp.Cyclic())
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        gradient = jax.grad(lambda y: qfp.project(ball, y, fallback=False).x @ along)(y)
    np.testing.assert_allclose(nearest.x, [0.6, 0.8])
    np.testing.assert_allclose(gradient, [0.128, -0.096])
    assert batch.success.all()


@pytest.mark.slow
@pytest.mark.every_jax
@pytest.mark.parametrize("rule", ["custom_jvp", "custom_vjp"])
def test_a_custom_rule_may_close_over_data(rule):
    def ball_around(centre):
        def ball(x):
            return jnp.sum((x - centre) ** 2) - 1

        if rule == "custom_vjp":
            ruled = jax.custom_vjp(ball)
            ruled.defvjp(lambda x: (ball(x), 2 * (x - centre)), lambda slope, w: (w * slope,))
        else:
            ruled = jax.custom_jvp(ball)
            ruled.defjvp(lambda x, dx: (ball(*x), 2 * (x[0] - centre) @ dx[0]))
        return ruled

    for centre in np.array([[1.0, 2.0], [-3.0, 0.5]]):
        found = qfp.project(ball_around(centre), centre + np.array([3.0, 4.0]))
        assert found.success
        np.testing.assert_allclose(found.x, centre + np.array([0.6, 0.8]), atol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("unique", [False, True])
def test_indices_of_a_jax_sparse_matrix_mean_what_they_do_to_todense(unique, dtype):
    # From the end along each axis; padding on either side; and one place under two names
    places = [[0, -1], [-1, 0], [-2, -3], [0, -4], [-3, 1], [2, 3], [0, 2]][: 7 - unique]
    entries = np.arange(1, len(places) + 1, dtype=dtype)
    matrix = sparse.BCOO((entries, np.array(places)), shape=(2, 3), unique_indices=unique)
    rows, y = np.asarray(matrix.todense()), np.array([1, 2, 3], dtype)
    found = qfp.project(qfp.Linear(matrix, 0.0, 0.0), y, fallback=False)
    assert found.success
    np.testing.assert_allclose(found.x, y - np.linalg.pinv(rows) @ rows @ y, atol=1e-4)
