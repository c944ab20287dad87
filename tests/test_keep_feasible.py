"""The optax transformation, against projections and optima that are known in closed form."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import qfpjax as qfp

slow = pytest.mark.slow


def ball(params, square):
    return jnp.sum(params["w"] ** 2) + params["b"][0] ** 2 - square


@pytest.mark.parametrize("double", [pytest.param(True, marks=slow), False])
def test_training_under_scan_survives_an_empty_set_and_a_nan(double):
    optimiser = optax.chain(optax.sgd(0.5), qfp.keep_feasible(qfp.Convex(ball), fallback=False))

    def step(carry, inputs):
        (params, state), (square, noise) = carry, inputs
        gradient = {"w": params["w"] - np.float32([3, 0]), "b": (params["b"][0] - 4 + noise, None)}
        updates, state = optimiser.update(gradient, state, params, args=(square,), value=0.0)
        params = optax.apply_updates(params, updates)
        return (params, state), (jnp.append(params["w"], params["b"][0]), state[-1].status)

    squares, noise = np.full(20, 4.0), np.zeros(20)
    squares[3], noise[5] = -1, np.nan
    with jax.enable_x64(double):
        params = {"w": jnp.array([-5.0, 5.0]), "b": (jnp.zeros(()), None)}
        path, statuses = jax.lax.scan(step, (params, optimiser.init(params)), (squares, noise))[1]
    x, expected = np.array([-5.0, 5, 0]), []
    for k in range(20):
        y = (x + np.array([3, 0, 4])) / 2
        x = x if k in (3, 5) else y * min(1, 2 / np.linalg.norm(y))
        expected.append(x)
    np.testing.assert_allclose(path, expected, atol=1e-7 if double else 1e-4)
    assert np.flatnonzero(statuses).tolist() == [3, 5]


def test_rounding_breaks_no_bound():
    random = np.random.default_rng(0)
    params = jnp.asarray(random.uniform(-3, 3, 64), np.float32)
    keep = qfp.keep_feasible(qfp.Linear(np.ones((1, 64)), upper=99), bounds=(1e-9, 0.1))
    updates, _ = keep.update(-2 * params, keep.init(params), params)
    nearest, landed = np.clip(-params, 1e-9, 0.1), np.asarray(params + updates, float)
    assert (params + (nearest - params) < 1e-9).any()  # the plain difference would break one
    assert landed.min() >= 1e-9 and landed.max() <= 0.1
    np.testing.assert_allclose(landed, nearest, atol=1e-5)


@slow
@pytest.mark.parametrize("count", [6, 60])  # fewer rows than variables, and more
@pytest.mark.parametrize("kind", ["linear", "curved"])
def test_a_warm_state_saves_steps(kind, count):
    random = np.random.default_rng(0)
    A, push = random.normal(size=(count, 12)), random.normal(size=12)
    linear = qfp.Linear(A, upper=0.2)
    keep = qfp.keep_feasible(linear if kind == "linear" else lambda x: A @ x + x @ x / 9 - 0.2)
    params = jnp.zeros(12)
    state = cold = keep.init(params)
    for _ in range(30):
        updates, state = keep.update(push - params, state, params)
        params += updates
    again, fresh = keep.update(push - params, cold, params)
    assert state.status == fresh.status == 0 and state.steps < fresh.steps
    np.testing.assert_allclose(again, 0, atol=1e-6)


@slow
def test_complex_parameters_and_a_gradient_through_the_update():
    keep = qfp.keep_feasible(lambda z: jnp.sum(jnp.abs(z) ** 2) - 1, bounds=(-2 - 2j, 2 + 2j))
    params = jnp.zeros(1, complex)

    def landing(real):
        return keep.update(real + 4j + params, keep.init(params), params)[0][0]

    np.testing.assert_allclose(landing(3.0), 0.6 + 0.8j, atol=1e-6)
    np.testing.assert_allclose(jax.grad(lambda a: landing(a).real)(3.0), 16 / 125, atol=1e-6)


def test_wrong_calls():
    with pytest.raises(TypeError, match="args= in `update`"):
        qfp.keep_feasible(ball, args=(1.0,))
    with pytest.raises(TypeError, match="tolerance"):
        qfp.keep_feasible(ball, tolerance=1e-3)
    keep = qfp.keep_feasible(ball)
    with pytest.raises(ValueError, match="needs the parameters"):
        keep.update(np.ones(2), keep.init(np.ones(2)))


def test_optax_and_pandas_are_imported_only_when_used():
    program = "import sys, qfpjax._cli.main; sys.exit(bool({'optax', 'pandas'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_optax_can_map_over_what_is_shaped_like_the_parameters():
    chain = optax.chain(optax.adam(0.1), qfp.keep_feasible(lambda p: p["w"].sum() - 1))
    state = chain.init({"w": jnp.zeros(2), "b": jnp.zeros(())})
    mapped = optax.tree_map_params(chain, lambda leaf: leaf + 1, state)
    assert jax.tree.structure(mapped) == jax.tree.structure(state)
    assert mapped[1].bound_multipliers["w"].tolist() == [1, 1] and not mapped[1].multipliers.any()
