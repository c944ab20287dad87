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
    balls,
    battery,
    card,
    curved,
    datasets,
    fresh,
    layer,
    networks,
    portfolios,
    ratios,
    release,
    schools,
    tracks,
    workloads,
)
from benchmarks.harness import Targets, measure, number, seconds, start, table

Run = Callable[[], Any]  # returns a Solution


def _in_precision(problem: Any) -> Any:
    return jax.tree.map(lambda a: a.astype(jax.dtypes.canonicalize_dtype(float)), problem)


def _ratios(_: Path) -> Run:
    problem = _in_precision(workloads.ratios())
    tol: Any = ratios.TOL if problem.x0.dtype == float else None
    return partial(ratios.solve_batch, problem, problem.x0, tol)


def _card(_: Path) -> Run:
    *data, x0, _hidden = _in_precision(workloads.balls())
    run = jax.jit(jax.vmap(partial(card.solution, tuple(data), data[1].max(1) / data[2], 100)))
    return partial(run, x0)


def _balls(_: Path) -> Run:
    problem = workloads.balls()
    return partial(qfp.solve_batch, balls.ball(2.0, "log"), problem.x0, (problem[:3],))


def _curved(_: Path) -> Run:
    problem = workloads.curved()
    return partial(jax.jit(jax.vmap(curved.projection(problem, "linear"))), problem.x0)


def _power(_: Path) -> Run:
    gains, x0 = networks.gains(0, 20_000), np.full((20_000, 8), 0.1)
    options: Any = {"in_axes": 0, "bounds": (0, networks.MOST)}
    return partial(qfp.solve_batch, networks.watts, x0, (gains,), **options)


def _battery(_: Path) -> Run:
    step = battery.training_step()
    return lambda: jax.block_until_ready(step())[1]


def _stragglers(_: Path) -> Run:
    A, x0, _slow = workloads.wedges()
    walls = qfp.Linear(A, upper=np.zeros(len(A)))
    return partial(qfp.solve_batch, walls, x0, method=qfp.Parallel())


def _sparse(_: Path) -> Run:
    A, upper, hidden = workloads.sparse()
    return lambda: qfp.solve_batch(qfp.Linear(A, upper=upper), 0 * hidden[None])


def _layer(_: Path) -> Run:
    problem = _in_precision(workloads.layer())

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
    "card": (_card, ""),
    "balls": (_balls, ""),
    "curved": (_curved, ""),
    "power": (_power, ""),
    "battery": (_battery, ""),
    "stragglers": (_stragglers, ""),
    "sparse": (_sparse, ""),
    "layer, with its gradient": (_layer, ""),
    "netlib share2b": (_netlib, "netlib/share2b.mps"),
    "netlib klein1, infeasible": (_netlib, "netlib-infeasible/klein1.mps"),
    **{f"tracks, {name}": (_tracks, file) for name, file in tracks.FILES.items()},
    "schools": (_schools, "dea"),
    "portfolio port2": (_portfolio, "portfolio/port2.txt"),
}
# In float32, all but these are held against the release's float64.
KEEP_FLOAT32 = ("ratios", "card", "layer, with its gradient", "battery")
BATTERY_SHARE = 0.5  # of the release's time


def steady_time(name: str, path: Path, precision: str) -> tuple[float, int]:
    """The seconds of a whole call, and the members that it decided."""
    jax.config.update("jax_enable_x64", precision == "float64")
    timing = measure(WORKLOADS[name][0](path))
    endings = qfp.Status.SUCCESS, qfp.Status.INFEASIBLE, qfp.Status.UNBOUNDED
    decided = np.isin(timing.result.status, endings)
    return timing.steady, int(decided.sum())


def main() -> None:
    options = start(__doc__, only="", precision="float64")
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
        ours, decided = fresh.call(fresh.ROOT, steady_time, name, path, options.precision)
        precision = options.precision if name in KEEP_FLOAT32 else "float64"
        theirs, before = fresh.call(library, steady_time, name, path, precision)
        rows.append([name, seconds(ours), seconds(theirs), number(decided), number(before)])
        most = BATTERY_SHARE if name == "battery" else release.NOISE
        targets.at_most(f"{name}: time over the release's", ours / theirs, most)
        targets.at_least(f"{name}: members decided", decided, before)
    header = ["Workload", "This tree", "The release", "Decided", "By the release"]
    table("Steady time of a whole call", header, rows)
    targets.show()


if __name__ == "__main__":
    main()
