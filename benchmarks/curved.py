"""Projection onto smooth curved rows, in CPU time beside SLSQP."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import qfpjax as qfp
from benchmarks import workloads
from benchmarks.balls import ball
from benchmarks.harness import Race, Targets, cpu_time, measure, start, wanted
from benchmarks.peers import curved as peers
from benchmarks.workloads import Array, Balls

ERROR = 1e-8  # in the worst entry of a projection
DESCRIPTIONS = ("linear", "log")


def projection(problem: Balls, description: str, **options: Any) -> Callable[..., qfp.Solution]:
    """`project` as a function of one y."""
    return partial(qfp.project, ball(2.0, description), args=(problem[:3],), **options)


def compare(problem: Balls, exact: Array, description: str, with_peer: bool) -> Race:
    race = Race(f"Rows as {description}, in CPU time, error at most {ERROR:g}", "Worst error")

    def add(name: str, timing: Any, x: Any) -> None:
        errors = np.abs(np.asarray(x) - exact).max(1)
        race.add(name, timing, errors <= ERROR, f"{errors.max():.0e}")

    project = projection(problem, description, tol=ERROR / 10)
    timing = measure(jax.jit(jax.vmap(project)), problem.x0, clock=cpu_time)
    add("qfpjax jit(vmap(project))", timing, timing.result.x)
    rows, args = ball(2.0, description), (problem[:3],)
    timing = measure(qfp.project_batch, rows, problem.x0, args, tol=ERROR / 10, clock=cpu_time)
    add("qfpjax project_batch", timing, timing.result.x)
    if with_peer:
        tol = peers.loosest_tolerance(problem, description, exact, ERROR)
        # SLSQP works in one thread, and must not be charged for idle ones that spin.
        timing = measure(peers.slsqp, problem, description, tol, clock=time.thread_time)
        add("SLSQP", timing, timing.result)
    return race


def main() -> None:
    options = start(__doc__, n=20, m=40, points=256, seed=0)
    problem = workloads.curved(options.n, options.m, options.points, options.seed)
    exact, targets = peers.exact(problem), Targets()
    for description in DESCRIPTIONS[-1:] if options.alone else DESCRIPTIONS:
        race = compare(problem, exact, description, wanted(options, "scipy.optimize"))
        race.show()
        ours = race.best("qfpjax")
        targets.all_of(f"{description}: projections within the error", race.solved[ours])
        targets.at_least(f"{description}: speed over SLSQP", race["SLSQP"] / race[ours], 3)
        if description == "log":
            what = f"Projection onto {options.m} curved rows, {options.n} variables (CPU time)"
            race.publish(what, ours, "SLSQP")
    targets.show()


if __name__ == "__main__":
    main()
