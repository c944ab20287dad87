"""Peers for the boxes and the assignments, on their conic forms."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse

from benchmarks.workloads import Array


def boxes_by_cvxpy(walls: Array, floor: float) -> Callable[[], tuple[Array, Array]]:
    """The volumes, and their slopes by the walls' area. The problem is compiled once."""
    import cvxpy as cp

    (h, w, d), limit = (cp.Variable(pos=True) for _ in range(3)), cp.Parameter(pos=True)
    rows = [2 * (h * w + h * d) <= limit, w * d <= floor]
    rows += [w <= 2 * h, h <= 2 * w, w <= 2 * d, d <= 2 * w]
    problem = cp.Problem(cp.Maximize(h * w * d), rows)

    def one(area: float) -> tuple[float, float]:
        limit.value = area
        volume = problem.solve(gp=True, solver=cp.CLARABEL)
        return volume, rows[0].dual_value * volume / area

    return lambda: tuple(np.array(list(map(one, walls))).T)


def assignments_by_moreau(
    scores: Array, temperatures: Array, weights: Array
) -> Callable[[], tuple[Array, Array]]:
    """The plans, and the gradients of weights . plan by the scores, in one batch.

    The variables are the plan p and its entropies t, with each (t, p, 1) in an exponential cone.
    """
    import moreau

    count, order, size = len(scores), len(weights), weights.size
    eye, ones = np.eye(order), np.ones(order)
    sums = np.vstack([np.kron(eye, ones), np.kron(ones, eye)[1:]])
    cones = np.zeros((size, 3, 2 * size))
    cones[:, 0, size:] = cones[:, 1, :size] = -np.eye(size)
    rows = [np.pad(sums, ((0, 0), (0, size))), cones.reshape(-1, 2 * size)]
    matrix = scipy.sparse.csr_array(np.vstack(rows))
    sides = np.tile(np.r_[np.ones(len(sums)), np.tile([0, 0, 1], size)], (count, 1))
    linear = -np.c_[scores.reshape(count, size), np.outer(temperatures, np.ones(size))]
    solver = moreau.CompiledSolver(
        n=2 * size,
        m=matrix.shape[0],
        P_row_offsets=np.zeros(2 * size + 1, int),
        P_col_indices=np.zeros(0, int),
        A_row_offsets=matrix.indptr,
        A_col_indices=matrix.indices,
        cones=moreau.Cones(num_zero_cones=len(sums), num_exp_cones=size),
        settings=moreau.Settings(
            solver="ipm",
            device="cpu",
            batch_size=count,
            enable_grad=True,
            # With the default factorisation, its derivative fails on the cold members.
            ipm_settings=moreau.IPMSettings(direct_solve_method="faer"),
        ),
    )
    solver.setup(np.zeros((count, 0)), np.tile(matrix.data, (count, 1)))
    cotangent = np.tile(np.pad(weights.ravel(), (0, size)), (count, 1))

    def run() -> tuple[Array, Array]:
        plans = solver.solve(linear, sides).x[:, :size]
        slopes = -solver.backward(cotangent)["dq"][:, :size]
        return plans.reshape(scores.shape), slopes.reshape(scores.shape)

    return run
