"""Soft rows and lists of constraints as objectives, against CVXPY and closed forms."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import qfpjax as qfp

rng = np.random.default_rng(0)
A, b, y = rng.normal(size=(12, 4)), rng.normal(size=12), rng.normal(size=4)
WEIGHTS = 1e-3, 1.0, 1e3, 1e6


def rows(x, b):
    return jnp.append(A.astype(x.dtype) @ x - b, jnp.linalg.norm(x) - 2)


def reference(power, weight, b, cost=lambda x: cp.sum_squares(x - y) / 2):
    x = cp.Variable(4)
    total = cost(x) + weight * cp.sum(cp.pos(cp.hstack([A @ x - b, cp.norm(x) - 2])) ** power)
    problem = cp.Problem(cp.Minimize(total / max(weight, 1) ** 0.5), [cp.sum(x) == 1])
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return x.value, total.value


def constraints(weight, power):
    return [qfp.Soft(rows, weight, power), qfp.Linear(np.ones(4), 1, 1)]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("power", "dtype"),
    [
        (1, np.float32),
        (2, np.float64),
        (1, np.float64),
        (2, np.float32),
    ],
)
def test_a_soft_layer_and_its_derivatives_agree_with_cvxpy(power, dtype):
    def nearest(weight, b):
        found = qfp.project(constraints(weight, power), y.astype(dtype), (b,), fallback=False)
        return found.x, found

    along, h = np.random.default_rng(1).normal(size=12), 1e-3
    layer = jax.jit(lambda *primals: jax.jvp(nearest, primals, (primals[0], along.astype(dtype))))
    for sides in b, b + 3:  # rows that conflict, and rows that can hold
        for weight in WEIGHTS:
            (x, found), (change, _) = layer(dtype(weight), sides.astype(dtype))
            ahead, behind = (reference(power, weight * (1 + t), sides + t * along) for t in (h, -h))
            assert found.success and found.differentiable and found.value is None
            assert found.violation <= 1e-5 and found.multipliers.shape == (14,)
            np.testing.assert_allclose(x, (ahead[0] + behind[0]) / 2, atol=1e-4)
            np.testing.assert_allclose(change, (ahead[0] - behind[0]) / (2 * h), atol=2e-2)


@pytest.mark.slow
@pytest.mark.parametrize("power", [1, 2])
def test_solve_gives_the_least_cost_and_a_gradient_that_leads_to_a_solution(power):
    def cost(b):
        found = qfp.solve(constraints(2.0, power), y, (b,), fallback=power == 2)
        return found.value, found

    descent, sides = jax.value_and_grad(cost, has_aux=True), b
    (value, found), slope = descent(sides)
    assert found.success and value > 0.1
    np.testing.assert_allclose(value, reference(power, 2.0, b, lambda x: 0)[1], rtol=1e-6)
    np.testing.assert_allclose(slope, -found.multipliers[:12], atol=1e-5)
    for _ in range(40):
        (value, found), slope = descent(sides)
        sides = sides - 0.1 * slope / (np.linalg.norm(slope) + 1e-30)
    assert found.success and value == 0 and np.max(rows(found.x, sides)) <= 1e-6


def test_a_batch_maximises_less_the_cost_and_fails_only_the_members_with_bad_weights():
    """3 x - w (x - 1)² is largest at 1 + 1.5 / w, where the lower side is idle."""
    weights = np.array([1.0, -1.0, 4.0, np.nan])
    soft = qfp.Soft(qfp.Linear([1.0], -5, 1), qfp.PerMember(weights))
    found = qfp.maximize_batch(
        lambda x: 3 * x, np.zeros((4, 1)), constraints=soft, multipliers=True, fallback=False
    )
    np.testing.assert_array_equal(found.success, [1, 0, 1, 0])
    good = found.take(found.success)
    np.testing.assert_allclose(good.x[:, 0], [2.5, 1.375], rtol=1e-6)
    np.testing.assert_allclose(good.value, [5.25, 3.5625], rtol=1e-6)
    np.testing.assert_allclose(good.multipliers, 3, rtol=1e-6)


def test_a_weight_of_zero_switches_its_row_off():
    soft = qfp.Soft(lambda x: jnp.abs(x - np.array([0.0, 5.0])), [0.0, 1.0], power=1)
    found = qfp.project(soft, [3.0, 3.0], fallback=False)
    np.testing.assert_allclose(found.x, [3, 4], atol=1e-6)
    assert found.success and not found.differentiable


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: qfp.Soft(jnp.abs, -1.0), ValueError, "not negative"),
        (lambda: qfp.Soft(jnp.abs, np.nan), ValueError, "finite"),
        (lambda: qfp.Soft(jnp.abs, power=3), ValueError, "1 or 2"),
        (lambda: qfp.solve(qfp.Soft(jnp.abs, [1, 2, 3]), np.ones(2)), ValueError, "weight"),
        (lambda: qfp.solve(qfp.Soft(jnp.tanh), 1.0), TypeError, "largest row"),
        (lambda: qfp.minimize(jnp.tanh, 1.0, constraints=qfp.Soft(jnp.abs)), TypeError, "convex"),
        (lambda: qfp.maximize(jnp.abs, 1.0, constraints=qfp.Soft(jnp.abs)), TypeError, "concave"),
        (lambda: qfp.minimize(qfp.Soft(jnp.abs), 1.0), TypeError, "constraints"),
        (lambda: qfp.solve(qfp.Soft(jnp.abs), 1.0, method=qfp.Cyclic()), TypeError, "method"),
        (lambda: qfp.minimize([], 1.0), ValueError, "empty"),
    ],
)
def test_wrong_calls(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_a_list_as_the_objective_gives_the_least_worst_violation_or_the_deepest_point():
    def largest(radius):
        """A disc, a box with an open side, and a ratio that stays far from its limit."""
        slab = qfp.Linear(np.eye(2), [2, -np.inf], [6, 9])
        ratio = qfp.LinearFractional([1.0, 0], 0, [0, 0.01], 1, upper=50)
        listed = [lambda x: jnp.linalg.norm(x) - radius, slab, ratio]
        return qfp.minimize(listed, [3.0, 1.0], fallback=False)

    for radius, found in zip([1, 4], map(largest, [1.0, 4.0]), strict=True):
        assert found.success
        np.testing.assert_allclose(found.value, 1 - radius / 2, atol=1e-6)
        np.testing.assert_allclose(found.x, [1 + radius / 2, 0], atol=1e-5)


def test_a_row_of_minus_infinity_is_the_smallest():
    listed = [lambda x: jnp.log(jnp.maximum(x[0], 0)), lambda x: 1 - (x[1] - 1) ** 2]
    found = qfp.maximize(listed, [-1.0, 0.0], constraints=lambda x: x.sum() - 1, fallback=False)
    assert found.value == min(row(found.x) for row in listed)


def many_rows(seed):
    """With a slack each, these are too many for a matrix."""
    draws = np.random.default_rng(seed)
    matrix = draws.normal(size=(1100, 8)) * (draws.random((1100, 8)) < 0.5)
    centres = matrix @ draws.normal(size=8) + draws.normal(size=1100)
    return matrix, centres, draws.uniform(0.1, 2, 1100), 3 * draws.normal(size=8)


@pytest.mark.slow
@pytest.mark.parametrize(("power", "dtype"), [(1, np.float64), (2, np.float32)])
def test_many_soft_rows_give_the_least_cost(power, dtype):
    matrix, centres, weights, start = many_rows(0)
    stored, x = scipy.sparse.csr_array(matrix.astype(dtype)), cp.Variable(8)
    for scale, width in (1e-3, 0.3), (1.0, 0.0), (1e6, 0.3), (1.0, 9.0):
        sides = (centres - width).astype(dtype), (centres + width).astype(dtype)
        soft = qfp.Soft(qfp.Linear(stored, *sides), (scale * weights).astype(dtype), power)
        found = qfp.solve(soft, start.astype(dtype), bounds=(-1, None), fallback=False)
        cost = weights @ cp.pos(cp.abs(matrix @ x - centres) - width) ** power
        least = cp.Problem(cp.Minimize(cost), [x >= -1]).solve(cp.CLARABEL)
        x.value = np.asarray(found.x, float)
        assert found.success and found.steps < 40
        np.testing.assert_allclose([found.value / scale, cost.value], least, 1e-5, 1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_layer_of_many_soft_rows_beside_hard_ones_has_the_right_derivative():
    matrix, centres, weights, start = many_rows(1)

    def nearest(sides):
        soft = qfp.Soft(lambda x, sides: jnp.append(matrix @ x - sides, x @ x - 1), 1e-2)
        hard = [lambda x, _: jnp.abs(x).sum() - 3, qfp.Linear(np.ones(8), 1, 1)]
        found = qfp.project([soft, *hard], start, (sides,), fallback=False)
        return found.x, found

    def peer(sides):
        x = cp.Variable(8)
        excess = cp.pos(cp.hstack([matrix @ x - sides, cp.sum_squares(x) - 1]))
        cost = cp.sum_squares(x - start) / 2 + 1e-2 * cp.sum_squares(excess)
        problem = cp.Problem(cp.Minimize(cost), [cp.norm1(x) <= 3, cp.sum(x) == 1])
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        return x.value

    x, change, found = jax.jvp(nearest, (centres,), (weights,), has_aux=True)
    assert found.success and found.differentiable
    np.testing.assert_allclose(x, peer(centres), atol=1e-4)
    ahead, behind = (peer(centres + t * weights) for t in (1e-3, -1e-3))
    np.testing.assert_allclose(change, (ahead - behind) / 2e-3, atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("power", [1, 2])
def test_a_heavy_conflict_hides_no_error_in_the_other_variables(power):
    both_sides = qfp.Linear(np.outer([1, -1], [1.0, 0, 0, 0]), upper=np.array([-3.0, -3]))

    def ball(x):
        return jnp.abs(x[1:]).sum() - 2

    for weight in 1e4, 1e6:
        for lead in 2.5, 2.75, 3.0, 3.25:
            limits = [qfp.Soft(both_sides, weight, power), ball]
            found = qfp.project(limits, np.array([0.0, lead, -2, 0.1]), fallback=False)
            assert found.success
            np.testing.assert_allclose(found.x, [0, lead / 2, lead / 2 - 2, 0], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("power", [1, 2])
def test_a_plan_far_from_its_start_is_found_in_float32(power):
    """Blurred beams, which must give one stretch a dose and spare its neighbours."""
    places, aims = np.linspace(-1, 1, 1200), np.linspace(-0.6, 0.6, 40)
    matrix = np.exp(-0.5 * ((places[:, None] - aims) / 0.04) ** 2).astype(np.float32)
    is_target, x = np.abs(places) < 0.3, cp.Variable(40, nonneg=True)
    for cap in 8, 25, 40:
        lower = np.where(is_target, 57, -np.inf).astype(np.float32)
        upper = np.where(is_target, 64, cap).astype(np.float32)
        soft = qfp.Soft(qfp.Linear(matrix, lower, upper), power=power)
        found = qfp.solve(soft, np.zeros(40, np.float32), bounds=(0, None), fallback=False)
        excess = cp.pos(cp.hstack([matrix @ x - upper, 57 - matrix[is_target] @ x]))
        least = cp.Problem(cp.Minimize(cp.sum(excess**power))).solve(cp.CLARABEL)
        assert found.success
        np.testing.assert_allclose(found.value, least, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("power", "order"),
    [(2, 2), (1, 2), (2, 1)],
)
def test_float32_keeps_the_distance_beside_a_heavy_conflict(power, order):
    """Along one axis of a rotated frame two wishes conflict, and the others lie in a ball."""
    draws = np.random.default_rng(2)
    frame = np.linalg.qr(draws.normal(size=(6, 6)))[0].astype(np.float32)
    starts = 2 * draws.normal(size=(64, 6)).astype(np.float32)

    def nearest(start, weight):
        soft = qfp.Soft(lambda x: 3 + frame[0] @ x * jnp.array([1, -1], x.dtype), weight, power)
        hard = qfp.Convex(lambda x: jnp.sum(jnp.abs(frame[1:] @ x) ** order) - 2**order)
        return qfp.project([soft, hard], start, fallback=False)

    layer = jax.jit(jax.vmap(nearest, (0, None)))
    lead, rest = np.split(starts @ frame.T, [1], axis=1)
    if order == 2:
        rest *= np.minimum(1, 2 / np.linalg.norm(rest, axis=1, keepdims=True))
    else:
        shifts = (np.cumsum(-np.sort(-np.abs(rest)), axis=1) - 2) / np.arange(1, 6)
        rest = np.sign(rest) * np.maximum(np.abs(rest) - shifts.max(1, initial=0)[:, None], 0)
    for weight in 1e2, 1e4, 1e6:
        first = np.clip(lead, -3, 3) if power == 1 else lead / (1 + 4 * weight)
        found = layer(starts, np.float32(weight))
        errors = np.abs(found.x - np.hstack([first, rest]) @ frame).max(axis=1)
        assert found.success.all() and errors.max() < 1e-5


@pytest.mark.slow
def test_a_heavy_conflict_leaves_free_directions_their_derivative_in_float32():
    """Only the first axis of the frame is disputed, and the hard row holds just the second."""
    draws = np.random.default_rng(3)
    frame = np.linalg.qr(draws.normal(size=(6, 6)))[0].astype(np.float32)
    seen, ways = draws.normal(size=(2, 256, 6)).astype(np.float32)
    seen[:, 1] = 2 + np.abs(seen[:, 1])

    def nearest(start):
        soft = qfp.Soft(lambda x: 3 + frame[0] @ x * jnp.array([1, -1], x.dtype), 1e6)
        found = qfp.project([soft, lambda x: frame[1] @ x - 1], start, fallback=False)
        return found.x, found.differentiable

    layer = jax.jit(jax.vmap(lambda a, b: jax.jvp(nearest, (a,), (b,), has_aux=True)))
    _, change, trusted = layer(seen @ frame, ways @ frame)
    assert trusted.all()
    np.testing.assert_allclose(change[trusted], ways[trusted, 2:] @ frame[2:], atol=1e-5)


@pytest.mark.slow
def test_a_large_batch_of_linear_soft_rows_is_solved_as_a_small_one_is():
    """At this size a CPU hands products to a library, and here the Hessian is plain zeros."""
    draws = np.random.default_rng(4)
    soft = qfp.Soft(qfp.Linear(draws.normal(size=(50, 20)), upper=draws.normal(size=50) - 1), 100.0)
    layer = jax.jit(jax.vmap(lambda y: qfp.project(soft, y, bounds=(-1, 1), fallback=False)))
    assert layer(draws.normal(size=(128, 20))).success.all()


@pytest.mark.parametrize("power", [1, 2])
def test_the_origin_can_be_its_own_soft_projection(power):
    for side in 3, -3:  # rows that hold there, and rows that pull equally hard both ways
        both = qfp.Linear(np.float32([[1, 0], [-1, 0]]), upper=np.float32([side, side]))
        soft = qfp.Soft(both, np.float32(10), power)
        found = qfp.project(soft, np.zeros(2, np.float32), fallback=False)
        assert found.success
        np.testing.assert_allclose(found.x, 0, atol=1e-4)
