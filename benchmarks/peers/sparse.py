"""SupPy's half-space methods, over-relaxed."""

from __future__ import annotations

from typing import Any

import numpy as np

from benchmarks.workloads import Array

# Its simultaneous and adaptive-step methods need many times the iterations of these.
METHODS = {
    "extrapolated Landweber": ("ExtrapolatedLandweberHalfspace", {"relaxation": 1.9}),
    "sequential AMS": ("SequentialAMSHalfspace", {"algorithmic_relaxation": 1.7}),
}
MAX_STEPS = 10_000


def suppy(A: Any, upper: Array, x0: Array, tol: float, method: str) -> Array:
    """A point with Ax <= upper + tol from each start."""
    from suppy import feasibility

    name, relaxation = METHODS[method]
    solver = getattr(feasibility, name)(A, upper, **relaxation)
    # The largest violation need not fall at every step, so the test for stalling is off.
    stop = {"prox_tol": tol, "proximity_measures": ["max_norm"], "del_prox_n": MAX_STEPS}
    return np.array([solver.solve(x.copy(), max_iter=MAX_STEPS, **stop) for x in x0])
