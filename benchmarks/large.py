"""Projection onto an ellipsoid with bounds, in very many variables, with its gradient."""

from __future__ import annotations

import time

import jax
import jax.numpy as jnp
import numpy as np

import qfpjax as qfp
from benchmarks import page
from benchmarks.harness import Targets, Timing, isolated, measure, number, seconds, start, table
from benchmarks.workloads import Array

BOUND = 0.4
ERROR = 1e-6


def exact(scale: Array, y: Array, cotangent: Array) -> tuple[Array, Array]:
    """The projection, by a search for its one multiplier; and the gradient of cotangent' x in y."""
    from scipy.optimize import brentq

    def nearest(multiplier: float) -> Array:
        return np.clip(y / (1 + multiplier * scale**2), -BOUND, BOUND)

    multiplier = brentq(lambda m: np.mean((2 * scale * nearest(m)) ** 2) - 1, 0, 1e6, xtol=1e-15)
    x = nearest(multiplier)
    give, normal = (np.abs(x) < BOUND) / (1 + multiplier * scale**2), scale**2 * x
    along = (give * normal) @ cotangent / ((give * normal) @ normal)
    return x, give * (cotangent - along * normal)


def run(size: int, seed: int) -> tuple[Timing, Timing, int, float, float]:
    scale = np.linspace(1, 3, size)
    y, cotangent = np.random.default_rng(seed).normal(size=(2, size))

    def project(y: jax.Array) -> qfp.Solution:
        ellipsoid = qfp.Convex(lambda x: jnp.mean((2 * scale * x) ** 2) - 1)
        return qfp.project(ellipsoid, y, bounds=(-BOUND, BOUND))

    forward = measure(jax.jit(project), y, clock=time.process_time)
    gradient = jax.jit(jax.grad(lambda y: project(y).x @ cotangent))
    backward, found = measure(gradient, y, clock=time.process_time), forward.result
    x, slope = exact(scale, y, cotangent)
    error = float(np.abs(found.x - x).max()) if found.success else np.inf
    slope_error = float(np.abs(backward.result - slope).max())
    forward, backward = (timing._replace(result=None) for timing in (forward, backward))
    return forward, backward, int(found.steps), error, slope_error


def main() -> None:
    options = start(__doc__, n=100_000, seed=0)
    rows, times, targets = [], {}, Targets()
    for size in options.n // 10, options.n, 10 * options.n:
        (forward, backward, steps, *errors), peak = isolated(run, size, options.seed)
        times[size] = forward.steady
        spent = map(seconds, (forward.first, forward.steady, backward.steady))
        rows.append([f"{size:,}", steps, *spent, *(f"{e:.0e}" for e in errors), number(peak / 1e9)])
        targets.at_most(f"{size:,}: worst error of x and its gradient", max(errors), ERROR)
        if size // 10 in times:
            growth = times[size] / times[size // 10]
            targets.at_most(f"{size:,}: time over that of a tenth of the size", growth, 15)
        if size == options.n:
            targets.at_most(f"{size:,}: peak memory, GB", peak / 1e9, 1)
            what = f"Projection onto an ellipsoid with bounds, {size:,} variables"
            page.publish("memory", what, f"{number(peak / 1e9)} GB")
    timed = ["First call", "Per solve", "With gradient"]
    table("In CPU time", ["Variables", "Steps", *timed, "Error", "Gradient error", "Peak GB"], rows)
    targets.show()


if __name__ == "__main__":
    main()
