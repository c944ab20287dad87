"""Few-view tomography under a cap on total variation, by an operator that has no matrix."""

from __future__ import annotations

from argparse import Namespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import qfpjax as qfp
from benchmarks.harness import Race, Targets, Timing, cpu_time, measure, number, start, wanted
from benchmarks.workloads import Array

TOL = 1e-6
SLACK = 1.02  # of both caps, over what the true image has
# Brightness, half-axes, centre and turn of each ellipse
ELLIPSES = (
    (1.0, 0.69, 0.92, 0, 0, 0),
    (-0.7, 0.62, 0.85, 0, -0.02, 0),
    (-0.2, 0.11, 0.31, 0.22, 0, -0.3),
    (-0.2, 0.16, 0.41, -0.22, 0, 0.3),
    (0.3, 0.21, 0.22, 0, 0.5, 0),
    (0.4, 0.08, 0.08, 0, -0.55, 0),
)


class Scan(NamedTuple):
    image: Array
    angles: Array
    seen: Array
    misfit: float  # the cap on the length of the residual
    variation: float


def phantom(side: int) -> Array:
    u, v = np.meshgrid(*[np.linspace(-1, 1, side)] * 2)
    image = np.zeros((side, side))
    for brightness, a, b, across, up, turn in ELLIPSES:
        turned = (u - across + 1j * (v - up)) * np.exp(-1j * turn)
        image += brightness * ((turned.real / a) ** 2 + (turned.imag / b) ** 2 <= 1)
    return image


def shadows(side: int, angles: Any, xp: Any = jnp) -> tuple[Any, Any]:
    """Each pixel falls between two detectors of a view: the first, and the second's share."""
    axis = xp.arange(side) - (side - 1) / 2
    across = xp.cos(angles)[:, None, None] * axis + xp.sin(angles)[:, None, None] * axis[:, None]
    first = xp.floor(across + side)
    places = first.astype(int) + 2 * side * xp.arange(len(angles))[:, None, None]
    return places, across + side - first


def radon(image: Any, angles: Array) -> jax.Array:
    places, shares = shadows(len(image), angles)
    empty = jnp.zeros(2 * len(image) * len(angles))
    return empty.at[places].add((1 - shares) * image).at[places + 1].add(shares * image)


def variation(image: Any) -> jax.Array:
    down, right = jnp.diff(image, axis=0)[:, :-1], jnp.diff(image, axis=1)[:-1]
    return jnp.sqrt(down**2 + right**2).sum()


def scan(side: int, views: int, noise: float, seed: int) -> Scan:
    image, angles = phantom(side), np.pi * (np.arange(views) + 0.5) / views
    exact = np.asarray(radon(image, angles))
    errors = noise * exact.max() * np.random.default_rng(seed).normal(size=exact.shape)
    caps = SLACK * np.linalg.norm(errors), SLACK * float(variation(image))
    return Scan(image, angles, exact + errors, *caps)


def constraints(problem: Scan) -> list[qfp.Convex]:
    def fits(x: jax.Array) -> jax.Array:
        return jnp.linalg.norm(radon(x, problem.angles) - problem.seen) / problem.misfit - 1

    return [qfp.Convex(fits), qfp.Convex(lambda x: variation(x) / problem.variation - 1)]


def by_cvxpy(problem: Scan, solver: str, seconds: float) -> Array:
    """CVXPY needs the operator as a sparse matrix. NaN if it finds nothing in the time."""
    import cvxpy as cp
    from scipy.sparse import csr_array

    side = len(problem.image)
    places, shares = (part.ravel() for part in shadows(side, problem.angles, np))
    pixels = np.tile(np.arange(side**2), 2 * len(problem.angles))
    entries = np.concatenate([1 - shares, shares]), (np.concatenate([places, places + 1]), pixels)
    matrix, x = csr_array(entries, (problem.seen.size, side**2)), cp.Variable((side, side))
    fits = cp.norm(matrix @ cp.vec(x, order="C") - problem.seen) <= problem.misfit
    task = cp.Problem(cp.Minimize(0), [fits, cp.tv(x) <= problem.variation, x >= 0, x <= 1])
    task.solve(solver, **{{"CLARABEL": "time_limit", "SCS": "time_limit_secs"}[solver]: seconds})
    return np.full((side, side), np.nan) if x.value is None else np.clip(x.value, 0, 1)


def run(problem: Scan, options: Namespace) -> Race:
    title = f"{options.side} x {options.side} pixels, {options.views} views, in CPU time"
    race, rows = Race(title, "Violation", "Image error"), constraints(problem)

    def add(name: str, timing: Timing) -> None:
        image = np.asarray(timing.result)
        worst = np.max([row.f(image) for row in rows])
        error = np.linalg.norm(image - problem.image) / np.linalg.norm(problem.image)
        race.add(name, timing, worst <= TOL, f"{worst:.0e}", f"{number(100 * error)}%")

    def solve() -> jax.Array:
        return qfp.solve(rows, np.zeros_like(problem.image), bounds=(0, 1), tol=TOL).x

    add("qfpjax", measure(solve, clock=cpu_time))
    if wanted(options, "cvxpy"):
        for solver in "CLARABEL", "SCS":
            inputs = problem, solver, options.seconds
            add(f"CVXPY {solver}", measure(by_cvxpy, *inputs, once=True, clock=cpu_time))
    return race


def main() -> None:
    options = start(__doc__, side=128, views=20, noise=0.005, seconds=300.0, seed=0)
    race = run(scan(options.side, options.views, options.noise, options.seed), options)
    race.show()
    what = f"Tomography under a total-variation cap, {options.side} x {options.side}, CPU time"
    race.publish(what, "qfpjax", "CVXPY")
    targets = Targets()
    targets.all_of("solved", race.solved["qfpjax"])
    lead = race.fastest("CVXPY") / race.firsts["qfpjax"]
    targets.at_least("first answer: speed over CVXPY's best solver", lead, 1)
    targets.show()


if __name__ == "__main__":
    main()
