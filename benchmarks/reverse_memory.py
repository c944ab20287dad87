"""The memory of a gradient through the iterations of `solve`, as their number grows."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

import qfpjax as qfp
from benchmarks import page, workloads
from benchmarks.harness import Targets, measure, number, seconds, start, table
from benchmarks.ratios import BOUNDS, constraint


def run(problem: workloads.Ratios, max_steps: int) -> tuple[int, list[object]]:
    """The bytes that the compiled gradient needs, and a row of the table."""

    def loss(x0: jax.Array) -> tuple[jax.Array, ArrayLike]:
        settings: dict[str, Any] = {"method": qfp.Parallel(), "tol": 0.0, "max_steps": max_steps}
        end = qfp.solve(constraint(problem), x0, bounds=BOUNDS, **settings)
        return (end.x**2).sum(), end.steps

    x0 = jax.device_put(problem.x0[0])
    compiled = jax.jit(jax.grad(loss, has_aux=True)).lower(x0).compile()
    use: Any = compiled.memory_analysis()
    size = use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes
    timing = measure(compiled, x0)
    gradient, steps = timing.result
    cells = [number(size / 1e3), seconds(timing.steady), f"{np.linalg.norm(gradient):.3g}"]
    return size, [f"{max_steps:,}", f"{int(steps):,}", *cells]


def main() -> None:
    options = start(__doc__, n=50, m=200, few=100, many=10_000, seed=0)
    problem = workloads.ratios(options.n, options.m, 1, options.seed)
    sizes, rows = zip(*(run(problem, steps) for steps in (options.few, options.many)), strict=True)
    header = ["max_steps", "Steps taken", "Memory, kB", "Time", "Norm of the gradient"]
    table("`Parallel()` on one start of ratios, tolerance 0", header, rows)
    what = f"The gradient through {options.many:,} steps of `solve`, by XLA's account"
    page.publish("memory", what, f"{number(sizes[1] / 1e6)} MB")
    targets = Targets()
    what = f"memory of {options.many:,} steps over that of {options.few:,}"
    targets.at_most(what, sizes[1] / sizes[0], 10)
    targets.show()


if __name__ == "__main__":
    main()
