"""SupPy's block-iterative, string-averaged and superiorized methods for half-spaces."""

from __future__ import annotations

from typing import Any

import numpy as np

from benchmarks.workloads import Array

MAX_STEPS = 100_000


def suppy(
    name: str,
    A: Array,
    upper: Array,
    starts: Array,
    groups: list[Array],
    relaxation: float,
    decay: float,
    tol: float,
) -> Array:
    """From each start, the first iterate with Ax <= upper + tol."""
    from suppy import feasibility, perturbations, superiorization

    stop: dict[str, Any] = {"prox_tol": tol, "del_prox_n": MAX_STEPS}
    if name == "String-averaged":
        solver = feasibility.StringAveragedAMSHalfspace(A, upper, groups, relaxation)
    else:
        weights = [np.bincount(group, minlength=len(A)) / len(group) for group in groups]
        solver = feasibility.BlockIterativeAMSHalfspace(A, upper, weights, relaxation)
    if name == "Superiorized":
        nudges = perturbations.PowerSeriesGradientPerturbation(
            lambda x: x @ x, lambda x: 2 * x, step_size=decay
        )
        solver = superiorization.Superiorization(solver, nudges)
        stop["del_objective_n"] = 0  # or it would also wait for the objective to settle
    return np.array(
        [solver.solve(x.copy(), MAX_STEPS, proximity_measures=["max_norm"], **stop) for x in starts]
    )
