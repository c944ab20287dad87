"""What x is when there is no answer. Violations are worked out again in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from quick import quick_jit

import qfpjax as qfp

RANDOM = np.random.default_rng(1)
A, B = RANDOM.normal(size=(12, 30, 4)), RANDOM.normal(size=(12, 30))
START, BOUNDS = np.array([0.0, 0.1, 0.0, 9.0]), ([-50, -50, -50, -50], [50, 50, 50, 0.25])
slow = pytest.mark.slow


def rows(x, a, b):
    return a @ x - b


def cost(x, a, b):
    return jnp.sum((x - 3) ** 2)


def check(found):
    """The violation is that of x, which is within the bounds and no worse than the start."""
    x, status = np.asarray(found.x, float), np.asarray(found.status)
    assert np.isin(status, [qfp.Status.INFEASIBLE, qfp.Status.STALLED]).all()
    assert (x >= BOUNDS[0]).all() and (x <= BOUNDS[1]).all()
    violation = (np.einsum("kmn,kn->km", A, x) - B).max(1)
    np.testing.assert_allclose(found.violation, violation, rtol=1e-5)
    assert (violation <= (A @ np.clip(START, *BOUNDS) - B).max(1) + 1e-5).all()


CALLS = {
    "solve": lambda a, b, **k: qfp.solve(rows, START, (a, b), **k),
    "linear": lambda a, b, **k: qfp.solve(qfp.Linear(a, upper=b), START, **k),
    "project": lambda a, b, **k: qfp.project(rows, START, (a, b), **k),
    "polyhedron": lambda a, b, **k: qfp.project(qfp.Linear(a, upper=b), START, **k),
    "minimize": lambda a, b, **k: qfp.minimize(cost, START, (a, b), constraints=rows, **k),
}
BOTH = True, False
QUICK = [("solve", True, True), ("polyhedron", True, False), ("minimize", False, True)]
# Declared rows take the same stages as those that are read.
CASES = [(name, f, d) for name in ("solve", "project", "minimize") for f in BOTH for d in BOTH]
CASES += [("linear", False, False), ("polyhedron", True, False)]


@pytest.mark.parametrize(
    ("name", "fallback", "double"),
    [case if case in QUICK else pytest.param(*case, marks=slow) for case in CASES],
)
def test_a_failure_is_no_worse_than_its_start(name, fallback, double):
    with jax.enable_x64(double):
        each = [
            CALLS[name](*data, bounds=BOUNDS, fallback=fallback) for data in zip(A, B, strict=True)
        ]
    found = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
    check(found)
    if name == "minimize":
        expected = np.inf if fallback else ((found.x - 3) ** 2).sum(1)
        np.testing.assert_allclose(found.value, expected, rtol=1e-5)


@pytest.mark.parametrize("fallback", [False, pytest.param(True, marks=slow)])
@pytest.mark.parametrize("copies", [1, pytest.param(200, marks=slow)])
def test_in_a_batch(fallback, copies):
    starts, data = (
        np.tile(START, (12 * copies, 1)),
        (np.tile(A, (copies, 1, 1)), np.tile(B, (copies, 1))),
    )
    found = qfp.solve_batch(rows, starts, data, in_axes=0, bounds=BOUNDS, fallback=fallback)
    check(jax.tree.map(lambda leaf: leaf[-12:], found))


@slow
@pytest.mark.parametrize("name", ["solve", "project", "minimize"])
def test_under_jit_and_vmap(name):
    check(quick_jit(jax.vmap(lambda a, b: CALLS[name](a, b, bounds=BOUNDS)))(A, B))


def test_the_best_iterate_of_the_fallback_is_kept():
    """Projections onto the cuts of two discs pass between them, and then run far away.

    A step that is not read, and changes nothing, leaves the proof to them.
    """
    centres = np.array([[-1.5, 0.0], [1.5, 0.0]])
    discs = qfp.Convex(lambda x: jax.lax.cummax(jnp.linalg.norm(x - centres, axis=1)[None])[0] - 1)
    found = qfp.project(discs, [0.3, 8.0], history=True)
    seen = np.linalg.norm(found.history.x[:, None] - centres, axis=2).max(1) - 1
    assert found.status == qfp.Status.INFEASIBLE
    assert seen[found.steps - 1] > found.violation == pytest.approx(seen[-1])
    assert found.violation < seen[0] / 4
