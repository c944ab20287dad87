"""Data envelopment analysis as one linear programme a school, on HiGHS."""

from __future__ import annotations

import numpy as np

from benchmarks.datasets import LinearSystem
from benchmarks.peers import netlib
from benchmarks.workloads import Array


def highs(made: Array, used: Array, level: float | None = None) -> Array:
    """Each school's best weights; or, given a level, any that reach it (NaNs if none do)."""
    m, n = made.shape
    row_lower = np.r_[np.full(m, -np.inf), 1, level or 0]
    row_upper = np.r_[np.zeros(m), 1, np.inf]
    weights = []
    for k in range(m):
        A = np.vstack([made - used, used[k], made[k]])
        system = LinearSystem(A, row_lower, row_upper, np.zeros(n), np.full(n, np.inf))
        weights.append(netlib.highs(system, -made[k] if level is None else None))
    return np.array(weights)
