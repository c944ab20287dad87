"""The efficiency of 70 schools: each picks the weights that make its own ratio look best."""

from __future__ import annotations

import numpy as np

import qfpjax as qfp
from benchmarks.datasets import Schools, read_schools
from benchmarks.harness import Race, Targets, data_files, measure, start, wanted
from benchmarks.peers.schools import highs
from benchmarks.workloads import Array

TOL = 1e-6
BOUNDS = (0.0, np.inf)


class Model:
    """With weights x = (u, v), school j's ratio is made[j] @ x / used[j] @ x."""

    def __init__(self, schools: Schools) -> None:
        inputs, outputs, _ = schools
        self.made, self.used = np.c_[outputs, 0 * inputs], np.c_[0 * outputs, inputs]
        zeros, one = np.zeros(len(inputs)), np.ones(1)
        self.rules = [
            qfp.LinearFractional(self.made, zeros, self.used, zeros, upper=1.0),
            qfp.Linear(qfp.PerMember(self.used[:, None]), one, one),
        ]
        self.x0 = np.ones_like(self.made) / inputs.sum(1, keepdims=True)

    def _own_ratio(self, sign: float, **limit: float) -> qfp.LinearFractional:
        made, used = qfp.PerMember(sign * self.made[:, None]), qfp.PerMember(self.used[:, None])
        return qfp.LinearFractional(made, np.zeros(1), used, np.zeros(1), **limit)

    def reaching(self, level: float) -> qfp.Solution:
        rows = [*self.rules, self._own_ratio(-1, upper=-level)]
        return qfp.solve_batch(rows, self.x0, bounds=BOUNDS, tol=TOL)

    def efficiencies(self) -> qfp.Solution:
        score = self._own_ratio(1)
        return qfp.maximize_batch(score, self.x0, constraints=self.rules, bounds=BOUNDS)


def main() -> None:
    options = start(__doc__, level=0.9)
    if not (folders := data_files(options, "dea")):
        return
    schools = read_schools(folders[0])
    model = Model(schools)
    made, used, efficiency = model.made, model.used, schools.efficiency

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
    some = measure(model.reaching, options.level)
    exact = decided(some.result.x) & (some.result.success == (efficiency >= options.level))
    reaching.add("qfpjax", some, exact, some.result.success.sum())
    most = measure(model.efficiencies)
    best.add("qfpjax", most, matched(most.result.x))
    if wanted(options, "highspy"):
        timing = measure(highs, made, used, options.level)
        reaching.add(
            "HiGHS", timing, decided(timing.result), np.isfinite(timing.result[:, 0]).sum()
        )
        timing = measure(highs, made, used)
        best.add("HiGHS", timing, matched(timing.result))
    reaching.show()
    best.show()
    best.publish(f"Efficiencies of {len(made)} schools, a linear programme each", "qfpjax", "HiGHS")

    targets = Targets()
    targets.all_of(f"succeeds exactly where {options.level:g} can be reached", exact)
    targets.all_of("efficiencies that match the published ones", matched(most.result.x))
    targets.show()


if __name__ == "__main__":
    main()
