"""Algorithm 17 with Hölder constants, beside the same loop written by hand."""

from __future__ import annotations

import time
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import qfpjax as qfp
from benchmarks import workloads
from benchmarks.balls import ball
from benchmarks.harness import Race, Targets, measure, start

TOL = 1e-6


def by_hand(data: Any, constants: Any, steps: int, x0: Any) -> Any:
    rows = jax.vmap(jax.value_and_grad(ball(2.0, "linear")), (None, 0))

    def step(state: Any) -> Any:
        x, count, _ = state
        values, gradients = rows(x, data)
        depths = jnp.maximum(values, 0) / constants / jnp.linalg.norm(gradients, axis=1)
        return x - depths @ gradients / len(values), count + 1, values.max()

    return lax.while_loop(lambda s: (s[1] < steps) & (s[2] > TOL), step, (x0, 0, jnp.inf))[0]


def solution(data: Any, constants: Any, steps: int, x0: Any) -> Any:
    rows = qfp.Quasiconvex(partial(ball(2.0, "linear"), data=data), holder=(constants, 1.0))
    return qfp.solve(rows, x0, method=qfp.Parallel(), tol=TOL, max_steps=steps, fallback=False)


def by_qfpjax(data: Any, constants: Any, steps: int, x0: Any) -> Any:
    return solution(data, constants, steps, x0).x


def main() -> None:
    options = start(__doc__, n=20, m=50, starts=1024, steps=100, seed=0, dtype="float32")
    problem = workloads.balls(2.0, options.n, options.m, options.starts, options.seed)
    *data, x0, _ = (array.astype(options.dtype) for array in problem)
    given = tuple(data), data[1].max(1) / data[2], options.steps
    hand, ours = (jax.vmap(partial(loop, *given)) for loop in (by_hand, by_qfpjax))
    timed = partial(measure, clock=time.process_time)
    race, expected = Race(f"{options.steps} steps, in CPU time"), timed(jax.jit(hand), x0)
    forward = timed(jax.jit(ours), x0)
    agrees = np.isclose(forward.result, expected.result, atol=1e-3).all(1)
    gradient = timed(jax.jit(jax.grad(lambda x0: jnp.sum(ours(x0) ** 2))), x0)
    race.add("the loop by hand", expected, agrees)
    race.add("qfpjax", forward, agrees)
    race.add("qfpjax, with the gradient", gradient, np.isfinite(gradient.result).all(1))
    race.show()
    targets = Targets()
    targets.all_of("iterates as by hand", agrees)
    targets.at_most("time over the loop by hand", forward.steady / expected.steady, 1)
    targets.at_most("with the gradient, over forward", gradient.steady / forward.steady, 8)
    targets.show()


if __name__ == "__main__":
    main()
