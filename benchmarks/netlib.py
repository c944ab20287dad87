"""Badly scaled linear systems from Netlib, with and without solutions."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

import numpy as np

import qfpjax as qfp
from benchmarks.datasets import read_mps
from benchmarks.harness import Targets, data_files, installed, measure, seconds, share, start, table
from benchmarks.peers.netlib import highs
from benchmarks.workloads import Array

TOL = 1e-6
HEADER = ["System", "Size", "Solved", "Proved infeasible", "Median steps", "First call"]
HEADER += ["Per solve", "HiGHS", "HiGHS per solve"]


def run(title: str, paths: list[Path], options: Namespace) -> tuple[Array, Array, Array]:
    """By system and start: solved according to NumPy, called a success, and called infeasible."""
    rows, verdicts = [], []
    for path in paths:
        system = read_mps(path)
        m, n = system.A.shape
        x0 = np.random.default_rng(options.seed).normal(size=(options.starts, n))
        linear = qfp.Linear(system.A, system.row_lower, system.row_upper)
        ours = measure(qfp.solve_batch, linear, x0, bounds=(system.lower, system.upper), tol=TOL)
        ends = ours.result
        solved, proved = system.violation(ends.x) <= TOL, ends.status == qfp.Status.INFEASIBLE
        verdicts.append((solved, ends.success, proved))

        timings = [measure(highs, system, presolve=presolve) for presolve in (False, True)]
        peer = min(timings, key=lambda timing: timing.steady)
        excess = system.violation(peer.result)
        verdict = "infeasible" if np.isnan(excess) else "solved" if excess <= TOL else "inexact"
        counts = [share(solved), share(proved), int(np.median(ends.steps))]
        times = [seconds(ours.first), seconds(ours.steady / len(x0))]
        rows.append([path.stem, f"{m} x {n}", *counts, *times, verdict, seconds(peer.steady)])
    table(title, HEADER, rows)
    solved, success, proved = np.swapaxes(verdicts, 0, 1)
    return solved, success, proved


def main() -> None:
    options = start(__doc__, starts=256, seed=0)
    if not installed("highspy", "scipy"):
        return
    targets = Targets()
    if paths := data_files(options, "netlib/*.mps"):
        solved, _, _ = run(f"Feasible systems, tolerance {TOL:g}", paths, options)
        targets.all_of("feasible systems solved from every start", solved.all(1))
    if paths := data_files(options, "netlib-infeasible/*.mps"):
        _, success, proved = run("Infeasible systems", paths, options)
        targets.at_most("successes on infeasible systems", success.sum(), 0)
        targets.at_least("systems proved infeasible from every start", proved.all(1).sum(), 6)
    targets.show()


if __name__ == "__main__":
    main()
