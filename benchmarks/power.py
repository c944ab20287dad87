"""Which radio networks can meet their targets? Three spellings of one question, in SI units."""

from __future__ import annotations

from functools import partial

import jax
import numpy as np

import qfpjax as qfp
from benchmarks import networks
from benchmarks.harness import Race, Targets, measure, start, table, wanted
from benchmarks.peers.power import highs
from benchmarks.workloads import Array

ACCURACY = 1e-5  # of each link's signal


def decided(g: Array, powers: Array, has_none: Array) -> Array:
    """Whether a network got powers that reach the target, or is rightly said to have none."""
    A, least = networks.linear_system(g)
    reached = np.einsum("nij,nj->ni", A, powers) >= least - ACCURACY * powers
    within = (powers >= 0) & (powers <= networks.MOST * (1 + ACCURACY))
    return np.where(networks.feasible(g), (reached & within).all(1) & ~has_none, has_none)


def by_algorithm_17(g: Array, targets: Targets) -> None:
    def run(g: jax.Array) -> qfp.Solution:
        x0 = np.full(len(g), networks.START)
        return qfp.solve(networks.ratio, x0, (g,), bounds=networks.BOUNDS, method=qfp.Parallel())

    found, has = jax.device_get(jax.jit(jax.vmap(run))(g)), networks.feasible(g)
    rows = [
        [name, qfp.Status(code).name, own.sum(), np.median(found.steps[own])]
        for name, kind in (("Feasible", has), ("Infeasible", ~has))
        for code in np.unique(found.status[kind])
        for own in [kind & (found.status == code)]
    ]
    table("jit(vmap(solve)) with Parallel()", ["Networks", "Status", "Count", "Median steps"], rows)
    targets.all_of("Algorithm 17: proved infeasible", found.status[~has] == qfp.Status.INFEASIBLE)
    targets.at_most("Algorithm 17: their median steps", np.median(found.steps[~has]), 1000)


def main() -> None:
    options = start(__doc__, count=20_000, links=8, seed=0, sample=2000, paper=500)
    g = networks.gains(options.seed, options.count, options.links)
    starts = np.full(g.shape[:2], networks.START)
    race, targets = Race(f"{options.count:,} networks of {options.links} links"), Targets()
    names = [f"qfpjax, `{rows.__name__}`" for rows in networks.SPELLINGS]
    for name, rows in zip(names, networks.SPELLINGS, strict=True):
        run = partial(qfp.solve_batch, rows, starts, (g,), in_axes=0, bounds=networks.BOUNDS)
        timing = measure(run)
        found = timing.result
        powers = np.where(found.success[:, None], found.x, np.nan)
        race.add(name, timing, decided(g, powers, found.status == qfp.Status.INFEASIBLE))
        targets.all_of(f"{name}: decided rightly", race.solved[name])
    if wanted(options, "highspy"):
        timing = measure(highs, some := g[: options.sample])
        race.add("HiGHS", timing, decided(some, timing.result, np.isnan(timing.result[:, 0])))
    race.show()
    slowest = max(names, key=race.__getitem__)
    workload = f"{options.count:,} radio networks of {options.links} links, in the slowest spelling"
    race.publish(workload, slowest, "HiGHS")
    targets.at_most("slowest spelling over fastest", race[slowest] / race.fastest("qfpjax"), 1.5)
    targets.at_least("HiGHS over the slowest spelling", race["HiGHS"] / race[slowest], 100)
    if options.paper and not options.alone:
        by_algorithm_17(g[: options.paper], targets)
    targets.show()


if __name__ == "__main__":
    main()
