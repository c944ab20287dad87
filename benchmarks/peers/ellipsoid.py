"""qfpjax's ellipsoid method, written for triangulation alone in Numba."""

from __future__ import annotations

import numba
import numpy as np

from benchmarks.workloads import Array

GAP, GROWTH, ROUNDS, MAX_STEPS = 1e-7, 1e4, 4, 5000


@numba.njit(fastmath=True, inline="always")
def _affine(view: Array, row: int, x: Array) -> float:
    return view[row, 0] * x[0] + view[row, 1] * x[1] + view[row, 2] * x[2] + view[row, 3]


@numba.njit(fastmath=True)
def _cut(views: Array, x: Array, best: float, normal: Array) -> tuple[float, float, float]:
    """Fill in a cut's normal. Returns its depth, the worst error, and that view's distance."""
    worst, index = -1.0, 0
    for k in range(len(views)):
        distance = _affine(views[k], 2, x)
        if distance <= 0:
            for j in range(3):
                normal[j] = -views[k, 2, j]
            return -distance, 1e300, 0.0
        square = (_affine(views[k], 0, x) ** 2 + _affine(views[k], 1, x) ** 2) / distance**2
        if square > worst:
            worst, index = square, k
    view, worst = views[index], np.sqrt(worst)
    u, v, distance = _affine(view, 0, x), _affine(view, 1, x), _affine(view, 2, x)
    level, offset = min(best, worst), worst * distance + 1e-300
    for j in range(3):
        normal[j] = (u * view[0, j] + v * view[1, j]) / offset - level * view[2, j]
    return offset - level * distance, worst, distance


@numba.njit(fastmath=True)
def _search(
    views: Array, point: Array, best: float, unit: Array, radius: float
) -> tuple[float, bool]:
    """One round around `point`, which it improves. Returns the value, and whether that is final."""
    origin, x, axes = point.copy(), point.copy(), np.diag(radius * unit)
    normal, image, stride = np.empty(3), np.empty(3), np.empty(3)
    away = 0.0
    for _ in range(MAX_STEPS):
        away = 0.0
        for j in range(3):
            away += ((x[j] - origin[j]) / unit[j]) ** 2
        away = np.sqrt(away)
        if away > radius:
            normal[:] = (x - origin) / unit**2
            depth, value, distance = away * (away - radius), 1e300, 0.0
        else:
            depth, value, distance = _cut(views, x, best, normal)
        if value < best:
            best, point[0], point[1], point[2] = value, x[0], x[1], x[2]
        for j in range(3):
            image[j] = axes[0, j] * normal[0] + axes[1, j] * normal[1] + axes[2, j] * normal[2]
        width = np.sqrt(image[0] ** 2 + image[1] ** 2 + image[2] ** 2)
        if width <= depth or 2 * (width - depth) <= GAP * best * distance:
            break
        share = min(depth / width, 0.9)
        across, along = np.sqrt(9 * (1 - share**2) / 8), 3 * (1 - share) / 4
        for i in range(3):
            stride[i] = (
                axes[i, 0] * image[0] + axes[i, 1] * image[1] + axes[i, 2] * image[2]
            ) / width
            x[i] -= (1 + 3 * share) / 4 * stride[i]
            for j in range(3):
                axes[i, j] = across * axes[i, j] + (along - across) * stride[i] * image[j] / width
    return best, away + np.sqrt(((axes.T / unit) ** 2).sum()) < 0.99 * radius


@numba.njit(parallel=True)
def triangulate(views: Array, counts: Array, starts: Array) -> Array:
    ends, points = np.cumsum(counts), starts.copy()
    for k in numba.prange(len(starts)):
        own, unit, best = (
            views[ends[k] - counts[k] : ends[k]],
            np.maximum(np.abs(starts[k]), 1),
            1e300,
        )
        for widening in range(ROUNDS):
            earlier = best
            best, enclosed = _search(own, points[k], best, unit, np.sqrt(3) * GROWTH**widening)
            if best < 1e300 and (enclosed or earlier - best <= GAP * best):
                break
    return points
