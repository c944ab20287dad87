"""qfpjax's interior-point method, written for triangulation alone in Numba."""

from __future__ import annotations

import numba
import numpy as np

from benchmarks.workloads import Array

GAP, MAX_STEPS = 1e-8, 80
compiled = numba.njit(fastmath=True, error_model="numpy", inline="always")


@compiled
def _affine(views: Array, k: int, row: int, x: Array) -> float:
    total = views[k, row, 3]
    for j in range(3):
        total += views[k, row, j] * x[j]
    return total


@compiled
def _errors(views: Array, x: Array, values: Array) -> float:
    """Fill in each view's error, and return the worst; a huge one behind a camera."""
    for k in range(len(views)):
        depth = _affine(views, k, 2, x)
        if depth <= 0:
            return 1e300
        values[k] = np.sqrt(_affine(views, k, 0, x) ** 2 + _affine(views, k, 1, x) ** 2) / depth
    return values.max()


@compiled
def _derivatives(views: Array, x: Array, weights: Array, span: float, G: Array, H: Array) -> None:
    """Fill in the gradients, and the weighted Hessian with its damping."""
    H[:] = 0
    for k in range(len(views)):
        u, v, depth = _affine(views, k, 0, x), _affine(views, k, 1, x), _affine(views, k, 2, x)
        offset = np.sqrt(u * u + v * v)
        u, v, near = u / offset, v / offset, 1 / depth
        for j in range(3):
            G[k, j] = (
                u * views[k, 0, j] + v * views[k, 1, j] - offset * near * views[k, 2, j]
            ) * near
        for i in range(3):
            across = (u * views[k, 1, i] - v * views[k, 0, i]) / offset
            for j in range(3):
                bend = across * (u * views[k, 1, j] - v * views[k, 0, j])
                bend -= G[k, i] * views[k, 2, j] + G[k, j] * views[k, 2, i]
                H[i, j] += weights[k] * (bend * near + G[k, i] * G[k, j] / span)


@compiled
def _whiten(G: Array, H: Array, stiffness: Array, mean: Array, axes: Array) -> None:
    """Centre the gradients, and make the axes orthonormal in the Newton system's norm."""
    for j in range(3):
        mean[j] = 0
        for k in range(len(G)):
            mean[j] += stiffness[k] * G[k, j]
        mean[j] /= stiffness.sum()
        for k in range(len(G)):
            G[k, j] -= mean[j]
    for a in range(3):
        for b in range(a + 1):
            inner = 0.0
            for i in range(3):
                inner += axes[a, i] * _dot(H, i, axes[b])
            for k in range(len(G)):
                inner += stiffness[k] * _dot(G, k, axes[a]) * _dot(G, k, axes[b])
            for j in range(3):
                if b < a:
                    axes[a, j] -= inner * axes[b, j]
                else:
                    axes[a, j] /= np.sqrt(abs(inner) + 1e-16)


@compiled
def _dot(rows: Array, k: int, x: Array) -> float:
    return rows[k, 0] * x[0] + rows[k, 1] * x[1] + rows[k, 2] * x[2]


@numba.njit(fastmath=True, error_model="numpy")
def _search(views: Array, x: Array) -> None:
    m = len(views)
    values, slacks, weights, misses, stiffness, pulls, ds, dw = np.zeros((8, m))
    mean, force, dx, trial = np.zeros((4, 3))
    G, H, axes = np.empty((m, 3)), np.empty((3, 3)), np.eye(3)
    value = _errors(views, x, values)
    if value >= 1e300:
        return
    slacks[:], span = 1.5 * value - values, 2 * value
    weights[:] = 1 / slacks / (1 / slacks).sum()
    for _ in range(MAX_STEPS):
        gap = error = primal = dual = wanted = 0.0
        for k in range(m):
            stiffness[k] = weights[k] / slacks[k]
            gap += weights[k] * slacks[k]
            error += weights[k] * misses[k]
        _derivatives(views, x, weights, span, G, H)
        _whiten(G, H, stiffness, mean, axes)
        level_stiffness = stiffness.sum()
        for most in 1.0, 0.995:  # the step towards no gap, then the real one
            for k in range(m):
                target = wanted / m - min(primal, dual) ** 2 * ds[k] * dw[k]
                pulls[k] = (target + weights[k] * misses[k]) / slacks[k]
            fall = (pulls.sum() - 1) / level_stiffness
            for j in range(3):
                force[j], dx[j] = mean[j], 0
                for k in range(m):
                    force[j] += G[k, j] * (pulls[k] - stiffness[k] * fall)
            for a in range(3):
                along = _dot(axes, a, force)
                error += along * along
                for j in range(3):
                    dx[j] -= along * axes[a, j]
            primal = dual = most
            for k in range(m):
                rise = _dot(G, k, dx)
                ds[k] = fall - misses[k] - rise
                dw[k] = pulls[k] + stiffness[k] * (rise - fall) - weights[k]
                primal, dual = max(primal, -ds[k] / slacks[k]), max(dual, -dw[k] / weights[k])
            primal, dual = most / primal, most / dual
            if most == 1 and gap + error <= GAP * value:
                return
            reached = 0.0
            for k in range(m):
                reached += (slacks[k] + primal * ds[k]) * (weights[k] + dual * dw[k])
            wanted = min(max(reached**3 / gap**2, error / 32, gap / 1000), 2 * gap)
        share, ceiling = 2.0, value + gap / 10
        while share == 2 or not value <= ceiling:
            share *= 0.5 if share > 0.5 else 0.25
            if share < 1e-6:
                return
            for j in range(3):
                trial[j] = x[j] + share * primal * dx[j]
            value = _errors(views, trial, values)
        x[:] = trial
        span = min(max(10 * gap, span / 8), span / 2) if share < 1 else 3 * span
        level = least = 0.0
        for k in range(m):
            slacks[k] += share * primal * ds[k]
            weights[k] += share * dual * dw[k]
            level += weights[k] * (values[k] + slacks[k])
            least = max(least, values[k] + slacks[k] / 10)
        for k in range(m):
            room = max(level, least) - values[k]
            slacks[k] = max(slacks[k] / 10, room)
            misses[k] = slacks[k] - room


@numba.njit(parallel=True)
def triangulate(views: Array, counts: Array, starts: Array) -> Array:
    ends, points = np.cumsum(counts), starts.copy()
    for k in numba.prange(len(starts)):
        _search(views[ends[k] - counts[k] : ends[k]], points[k])
    return points
