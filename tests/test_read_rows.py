"""Rows that were read get their kind's treatment, and results stay in the user's terms."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import qfpjax as qfp
from benchmarks.planted.runs import unread
from qfpjax._prepare import make_call
from qfpjax._problem.problem import Problem

norm = jnp.linalg.norm
A, b = np.array([[1.0, 1, 1, 1], [1, -1, 0, 0]]), np.array([1.0, 0])
EQUALITIES = {
    "abs": lambda x, a, b: jnp.abs(a @ x - b),
    "opposed": lambda x, a, b: jnp.concatenate([a @ x - b, b - a @ x]),
    "norm": lambda x, a, b: norm(a @ x - b),
}


@pytest.mark.parametrize(
    ("spelling", "dtype"), [("abs", np.float32), ("opposed", np.float64), ("norm", np.float64)]
)
def test_an_equality_has_its_derivative_and_multipliers(spelling, dtype):
    def nearest(y, b):
        found = qfp.project(EQUALITIES[spelling], y, (A.astype(dtype), b), fallback=False)
        return found.x, found

    jacobians, inverse = jax.jit(jax.jacfwd(nearest, (0, 1), has_aux=True)), np.linalg.pinv(A)
    for y in np.array([[1, 4, 2, 3], [0.25] * 4], dtype):
        (by_y, by_b), found = jacobians(y, b.astype(dtype))
        forces = np.linalg.solve(A @ A.T, A @ y - b)
        expected = {
            "abs": np.abs(forces),
            "opposed": np.maximum(np.r_[forces, -forces], 0),
            "norm": [np.linalg.norm(forces)],
        }
        assert found.success and found.differentiable
        np.testing.assert_allclose(by_y, np.eye(4) - inverse @ A, atol=1e-4)
        np.testing.assert_allclose(by_b, inverse, atol=1e-4)
        np.testing.assert_allclose(found.multipliers, expected[spelling], atol=1e-4)


def mixed(x, reach):
    curved = jnp.stack([jnp.log(norm(x) / reach), jnp.tanh(jnp.sin(x[2] / 9)) - 2])
    linear = jnp.stack([x[0] - 0.5, jnp.exp(x[1]) - 2, 0.25 - x[0]])
    return jnp.concatenate([linear[:2], curved, linear[2:]])


@pytest.mark.slow
def test_multipliers_and_conflicts_are_those_of_the_users_rows():
    y = np.array([-1.0, 4, 3])
    found = qfp.project(mixed, y, (1.5,), fallback=False)
    x = np.array([0.25, np.log(2), np.sqrt(1.5**2 - 0.25**2 - np.log(2) ** 2)])
    np.testing.assert_allclose(found.x, x, atol=1e-7)
    gradients = jax.jacobian(mixed)(x, 1.5)
    np.testing.assert_allclose(found.multipliers @ gradients, y - x, atol=1e-6)
    np.testing.assert_array_equal(found.multipliers > 0, [0, 1, 1, 0, 1])

    empty = qfp.solve(mixed, y, (0.2,))
    assert empty.status == qfp.Status.INFEASIBLE
    np.testing.assert_array_equal(empty.conflict, [0, 0, 1, 0, 1])
    np.testing.assert_allclose(empty.violation, np.max(mixed(empty.x, 0.2)))


@pytest.mark.parametrize(
    "method",
    [
        qfp.Cyclic(order=[2, 0, 1]),
        qfp.Parallel(weights=[0.2, 0.5, 0.3]),
        qfp.BlockIterative([[2], [0, 1]]),
    ],
    ids=lambda method: type(method).__name__,
)
def test_a_named_method_numbers_the_rows_as_the_user_does(method):
    plain = qfp.solve(
        lambda x: jnp.stack([x[0] - x[1], jnp.log(norm(x)), 2 * x[1] + x[0] - 1]),
        [5.0, 3.0],
        method=method,
        max_steps=5,
        history=True,
        fallback=False,
    )
    x, iterates = np.array([5.0, 3.0]), []

    def step(k):
        normal = [np.array([1, -1]), x / np.linalg.norm(x), np.array([1, 2])][k]
        return max(normal @ x - [0, 1, 1][k], 0) / (normal @ normal) * normal

    for turn in range(2):
        if isinstance(method, qfp.Cyclic):
            x = x - step([2, 0][turn])
        elif isinstance(method, qfp.Parallel):
            x = x - 0.2 * step(0) - 0.5 * step(1) - 0.3 * step(2)
        else:
            x = x - step(2)
            x = x - (step(0) + step(1)) / 2
        iterates.append(x)
    np.testing.assert_allclose(plain.history.x[1:3], iterates, atol=1e-12)


@pytest.mark.slow
def test_a_traced_sign_is_tested_when_the_call_runs():
    """With a negative scale the row falls as the norm grows, and holds outside the unit ball."""

    def rows(x, scale):
        return jnp.stack([scale * (norm(x) ** 3 - 1), 2 - x[0]])

    solve = jax.jit(jax.vmap(lambda scale: qfp.solve(rows, [0.5, 0.1], (scale,))))
    found = solve(np.array([1.0, -1.0, 0.0]))
    assert list(found.status) == [qfp.Status.INFEASIBLE, qfp.Status.SUCCESS, qfp.Status.SUCCESS]


def test_a_ratio_is_not_cleared_of_a_negative_denominator():
    found = qfp.solve(lambda x: x[0] / x[1] + 1, [-3.0, -1.0], bounds=([-9, -9], [9, -0.5]))
    assert found.success and found.x[0] / found.x[1] <= -1 + 1e-6


@pytest.mark.slow
def test_a_sparse_plan_is_solved_as_soon_as_declared_and_proved_impossible():
    places, beams = np.linspace(-1, 1, 600), np.linspace(-0.8, 0.8, 40)
    dose = np.exp(-(((places[:, None] - beams) / 0.05) ** 2))
    dose, target = np.where(dose < 1e-3, 0, dose), np.abs(places) < 0.4
    operator, organ = BCOO.fromdense(dose), np.abs(places - 0.43) < 0.02

    def rows(x, cap):
        given = operator @ x
        harm = jax.nn.sigmoid(jnp.mean(given[organ] ** 4.0) ** 0.25 - cap) - 0.5
        return jnp.concatenate([57 - given[target], given - 63, harm[None]])

    x = cp.Variable(40, nonneg=True)
    uniform = cp.pnorm(dose[organ] @ x, 4) / organ.sum() ** 0.25
    least = cp.Problem(cp.Minimize(uniform), [dose[target] @ x >= 57, dose @ x <= 63]).solve()
    loose, tight, impossible = (
        qfp.solve(rows, np.zeros(40), (cap,), bounds=(0, None))
        for cap in (99.0, 1.01 * least, 0.99 * least)
    )
    sides = qfp.Linear(scipy.sparse.csr_array(dose), np.where(target, 57, -np.inf), 63)
    assert loose.success and loose.steps <= qfp.solve(sides, np.zeros(40), bounds=(0, None)).steps
    assert tight.success and np.max(rows(tight.x, 1.01 * least)) <= 1e-6
    assert impossible.status == qfp.Status.INFEASIBLE and impossible.conflict[-1]


def test_a_huge_operator_stays_one():
    def blurred(x):
        return jnp.convolve(x, np.ones(3) / 3, "same") - 1

    solve = jax.jit(lambda x: qfp.solve(blurred, x)).lower(np.zeros(50_000)).compile()
    assert solve.memory_analysis().temp_size_in_bytes < 100 * 8 * 50_000
    found = solve(np.random.default_rng(0).normal(size=50_000))
    assert found.success and np.convolve(found.x, np.ones(3) / 3, "same").max() <= 1 + 1e-6


def test_new_data_compiles_nothing(compilations):
    def rows(x, A, radius):
        return jnp.append(A @ x - 1, norm(x) ** 2 - radius**2)

    rng = np.random.default_rng(0)
    for turn in range(4):
        A, radius = rng.normal(size=(4, 3)), rng.uniform(1, 2)
        x = np.asarray(qfp.solve(rows, np.full(3, 3.0), (A, radius)).x)
        assert (A @ x).max() <= 1 + 1e-6 and x @ x <= radius**2 + 1e-6
        assert not (turn and compilations)
        compilations.clear()


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.slow)])
def test_a_flat_convex_objective_is_at_its_minimum(dtype):
    found = qfp.minimize(lambda x: jnp.maximum(x - 1, 0).sum() + 2, np.full(2, 3, dtype))
    assert found.success and found.value == 2 and np.isclose(found.bound, 2)
    assert np.all(found.x <= 1) and not found.differentiable


@pytest.mark.parametrize(
    "size",
    [jax.checkpoint(norm), lambda u: jnp.hypot(*u), lambda u: jnp.exp2(jnp.log2(norm(u)))],
    ids=["checkpoint", "hypot", "log2"],
)
def test_a_norm_of_zero_spoils_no_gradient(size):
    rows = qfp.Convex(lambda x: size(x[:2]) + x[2] ** 2 - 1)
    assert qfp.solve(rows, [0.0, 0, 3], fallback=False).success


@pytest.mark.parametrize("method", [None, qfp.MostViolated()], ids=["guessed", "searched"])
def test_rows_that_cannot_be_read_are_still_solved_and_proved_empty(method):
    centres = np.array([[0.0, 0.0], [1.9, 0.0]])

    def rows(x, reach):
        return unread(jnp.log(norm(x - centres, axis=1) / reach))

    assert "assumed" in qfp.explain(rows, np.zeros(2), (1.0,))
    found = qfp.solve(rows, [40.0, -30.0], (1.0,), method=method)
    assert found.success and np.linalg.norm(found.x - centres, axis=1).max() <= 1 + 1e-6
    assert qfp.solve(rows, [40.0, -30.0], (0.9,), method=method).status == qfp.Status.INFEASIBLE


def test_an_affine_row_may_share_its_steps_with_a_pole():
    def row(x):
        features = jnp.stack([x[0], x[1], 1 / x[2]])
        return features[0] + features[1] - 1

    found = qfp.project(row, [2.0, 2, 1], fallback=False)
    np.testing.assert_allclose(found.x, [0.5, 0.5, 1], atol=1e-6)


def test_rows_are_kept_apart_where_numpy_would_broadcast():
    centres, heights = np.random.default_rng(0).normal(size=(2, 3, 3))

    def rows(x):
        return jnp.hypot(x - centres, heights[0]).sum(1) - 6

    values, gradients = (
        Problem(make_call(np.ones(3), (), rows)).blocks[0].function.tangents(np.ones(3))
    )
    np.testing.assert_allclose(values, rows(np.ones(3)))
    np.testing.assert_allclose(gradients, jax.jacobian(rows)(np.ones(3)))


@pytest.mark.parametrize(
    "rows",
    [
        lambda x: jnp.diff(jnp.concatenate([x[:0], 3 * jnp.cumsum(x)])) - 1,
        lambda x: 1 - jnp.divide(np.ones(80, jnp.bfloat16), 2) * x,
    ],
    ids=["empty", "bfloat16"],
)
def test_unusual_arrays(rows):
    found = qfp.solve(rows, np.ones(80), fallback=False)
    assert found.success and np.max(rows(found.x)) <= 1e-6
