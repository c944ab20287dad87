"""A radiotherapy plan as one plain function: beside its declared form, Clarabel and L-BFGS-B."""

from __future__ import annotations

import time
from argparse import Namespace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.experimental.sparse import BCOO

import qfpjax as qfp
from benchmarks import fresh, workloads
from benchmarks.harness import Targets, measure, seconds, start, table, wanted
from benchmarks.workloads import Array, Dose

CAPS = {30.0: "SUCCESS", 20.0: "SUCCESS", 12.5: "SUCCESS", 11.5: "INFEASIBLE"}
IMPOSSIBLE_CAP, ACCURACY = 8.0, 1e-4
HARMLESS = 40 + 6 / 1.7 * np.log(0.05 / 0.95)  # the uniform dose at which the risk is 5%
timed = partial(measure, clock=time.process_time)


def solve(problem: Dose, constraints: Any, **options: Any) -> Any:
    return qfp.solve(constraints, np.zeros(problem.matrix.shape[1]), bounds=(0, None), **options)


def plain(problem: Dose, cap: float) -> Any:
    operator = BCOO.from_scipy_sparse(problem.matrix)
    return lambda x: problem.rows(operator @ x, cap, jnp, jax.nn.sigmoid)


def declared(problem: Dose, cap: float) -> Any:
    organ, other = (problem.matrix[part].toarray() for part in (problem.organ, problem.other))

    def curved(x: Any) -> Any:
        means = jnp.mean((organ @ x) ** 8) ** (1 / 8), jnp.mean((other @ x) ** 3) ** (1 / 3)
        return jnp.stack([means[0] - 24, means[1] - HARMLESS])

    return [qfp.Linear(problem.matrix, *problem.sides(cap)), qfp.Convex(curved)]


def first_call(problem: Dose, cap: float) -> tuple[str, Array, float]:
    timing = timed(solve, problem, plain(problem, cap), once=True)
    return qfp.Status(int(timing.result.status)).name, np.asarray(timing.result.x), timing.steady


def clarabel(problem: Dose, cap: float) -> float:
    import cvxpy as cp

    matrix, x = problem.matrix, cp.Variable(problem.matrix.shape[1], nonneg=True)
    rows = [matrix[problem.target] @ x >= 57, matrix @ x <= problem.sides(cap)[1]]
    for part, power, most in (problem.organ, 8, 24), (problem.other, 3, HARMLESS):
        rows.append(cp.pnorm(matrix[part] @ x, power) <= most * part.sum() ** (1 / power))
    return timed(cp.Problem(cp.Minimize(0), rows).solve, cp.CLARABEL, once=True).steady


def plans(options: Namespace, problem: Dose, targets: Targets) -> None:
    rows = []
    for cap, expected in CAPS.items():
        ending, x, first = fresh.call(first_call, problem, cap)
        peer = clarabel(problem, cap) if wanted(options, "cvxpy", "clarabel") else np.nan
        right = ending == expected and (ending != "SUCCESS" or problem.violation(x, cap) <= 1e-6)
        targets.all_of(f"cap {cap:g}: ends {expected}", np.bool_(right))
        targets.at_most(f"cap {cap:g}: first call over Clarabel", first / peer, 2)
        rows.append([cap, ending, seconds(first), seconds(peer)])
    table("CPU time, compiling included", ["Cap", "Ending", "Plain", "Clarabel"], rows)
    ours, theirs = (timed(solve, problem, form(problem, 20.0)) for form in (plain, declared))
    print(f"\nAt cap 20: {ours.result.steps} steps plain, {theirs.result.steps} declared.")
    targets.at_most(
        "cap 20: plain over declared, after compiling", ours.steady / theirs.steady, 1.5
    )


def compromise(problem: Dose, targets: Targets) -> None:
    matrix, (lower, upper) = problem.matrix, problem.sides(IMPOSSIBLE_CAP)
    seen: list[tuple[float, float]] = []

    def cost(x: Array) -> tuple[float, Array]:
        dose = matrix @ x
        excess = dose - np.clip(dose, lower, upper)
        seen.append((excess @ excess, time.process_time()))
        return seen[-1][0], 2 * (matrix.T @ excess)

    x0, tight = np.zeros(matrix.shape[1]), {"ftol": 0, "gtol": 0, "maxiter": 10**5, "maxfun": 10**5}
    least = scipy.optimize.minimize(
        cost, x0, jac=True, bounds=[(0, None)] * x0.size, method="L-BFGS-B", options=tight
    ).fun
    peer = next(at for value, at in seen if value <= least * (1 + ACCURACY)) - seen[0][1]
    soft = qfp.Soft(qfp.Linear(matrix, lower, upper))
    ours = timed(solve, problem, soft)
    error = abs(cost(np.asarray(ours.result.x))[0] / least - 1)
    ending = qfp.Status(int(ours.result.status)).name
    print(f"\nLeast squares: {ending} in {seconds(ours.steady)}; L-BFGS-B takes {seconds(peer)}.")
    targets.at_most("least squared violation: error over the accuracy asked", error / ACCURACY, 1)
    targets.at_most("least squared violation: time over L-BFGS-B", ours.steady / peer, 1)


def main() -> None:
    options = start(__doc__, only="")
    problem, targets = workloads.dose(), Targets()
    if options.only in "plans":
        plans(options, problem, targets)
    if options.only in "compromise":
        compromise(problem, targets)
    targets.show()


if __name__ == "__main__":
    main()
