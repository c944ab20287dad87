"""Block-iterative, string-averaged and superiorized methods, against NumPy and SupPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import qfpjax as qfp
from qfpjax._cli.main import main

RNG = np.random.default_rng(0)
A, B, X0 = RNG.normal(size=(9, 4)), RNG.uniform(0, 0.05, 9), 5 * RNG.normal(size=4)
GROUPS, RELAXATION, STEPS, DECAY = [[0, 4, 8, 2], [1, 3], [7, 5, 6, 0]], 0.7, 6, 0.8
METHODS = {
    "blocks": qfp.BlockIterative(GROUPS, RELAXATION),
    "strings": qfp.StringAveraged(GROUPS, RELAXATION),
    "superiorized": qfp.Superiorized(
        lambda x: jnp.sum((x - X0 / 9) ** 2),
        qfp.BlockIterative(GROUPS, RELAXATION),
        decay=DECAY,
        perturbations=2,
    ),
}


def cost(x):
    return np.sum((x - X0 / 9) ** 2)


def towards(x, row):
    return RELAXATION * max(A[row] @ x - B[row], 0) * A[row] / (A[row] @ A[row])


def by_blocks(x):
    for block in GROUPS:
        x = x - np.mean([towards(x, row) for row in block], axis=0)
    return x


def by_strings(x):
    ends = []
    for string in GROUPS:
        ends.append(x)
        for row in string:
            ends[-1] = ends[-1] - towards(ends[-1], row)
    return np.mean(ends, axis=0)


def transcribed(name, x):
    path, lengths = [x], (DECAY**k for k in range(1000))
    for _ in range(STEPS):
        for _ in range(2 * (name == "superiorized")):
            normal = (x - X0 / 9) / np.linalg.norm(x - X0 / 9)
            x = next(y for y in (x - a * normal for a in lengths) if cost(y) <= cost(x))
        x = by_strings(x) if name == "strings" else by_blocks(x)
        path.append(x)
    return np.array(path)


def run(method, constraints=None, x0=X0):
    constraints = constraints or qfp.Linear(A, upper=B)
    limits = {"max_steps": STEPS, "history": True, "fallback": False}
    return qfp.solve(constraints, x0, method=method, **limits)


@pytest.mark.parametrize("name", METHODS)
def test_iterates_are_those_of_a_transcription(name):
    np.testing.assert_allclose(run(METHODS[name]).history.x, transcribed(name, X0), atol=1e-12)


@pytest.mark.parametrize("name", METHODS)
def test_iterates_are_suppys(name):
    from suppy import feasibility
    from suppy.perturbations import PowerSeriesGradientPerturbation
    from suppy.superiorization import Superiorization

    weights = [np.bincount(block, minlength=len(B)) / len(block) for block in GROUPS]
    peer = feasibility.BlockIterativeAMSHalfspace(A, B, weights, RELAXATION)
    if name == "strings":
        peer = feasibility.StringAveragedAMSHalfspace(A, B, GROUPS, RELAXATION)
    if name == "superiorized":
        nudges = PowerSeriesGradientPerturbation(
            cost, lambda x: 2 * (x - X0 / 9), n_red=2, step_size=DECAY
        )
        peer = Superiorization(peer, nudges)
    expected = peer.solve(X0.copy(), max_iter=STEPS, prox_tol=0)
    np.testing.assert_allclose(run(METHODS[name]).x, expected, atol=1e-12)


@pytest.mark.parametrize("name", ["blocks", "strings"])
def test_groups_may_span_constraints_of_different_kinds(name):
    lengths = np.linalg.norm(A[7:], axis=1)
    constraints = [
        qfp.Linear(scipy.sparse.csr_array(A[:3]), upper=B[:3]),
        qfp.Convex(lambda x: A[3:5] @ x - B[3:5]),
        qfp.Linear(-A[5:7], lower=-B[5:7]),
        qfp.Quasiconvex(lambda x: A[7:] @ x - B[7:], holder=(lengths, 1)),
    ]
    path = run(METHODS[name], constraints).history.x
    np.testing.assert_allclose(path, transcribed(name, X0), atol=1e-12)


@pytest.mark.parametrize(
    "method",
    [qfp.BlockIterative(2, 1.5), qfp.StringAveraged(2, 1.5), qfp.Superiorized(jnp.sum)],
    ids=METHODS,
)
def test_plain_functions_with_domains_in_single_precision(method):
    centres = np.array([[0, 0], [1.5, 0], [0.7, 1]], np.float32)
    constraints = [
        lambda x: jnp.sqrt(jnp.linalg.norm(x - centres, axis=1)) - 1,
        qfp.Quasiconvex(lambda x: jnp.log(x[1] / 0.4), domain=lambda x: -x[1]),
    ]
    result = qfp.solve(constraints, np.float32([6, -5]), method=method, fallback=False)
    assert result.success and result.x.dtype == np.float32
    assert np.linalg.norm(result.x - centres, axis=1).max() < 1.001 and 0 < result.x[1] < 0.4001


@pytest.mark.slow
def test_the_derivative_is_that_of_the_transcription():
    heading = np.arange(4.0)
    ahead, behind = (transcribed("superiorized", X0 + h * heading)[-1] for h in (1e-6, -1e-6))
    gradient = jax.grad(lambda x0: run(METHODS["superiorized"], x0=x0).x.sum())(X0)
    assert gradient @ heading == pytest.approx((ahead - behind).sum() / 2e-6, rel=1e-6)


def test_a_start_at_a_kink_does_not_end_the_perturbations():
    def variation(x):
        return jnp.abs(jnp.diff(x)).sum()

    rows = np.random.default_rng(0).normal(size=(12, 30))
    data = rows @ np.repeat([0.0, 1.0, 0.0], 10)
    method = qfp.Superiorized(variation, qfp.BlockIterative(3))
    result = qfp.solve(qfp.Linear(rows, data - 0.01, data + 0.01), np.zeros(30), method=method)
    assert result.success and variation(result.x) < variation(np.linalg.pinv(rows) @ data) / 2


def test_rows_that_conflict_are_proved_to():
    rows = qfp.Linear([[1, 0], [-1, 0], [1, 1]], upper=-1)
    result = qfp.solve(rows, [3, 1], method=qfp.BlockIterative(2))
    assert result.status == qfp.Status.INFEASIBLE and result.conflict.tolist() == [1, 1, 0]


def test_a_folder_knows_its_method(tmp_path):
    def stored(method):
        limits = {"max_steps": STEPS, "fallback": False, "out": tmp_path}
        return qfp.solve_batch(qfp.Linear(A, upper=B), X0[None], method=method, **limits)

    method = METHODS["superiorized"]
    np.testing.assert_allclose(stored(method).x[0], transcribed("superiorized", X0)[-1], atol=1e-12)
    for changes in {"perturbations": 3}, {"method": METHODS["strings"]}:
        with pytest.raises(qfp.StoreError):
            stored(method.replace(**changes))


def test_the_command_line_superiorizes(tmp_path):
    problem = tmp_path / "problem.py"
    problem.write_text(
        "import qfpjax as qfp\nconstraints = qfp.Linear([1, 0], upper=0)\n"
        "objective = lambda x: x[1]\nstarts = [[1.0, 0.0]]\n"
    )
    words = ["--method", "string-averaged", "--superiorize", "--no-fallback", "--no-cache"]
    assert main([str(problem), *words, "--out", str(tmp_path / "out")]) == 0
    np.testing.assert_allclose(qfp.load(tmp_path / "out").x, [[0, -1]])


@pytest.mark.parametrize(
    ("blocks", "message"),
    [([[0, 1]], "skips row 2"), ([range(10)], "names row 9"), ([0, 1], "lists"), (0, "at least")],
)
def test_wrong_groups(blocks, message):
    with pytest.raises(ValueError, match=message):
        run(qfp.BlockIterative(blocks))
