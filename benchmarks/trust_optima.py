"""Optima, projections and derivatives that are known by construction: is any of them false?"""

from __future__ import annotations

from collections import Counter

import numpy as np

from benchmarks import page
from benchmarks.harness import Targets, start, table
from benchmarks.planted.runs import FAMILIES
from benchmarks.planted.verdicts import Verdicts, trial
from benchmarks.trust import UNDECIDED_PERCENT

FLAGGED_PERCENT = 0.5
COLUMNS = ("Problems", "False", "Undecided", "Wrong derivatives", "Flagged")
SHOWN = 5  # faulty members named for each family
EAGER_STRIDE = 7  # coprime to the number of shapes and of styles, so a few members differ in both


def count(verdicts: Verdicts) -> Counter[str]:
    flags = verdicts.false, verdicts.undecided, verdicts.wrong_derivative, verdicts.flagged
    return Counter(dict(zip(COLUMNS, [len(flags[0]), *map(np.sum, flags)], strict=True)))


def main() -> None:
    options = start(__doc__, problems=8192, eager=4, only="", seed=0)
    each = -(-options.problems // len(FAMILIES))
    rows: list[list[object]] = []
    totals: dict[str, Counter[str]] = {}
    for family in FAMILIES:
        if not set(options.only.split()) <= set(family):
            continue
        modes = [("jit(vmap)", range(each))]
        # Every eager family compiles again, so the named methods are sampled only on request.
        if options.eager and (family.method == "default" or options.only):
            modes.append(("eager", range(0, EAGER_STRIDE * options.eager, EAGER_STRIDE)))
        for mode, members in modes:
            run = trial(family, members, options.seed, eager=mode == "eager")
            found = count(run.verdicts)
            totals.setdefault(family.precision, Counter()).update(found)
            rows.append([*family, mode, *(found[column] for column in COLUMNS)])
            for line in run.describe(run.verdicts.false | run.verdicts.wrong_derivative)[:SHOWN]:
                print(*family, mode, line, flush=True)
    table("Planted optima", ["Form", "Method", "Precision", "Run", *COLUMNS], rows)

    targets = Targets()
    for precision, total in totals.items():
        undecided, flagged = (100 * total[k] / total["Problems"] for k in ("Undecided", "Flagged"))
        cells = total["False"], f"{undecided:.2f}%", total["Wrong derivatives"], f"{flagged:.2f}%"
        what = f"Optima and projections, {precision}"
        page.publish("trust", what, f"{total['Problems']:,}", *cells)
        targets.at_most(f"{precision}: false endings", total["False"], 0)
        targets.at_most(f"{precision}: undecided, %", undecided, UNDECIDED_PERCENT[precision])
        targets.at_most(f"{precision}: wrong derivatives", total["Wrong derivatives"], 0)
        targets.at_most(f"{precision}: flagged, %", flagged, FLAGGED_PERCENT)
    targets.show()


if __name__ == "__main__":
    main()
