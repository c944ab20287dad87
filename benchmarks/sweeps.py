"""Block-iterative, string-averaged and superiorized projections from many starts, against SupPy."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np

import qfpjax as qfp
from benchmarks.harness import Race, Targets, measure, start, wanted
from benchmarks.peers.sweeps import suppy
from benchmarks.workloads import Array

TOL, RELAXATION, DECAY = 1e-6, 1.5, 0.9


def squared_norm(x: Any) -> Any:
    return jnp.sum(x * x)


def ours(A: Array, upper: Array, starts: Array, method: Any) -> Array:
    return qfp.solve_batch(qfp.Linear(A, upper=upper), starts, method=method, tol=TOL).x


def main() -> None:
    options = start(__doc__, n=20, m=100, groups=10, batch=1024, peer_batch=8, seed=0)
    rng, targets = np.random.default_rng(options.seed), Targets()
    A = rng.normal(size=(options.m, options.n))
    upper = A @ rng.normal(size=options.n) + rng.uniform(0.1, 1, options.m)
    starts = 5 * rng.normal(size=(options.batch, options.n))
    groups = np.array_split(np.arange(options.m), options.groups)
    blocks = qfp.BlockIterative(groups, RELAXATION)
    methods = {
        "Block-iterative": blocks,
        "String-averaged": qfp.StringAveraged(groups, RELAXATION),
        "Superiorized": qfp.Superiorized(squared_norm, blocks, decay=DECAY),
    }
    for name, method in methods.items():
        what = f"{name}, {options.batch:,} starts, {options.m} rows, {options.n} variables"
        race, timing = Race(what), measure(ours, A, upper, starts, method)
        race.add("qfpjax", timing, (timing.result @ A.T - upper).max(1) <= TOL)
        targets.all_of(f"{name}: solved", race.solved["qfpjax"])
        if wanted(options, "suppy.feasibility"):
            few = starts[: options.peer_batch]
            peer = measure(suppy, name, A, upper, few, groups, RELAXATION, DECAY, TOL, once=True)
            race.add("SupPy", peer, (peer.result @ A.T - upper).max(1) <= TOL)
            apart = np.abs(peer.result - timing.result[: len(few)]).max()
            targets.at_most(f"{name}: distance from SupPy's points", apart, 100 * TOL)
        race.show()
        race.publish(what, "qfpjax", "SupPy")
        targets.at_least(f"{name}: speed over SupPy", race["SupPy"] / race["qfpjax"], 100)
    targets.show()


if __name__ == "__main__":
    main()
