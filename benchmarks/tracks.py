"""Triangulation of real camera tracks: a point within 2 px, and the least worst error."""

from __future__ import annotations

from argparse import Namespace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import qfpjax as qfp
from benchmarks.datasets import Tracks, read_tracks
from benchmarks.harness import Race, Targets, data_files, installed, measure, share, start, wanted
from benchmarks.peers import tracks as peers
from benchmarks.workloads import Array

FILES = {
    "Trafalgar": "bal/problem-21-11315-pre.txt.bz2",
    "Ladybug": "bal/problem-49-7776-pre.txt.bz2",
}
LEVEL, TOL, BORDERLINE, ACCURACY = 2.0, 1e-6, 1e-3, 1e-4  # all in pixels


def offset(point: jax.Array, view: jax.Array) -> jax.Array:
    return jnp.linalg.norm(view[:2, :3] @ point + view[:2, 3])


def depth(point: jax.Array, view: jax.Array) -> jax.Array:
    return view[2, :3] @ point + view[2, 3]


def errors(tracks: Tracks, **limit: float) -> qfp.Ratio:
    """The error in pixels of each view of each point."""
    views = qfp.Ragged(tracks.views, tracks.counts)
    return qfp.Ratio(qfp.Rows(offset, views), qfp.Rows(depth, views), **limit)


def feasibility(name: str, tracks: Tracks, options: Namespace, targets: Targets) -> None:
    def right(tracks: Tracks, points: Array) -> Array:
        found = tracks.worst_error(points) <= LEVEL + TOL
        return (found == (tracks.optima <= LEVEL)) | (abs(tracks.optima - LEVEL) < BORDERLINE)

    race = Race(f"{name}: a point within {LEVEL:g} px, where there is one", "Proved infeasible")
    timing = measure(qfp.solve_batch, errors(tracks, upper=LEVEL), tracks.starts, tol=TOL)
    ends = timing.result
    passed = right(tracks, np.where(ends.success[:, None], ends.x, np.nan))
    passed &= ~ends.success | (tracks.worst_error(ends.x) <= LEVEL + TOL)
    proved = ends.status[tracks.optima > LEVEL] == qfp.Status.INFEASIBLE
    race.add("qfpjax", timing, passed, share(proved))
    if wanted(options, "clarabel"):
        sample = tracks.sample(options.sample, options.seed)
        within = partial(peers.clarabel_within, level=LEVEL)
        timing = measure(peers.each_point, within, sample, once=True)
        race.add("Clarabel", timing, right(sample, timing.result))
    race.show()
    targets.all_of(f"{name}: succeeds exactly where a point exists", passed)
    targets.all_of(f"{name}: the others proved infeasible", proved, 0.99)


def triangulation(name: str, tracks: Tracks, options: Namespace, targets: Targets) -> None:
    def right(tracks: Tracks, points: Array) -> Array:
        return tracks.worst_error(points) <= tracks.optima + ACCURACY

    def peer(label: str, solve: Any, size: int) -> None:
        sample = tracks.sample(size, options.seed)
        timing = measure(peers.each_point, solve, sample, once=True)
        race.add(label, timing, right(sample, timing.result))

    race = Race(f"{name}: the least worst error, to {ACCURACY:g} px", "Mean steps")
    timing = measure(qfp.minimize_batch, errors(tracks), tracks.starts)
    ends = timing.result
    passed = right(tracks, ends.x)
    race.add("qfpjax", timing, passed, f"{ends.steps.mean():.0f}")
    targets.all_of(f"{name}: at the optimum", passed, 0.998)
    targets.at_most(f"{name}: false successes", np.sum(ends.success & ~passed), 0)
    if wanted(options, "numba"):
        from benchmarks.peers.interior import triangulate

        timing = measure(triangulate, tracks.views, tracks.counts, tracks.starts)
        race.add("Numba loop", timing, right(tracks, timing.result))
    if wanted(options, "scipy.optimize"):
        peer("SLSQP on the epigraph", peers.slsqp, options.sample)
    if wanted(options, "clarabel"):
        peer("bisection on Clarabel", peers.clarabel_bisection, options.sample)
    if wanted(options, "cvxpy", "clarabel"):
        peer("CVXPY DQCP", peers.dqcp, options.dqcp_sample)
    race.show()
    what = f"Minimax triangulation, {len(tracks.starts):,} real points ({name})"
    race.publish(what, "qfpjax", "Numba", "SLSQP", "CVXPY")

    ours, best = race["qfpjax"], race.fastest("SLSQP", "bisection")
    targets.at_least(f"{name}: speed over DQCP", race["CVXPY DQCP"] / ours, 10_000)
    targets.at_least(f"{name}: speed over the best peer", best / ours, 50)
    targets.at_most(f"{name}: time over Numba's", ours / race["Numba loop"], 1)


def main() -> None:
    options = start(__doc__, sample=300, dqcp_sample=10, seed=0)
    if not installed("scipy.optimize"):
        return
    targets = Targets()
    for name, pattern in FILES.items():
        for path in data_files(options, pattern):
            tracks = read_tracks(path)
            if name == "Trafalgar" and not options.alone:
                feasibility(name, tracks, options, targets)
            triangulation(name, tracks, options, targets)
    targets.show()


if __name__ == "__main__":
    main()
