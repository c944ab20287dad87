"""One large sparse system of inequalities, from the origin."""

from __future__ import annotations

from argparse import Namespace

import numpy as np

import qfpjax as qfp
from benchmarks import page, workloads
from benchmarks.harness import (
    Race,
    Targets,
    Timing,
    installed,
    isolated,
    measure,
    number,
    start,
    wanted,
)
from benchmarks.peers.sparse import METHODS, suppy
from benchmarks.workloads import Array

TOL = 1e-6


def run(options: Namespace, method: str | None) -> tuple[Timing, Array]:
    """Time SupPy's `method`, or else qfpjax, set-up included; and check the point."""
    A, upper, _ = workloads.sparse(options.n, options.m, seed=options.seed)
    x0 = np.zeros((1, options.n))
    if method is None:
        timing = measure(lambda: qfp.solve_batch(qfp.Linear(A, upper=upper), x0, tol=TOL).x)
    else:
        installed("suppy.feasibility")
        timing = measure(suppy, A, upper, x0, TOL, method, once=method == "sequential AMS")
    return timing, (A @ timing.result[0] - upper).max() <= TOL


def main() -> None:
    options = start(__doc__, n=100_000, m=200_000, seed=0)
    if not installed("scipy.sparse"):
        return
    race = Race(f"n = {options.n:,}, m = {options.m:,}, tolerance {TOL:g}", "Peak GB")
    (timing, solved), peak = isolated(run, options, None)
    race.add("qfpjax", timing, solved, number(peak / 1e9))
    if wanted(options, "suppy.feasibility"):
        for method in METHODS:
            outcome, used = isolated(run, options, method)
            race.add(f"SupPy {method}", *outcome, number(used / 1e9))
    race.show()
    what = f"One sparse system, {options.m:,} rows, {options.n:,} variables"
    race.publish(what, "qfpjax", "SupPy")
    page.publish("memory", what, f"{number(peak / 1e9)} GB")

    targets = Targets()
    targets.all_of("solved", solved)
    targets.at_least("speed over SupPy's best method", race.fastest("SupPy") / race["qfpjax"], 2)
    targets.at_most("peak memory, GB", peak / 1e9, 2)
    targets.show()


if __name__ == "__main__":
    main()
