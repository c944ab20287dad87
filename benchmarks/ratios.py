"""Linear-fractional feasibility from thousands of starts."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import jax
import numpy as np

import qfpjax as qfp
from benchmarks import workloads
from benchmarks.harness import Race, Targets, measure, seconds, start, table, wanted
from benchmarks.peers import ratios as peers
from benchmarks.peers.sparse import METHODS

TOL = 1e-7
BOUNDS = (-1.0, 1.0)
OTHER_SIZES = (0.4, 2, 4)  # multiples of --n and --m


def constraint(problem: workloads.Ratios) -> qfp.LinearFractional:
    return qfp.LinearFractional(problem.A, problem.b, problem.C, problem.d, upper=problem.upper)


def solve_batch(problem: workloads.Ratios, x0: Any, tol: float = TOL, **options: Any) -> Any:
    return qfp.solve_batch(constraint(problem), x0, bounds=BOUNDS, tol=tol, **options)


def parallel_step(problem: workloads.Ratios) -> float:
    """Seconds per start for a step of `Parallel`. The difference of two runs drops the set-up."""
    short, long = (
        measure(solve_batch, problem, problem.x0, tol=0.0, method=qfp.Parallel(), max_steps=steps)
        for steps in (20, 120)
    )
    return (long.steady - short.steady) / float(long.result.steps.sum() - short.result.steps.sum())


def other_sizes(options: Namespace, targets: Targets) -> None:
    for factor in OTHER_SIZES:
        n, m = round(factor * options.n), round(factor * options.m)
        starts = max(1, round(options.starts / max(1, factor)))
        problem = workloads.ratios(n, m, starts, options.seed)
        race = Race(f"n = {n}, m = {m}")
        timing = measure(solve_batch, problem, problem.x0)
        race.add("qfpjax", timing, problem.violation(np.asarray(timing.result.x)) <= TOL)
        if wanted(options, "numba", "scipy"):
            timing = measure(peers.compiled_loop, *problem.linearised(), problem.x0, TOL)
            race.add("Numba compiled loop", timing, problem.violation(timing.result) <= TOL)
        race.show()
        if factor == max(OTHER_SIZES):
            race.publish(label(problem), "qfpjax", "Numba")
        speed = race["Numba compiled loop"] / race["qfpjax"]
        targets.all_of(f"n = {n}: starts solved", race.solved["qfpjax"])
        targets.at_least(f"n = {n}: speed over the compiled loop", speed, 3)


def label(problem: workloads.Ratios) -> str:
    m, n = problem.A.shape
    return f"{m} linear-fractional rows, {n} variables, {len(problem.x0):,} starts"


def main() -> None:
    options = start(__doc__, n=50, m=200, starts=4096, sample=32, seed=0)
    problem = workloads.ratios(options.n, options.m, options.starts, options.seed)
    G, h = problem.linearised()
    race = Race(f"n = {options.n}, m = {options.m}, tolerance {TOL:g}", "Mean steps")

    def solved(x: Any) -> workloads.Array:
        return problem.violation(np.asarray(x)) <= TOL

    def solve(x0: jax.Array) -> Any:
        return qfp.solve(constraint(problem), x0, bounds=BOUNDS, tol=TOL)

    def peer(name: str, run: Any, *extra: str, slow: bool = False) -> None:
        x0 = problem.x0[: options.sample] if slow else problem.x0
        timing = measure(run, G, h, x0, TOL, *extra, once=slow)
        race.add(name, timing, solved(timing.result))

    batch = measure(solve_batch, problem, problem.x0)
    mapped = measure(jax.jit(jax.vmap(solve)), problem.x0)
    for name, timing in ("qfpjax solve_batch", batch), ("qfpjax jit(vmap(solve))", mapped):
        race.add(name, timing, solved(timing.result.x), f"{np.mean(timing.result.steps):.1f}")
    if options.alone:
        race.show()
        race.publish(f"{label(problem)}, `solve_batch`", "qfpjax solve_batch")
        race.publish("The same, `jit(vmap(solve))`", "qfpjax jit(vmap(solve))")
        return
    step, floor = parallel_step(problem), peers.floor(G, problem.x0)

    if wanted(options, "numba", "scipy"):
        peer("Numba compiled loop", peers.compiled_loop)
    if wanted(options, "numpy"):
        peer("batched NumPy", peers.batched_numpy)
    if wanted(options, "scipy.optimize"):
        peer("SLSQP", peers.slsqp, slow=True)
    if wanted(options, "suppy.feasibility"):
        for method in METHODS:
            peer(f"SupPy {method}", peers.suppy, method, slow=True)
    if wanted(options, "highspy"):
        peer("HiGHS", peers.highs, slow=True)
    race.show()
    race.publish(label(problem), "qfpjax solve_batch", "Numba", "batched", "SupPy", "HiGHS")
    costs = [
        ["`Parallel()` in solve_batch", seconds(step)],
        ["two matrix products", seconds(floor)],
    ]
    table("Cost of a step", ["Step", "Per start"], costs)

    ours, targets = race["qfpjax solve_batch"], Targets()
    targets.all_of("starts solved", solved(batch.result.x))
    targets.at_least("speed over the compiled loop", race["Numba compiled loop"] / ours, 3)
    general = race.fastest("SLSQP", "SupPy", "HiGHS")
    targets.at_least("speed over the best of SLSQP, SupPy and HiGHS", general / ours, 250)
    targets.at_most("a `Parallel` step over its two products", step / floor, 1.5)
    targets.at_most("seconds of compilation in the first call", batch.first - batch.steady, 3)
    other_sizes(options, targets)
    targets.show()


if __name__ == "__main__":
    main()
