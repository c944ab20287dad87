"""SciPy's SLSQP as a feasibility solver."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from benchmarks.workloads import Array


def slsqp(
    f: Callable[[Array], Any],
    jacobian: Callable[[Array], Any],
    x0: Array,
    tol: float,
    bounds: Sequence[tuple[float, float]] | None = None,
) -> Array:
    """A point with f(x) <= tol from each start, or the point at which SLSQP gave up."""
    from scipy.optimize import minimize

    zero = np.zeros(x0.shape[1])
    constraint = {
        "type": "ineq",
        "fun": lambda x: -np.asarray(f(x)),
        "jac": lambda x: -np.asarray(jacobian(x)),
    }
    settings = {"bounds": bounds, "constraints": constraint, "tol": tol, "jac": True}
    return np.array([minimize(lambda x: (0.0, zero), x, method="SLSQP", **settings).x for x in x0])
