"""What every program shares: options, timing, peak memory, and tables printed as Markdown."""

from __future__ import annotations

import argparse
import importlib
import math
import multiprocessing
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks import page
from benchmarks.options import add_shared
from benchmarks.workloads import Array

REPEATS = 21
REPEAT_SECONDS = 1.5  # no further repeat starts after this long


def start(doc: str | None, **defaults: float | str) -> argparse.Namespace:
    """Parse a program's options, one for each default; turn on float64; print the device."""
    parser = argparse.ArgumentParser(description=doc)
    add_shared(parser)
    parser.add_argument(
        "--alone", action="store_true", help="time only what is published, without peers"
    )
    for name, default in defaults.items():
        flag = "--" + name.replace("_", "-")
        parser.add_argument(flag, type=type(default), default=default, help="default %(default)s")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"Device: {device()}.", flush=True)
    return options


def device() -> str:
    return f"{jax.device_count()} x {jax.devices()[0].device_kind}"


def data_files(options: argparse.Namespace, pattern: str) -> list[Path]:
    """The files under --data that match; says so if there are none."""
    files = sorted(options.data.glob(pattern)) if options.data else []
    if not files:
        print(f"\nSkipped: no `{pattern}` under `--data`.")
    return files


@cache  # so that it says so once
def installed(*modules: str) -> bool:
    """Import what a peer needs, ahead of any timing, or say that it is skipped."""
    try:
        for module in modules:
            importlib.import_module(module)
    except ModuleNotFoundError as error:
        print(f"\nSkipped what needs `{modules[0]}`: there is no module `{error.name}`.")
        return False
    return True


def wanted(options: argparse.Namespace, *modules: str) -> bool:
    """Whether to run the peer that needs these modules."""
    return not options.alone and installed(*modules)


def cpu_time() -> float:
    """The seconds of all threads. They say nothing of an accelerator, which gets the wall clock."""
    return time.process_time() if jax.default_backend() == "cpu" else time.perf_counter()


class Timing(NamedTuple):
    """What a call returned, and its seconds the first time and afterwards."""

    result: Any
    first: float
    steady: float


def measure(
    run: Callable[..., Any],
    *args: Any,
    once: bool = False,
    clock: Callable[[], float] = time.perf_counter,
    **keywords: Any,
) -> Timing:
    """Time a call, then take the median of repeats. `once` suits slow code that is not compiled."""

    def timed() -> tuple[Any, float]:
        began = clock()
        result = jax.block_until_ready(run(*args, **keywords))
        return result, clock() - began

    result, first = timed()
    if once:
        return Timing(result, math.nan, first)
    times: list[float] = []
    while len(times) < REPEATS and sum(times) < REPEAT_SECONDS:
        times.append(timed()[1])
    return Timing(result, first, statistics.median(times))


def isolated(run: Callable[..., Any], *args: Any) -> tuple[Any, int]:
    """The result of a call made in a fresh process, and that process's peak resident bytes."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, run, *args).result()


def _with_peak(run: Callable[..., Any], *args: Any) -> tuple[Any, int]:
    jax.config.update("jax_enable_x64", True)
    result = run(*args)
    if sys.platform == "linux":  # where getrusage would count the parent's peak too
        status = Path("/proc/self/status").read_text().split()
        return result, 1024 * int(status[status.index("VmHWM:") + 1])
    import resource

    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def seconds(value: float) -> str:
    if math.isnan(value):
        return "-"
    unit, size = ("s", 1) if value >= 1 else ("ms", 1e-3) if value >= 1e-3 else ("µs", 1e-6)
    return f"{number(value / size)} {unit}"


def number(value: float) -> str:
    if math.isnan(value):
        return "-"
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def share(passed: Array | np.bool_) -> str:
    return f"{np.sum(passed):,} of {np.size(passed):,}"


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print a Markdown table that also lines up on a terminal."""
    cells = [[str(cell) for cell in row] for row in [header, *rows]]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    print(f"\n**{title}**\n")
    for row in cells:
        print("|", " | ".join(map(str.ljust, row, widths)), "|")
    sys.stdout.flush()


class Race:
    """A table of solvers on one problem. `race[name]` is the steady seconds per solve."""

    def __init__(self, title: str, *columns: str) -> None:
        self.title, self.columns = title, columns
        self.rows: list[list[object]] = []
        self.times: dict[str, float] = {}
        self.firsts: dict[str, float] = {}
        self.solved: dict[str, Array] = {}

    def add(self, name: str, timing: Timing, solved: Array, *cells: object) -> None:
        """`solved` holds NumPy's verdict on each member that the timed call handled."""
        self.times[name] = each = timing.steady / np.size(solved)
        self.firsts[name], self.solved[name] = timing.first, solved
        extra = [*cells, *["-"] * (len(self.columns) - len(cells))]
        self.rows.append([name, share(solved), seconds(timing.first), seconds(each), *extra])

    def __getitem__(self, name: str) -> float:
        return self.times.get(name, math.nan)

    def best(self, *prefixes: str) -> str:
        """The fastest row whose name starts with one of `prefixes`, or "" if there is none."""
        names = [name for name in self.times if name.startswith(prefixes)]
        return min(names, key=self.times.__getitem__, default="")

    def fastest(self, *prefixes: str) -> float:
        return self[self.best(*prefixes)]

    def publish(self, workload: str, ours: str, *peers: str) -> None:
        """A row of the page's speed table. Each of `peers` is a prefix, as for `best`."""
        names = sorted(filter(None, map(self.best, peers)), key=self.times.__getitem__)
        listed = [
            f"{name} {seconds(self[name])}"
            + ("" if np.all(self.solved[name]) else f" (solves {share(self.solved[name])})")
            for name in names
        ]
        faster = "-"
        if names:
            lead = self[names[0]] / self[ours]
            faster = f"{'qfpjax' if lead >= 1 else f'**{names[0]}**'}, {max(lead, 1 / lead):,.1f}x"
        times = seconds(self.firsts[ours]), seconds(self[ours])
        solved = share(self.solved[ours])
        page.publish("speed", workload, solved, *times, "; ".join(listed) or "-", faster)

    def show(self) -> None:
        table(self.title, ["Solver", "Solved", "First call", "Per solve", *self.columns], self.rows)


class Targets:
    """A table of figures from this run beside their goals. A NaN figure was skipped."""

    def __init__(self) -> None:
        self.rows: list[list[str]] = []

    def at_least(self, what: str, figure: float, goal: float) -> None:
        self._add(what, figure, f"at least {number(goal)}", figure >= goal)

    def at_most(self, what: str, figure: float, goal: float) -> None:
        self._add(what, figure, f"at most {number(goal)}", figure <= goal)

    def all_of(self, what: str, passed: Array | np.bool_, fraction: float = 1.0) -> None:
        goal = "all" if fraction == 1 else f"at least {100 * fraction:g}%"
        self.rows.append([what, share(passed), goal, _verdict(np.mean(passed) >= fraction)])

    def _add(self, what: str, figure: float, goal: str, met: bool) -> None:
        if math.isnan(figure):
            self.rows.append([what, "-", goal, "skipped"])
        else:
            self.rows.append([what, number(figure), goal, _verdict(met)])

    def show(self) -> None:
        if self.rows:
            table("Targets", ["Figure", "Measured", "Goal", "Verdict"], self.rows)


def _verdict(met: bool | np.bool_) -> str:
    return "met" if met else "missed"
