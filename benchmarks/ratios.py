"""Linear-fractional feasibility from thousands of starts."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

import qfpjax as qfp
from benchmarks import workloads
from benchmarks.harness import Race, Targets, installed, measure, seconds, start, table
from benchmarks.peers import ratios as peers
from benchmarks.peers.sparse import METHODS

TOL = 1e-7
BOUNDS = (-1.0, 1.0)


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
    step, floor = parallel_step(problem), peers.floor(G, problem.x0)

    if installed("numba", "scipy"):
        peer("Numba compiled loop", peers.compiled_loop)
    peer("batched NumPy", peers.batched_numpy)
    if installed("scipy.optimize"):
        peer("SLSQP", peers.slsqp, slow=True)
    if installed("suppy.feasibility"):
        for method in METHODS:
            peer(f"SupPy {method}", peers.suppy, method, slow=True)
    if installed("highspy"):
        peer("HiGHS", peers.highs, slow=True)
    race.show()
    costs = [
        ["`Parallel()` in solve_batch", seconds(step)],
        ["two matrix products", seconds(floor)],
    ]
    table("Cost of a step", ["Step", "Per start"], costs)

    ours, targets = race["qfpjax solve_batch"], Targets()
    targets.all_of("starts solved", solved(batch.result.x))
    targets.at_least("speed over the compiled loop", race["Numba compiled loop"] / ours, 2)
    general = race.fastest("SLSQP", "SupPy", "HiGHS")
    targets.at_least("speed over the best of SLSQP, SupPy and HiGHS", general / ours, 250)
    targets.at_most("a `Parallel` step over its two products", step / floor, 2)
    targets.at_most("seconds of compilation in the first call", batch.first - batch.steady, 3)
    targets.show()


if __name__ == "__main__":
    main()
