"""Steady times beside the release's, on the workloads that have no such comparison of their own."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import qfpjax as qfp
from benchmarks import (
    datasets,
    fresh,
    layer,
    portfolios,
    ratios,
    release,
    schools,
    tracks,
    workloads,
)
from benchmarks.harness import Targets, measure, number, seconds, start, table

Run = Callable[[], Any]  # returns a Solution


def _ratios(_: Path) -> Run:
    problem = workloads.ratios()
    return partial(ratios.solve_batch, problem, problem.x0)


def _stragglers(_: Path) -> Run:
    A, x0, _slow = workloads.wedges()
    walls = qfp.Linear(A, upper=np.zeros(len(A)))
    return partial(qfp.solve_batch, walls, x0, method=qfp.Parallel())


def _sparse(_: Path) -> Run:
    A, upper, hidden = workloads.sparse()
    return lambda: qfp.solve_batch(qfp.Linear(A, upper=upper), 0 * hidden[None])


def _layer(_: Path) -> Run:
    problem = workloads.layer()

    def loss(y: jax.Array, b: jax.Array) -> tuple[jax.Array, qfp.Solution]:
        found = jax.vmap(partial(layer.project, problem))(y, b)
        return (found.x**2).sum(), found

    run, inputs = jax.jit(jax.grad(loss, has_aux=True)), jax.device_put((problem.y, problem.b))
    return lambda: jax.block_until_ready(run(*inputs))[1]


def _netlib(path: Path) -> Run:
    system = datasets.read_mps(path)
    x0 = np.random.default_rng(0).normal(size=(256, system.A.shape[1]))
    rows = qfp.Linear(system.A, system.row_lower, system.row_upper)
    return partial(qfp.solve_batch, rows, x0, bounds=(system.lower, system.upper))


def _tracks(path: Path) -> Run:
    points = datasets.read_tracks(path)
    return partial(qfp.minimize_batch, tracks.errors(points), points.starts)


def _schools(path: Path) -> Run:
    return schools.Model(datasets.read_schools(path)).efficiencies


def _portfolio(path: Path) -> Run:
    return partial(jax.jit(portfolios.best_ratio), datasets.read_portfolio(path))


# How to set each one up, and the file under --data that it needs.
WORKLOADS: dict[str, tuple[Callable[[Path], Run], str]] = {
    "ratios": (_ratios, ""),
    "stragglers": (_stragglers, ""),
    "sparse": (_sparse, ""),
    "layer, with its gradient": (_layer, ""),
    "netlib share2b": (_netlib, "netlib/share2b.mps"),
    "netlib klein1, infeasible": (_netlib, "netlib-infeasible/klein1.mps"),
    **{f"tracks, {name}": (_tracks, file) for name, file in tracks.FILES.items()},
    "schools": (_schools, "dea"),
    "portfolio port2": (_portfolio, "portfolio/port2.txt"),
}


def steady_time(name: str, path: Path) -> tuple[float, int]:
    """The seconds of a whole call, and the members that it decided."""
    timing = measure(WORKLOADS[name][0](path))
    endings = qfp.Status.SUCCESS, qfp.Status.INFEASIBLE, qfp.Status.UNBOUNDED
    decided = np.isin(timing.result.status, endings)
    return timing.steady, int(decided.sum())


def main() -> None:
    options = start(__doc__, only="")
    if not (library := release.folder(options)):
        return
    rows, targets = [], Targets()
    for name, (_, file) in WORKLOADS.items():
        path = Path(options.data or "", file)
        if options.only not in name:
            continue
        if file and not (options.data and path.exists()):
            print(f"\nSkipped {name}: no `{file}` under `--data`.")
            continue
        ours, decided = fresh.call(fresh.ROOT, steady_time, name, path)
        theirs, before = fresh.call(library, steady_time, name, path)
        rows.append([name, seconds(ours), seconds(theirs), number(decided), number(before)])
        targets.at_most(f"{name}: time over the release's", ours / theirs, release.NOISE)
        targets.at_least(f"{name}: members decided", decided, before)
    header = ["Workload", "This tree", "The release", "Decided", "By the release"]
    table("Steady time of a whole call", header, rows)
    targets.show()


if __name__ == "__main__":
    main()
