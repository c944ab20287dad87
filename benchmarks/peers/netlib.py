"""HiGHS on a linear system, through its own interface, which costs less than `linprog`."""

from __future__ import annotations

import numpy as np

from benchmarks.datasets import LinearSystem
from benchmarks.workloads import Array


def highs(system: LinearSystem, cost: Array | None = None, presolve: bool = False) -> Array:
    """A solution (of least cost), or NaNs on a proof that there is none.

    On problems this small, presolve usually takes longer than it saves.
    """
    import highspy

    m, n = system.A.shape
    rows, columns = np.nonzero(system.A)
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("presolve", "on" if presolve else "off")
    solver.addVars(n, system.lower, system.upper)
    if cost is not None:
        solver.changeColsCost(n, np.arange(n), cost)
    entries = np.searchsorted(rows, np.arange(m)), columns, system.A[rows, columns]
    solver.addRows(m, system.row_lower, system.row_upper, len(rows), *entries)
    solver.run()
    status = solver.getModelStatus()
    if status == highspy.HighsModelStatus.kInfeasible:
        return np.full(n, np.nan)
    if status != highspy.HighsModelStatus.kOptimal:
        raise RuntimeError(f"HiGHS ended with {status}")
    return np.array(solver.getSolution().col_value)
