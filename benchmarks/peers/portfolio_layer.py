"""Peers that project scores onto the long-only weights with sum one and w'Rw <= 1."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.workloads import Array

TOLERANCES = 10.0 ** -np.arange(3, 10)


def clarabel(risk: Array, scores: Array, tol: float) -> Array:
    """The cone programme straight on Clarabel, set up once and updated for each member."""
    import clarabel
    from scipy import sparse

    n, root = len(risk), np.linalg.cholesky(risk).T
    A = sparse.csc_matrix(np.vstack([np.ones(n), -np.eye(n), np.zeros(n), -root]))
    b = np.r_[1.0, np.zeros(n), 1.0, np.zeros(n)]
    cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(n), clarabel.SecondOrderConeT(n + 1)]
    settings = clarabel.DefaultSettings()
    settings.verbose = settings.presolve_enable = False  # presolve would forbid updates
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    linear_terms = -scores.astype(float)
    P = sparse.identity(n, format="csc")
    solver = clarabel.DefaultSolver(P, linear_terms[0], A, b, cones, settings)
    weights = []
    for q in linear_terms:
        solver.update(q=q)
        weights.append(solver.solve().x)
    return np.array(weights)


def loosest_tolerance(solve: Callable[[float], Array], exact: Array, error: float) -> float:
    right = (tol for tol in TOLERANCES if abs(solve(tol) - exact).max() <= error)
    return float(next(right, TOLERANCES[-1]))


def cvxpylayers(risk: Array, scores: Array) -> Callable[[float], Array]:
    """A function from a tolerance to the weights, which finds a gradient in the scores too."""
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    w, y = cp.Variable(len(risk)), cp.Parameter(len(risk))
    rows = [cp.sum(w) == 1, w >= 0, cp.norm(np.linalg.cholesky(risk).T @ w) <= 1]
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(w) / 2 - y @ w), rows), [y], [w])

    def concentration(scores: jax.Array, tol: float) -> tuple[jax.Array, Any]:
        (weights,) = layer(scores, solver_args={"eps": tol})
        return jnp.sum(weights**2), weights

    gradient, inputs = jax.grad(concentration, has_aux=True), jnp.asarray(scores, float)
    return lambda tol: np.asarray(jax.block_until_ready(gradient(inputs, tol))[1])
