"""Peers for sets with kinks, on the conic form that CVXPY gives them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from benchmarks.kinked_sets import Kinked
from benchmarks.workloads import Array


def _conic_form(kinked: Kinked) -> tuple[Any, Array, Any, Array, Any, Array]:
    """P, the members' q, A, b, the cones, and the places of x among the variables."""
    import cvxpy as cp

    points = kinked.points
    x = cp.Variable(points.shape[1])
    marks = np.arange(1.0, x.size + 1)
    problem = cp.Problem(cp.Minimize(marks @ x), kinked.model(cp, x))
    data = problem.get_problem_data(cp.CLARABEL)[0]
    places = np.argsort(data["c"])[-x.size :]
    linear = np.zeros((len(points), data["c"].size))
    linear[:, places] = -points
    square = scipy.sparse.csr_array((np.ones(x.size), (places, places)), (data["c"].size,) * 2)
    return square, linear, scipy.sparse.csr_array(data["A"]), data["b"], data["dims"], places


def by_moreau(kinked: Kinked, weights: Array) -> Callable[[], tuple[Array, Array]]:
    """The projections and the gradients of weights . x, in one batch."""
    import moreau

    square, linear, matrix, sides, dims, places = _conic_form(kinked)
    count = len(linear)
    solver = moreau.CompiledSolver(
        n=matrix.shape[1],
        m=matrix.shape[0],
        P_row_offsets=square.indptr,
        P_col_indices=square.indices,
        A_row_offsets=matrix.indptr,
        A_col_indices=matrix.indices,
        cones=moreau.Cones(
            num_zero_cones=dims.zero, num_nonneg_cones=dims.nonneg, so_cone_dims=dims.soc
        ),
        settings=moreau.Settings(solver="ipm", device="cpu", batch_size=count, enable_grad=True),
    )
    solver.setup(np.tile(square.data, (count, 1)), np.tile(matrix.data, (count, 1)))
    cotangent = np.zeros_like(linear)
    cotangent[:, places] = weights

    def run() -> tuple[Array, Array]:
        found = solver.solve(linear, np.tile(sides, (count, 1)))
        return found.x[:, places], -solver.backward(cotangent)["dq"][:, places]

    return run


def by_clarabel(kinked: Kinked, accuracy: float = 1e-8) -> Callable[[], Array]:
    """The projections alone, one after another."""
    import clarabel

    square, linear, matrix, sides, dims, places = _conic_form(kinked)
    cones = [clarabel.ZeroConeT(dims.zero), clarabel.NonnegativeConeT(dims.nonneg)]
    cones += map(clarabel.SecondOrderConeT, dims.soc)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, accuracy, accuracy
    square, matrix = square.tocsc(), matrix.tocsc()

    def one(own: Array) -> Array:
        return clarabel.DefaultSolver(square, own, matrix, sides, cones, settings).solve().x

    return lambda: np.array(list(map(one, linear)))[:, places]


def least_cvar(returns: Array, worst: int) -> tuple[float, Any]:
    """The least mean loss in so many scenarios, and Clarabel's own seconds for it."""
    import cvxpy as cp

    weights, level = cp.Variable(returns.shape[1], nonneg=True), cp.Variable()
    loss = level + cp.sum(cp.pos(-returns @ weights - level)) / worst
    problem = cp.Problem(cp.Minimize(loss), [cp.sum(weights) == 1])
    return problem.solve(cp.CLARABEL), problem.solver_stats.solve_time
