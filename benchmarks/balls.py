"""Plain functions with no constants: one family of sets, described in six ways."""

from __future__ import annotations

import math
from argparse import Namespace
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import qfpjax as qfp
from benchmarks import workloads
from benchmarks.harness import (
    Race,
    Targets,
    measure,
    seconds,
    share,
    start,
    table,
    wanted,
)
from benchmarks.peers.balls import slsqp
from benchmarks.workloads import DESCRIPTIONS, Array, Balls

TOL = 1e-6
NORMS = {"1-norm": 1.0, "2-norm": 2.0, "max-norm": math.inf}
TIMED = ("linear", "log")  # the others take about as many steps, as `count_steps` shows
FACTORS = (1.0, 1e-6, 1e6)


@cache  # the same function object each time, so that it compiles once
def ball(norm: float, description: str) -> Callable[..., Any]:
    """f(x, data, factor), for one ball's data or, by broadcasting, for all of them."""

    def f(x: jax.Array, data: tuple[Any, ...], factor: float = 1.0) -> Any:
        centres, scales, radii = data
        u = jnp.linalg.norm(scales * (x - centres), norm, axis=-1) / radii
        return factor * DESCRIPTIONS[description](u, jnp)

    return f


def vector_form(problem: Balls, norm: float, description: str, factor: float = 1.0) -> Any:
    args = (problem[:3], np.float64(factor))
    return qfp.solve_batch(ball(norm, description), problem.x0, args, tol=factor * TOL)


def row_form(problem: Balls, norm: float, description: str) -> Any:
    return qfp.solve_batch(qfp.Rows(ball(norm, description), problem[:3]), problem.x0, tol=TOL)


FORMS: dict[str, Callable[..., Any]] = {"row-wise": row_form, "vector": vector_form}


def solved(problem: Balls, norm: float, description: str, x: Array) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):  # a solver that failed may end far away
        return DESCRIPTIONS[description](problem.gauges(x, norm), np).max(-1) <= TOL


def count_steps(options: Namespace, targets: Targets) -> None:
    rows, passed = [], []
    for name, norm in NORMS.items():
        problem = workloads.balls(norm, options.n, options.m, options.step_starts, options.seed)
        means = []
        for description in DESCRIPTIONS:
            ends = [vector_form(problem, norm, description, factor) for factor in FACTORS]
            passed.append([solved(problem, norm, description, end.x) for end in ends])
            means.append([end.steps.mean() for end in ends])
            steps = [f"{mean:.1f}" for mean in means[-1]]
            rows.append([name, description, share(np.array(passed[-1])), *steps])
        spread = np.max(means) / np.min(means)
        targets.at_most(f"{name}: most steps over fewest, any description or factor", spread, 2)
    header = ["Norm", "Description", "Solved", *(f"{factor:g} f" for factor in FACTORS)]
    table("Mean steps, as one plain vector function", header, rows)
    targets.all_of("starts solved, any norm, description or factor", np.array(passed))


def race_slsqp(options: Namespace, targets: Targets) -> None:
    problem = workloads.balls(2.0, options.n, options.m, options.starts, options.seed)
    race = Race(f"2-norm, n = {options.n}, m = {options.m}, tolerance {TOL:g}")
    data, passed = jax.device_put(problem[:3]), []
    for description in TIMED[-1:] if options.alone else TIMED:
        check = partial(solved, problem, 2.0, description)
        for name, form in FORMS.items():
            timing = measure(form, problem, 2.0, description)
            passed.append(check(timing.result.x))
            race.add(f"qfpjax {name}, {description}", timing, passed[-1])
        if wanted(options, "scipy.optimize"):
            f = ball(2.0, description)
            values = jax.jit(partial(f, data=data))
            jacobian = jax.jit(partial(_by_row, f, data))
            timing = measure(slsqp, values, jacobian, problem.x0[: options.sample], TOL)
            race.add(f"SLSQP, {description}", timing, check(timing.result))
        speed = race[f"SLSQP, {description}"] / race[f"qfpjax row-wise, {description}"]
        targets.at_least(f"{description}: row-wise speed over SLSQP", speed, 10)
    race.show()
    what = f"{options.m} plain functions, {options.n} variables, {options.starts:,} starts"
    race.publish(what, "qfpjax vector, log", "SLSQP")
    targets.all_of("starts solved in those timed calls", np.array(passed))


def _by_row(f: Callable[..., Any], data: Any, x: jax.Array) -> jax.Array:
    return jax.vmap(jax.grad(f), (None, 0))(x, data)


def scale_up(options: Namespace, targets: Targets) -> None:
    race, costs = Race("Ten times the constraints, row-wise", "Per step"), []
    for m in options.m, 10 * options.m:
        problem = workloads.balls(2.0, options.n, m, options.step_starts, options.seed)
        timing = measure(row_form, problem, 2.0, "linear")
        costs.append(timing.steady / timing.result.steps.sum())
        passed = solved(problem, 2.0, "linear", timing.result.x)
        race.add(f"qfpjax, m = {m}", timing, passed, seconds(costs[-1]))
    race.show()
    targets.at_most("time per step at ten times the constraints", costs[1] / costs[0], 15)


def main() -> None:
    options = start(__doc__, n=20, m=50, starts=1024, step_starts=128, sample=16, seed=0)
    targets = Targets()
    # The races come first so that their first calls include compilation.
    race_slsqp(options, targets)
    if not options.alone:
        scale_up(options, targets)
        count_steps(options, targets)
    targets.show()


if __name__ == "__main__":
    main()
