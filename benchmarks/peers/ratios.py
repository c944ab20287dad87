"""Peers on `ratios`. All get the linear form Gx <= h, and return a point for each start."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np

from benchmarks.datasets import LinearSystem
from benchmarks.harness import measure
from benchmarks.peers import balls, netlib, sparse
from benchmarks.workloads import Array

RELAXATION = 1.9
MAX_STEPS = 10_000


def _unit_rows(G: Array, h: Array, tol: float) -> tuple[Array, Array, Array]:
    norms = np.linalg.norm(G, axis=1)
    return G / norms[:, None], h / norms, tol / norms


@cache
def _kernel() -> Callable[..., Array]:
    import numba

    @numba.njit(parallel=True, fastmath=True)
    def kernel(G: Array, h: Array, tol: Array, x0: Array) -> Array:
        m, n = G.shape
        points = np.empty_like(x0)
        for k in numba.prange(len(x0)):
            x, direction, depths = x0[k].copy(), np.empty(n), np.empty(m)
            for _ in range(MAX_STEPS):
                np.dot(G, x, depths)
                direction[:] = 0.0
                squares, done = 0.0, True
                for i in range(m):
                    depth = depths[i] - h[i]
                    if depth > 0:
                        done &= depth <= tol[i]
                        squares += depth * depth
                        for j in range(n):
                            direction[j] += depth * G[i, j]
                if done:
                    break
                length = RELAXATION * squares / np.dot(direction, direction)
                for j in range(n):
                    x[j] = min(1.0, max(-1.0, x[j] - length * direction[j]))
            points[k] = x
        return points

    return kernel


def compiled_loop(G: Array, h: Array, x0: Array, tol: float) -> Array:
    """The extrapolated step in Numba, on every core, summing only the violated rows."""
    return _kernel()(*_unit_rows(G, h, tol), x0)


def batched_numpy(G: Array, h: Array, x0: Array, tol: float) -> Array:
    """The same step as two matrix products over the unfinished starts."""
    G, h, tols = _unit_rows(G, h, tol)
    points, live = x0.copy(), np.arange(len(x0))
    for _ in range(MAX_STEPS):
        depths = points[live] @ G.T
        depths -= h
        unfinished = (depths > tols).any(1)
        if not unfinished.all():
            live, depths = live[unfinished], depths[unfinished]
        if not live.size:
            break
        direction = np.maximum(depths, 0, out=depths) @ G
        length = np.einsum("ij,ij->i", depths, depths) / np.einsum("ij,ij->i", direction, direction)
        points[live] = np.clip(points[live] - RELAXATION * length[:, None] * direction, -1, 1)
    return points


def slsqp(G: Array, h: Array, x0: Array, tol: float) -> Array:
    box = [(-1.0, 1.0)] * G.shape[1]
    return balls.slsqp(lambda x: G @ x - h, lambda x: G, x0, tol, box)


def suppy(G: Array, h: Array, x0: Array, tol: float, method: str) -> Array:
    """One of SupPy's half-space methods, with the box as further rows."""
    eye = np.eye(G.shape[1])
    return sparse.suppy(np.r_[G, eye, -eye], np.r_[h, np.ones(2 * len(eye))], x0, tol, method)


def highs(G: Array, h: Array, x0: Array, tol: float) -> Array:
    """The simplex method takes no start: every solve is the same one."""
    ones = np.ones(G.shape[1])
    system = LinearSystem(G, np.full_like(h, -np.inf), h, -ones, ones)
    return np.array([netlib.highs(system) for _ in x0])


def floor(G: Array, x0: Array, steps: int = 20) -> float:
    """Seconds per start for a step's two matrix products alone, in their faster layout."""
    left, _, right = np.linalg.svd(G, full_matrices=False)
    Q = left @ right  # of G's shape, and repeating it neither overflows nor underflows

    def best(step: Callable[[Any, Any], Any], x: Array) -> float:
        run = jax.jit(lambda Q, x: jax.lax.fori_loop(0, steps, lambda _, x: step(Q, x), x))
        return measure(run, *jax.device_put((Q, x))).steady / steps / len(x0)

    return min(best(lambda Q, x: (x @ Q.T) @ Q, x0), best(lambda Q, x: Q.T @ (Q @ x), x0.T))
