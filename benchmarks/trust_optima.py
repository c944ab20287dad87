"""Optima, projections and derivatives that are known by construction: is any of them false?"""

from __future__ import annotations

import multiprocessing
from argparse import Namespace
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import jax
import numpy as np

from benchmarks import page
from benchmarks.harness import Targets, start, table
from benchmarks.planted.runs import FAMILIES, HIDDEN, Family
from benchmarks.planted.verdicts import Verdicts, trial
from benchmarks.trust import MORE_IN_FLOAT32, UNDECIDED_PERCENT

FLAGGED_PERCENT = 0.5
COLUMNS = ("Problems", "False", "Undecided", "Wrong derivatives", "Flagged")
SHOWN = 10  # faulty members named for each family
EAGER_STRIDE = 7  # coprime to the number of shapes and of styles, so a few members differ in both


def count(verdicts: Verdicts) -> Counter[str]:
    flags = verdicts.false, verdicts.undecided, verdicts.wrong_derivative, verdicts.flagged
    return Counter(dict(zip(COLUMNS, [len(flags[0]), *map(np.sum, flags)], strict=True)))


def run_family(family: Family, each: int, options: Namespace) -> dict[str, Counter[str]]:
    """The counts, by the way of calling."""
    jax.config.update("jax_enable_x64", True)
    modes = {"jit(vmap)": range(each)}
    if options.eager:
        modes["eager"] = range(0, EAGER_STRIDE * options.eager, EAGER_STRIDE)
    counts = {}
    for mode, members in modes.items():
        run = trial(family, members, options.seed, eager=mode == "eager")
        counts[mode] = count(run.verdicts)
        for line in run.describe(run.verdicts.false | run.verdicts.wrong_derivative)[:SHOWN]:
            print(*family, mode, line, flush=True)
    return counts


def main() -> None:
    options = start(__doc__, problems=100_000, eager=4, only="", processes=2, seed=0)
    each = -(-options.problems // len(FAMILIES))
    families = [family for family in FAMILIES + HIDDEN if set(options.only.split()) <= set(family)]
    rows: list[list[object]] = []
    totals: dict[tuple[str, str], Counter[str]] = {}
    # Nothing is timed. A fresh process for each family frees its compiled programs.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(options.processes, context, max_tasks_per_child=1) as pool:
        results = pool.map(partial(run_family, each=each, options=options), families)
        for family, counts in zip(families, results, strict=True):
            for mode, found in counts.items():
                totals.setdefault((family.kinks, family.precision), Counter()).update(found)
                rows.append([*family, mode, *(found[column] for column in COLUMNS)])
    table("Planted optima", ["Form", "Method", "Precision", "Kinks", "Run", *COLUMNS], rows)

    targets, goals = Targets(), (float(UNDECIDED_PERCENT), FLAGGED_PERCENT)
    for (kinks, precision), total in sorted(totals.items(), reverse=True):
        undecided, flagged = (100 * total[k] / total["Problems"] for k in ("Undecided", "Flagged"))
        cells = total["False"], f"{undecided:.2f}%", total["Wrong derivatives"], f"{flagged:.2f}%"
        name = precision if kinks == "read" else f"kinks hidden, {precision}"
        page.publish("trust", f"Optima and projections, {name}", f"{total['Problems']:,}", *cells)
        targets.at_most(f"{name}: false endings", total["False"], 0)
        targets.at_most(f"{name}: wrong derivatives", total["Wrong derivatives"], 0)
        if kinks == "read":  # a hidden tip is always flagged
            targets.at_most(f"{name}: undecided, %", undecided, goals[0])
            targets.at_most(f"{name}: flagged, %", flagged, goals[1])
            goals = undecided + MORE_IN_FLOAT32, flagged + MORE_IN_FLOAT32
    targets.show()


if __name__ == "__main__":
    main()
