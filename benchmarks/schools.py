"""The efficiency of 70 schools: each picks the weights that make its own ratio look best."""

from __future__ import annotations

import numpy as np

import qfpjax as qfp
from benchmarks.datasets import read_schools
from benchmarks.harness import Race, Targets, data_files, installed, measure, start
from benchmarks.peers.schools import highs
from benchmarks.workloads import Array

TOL = 1e-6


def main() -> None:
    options = start(__doc__, level=0.9)
    if not (folders := data_files(options, "dea")):
        return
    inputs, outputs, efficiency = read_schools(folders[0])
    # With weights x = (u, v), school j's ratio is made[j] @ x / used[j] @ x.
    made, used = np.c_[outputs, 0 * inputs], np.c_[0 * outputs, inputs]
    zeros, zero, one = np.zeros(len(made)), np.zeros(1), np.ones(1)
    own_used = qfp.PerMember(used[:, None])
    rules = [
        qfp.LinearFractional(made, zeros, used, zeros, upper=1.0),
        qfp.Linear(own_used, one, one),
    ]
    score = qfp.LinearFractional(qfp.PerMember(made[:, None]), zero, own_used, zero)
    reach = qfp.LinearFractional(
        qfp.PerMember(-made[:, None]), zero, own_used, zero, upper=-options.level
    )
    x0, bounds = np.ones_like(made) / inputs.sum(1, keepdims=True), (0.0, np.inf)

    def scores(x: Array) -> Array:
        """Each school's ratio under its weights, or NaN if they break a rule."""
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = (x @ made.T) / (x @ used.T)
        excess = np.c_[ratios - 1, abs((x * used).sum(1) - 1), -x].max(1)
        return np.where(excess <= TOL, ratios.diagonal(), np.nan)

    def decided(x: Array) -> Array:
        return (scores(x) >= options.level - TOL) == (efficiency >= options.level)

    def matched(x: Array) -> Array:
        return abs(scores(x) - efficiency) <= TOL

    reaching = Race(f"Weights that reach {options.level:g}, where there are any", "Successes")
    best = Race(f"Efficiencies, to {TOL:g}")
    some = measure(qfp.solve_batch, [*rules, reach], x0, bounds=bounds, tol=TOL)
    exact = decided(some.result.x) & (some.result.success == (efficiency >= options.level))
    reaching.add("qfpjax", some, exact, some.result.success.sum())
    most = measure(qfp.maximize_batch, score, x0, constraints=rules, bounds=bounds)
    best.add("qfpjax", most, matched(most.result.x))
    if installed("highspy"):
        timing = measure(highs, made, used, options.level)
        reaching.add(
            "HiGHS", timing, decided(timing.result), np.isfinite(timing.result[:, 0]).sum()
        )
        timing = measure(highs, made, used)
        best.add("HiGHS", timing, matched(timing.result))
    reaching.show()
    best.show()

    targets = Targets()
    targets.all_of(f"succeeds exactly where {options.level:g} can be reached", exact)
    targets.all_of("efficiencies that match the published ones", matched(most.result.x))
    targets.show()


if __name__ == "__main__":
    main()
