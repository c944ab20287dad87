"""Peers for the long-only portfolio with the best mean over deviation. All return its weights."""

from __future__ import annotations

import numpy as np

from benchmarks.datasets import Portfolio
from benchmarks.workloads import Array


def nnls(assets: Portfolio) -> Array:
    """Up to scale, the best weights minimise y'Cy / 2 - mean'y over y >= 0: an exact method."""
    from scipy import linalg, optimize

    root = linalg.cholesky(assets.covariance)
    y = optimize.nnls(root, linalg.solve_triangular(root, assets.mean, trans="T"))[0]
    return y / y.sum()


def quadratic_programme(assets: Portfolio) -> Array:
    """The least variance at a fixed mean, straight on Clarabel."""
    import clarabel
    from scipy.sparse import csc_matrix

    n = len(assets.mean)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    # Both scaled to order one, since Clarabel's tolerances are partly absolute.
    P = csc_matrix(np.triu(assets.covariance) / assets.covariance.max())
    A = csc_matrix(np.vstack([assets.mean / assets.mean.max(), -np.eye(n)]))
    cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(n)]
    solver = clarabel.DefaultSolver(P, np.zeros(n), A, np.r_[1.0, np.zeros(n)], cones, settings)
    y = np.array(solver.solve().x)
    return y / y.sum()


def dqcp(assets: Portfolio) -> Array:
    """CVXPY's bisection on the ratio as written. NaNs if it fails.

    On SCS: Clarabel diverges on the barely infeasible levels, which CVXPY then takes as feasible.
    """
    import cvxpy as cp

    root = np.linalg.cholesky(assets.covariance).T
    scale = 1 / np.abs(root).max()
    x, gain = cp.Variable(len(root), nonneg=True), cp.Variable(nonneg=True)  # DQCP needs the sign
    ratio = gain / cp.norm(scale * root @ x)
    problem = cp.Problem(cp.Maximize(ratio), [gain <= scale * assets.mean @ x, cp.sum(x) == 1])
    try:
        problem.solve(qcp=True, solver=cp.SCS, eps=1e-7)
    except cp.SolverError:
        return np.full(len(root), np.nan)
    y = np.maximum(np.asarray(x.value), 0)  # SCS meets the constraints only roughly
    return y / y.sum()
