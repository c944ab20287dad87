"""Badly scaled linear systems from Netlib, with and without solutions."""

from __future__ import annotations

import statistics
from argparse import Namespace
from pathlib import Path

import numpy as np

import qfpjax as qfp
from benchmarks.datasets import read_mps
from benchmarks.harness import (
    Race,
    Targets,
    Timing,
    data_files,
    installed,
    measure,
    seconds,
    share,
    start,
    table,
    wanted,
)
from benchmarks.peers.netlib import highs
from benchmarks.workloads import Array

TOL = 1e-6
HEADER = ["System", "Size", "Solved", "Proved infeasible", "Median steps", "First call"]
HEADER += ["Per solve", "HiGHS", "HiGHS per solve"]


def run(
    title: str, paths: list[Path], feasible: bool, options: Namespace
) -> tuple[Array, Array, Array]:
    """By system and start: solved according to NumPy, called a success, and called infeasible."""
    rows, verdicts, firsts, steadies, peer_times, peer_right = [], [], [], [], [], []
    for path in paths:
        system = read_mps(path)
        m, n = system.A.shape
        x0 = np.random.default_rng(options.seed).normal(size=(options.starts, n))
        linear = qfp.Linear(system.A, system.row_lower, system.row_upper)
        ours = measure(qfp.solve_batch, linear, x0, bounds=(system.lower, system.upper), tol=TOL)
        ends = ours.result
        solved, proved = system.violation(ends.x) <= TOL, ends.status == qfp.Status.INFEASIBLE
        verdicts.append((solved, ends.success, proved))

        firsts.append(ours.first)
        steadies.append(ours.steady / len(x0))
        peer_cells = ["-", "-"]
        if wanted(options, "highspy"):
            timings = [measure(highs, system, presolve=presolve) for presolve in (False, True)]
            peer = min(timings, key=lambda timing: timing.steady)
            excess = system.violation(peer.result)
            verdict = "infeasible" if np.isnan(excess) else "solved" if excess <= TOL else "inexact"
            peer_cells = [verdict, seconds(peer.steady)]
            peer_times.append(peer.steady)
            peer_right.append(verdict == ("solved" if feasible else "infeasible"))
        counts = [share(solved), share(proved), int(np.median(ends.steps))]
        times = [seconds(firsts[-1]), seconds(steadies[-1])]
        rows.append([path.stem, f"{m} x {n}", *counts, *times, *peer_cells])
    table(title, HEADER, rows)
    solved, success, proved = np.swapaxes(verdicts, 0, 1)

    race, mean = Race(title), statistics.geometric_mean
    right = (solved if feasible else proved).all(1)
    race.add("qfpjax", Timing(None, mean(firsts), len(paths) * mean(steadies)), right)
    if peer_times:
        race.add("HiGHS", Timing(None, np.nan, len(paths) * mean(peer_times)), np.array(peer_right))
    kind = "feasible" if feasible else "infeasible"
    what = f"Netlib's {kind} systems, {options.starts} starts each (geometric means)"
    race.publish(what, "qfpjax", "HiGHS")
    return solved, success, proved


def main() -> None:
    options = start(__doc__, starts=128, seed=0)
    if not installed("highspy", "scipy"):
        return
    targets = Targets()
    if paths := data_files(options, "netlib/*.mps"):
        solved, _, _ = run(f"Feasible systems, tolerance {TOL:g}", paths, True, options)
        targets.all_of("feasible systems solved from every start", solved.all(1))
    if paths := data_files(options, "netlib-infeasible/*.mps"):
        _, success, proved = run("Infeasible systems", paths, False, options)
        targets.at_most("successes on infeasible systems", success.sum(), 0)
        targets.all_of("systems proved infeasible from every start", proved.all(1))
    targets.show()


if __name__ == "__main__":
    main()
