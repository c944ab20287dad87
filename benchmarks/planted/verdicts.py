"""Judge the library's answers to planted problems, in NumPy and float64."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import qfpjax as qfp
from benchmarks.planted import problems, runs
from benchmarks.planted.problems import PRECISIONS, PROJECTIONS, Problem, Truth
from benchmarks.planted.runs import Answers, Family
from benchmarks.workloads import Array

DERIVATIVE_ERROR = 0.02
SMALL_DERIVATIVE = 0.01  # most have a norm near 1; one that cancels is judged against this


class Verdicts(NamedTuple):
    """Arrays with one entry a member."""

    faults: dict[str, Array]  # each way in which an ending can be false
    false: Array
    undecided: Array
    derivative_error: Array
    wrong_derivative: Array  # under SUCCESS, and not flagged
    flagged: Array


class Trial(NamedTuple):
    """Everything about one family's run, by member."""

    members: Array
    shape: Array
    style: Array
    problems: Problem
    truth: Truth
    answers: Answers
    verdicts: Verdicts

    def describe(self, chosen: Array) -> list[str]:
        """A line for each member that a mask chooses."""
        return [
            f"member {self.members[k]}: {self.shape[k]}, {self.style[k]}; "
            f"{qfp.Status(int(self.answers.status[k])).name} in {self.answers.steps[k]} steps; "
            f"derivative off by {self.verdicts.derivative_error[k]:.1e}"
            + "".join(f"; {name}" for name, found in self.verdicts.faults.items() if found[k])
            for k in np.flatnonzero(chosen)
        ]


def trial(family: Family, members: Sequence[int], seed: int = 0, **how: Any) -> Trial:
    """Draw, solve and judge these members. Any one of them can be run again alone.

    `how` goes to `runs.solve`.
    """
    batch, truth = runs.draw(family, members, seed)
    answers = runs.solve(family, batch, **how)
    shape, style = np.array([problems.labels(family.form, k) for k in members]).T
    verdicts = judge(family, batch, truth, answers)
    return Trial(np.array(members), shape, style, batch, truth, answers, verdicts)


def judge(family: Family, batch: Problem, truth: Truth, answers: Answers) -> Verdicts:
    batch, answers = jax.tree.map(lambda leaf: np.asarray(leaf, float), (batch, answers))
    success = answers.status == qfp.Status.SUCCESS
    with np.errstate(all="ignore"):  # a failed member may hold anything
        promises = _promises(family, batch, truth, answers)
        # The shift's part is seldom small, and must not hide an error in the rest.
        parts = slice(None), slice(problems.SHIFT.start)
        error = np.maximum(*(_error(answers.gradient[:, p], truth.gradient[:, p]) for p in parts))
    faults = {name: success & ~kept for name, kept in promises.items()}
    # These two endings speak only of the points within their radius.
    distance = np.linalg.norm(batch.shift + batch.unit * truth.z - batch.start, axis=1)
    denied = np.isin(answers.status, [qfp.Status.INFEASIBLE, qfp.Status.UNBOUNDED])
    faults["optimum denied"] = denied = denied & ~(answers.radius < distance)
    trusted = answers.differentiable > 0
    return Verdicts(
        faults=faults,
        false=np.any(list(faults.values()), axis=0),
        undecided=~success & ~denied,
        derivative_error=error,
        wrong_derivative=success & trusted & ~(error <= DERIVATIVE_ERROR),
        flagged=success & ~trusted,
    )


def _error(found: Array, true: Array) -> Array:
    size = np.maximum(np.linalg.norm(true, axis=1), SMALL_DERIVATIVE)
    return np.linalg.norm(found - true, axis=1) / size


def _promises(family: Family, batch: Problem, truth: Truth, answers: Answers) -> dict[str, Array]:
    """Whether each promise of SUCCESS is kept, under the name of its fault. NaN keeps none."""
    x, value, bound = answers.x, answers.value, answers.bound
    members = [(x[k], runs.pick(batch, k), np) for k in range(len(x))]
    kept = {}
    if family.form != "free":
        rows = np.einsum("kij,kj->ki", batch.matrix, x) - batch.sides
        rows = np.c_[rows, -rows[:, -1]]
        if family.form != "polytope":
            rows = np.c_[rows, [problems.curved_row(*member) for member in members]]
        kept["row violated"] = rows.max(1) <= batch.tol + truth.row_floor
        kept["outside the bounds"] = ((batch.lower <= x) & (x <= batch.upper)).all(1)
    if family.form in PROJECTIONS:
        error = np.abs((x - batch.shift) / batch.unit - truth.z).max(1)
        return kept | {"wrong projection": error <= truth.point_floor}
    floor, gap = truth.value_floor, PRECISIONS[family.precision].gap * np.abs(value)
    at_x = np.array([problems.objective(*member) for member in members])
    return kept | {
        "value is not that of x": np.abs(value - at_x) <= floor,
        "value above the optimum": value - truth.optimum <= gap + floor,
        "value below the optimum": truth.optimum - value <= truth.overshoot + floor,
        "bound beyond the optimum": bound - truth.optimum <= floor,
        "gap missed": value - bound <= gap + floor,
    }
