"""Dolan-Moré performance profiles of qfpjax's methods over seeded small problems."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import qfpjax as qfp
from benchmarks import workloads
from benchmarks.harness import share, start, table
from benchmarks.ratios import BOUNDS
from benchmarks.workloads import Array

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "profiles.png"
SHAPES = ((5, 10), (10, 40), (20, 60))
TOL = 1e-6
METHODS = {
    "Extrapolated": qfp.Extrapolated(),
    "MostViolated": qfp.MostViolated(),
    "Cyclic": qfp.Cyclic(),
    "Parallel": qfp.Parallel(),
    **{f"Eremin({variant})": qfp.Eremin(variant) for variant in (1, 2, 3)},
}


def steps(method: Any, family: list[workloads.Ratios], max_steps: int) -> Array:
    """The steps on each problem of one shape; infinite where NumPy rejects the point."""
    arrays = [qfp.PerMember(np.stack(same)) for same in zip(*(p[:5] for p in family), strict=True)]
    starts = np.stack([problem.x0[0] for problem in family])
    ends = qfp.solve_batch(
        qfp.LinearFractional(*arrays),
        starts,
        bounds=BOUNDS,
        method=method,
        tol=TOL,
        max_steps=max_steps,
    )
    solved = [p.violation(x) <= TOL for p, x in zip(family, np.asarray(ends.x), strict=True)]
    return np.where(solved, np.maximum(ends.steps, 1), np.inf)


def draw(costs: dict[str, Array]) -> Figure:
    best = np.min(list(costs.values()), axis=0)
    factors = np.geomspace(1, 1e4, 400)
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for k, (name, cost) in enumerate(costs.items()):
        within = (np.isfinite(cost) & (cost <= factors[:, None] * best)).mean(1)
        # Dashes keep methods with the same iterates from hiding each other.
        axes.step(factors, within, where="post", label=name, linestyle="-" if k < 4 else "--")
    axes.set(xscale="log", xlim=(1, factors[-1]), ylim=(0, 1.02))
    axes.set(xlabel="steps, as a multiple of the best method's", ylabel="share of problems solved")
    axes.set_title(f"{len(best)} linear-fractional problems")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def main() -> None:
    options = start(__doc__, problems=40, max_steps=20_000, seed=0)
    seeds = range(options.seed, options.seed + options.problems)
    families = [[workloads.ratios(n, m, 1, seed) for seed in seeds] for n, m in SHAPES]
    costs = {
        name: np.concatenate([steps(method, family, options.max_steps) for family in families])
        for name, method in METHODS.items()
    }
    rows = [[name, share(np.isfinite(c)), f"{np.median(c):,.0f}"] for name, c in costs.items()]
    table(f"Within {options.max_steps:,} steps", ["Method", "Solved", "Median steps"], rows)
    PICTURE.parent.mkdir(parents=True, exist_ok=True)
    draw(costs).savefig(PICTURE, dpi=130)


if __name__ == "__main__":
    main()
