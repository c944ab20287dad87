"""Each radio network as a linear system, on one HiGHS solver that is given them in turn."""

from __future__ import annotations

import numpy as np

from benchmarks import networks
from benchmarks.workloads import Array


def highs(g: Array) -> Array:
    """Powers, or NaNs on a proof that there are none.

    Each link's are in units of what it would need alone, so that HiGHS's tolerance suits them.
    """
    import highspy

    (A, alone), (count, n) = networks.linear_system(g), g.shape[:2]
    A = A * alone[:, None] / alone[..., None]
    solver, model = highspy.Highs(), highspy.HighsLp()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("presolve", "off")  # which takes longer than it saves
    model.num_col_ = model.num_row_ = n
    model.col_cost_ = model.col_lower_ = np.zeros(n)
    model.row_lower_, model.row_upper_ = np.ones(n), np.full(n, np.inf)
    model.a_matrix_.start_ = np.arange(0, n * n + 1, n)
    model.a_matrix_.index_ = np.tile(np.arange(n), n)
    powers = np.full((count, n), np.nan)
    for k in range(count):
        model.a_matrix_.value_, model.col_upper_ = A[k].T.ravel(), networks.MOST / alone[k]
        solver.passModel(model)
        solver.run()
        if solver.getModelStatus() == highspy.HighsModelStatus.kOptimal:
            powers[k] = alone[k] * solver.getSolution().col_value
    return powers
