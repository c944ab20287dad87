"""Peers for minimax triangulation. Each takes one point's views and start, and returns a point."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.datasets import Tracks
from benchmarks.workloads import Array

BRACKET = 5e-5  # pixels: where bisection stops, inside the accuracy asked for


def each_point(solve: Callable[[Array, Array], Array], tracks: Tracks) -> Array:
    return np.array(list(map(solve, tracks.by_point(), tracks.starts)))


def _worst(views: Array, point: Array) -> float:
    h = views @ np.append(point, 1)
    return float(np.max(np.hypot(h[:, 0], h[:, 1]) / h[:, 2])) if h[:, 2].min() > 0 else np.inf


def _whiten(views: Array, start: Array) -> tuple[Array, Array]:
    """Views of z, and T, with X = T @ [z, 1]: z = 0 is the start, and a unit is about a pixel.

    Every peer is faster or more often right in these coordinates than in the file's.
    """
    views = views / np.abs(views[:, 2] @ np.append(start, 1))[:, None, None]
    _, sizes, axes = np.linalg.svd(views[:, :2, :3].reshape(-1, 3), full_matrices=False)
    T = np.c_[axes.T / sizes, start]
    return views @ np.vstack([T, [0, 0, 0, 1]]), T


def slsqp(views: Array, start: Array) -> Array:
    """Minimise t over (z, t) with ||h[:2]|| <= t h[2] in every view, with exact Jacobians."""
    from scipy.optimize import minimize

    views, T = _whiten(views, start)
    slopes, offsets, last = views[:, :, :3].copy(), views[:, :, 3].copy(), np.eye(4)[3]

    def room(v: Array) -> Array:
        h = slopes @ v[:3] + offsets
        return v[3] * h[:, 2] - np.hypot(h[:, 0], h[:, 1])

    def jacobian(v: Array) -> Array:
        h = slopes @ v[:3] + offsets
        result = np.empty((len(h), 4))
        result[:, 3] = h[:, 2]
        h /= -np.maximum(np.hypot(h[:, :1], h[:, 1:2]), 1e-300)
        h[:, 2] = v[3]
        result[:, :3] = np.einsum("ki,kij->kj", h, slopes)
        return result

    first = last * np.hypot(offsets[:, 0], offsets[:, 1]).max()
    cones = {"type": "ineq", "fun": room, "jac": jacobian}
    v = minimize(
        lambda v: v[3], first, jac=lambda v: last, method="SLSQP", constraints=cones, tol=1e-7
    ).x
    return T @ np.append(v[:3], 1)


def _cone_solver(views: Array) -> Callable[[float], Array]:
    """A function from a level to the (z, w, s) of least s with ||h[:2]|| <= level * h[2] + s.

    Here h = V @ (z, w), with w >= 0 and a mean depth of one, which reaches points at infinity.
    """
    import clarabel
    from scipy.sparse import csc_matrix

    k = len(views)
    rows = np.zeros((2 + 3 * k, 5))
    rows[0, :4], rows[1, 3] = views[:, 2].mean(0), -1
    rows[2:, :4], rows[2::3, 4] = -views[:, [2, 0, 1]].reshape(-1, 4), -1
    A, P, cost, b = csc_matrix(rows), csc_matrix((5, 5)), np.eye(5)[4], np.eye(len(rows))[0]
    depths = (A.indices % 3 == 2) & (np.arange(A.nnz) < A.indptr[4])
    cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(1)]
    cones += [clarabel.SecondOrderConeT(3)] * k
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    entries = A.data.copy()

    def solve(level: float) -> Array:
        A.data = np.where(depths, level * entries, entries)
        return np.array(clarabel.DefaultSolver(P, cost, A, b, cones, settings).solve().x)

    return solve


def _point(T: Array, v: Array) -> Array:
    return T @ np.append(v[:3] / max(v[3], 1e-12), 1)


def clarabel_within(views: Array, start: Array, level: float) -> Array:
    """One cone programme: a point within `level` pixels in every view, if there is one."""
    white, T = _whiten(views, start)
    return _point(T, _cone_solver(white)(level))


def clarabel_bisection(views: Array, start: Array) -> Array:
    """Bisection on the level; every point met on the way lowers the upper end."""
    white, T = _whiten(views, start)
    solve, best, low, high = _cone_solver(white), start, 0.0, _worst(views, start)
    for _ in range(60):
        if high - low <= BRACKET:
            break
        level = (low + high) / 2 if high < np.inf else 2 * low + 1
        point = _point(T, solve(level))
        error = _worst(views, point)
        if error < high:
            best, high = point, error
        if error > level:
            low = level
    return best


def dqcp(views: Array, start: Array) -> Array:
    """CVXPY's DQCP on the largest ratio, given a bracket. The start, if it fails."""
    import cvxpy as cp

    white, T = _whiten(views, start)
    z, depth = cp.Variable(3), cp.Variable(len(views), nonneg=True)  # DQCP needs the sign
    h = [white[:, i, :3] @ z + white[:, i, 3] for i in range(3)]
    errors = [cp.norm(cp.hstack([h[0][k], h[1][k]])) / depth[k] for k in range(len(views))]
    problem = cp.Problem(cp.Minimize(cp.maximum(*errors)), [depth == h[2]])
    high = _worst(views, start)
    bracket: dict[str, Any] = {"low": 0.0, "high": high} if high < np.inf else {}
    with contextlib.suppress(cp.SolverError), warnings.catch_warnings(action="ignore"):
        problem.solve(qcp=True, solver=cp.CLARABEL, eps=BRACKET, **bracket)
    return start if z.value is None else T @ np.append(z.value, 1)
