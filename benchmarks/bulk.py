"""A million starts of `ratios`, drawn from a seed and written to disk."""

from __future__ import annotations

import contextlib
import io
import tempfile
from argparse import Namespace
from pathlib import Path

import numpy as np

import qfpjax as qfp
from benchmarks import page, workloads
from benchmarks.harness import Race, Targets, Timing, isolated, measure, number, start
from benchmarks.ratios import TOL, solve_batch
from benchmarks.workloads import Array
from qfpjax._cli.main import main as command_line

SLICE = 4096  # points checked at a time, so that the check does not set the peak
SMALL_PROBLEM = """
import numpy as np, qfpjax as qfp
rows = np.random.default_rng(0).normal(size=(16, 4))
shape, constraints = 4, qfp.Linear(rows, upper=rows.sum(1) + 0.1)
"""


def run(options: Namespace, count: int, to_disk: bool) -> tuple[Timing, Array]:
    """Time `count` starts, and check every point."""
    problem = workloads.ratios(options.n, options.m, options.small, options.seed)
    with tempfile.TemporaryDirectory() as scratch:
        if to_disk:
            starts = qfp.RandomStarts(count, (options.n,), seed=options.seed)
            # A call on a used folder would resume it. The first result is dropped at once.
            first = measure(
                lambda: solve_batch(problem, starts, out=Path(scratch, "a"), progress=False).steps,
                once=True,
            )
            timing = measure(
                solve_batch, problem, starts, out=Path(scratch, "b"), progress=False, once=True
            )._replace(first=first.steady)
        else:
            timing = measure(solve_batch, problem, problem.x0)
        x = timing.result.x
        violations = [problem.violation(x[k : k + SLICE]) for k in range(0, count, SLICE)]
    return timing._replace(result=None), np.concatenate(violations) <= TOL


def from_the_command_line(count: int) -> int:
    """The exit code. It keeps no results, so all its memory is working memory."""
    with tempfile.TemporaryDirectory() as scratch, contextlib.redirect_stdout(io.StringIO()):
        file = Path(scratch, "problem.py")
        file.write_text(SMALL_PROBLEM)
        return command_line([str(file), f"--starts={count}", f"--out={scratch}/out", "--no-cache"])


def main() -> None:
    options = start(__doc__, n=50, m=200, starts=1_000_000, small=4096, seed=0)
    race, steady = Race(f"n = {options.n}, m = {options.m}", "Whole call, s", "Peak GB"), []
    sizes = (options.small, False), (options.starts // 10, True), (options.starts, True)
    for count, to_disk in sizes[-1:] if options.alone else sizes:
        (timing, solved), peak = isolated(run, options, count, to_disk)
        name = f"qfpjax, {count:,} starts {'to disk' if to_disk else 'in memory'}"
        race.add(name, timing, solved, number(timing.steady), number(peak / 1e9))
        steady.append(timing.steady)
    race.show()
    what = f"{options.m} linear-fractional rows, {options.starts:,} starts, written to disk"
    race.publish(what, name)
    page.publish("memory", what, f"{number(peak / 1e9)} GB")
    if options.alone:
        return

    small, tenth, full = steady
    targets = Targets()
    targets.all_of("starts solved", solved)
    targets.at_most("peak memory, GB", peak / 1e9, 1.5)
    rate = (options.starts / full) / (options.small / small)
    targets.at_least(f"rate over that of {options.small:,} starts", rate, 0.8)
    targets.at_most("time over that of a tenth of the starts", full / tenth, 11)
    peaks = []
    for count in options.starts, 10 * options.starts:
        code, peak = isolated(from_the_command_line, count)
        targets.at_most(f"command line, {count:,} starts: exit code", code, 0)
        what = f"The command line, {count:,} starts in 4 variables, written to disk"
        page.publish("memory", what, f"{number(peak / 1e9)} GB")
        peaks.append(peak)
    targets.at_most("its peak memory with ten times the starts", peaks[1] / peaks[0], 1.05)
    targets.show()


if __name__ == "__main__":
    main()
