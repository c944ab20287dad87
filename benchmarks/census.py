"""The kernels, waits and memory of each first attempt under `jit(vmap(...))`, for a GPU."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import qfpjax as qfp
from benchmarks import balls, curved, gpu_compiler, layer, page, ratios, workloads
from benchmarks.harness import Targets, number, start, table
from benchmarks.workloads import Array

Workload = tuple[Callable[..., qfp.Solution], tuple[Array, ...]]  # one member's call; the batch


class Census(NamedTuple):
    """A turn is one step. Of the loop with the most kernels; the waits are the most of any loop."""

    kernels_a_step: int
    waits_a_turn: int
    calls_a_member: int  # of cuSOLVER, in the whole program
    bytes_a_member: int


def _ratios() -> Workload:
    problem = workloads.ratios()
    call = partial(qfp.solve, ratios.constraint(problem), bounds=ratios.BOUNDS, tol=ratios.TOL)
    return call, (problem.x0,)


def _balls() -> Workload:
    problem = workloads.balls()
    return partial(qfp.solve, balls.ball(2.0, "log"), args=(problem[:3],)), (problem.x0,)


def _curved() -> Workload:
    problem = workloads.curved()
    return curved.projection(problem, "linear"), (problem.x0,)


def _layer() -> Workload:
    problem = workloads.layer()
    return partial(layer.project, problem), (problem.y, problem.b)


def _own_equalities() -> Workload:
    problem = workloads.layer()

    def project(y: Array, A: Array, b: Array, **options: Any) -> qfp.Solution:
        rows = [qfp.Linear(A, b, b), qfp.Linear(problem.G, upper=problem.h)]
        return qfp.project(rows, y, **options)

    own = np.broadcast_to(problem.A, (len(problem.y), *problem.A.shape))
    return project, (problem.y, own, problem.b)


WORKLOADS = {"ratios": _ratios, "balls": _balls, "curved": _curved, "layer": _layer}
WORKLOADS["layer, with a matrix for each member"] = _own_equalities
MOST_KERNELS = {"ratios": 15, "balls": 30, "curved": 60}


def census(name: str) -> Census:
    call, batch = WORKLOADS[name]()
    first_attempt = partial(call, fallback=False)
    cost = gpu_compiler.cost(jax.vmap(first_attempt), *batch)
    kernels, waits = max(a.kernels for a in cost.loops), max(a.waits for a in cost.loops)
    members = len(batch[0])
    return Census(kernels, waits, cost.by_member // members, cost.memory // members)


def main() -> None:
    jax.config.update("jax_platforms", "cpu")  # the plugin only compiles
    options = start(__doc__, only="")
    if not gpu_compiler.available():
        print(f"\nSkipped: this {gpu_compiler.MISSING}.")
        return
    rows, targets = [], Targets()
    for name in [name for name in WORKLOADS if options.only in name]:
        found = census(name)
        rows.append([re.sub(r"^\w+", r"`\g<0>`", name), *map(number, found)])
        page.publish("census", *rows[-1])
        targets.at_most(f"{name}: waits a turn", found.waits_a_turn, 1)
        if name in MOST_KERNELS:
            targets.at_most(f"{name}: kernels a step", found.kernels_a_step, MOST_KERNELS[name])
    table("With fallback=False, compiled for an H100", page.HEADERS["census"], rows)
    targets.show()


if __name__ == "__main__":
    main()
