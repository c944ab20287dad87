"""The endings of `minimize`, and problems with many variables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import qfpjax as qfp
from benchmarks.planted.runs import unread
from qfpjax import Status

both_methods = pytest.mark.parametrize("method", [None, qfp.Level()], ids=["default", "level"])


def well(x, centre, width, floor):
    u = jnp.sum(((x - centre) / width) ** 2)
    return floor + u / (1 + u)


@pytest.mark.slow
def test_endings():
    def run(centre, width=1.0, floor=1.0, floors=(-np.inf, -np.inf), **options):
        args = np.array(centre, float), np.broadcast_to(width, 2).astype(float), floor
        limits = qfp.Linear([[1, 0], [-1, 0]], lower=np.array(floors, float))
        return qfp.minimize(well, [0, 0], args, constraints=limits, **options)

    for centre, width, floor in [
        ([3, 4], 1, 0.0),  # an optimum of zero
        ([3, 4], 1e-4, 1.0),  # a start on the plateau
        ([3e6, 4e6], 1e5, 1.0),
        ([3e5, 4e-5], [1e5, 1e-5], 1.0),
        ([0, 0], 1, 1.0),  # a start at the optimum
    ]:
        result = run(centre, width, floor)
        assert result.success and result.bound <= floor + 1e-12, result
        assert result.value == pytest.approx(floor, rel=1e-7)
    infeasible = run([3, 4], floors=(1, 1))
    assert infeasible.status == Status.INFEASIBLE and infeasible.value == np.inf
    assert run([np.nan, 0]).status == Status.NON_FINITE
    for method, steps in (None, 4), (qfp.Ellipsoid(), 25):
        short = run([3, 4], floors=(1, -2), max_steps=steps, method=method)
        assert short.status == Status.MAX_STEPS and short.steps == steps and short.violation <= 1e-6
        assert short.value == pytest.approx(well(short.x, np.array([3, 4]), 1, 1))
        assert short.bound < 1.5


@pytest.mark.slow
def test_a_function_that_underflows_is_flat_not_broken():
    with jax.enable_x64(False):
        near, far = (
            qfp.maximize(lambda x, c: jnp.exp(-jnp.sum((x - c) ** 2)), np.zeros(2), (centre,))
            for centre in (8.0, 80.0)
        )
    assert far.status == Status.ZERO_GRADIENT
    assert near.success and np.allclose(near.x, 8)  # it underflows only in float32


@pytest.mark.slow
def test_float32_programmes_whose_rounding_exceeds_tol():
    rng = np.random.default_rng(5)
    A, c = rng.integers(1, 60, (20, 8, 5)), rng.integers(1, 10, (20, 5)).astype(float)
    b = A.sum(2) * 10 ** rng.integers(2, 5, (20, 1))
    with jax.enable_x64(False):
        rows = qfp.Linear(qfp.PerMember(A), upper=qfp.PerMember(b))
        options = {"constraints": rows, "bounds": (0, [None] * 5), "in_axes": 0, "polish": False}
        result = qfp.maximize_batch(jnp.dot, np.zeros((20, 5)), (c,), **options)
    for k in np.flatnonzero(result.success):
        assert (A[k] @ result.x[k].astype(float) - b[k]).max() <= 1e-4
        assert result.value[k] == pytest.approx(
            -scipy.optimize.linprog(-c[k], A[k], b[k]).fun, 1e-5
        )
    assert result.success.sum() >= 15 and (result.bound[~result.success] == np.inf).all()


def test_a_gentle_slope_and_a_valley_of_equal_values():
    def tilted(x, slope):
        return 1 + (x[0] - x[1] - 1) ** 2 + slope * x[1]

    assert qfp.minimize(tilted, [0, 0], (1e-6,)).status != Status.SUCCESS
    level = qfp.minimize(tilted, [0, 0], (0.0,))
    assert level.success and level.value == pytest.approx(1) and np.abs(level.x).max() < 3


@pytest.mark.slow
@both_methods
def test_linear_fractional_programme_with_many_variables(method):
    rng = np.random.default_rng(0)
    n = 30
    a, c, G = rng.normal(size=n), rng.uniform(0.5, 2, n), rng.normal(size=(20, n))
    result = qfp.minimize(
        qfp.LinearFractional(a, 1, c, 2),
        np.ones(n),
        constraints=qfp.Linear(G, upper=1),
        bounds=(0, 1),
        method=method,
    )
    # Charnes and Cooper's substitution makes it a linear programme.
    rows = np.r_[np.c_[G, -np.ones(20)], np.c_[np.eye(n), -np.ones(n)]]
    best = scipy.optimize.linprog([*a, 1], rows, np.zeros(len(rows)), [[*c, 2]], [1]).fun
    assert (
        result.success
        and result.value == pytest.approx(best, rel=1e-8)
        and result.bound <= best + 1e-12
    )


@both_methods
def test_smooth_objective_on_a_curved_set_with_many_variables(method):
    target = np.random.default_rng(0).normal(size=20)
    result = qfp.minimize(
        lambda x: jnp.log(jnp.sum((x - target) ** 2)),
        np.zeros(20),
        constraints=lambda x: jnp.sqrt(1 + x @ x) - 2**0.5,
        method=method,
    )
    assert result.success
    np.testing.assert_allclose(result.x, target / np.linalg.norm(target), atol=1e-7)


def test_cuts_stay_valid_where_the_gradient_overflows():
    """A wide search reaches places where exp is infinite, or only its gradient is."""
    units = np.array([1e4, 1e-3, 10.0])

    def slab(x):
        return jnp.exp(jnp.abs(jnp.sum(x / units))) - np.e

    for far in 600, 650, 700, 703, 706, 709, 800:
        options = {"method": qfp.MostViolated(1.0), "history": 32}
        found = qfp.solve(lambda x: unread(slab(x)), far * units / 3, **options)
        if far <= 700:  # each step is onto a cut, which must be parallel to the slab and outside it
            path = np.asarray(found.history.x)[: found.steps + 1]
            steps = -np.diff(path, axis=0)
            assert len(steps) and (path / units).sum(1).min() >= 1 - 1e-6
            np.testing.assert_allclose(steps, steps[:, 1:2] * units[1] / units, 1e-6, 1e-9)
        assert found.success or (far > 700 and found.status != Status.INFEASIBLE)
        assert not found.success or abs(np.sum(found.x / units)) <= 1 + 1e-6
