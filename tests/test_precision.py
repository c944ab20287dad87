"""Float32 programs, whose factorisations and proofs run in float64 inside the call."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax

import qfpjax as qfp
from benchmarks import networks, trust

slow = pytest.mark.slow
single = np.float32


@pytest.fixture(autouse=True)
def in_float32():
    with jax.enable_x64(False):
        yield


def assert_at(found, expected, error=2e-6):
    assert found.success.all() and found.x.dtype == single
    np.testing.assert_allclose(found.x, expected, atol=error)


def test_no_setting_changes_and_no_float64_comes_out():
    def loss(y):
        found = qfp.minimize(lambda x: jnp.sum((x - y) ** 2), 0 * y, bounds=(0, 1))
        return found.value, found

    y = jnp.array([2.0, 0.5])
    gradient, found = jax.grad(loss, has_aux=True)(y)
    assert not jax.config.jax_enable_x64 and jnp.ones(1).dtype == single
    assert {a.dtype.itemsize for a in jax.tree.leaves((gradient, found))} == {1, 4}
    np.testing.assert_allclose(gradient, [2, 0], atol=1e-6)


def test_heavy_soft_rows_that_conflict_leave_x_exact():
    a, y = single(np.random.default_rng(1).normal(size=(2, 64, 4)))

    def nearest(a, y):
        return qfp.project(qfp.Soft(lambda x: jnp.stack([1 - a @ x, a @ x + 1]), 1e6), y)

    along = np.vecdot(a, y) / (np.vecdot(a, a) + 0.25e-6)
    assert_at(jax.vmap(nearest)(a, y), y - a * along[:, None])


SIGNS = np.reshape(np.meshgrid(*[[-1.0, 1]] * 3), (3, -1)).T


@pytest.mark.parametrize(
    "ball",
    [qfp.Linear(SIGNS, upper=1), pytest.param(lambda x: jnp.abs(x).sum() - 1, marks=slow)],
    ids=["rows", "kinks"],
)
def test_a_corner_is_found_from_any_distance(ball):
    ways = np.random.default_rng(1).normal(size=(96, 3))
    ways = ways[np.diff(np.sort(np.abs(ways))[:, 1:])[:, 0] > 0.1]
    corners = np.eye(3)[np.abs(ways).argmax(1)] * np.sign(ways)
    points = single(np.logspace(2.5, 6, len(ways))[:, None] * ways)
    assert_at(jax.vmap(lambda y: qfp.project(ball, y))(points), corners, 1e-4)


def test_without_the_fallback_a_blurred_corner_is_no_success():
    def nearest(rows, y):
        return qfp.project(rows, single(y), fallback=False)

    ball, cone = qfp.Linear(SIGNS, upper=1), qfp.Linear(SIGNS[:2], upper=0)
    assert nearest(ball, [200, 40, -60]).status == qfp.Status.STALLED
    assert_at(nearest(ball, [10, 2, -3]), [1, 0, 0], 1e-4)
    assert_at(nearest(cone, 10 * SIGNS[:2].sum(0)), 0, 1e-4)


@slow
@pytest.mark.parametrize("rows", networks.SPELLINGS)
def test_gains_over_ten_powers_of_ten_are_decided(rows):
    gains, x0 = networks.gains(5, 4000), np.full((4000, 8), networks.START, single)
    found = qfp.solve_batch(rows, x0, (single(gains),), in_axes=0, bounds=networks.BOUNDS)
    true = np.where(networks.feasible(gains), qfp.Status.SUCCESS, qfp.Status.INFEASIBLE)
    missed = found.status[found.status != true]
    assert missed.size <= 1 and (missed == qfp.Status.STALLED).all()


# Spellings of the squared length, with steps that were traced in float32
@jax.custom_jvp
def with_a_forward_rule(x):
    return x @ x


with_a_forward_rule.defjvps(lambda change, _, x: single(2) * x @ change)


@jax.custom_vjp
def with_a_reverse_rule(x):
    return x @ x


with_a_reverse_rule.defvjp(lambda x: (x @ x, x), lambda x, weight: (single(2) * weight * x,))


@jax.custom_jvp
def by_a_callback(x):
    result = jax.ShapeDtypeStruct((), single)
    return jax.pure_callback(lambda x: single(x @ x), result, x, vmap_method="sequential")


by_a_callback.defjvps(lambda change, _, x: 2 * x @ change)

SQUARES = {
    "scan": lambda x: lax.scan(lambda total, a: (total + a * a, None), single(0), x)[0],
    "fori_loop": lambda x: lax.fori_loop(0, 3, lambda k, total: total + x[k] ** 2, single(0)),
    "cond": lambda x: lax.cond(x[0] > 9, lambda: x @ x, lambda: jnp.sum(x * x)),
    "convolution": lambda x: jnp.convolve(x, x[::-1], "valid")[0],
    "complex": lambda x: jnp.sum(jnp.abs(x * np.complex64(3 + 4j)) ** 2) / 25,
    "cast": lambda x: jnp.sum(x.astype(single) ** 2),
    "solve": lambda x: x @ jnp.linalg.solve(jnp.eye(3), x),
    "custom_jvp": with_a_forward_rule,
    "custom_vjp": with_a_reverse_rule,
    "checkpoint": jax.checkpoint(lambda x: x @ x),
    "callback": by_a_callback,
}


@slow
@pytest.mark.every_jax
@pytest.mark.parametrize("name", SQUARES)
def test_any_function_is_widened(name):
    def nearest(radius):
        found = qfp.project(lambda x: SQUARES[name](x) - radius**2, y)
        return found.x.sum(), found

    y = single([3, 4, 12])
    assert_at(nearest(single(2))[1], 2 * y / 13, 1e-5 if name == "callback" else 3e-7)
    if name != "custom_vjp":  # which has no second derivatives
        assert jax.grad(nearest, has_aux=True)(single(2))[0] == pytest.approx(19 / 13, rel=1e-5)


# Data that were rounded to float32
def repeating(count=32, size=5):
    """Three equalities of rank two; and the points nearest to y on them, within the unit ball."""
    draws = np.random.default_rng(0)
    two, y = draws.normal(size=(count, 2, size)), 3 * draws.normal(size=(count, size))
    rows = np.concatenate([two, draws.normal(size=(count, 1, 2)) @ two], axis=1)
    within = np.eye(size) - np.linalg.pinv(two) @ two
    centre = np.matvec(np.eye(size) - within, 0.1 * draws.normal(size=(count, size)))
    way, radius = np.matvec(within, y), np.sqrt(1 - np.vecdot(centre, centre))
    share = np.minimum(radius / np.linalg.norm(way, axis=1), 1)
    return map(single, (y, rows, np.matvec(rows, centre), centre + share[:, None] * way))


def ball(x):
    return x @ x - 1


def nearest_by_minimize(rows, y, **options):
    return qfp.minimize(lambda x: jnp.sum((x - y) ** 2), 0 * y, constraints=rows, **options)


REPEATING = {
    "project": lambda y, A, b: qfp.project([qfp.Linear(A, b, b), ball], y),
    "read": lambda y, A, b: qfp.project([lambda x: jnp.abs(A @ x - b), ball], y),
    "minimize": lambda y, A, b: nearest_by_minimize([qfp.Linear(A, b, b), ball], y),
    "level": lambda y, A, b: nearest_by_minimize(
        [qfp.Linear(A, b, b), ball], y, method=qfp.Level()
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(a, marks=[slow] * (a != "project")) for a in REPEATING]
)
def test_an_equality_that_repeats_others_but_for_rounding_takes_no_freedom(name):
    *data, expected = repeating()
    assert_at(jax.vmap(REPEATING[name])(*data), expected)


def test_a_small_column_is_not_taken_for_rounding():
    rows = qfp.Linear(single([[1, 1e-7, 0], [1, 0, 0]]), single([1e-7, 0]), single([1e-7, 0]))
    found = qfp.project([rows, lambda x: x @ x - 2], single([1, 0, 3]))
    assert_at(found, [0, 1, 1], 1e-5)


@slow
def test_two_sides_of_an_equality_in_different_units_make_no_wedge():
    a, y = np.random.default_rng(0).normal(size=(2, 32, 6))

    def nearest(y, A):
        return qfp.project([qfp.Linear(A, upper=0), lambda x: x @ x - 400], y)

    found = jax.vmap(nearest)(single(y), single(np.stack([a, -3 * a], axis=1)))
    assert_at(found, y - a * (np.vecdot(a, y) / np.vecdot(a, a))[:, None], 1e-4)


@slow
@pytest.mark.parametrize("form", ["inequalities", "sparse equalities"])
def test_supplies_and_demands_that_differ_by_rounding_are_met(form):
    draws, ones, signs = np.random.default_rng(0), np.ones(3), single([1, 1, 1, -1, -1, -1])
    A = single(np.vstack([np.kron(np.eye(3), ones), np.kron(ones, np.eye(3))]))
    y, totals = draws.normal(size=(32, 9)), draws.uniform(0.5, 1, (32, 9)) @ A.T

    def nearest(y, b):
        rows = qfp.Linear(scipy.sparse.csr_array(A), b, b)
        if form == "inequalities":
            rows = qfp.Linear(signs[:, None] * A, upper=signs * b)
        return nearest_by_minimize(rows, y)

    expected = y - (y @ A.T - totals) @ np.linalg.pinv(A.astype(float)).T
    assert_at(jax.vmap(nearest)(single(y), single(totals)), expected, 1e-5)


@slow
def test_floors_that_use_up_a_budget_are_not_infeasible():
    y, floors = single(np.random.default_rng(0).normal(size=10)), (0.1, None)
    assert 10 * float(single(0.1)) > 1
    assert_at(nearest_by_minimize(qfp.Linear(np.ones(10), upper=1), y, bounds=floors), 0.1)
    kinked = qfp.project(lambda x: jnp.abs(x).sum() - 1, y, bounds=floors)
    assert kinked.status in (qfp.Status.SUCCESS, qfp.Status.STALLED)


@pytest.mark.parametrize("kind", ["plain half-spaces", "`Linear`"])
def test_linear_rows_that_round_by_more_than_tol_are_met_from_inside(kind):
    """Their terms reach 1e6, and the scales of their variables need the fallback."""
    counts = trust.trial(kind, 3000, 5, 8, 4, np.float32)
    assert counts["solved"] >= 1500 and counts["undecided"] <= 2
    assert counts["false successes"] == counts["false proofs"] == 0
