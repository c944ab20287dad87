"""A batch in which one member in a hundred needs a hundred times the steps."""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import numpy as np

import qfpjax as qfp
from benchmarks import workloads
from benchmarks.harness import Race, Targets, measure, start
from benchmarks.layouts import MOST_OVER_BATCH

TOL = 1e-6


def main() -> None:
    options = start(__doc__, n=50, starts=4096, sample=256, seed=0)
    A, x0, slow = workloads.wedges(options.n, options.starts, seed=options.seed)
    walls = qfp.Linear(A, upper=np.zeros(len(A)))
    settings: dict[str, Any] = {"method": qfp.Parallel(), "tol": TOL, "max_steps": 100_000}
    solve = partial(qfp.solve, walls, **settings)

    race = Race(f"`Parallel()`, {slow.sum()} slow starts", "Median steps", "Most steps")
    batch = measure(qfp.solve_batch, walls, x0, **settings)
    mapped = measure(jax.jit(jax.vmap(solve)), x0)
    for name, timing in ("solve_batch", batch), ("jit(vmap(solve))", mapped):
        x, steps = np.asarray(timing.result.x), np.asarray(timing.result.steps)
        race.add(name, timing, (x @ A.T).max(1) <= TOL, int(np.median(steps)), steps.max())
    race.show()
    what = "`Parallel()`, one start in a hundred slow"
    race.publish(what, "solve_batch", "jit(vmap(solve))")
    if options.alone:
        return

    ends = batch.result
    same = [
        alone.status == ends.status[k]
        and alone.steps == ends.steps[k]
        and np.allclose(alone.x, ends.x[k], rtol=0, atol=1e-9)
        for k, alone in enumerate(map(jax.jit(solve), x0[: options.sample]))
    ]
    targets = Targets()
    targets.at_most("time of vmap over solve_batch", mapped.steady / batch.steady, MOST_OVER_BATCH)
    targets.all_of("sampled members that end as they do alone", np.array(same))
    targets.show()


if __name__ == "__main__":
    main()
