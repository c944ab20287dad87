"""Geometric programmes as they are written, against closed forms and CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from quick import quick_jit

import qfpjax as qfp
from benchmarks.geometric import box

POSITIVE, Status = (0, None), qfp.Status
PRECISIONS = pytest.mark.parametrize("double", [False, True])


def dimensions(x, walls=169.5):
    """The rows of `box`, in their own units."""
    h, w, d = x
    return jnp.stack([2 * h * (w + d) - walls, w * d - 292.5, w - 2 * h, h - 2 * w, d - 2 * w])


@PRECISIONS
def test_the_largest_boxes_and_their_sensitivities(double):
    walls = np.linspace(100, 200, 32)

    def volume(walls):
        found = qfp.maximize(
            lambda x, _: x.prod(), jnp.ones(3), (walls,), constraints=box, bounds=POSITIVE
        )
        return found.value, found

    with jax.enable_x64(double):
        run = quick_jit(jax.vmap(jax.grad(volume, has_aux=True)))
        slopes, found = jax.device_get(run(walls))
        options = {"in_axes": 0, "constraints": box, "bounds": POSITIVE, "multipliers": True}
        batch = qfp.maximize_batch(lambda x, _: x.prod(), np.ones((32, 3)), (walls,), **options)
    true, error = (walls / 3) ** 1.5, 1e-7 if double else 1e-5
    np.testing.assert_allclose(slopes, 1.5 * true / walls, error)
    for each in found, batch:
        assert each.success.all() and each.steps.mean() <= 30 and (each.bound >= true).all()
        np.testing.assert_allclose(each.value, true, error)
        np.testing.assert_allclose(each.multipliers[:, 0], 1.5 * true, 1e-4)


def drawn(seed, size=4, rows=3, terms=3):
    """Posynomials that hold strictly at some point, and an objective that grows every way."""
    draws = np.random.default_rng(seed)
    exponents, inner = (
        draws.normal(size=(rows + 1, terms, size)),
        np.exp(3 * draws.normal(size=size)),
    )
    weights = draws.uniform(0.1, 0.3, (rows + 1, terms)) / np.prod(inner**exponents, -1)
    return weights, exponents, inner


def posynomials(x, weights, exponents, inner):
    return jnp.sum(weights * jnp.prod(x**exponents, -1), -1)


def least(weights, exponents, inner):
    def cost(x, *data):
        return posynomials(x, *data)[0] + 0.01 * jnp.sum(x / inner + inner / x)

    def rows(x, *data):
        return jnp.append(
            posynomials(x, *data)[1:] - 1, jnp.abs(x[0] * x[1] / inner[:2].prod() - 1)
        )

    args = weights, exponents, inner
    return qfp.minimize(cost, jnp.ones(inner.size), args, constraints=rows, bounds=POSITIVE)


def least_by_cvxpy(weights, exponents, inner):
    x = cp.Variable(inner.size, pos=True)
    sums = [w @ cp.gmatmul(a, x) for w, a in zip(weights, exponents, strict=True)]
    rows = [*(a <= 1 for a in sums[1:]), x[0] * x[1] == inner[:2].prod()]
    cost = sums[0] + 0.01 * cp.sum(cp.multiply(x, 1 / inner) + inner / x)
    problem = cp.Problem(cp.Minimize(cost), rows)
    problem.solve(gp=True, solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return problem.value, x.value, [row.dual_value for row in rows[:-1]]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("double", [pytest.param(False, marks=pytest.mark.slow), True])
def test_traced_weights_and_exponents_agree_with_cvxpy(double):
    members = [drawn(seed) for seed in range(12)]
    data = [np.stack(a) for a in zip(*members, strict=True)]
    change = np.random.default_rng(0).normal(size=data[1].shape)

    def moved(weights, exponents, inner, change):
        def answer(exponents):
            return (found := least(weights, exponents, inner)).x, found

        return jax.jvp(answer, (exponents,), (change,), has_aux=True)[1:]

    run = quick_jit(jax.vmap(moved))
    ends = [run(data[0], data[1] + h * change, data[2], change)[1].x for h in (1e-6, -1e-6)]
    with jax.enable_x64(double):
        slopes, found = jax.device_get(run(*data, change))
    values, points, duals = map(np.array, zip(*(least_by_cvxpy(*a) for a in members), strict=True))
    assert found.success.all() and found.differentiable.all() and found.steps.mean() <= 30
    np.testing.assert_allclose(found.value, values, 1e-7 if double else 2e-5)
    np.testing.assert_allclose(found.x, points, 1e-3)
    np.testing.assert_allclose(found.multipliers[:, :3] / values[:, None], duals, atol=1e-3)
    true = np.subtract(*ends) / 2e-6 / points
    np.testing.assert_allclose(slopes / points, true, atol=1e-5 if double else 1e-3)


@PRECISIONS
def test_all_that_is_reported_is_in_the_users_terms(double):
    bounds, start = (
        (np.array([0, 0, 0.1]), np.array([np.inf, 6.3, np.inf])),
        np.array([1e-3, 2, 50]),
    )

    def largest(walls, **options):
        rows = lambda x: dimensions(x, walls)  # noqa: E731
        return qfp.maximize(jnp.prod, start, constraints=rows, bounds=bounds, history=40, **options)

    with jax.enable_x64(double):
        found = largest(169.5)
        again = largest(170.0, warm=found)
        rows, normals = dimensions(found.x), jax.jacobian(dimensions)(found.x)
        trail = jax.vmap(dimensions)(found.history.x).max(1)
        force = found.multipliers @ normals + found.bound_multipliers - jax.grad(jnp.prod)(found.x)
    assert found.success and found.differentiable and found.x[1] <= 6.3
    np.testing.assert_allclose(found.x, [169.5 / 37.8, 6.3, 12.6], 1e-5)
    assert found.violation == rows.max() and found.bound_multipliers[1] > 0
    np.testing.assert_allclose(force, 0, atol=1e-6 if double else 1e-3)
    assert (found.history.x[0] == start.astype(found.x.dtype)).all()
    assert (found.history.x[-1] == found.x).all()
    np.testing.assert_allclose(found.history.violation, trail, 1e-4, 1e-4)
    assert again.success and again.steps <= 4 < found.steps


def test_second_derivatives_and_those_by_bounds():
    def best(limits):
        def cost(x):
            return limits[0] / (x[0] * x[1]) + x[0] * x[1] ** 2

        return qfp.minimize(cost, jnp.ones(2), bounds=(0, jnp.array([limits[1], np.inf]))).value

    def true(limits):
        width = (limits[0] / 2 / limits[1] ** 2) ** (1 / 3)
        return 3 * limits[1] * width**2

    limits = jnp.array([3.0, 2.0])
    np.testing.assert_allclose(jax.hessian(best)(limits), jax.hessian(true)(limits), 1e-6)


@PRECISIONS
def test_solve_finds_a_box_or_proves_that_there_is_none(double):
    volumes, starts = (
        np.tile([100, 420, 430, 1e4], 4),
        np.random.default_rng(0).lognormal(0, 3, (16, 3)),
    )
    starts[0], starts[1] = [3, 5, 9], 0
    rows = [lambda x, _: dimensions(x), lambda x, volume: volume - x.prod()]
    with jax.enable_x64(double):
        found = qfp.solve_batch(rows, starts, (volumes,), in_axes=0, bounds=POSITIVE)
    assert (found.status == np.where(volumes < 424, Status.SUCCESS, Status.INFEASIBLE)).all()
    x = found.x[found.success].astype(float)
    assert (
        jax.vmap(dimensions)(x).max() <= 2e-4 and (x.prod(1) >= volumes[found.success] - 2e-4).all()
    )
    assert (found.x[0] == starts[0]).all() and found.conflict[~found.success][:, [0, -1]].all()


def product(x):
    return x[0] * x[1]


def surface(x):
    return x[0] * x[1] + x[1] * x[2] + x[0] * x[2]


FORMS = {
    "an equality": (surface, lambda x: jnp.abs(x.prod() - 8), 12),
    "opposed rows": (surface, lambda x: jnp.stack([x.prod() - 8, 8 - x.prod()]), 12),
    "generalised": (
        lambda x: jnp.maximum(surface(x), x.sum() ** 1.5),
        lambda x: 8 - x.prod(),
        6**1.5,
    ),
    "a logarithm": (
        lambda x: jnp.log(surface(x)) - jnp.log(x).sum(),
        lambda x: x.sum() - 3,
        np.log(3),
    ),
    "a vector": (lambda x: jnp.stack([surface(x), 96 / x.prod()]), (), 12),
    "Linear": (
        lambda x: surface(x) / x.prod(),
        qfp.Linear([[1, 1, 1], [1, -2, 0]], [0, -np.inf], [3, 0]),
        3,
    ),
    "not unique": (lambda x: product(x) + 1 / product(x), (), 2),
    "attained at zero": (lambda x: product(x) + x[1] + 1 / x[1], (), 2),
    "zero at zero": (product, lambda x: 1 - x[1], 0),
}


@pytest.mark.parametrize("name", FORMS)
def test_forms_of_programme(name):
    cost, rows, true = FORMS[name]
    start = np.array([3.0, 0.2, 1.0])
    assert "in log x" in qfp.explain(rows, start, objective=cost, bounds=POSITIVE)
    found = qfp.minimize(cost, start, constraints=rows, bounds=POSITIVE, fallback=False)
    assert found.success and found.bound <= true and np.isclose(found.value, true, 1e-7, 0)


@pytest.mark.parametrize("cost", [product, lambda x: 1 / product(x)], ids=["infinity", "zero"])
def test_an_objective_that_grows_for_ever_is_unbounded(cost):
    found = qfp.maximize(
        cost, np.ones(2), constraints=lambda x: x[0] * product(x) - 1, bounds=POSITIVE
    )
    assert found.status == Status.UNBOUNDED and found.value > 1e12 and found.bound == np.inf


def test_rows_that_hold_only_at_zero_are_not_called_infeasible():
    def rows(x):
        return x[0] * x[1:] - 0.5 * x[0] * x[:0:-1]

    def apart(x):
        return jnp.stack([product(x) - x[0] * x[2], 2 * x[0] * x[2] - product(x), 1 - x[1]])

    for each in rows, apart:
        assert qfp.solve(each, np.ones(3), bounds=POSITIVE).status != Status.INFEASIBLE
    assert "in log x" in qfp.explain(apart, np.ones(3), bounds=POSITIVE)


@pytest.mark.parametrize("method", [None, qfp.Level()])
def test_a_small_power_needs_a_variable_below_any_wall(method):
    """At x[0] = 0 the first row holds for every x[1], but at 1e-100 only up to 0.1."""

    def rows(x, side, least):
        return jnp.stack([x[0] ** 0.01 * x[1] + x[0] * x[1] - side, least - x[1], x[1] - 2])

    def best(*data):
        options = {"constraints": rows, "bounds": POSITIVE, "method": method}
        return qfp.minimize(lambda x, *_: 1 / x[1], np.ones(2), data, **options)

    for found in best(0.01, 1.0), best(0.01, 0.01):
        assert found.status != Status.INFEASIBLE and found.bound <= 0.5
    assert best(100.0, 3.0).status == Status.INFEASIBLE and best(100.0, 1.0).success


def test_a_member_whose_signs_fail_is_solved_in_x():
    """The least of x ** p + w x is where p x ** (p - 1) = -w, or at the bound."""

    def lowest(power, weight):
        return qfp.minimize(lambda x: x**power + weight * x, 2.0, bounds=(0, 9))

    found = quick_jit(jax.vmap(lowest))(np.array([2.0, 3, -1]), np.array([-6.0, -12, 4]))
    assert found.success.all()
    np.testing.assert_allclose(found.x, [3, 2, 0.5], 1e-6)


def test_a_traced_quadratic_programme_stays_in_x():
    def report(matrix):
        assert "log x" not in qfp.explain(
            (), np.ones(2), objective=lambda x: x @ matrix @ x, bounds=POSITIVE
        )

    jax.make_jaxpr(report)(np.eye(2))


def test_explain_names_the_row_that_spoils_it():
    def report(*rows, bounds=POSITIVE):
        return qfp.explain([dimensions, *rows], np.ones(3), objective=surface, bounds=bounds)

    assert "a geometric programme, solved in log x" in report() and "assumed" not in report()
    assert "programme" not in report(bounds=(-1, None))
    for row in lambda x: 1 - x[0] - x[1], lambda x: jnp.abs(x.sum() - 9), qfp.Linear(np.ones(3), 1):
        assert "nearly a geometric programme, but for row 5" in report(row)


@pytest.mark.slow
@pytest.mark.parametrize("method", [qfp.Level(), qfp.Ellipsoid()], ids=["Level", "Ellipsoid"])
def test_named_optimisers_take_logarithms_too(method):
    found = qfp.maximize(
        jnp.prod, np.ones(3), constraints=dimensions, bounds=POSITIVE, method=method
    )
    assert found.success and np.isclose(found.value, (169.5 / 3) ** 1.5, 1e-7)


@pytest.mark.parametrize("method", [None, qfp.Level()])
def test_a_batch_without_multipliers_knows_an_optimum_at_zero(method):
    """The least of w x0 x1 + x1 + 1 / x1 is 2, at x0 = 0."""

    def cost(x, weight):
        return weight * x[0] * x[1] + x[1] + 1 / x[1]

    given = cost, np.ones((4, 2)), (np.arange(1.0, 5),)
    options = {"in_axes": 0, "bounds": POSITIVE, "method": method}
    plain, full = (qfp.minimize_batch(*given, **options, multipliers=a) for a in (False, True))
    assert plain.multipliers is None and plain.success.all()
    np.testing.assert_allclose(plain.value, 2, 1e-5)
    np.testing.assert_allclose(plain.x, full.x, atol=1e-9)


@pytest.mark.parametrize("method", [None, qfp.Level()])
def test_no_optimum_is_claimed_that_a_zero_on_both_sides_would_beat(method):
    """With x0 = 0 the rows hold for any x1, and the value can be 0.2. Else it is at least 1.51."""

    def rows(x):
        return jnp.stack([x[0] * x[1] - x[0], 0.5 * x[0] - x[0] ** 2])

    def best(lower):
        options = {"constraints": rows, "bounds": (lower, None), "method": method}
        return qfp.minimize(lambda x: x[0] + 1 / x[1] + 0.01 * x[1], np.ones(2), **options)

    assert best(np.zeros(2)).bound <= 0.2
    found = best(np.array([1e-3, 0]))
    assert found.success and found.value == pytest.approx(1.51)


def test_an_optimum_stands_on_rows_that_a_chain_keeps_positive():
    def rows(x):
        return jnp.stack([2 - x[0] * x[1], x[0] * x[1] - x[2], x[2] ** 2 - x[3], x[0] - x[1]])

    found = qfp.minimize(lambda x: x[3] + x[1], np.ones(4), constraints=rows, bounds=POSITIVE)
    assert found.success and found.value == pytest.approx(4 + 2**0.5)


def test_a_radius_may_be_wider_than_the_start():
    start = np.full(2, 3, np.float32)
    found = qfp.solve(lambda x: x.prod() + x.sum() - 3, start, bounds=POSITIVE, radius=50.0)
    assert found.success and found.x.prod() + found.x.sum() <= 3
