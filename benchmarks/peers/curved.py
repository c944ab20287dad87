"""Projections onto stretched 2-norm balls: SLSQP, and a reference accurate to rounding."""

from __future__ import annotations

import numpy as np

from benchmarks.workloads import Array, Balls

TOLERANCES = 10.0 ** -np.arange(8, 17)
TUNING_POINTS = 32


def slsqp(problem: Balls, description: str, tol: float) -> Array:
    """The projection of each of `problem.x0`, with exact Jacobians written in NumPy."""
    from scipy.optimize import minimize

    centres, squares = problem.centres, (problem.scales / problem.radii[:, None]) ** 2

    def room(x: Array) -> Array:
        gauges = np.sqrt(np.einsum("ij,ij->i", squares, (x - centres) ** 2))
        return -np.log(gauges) if description == "log" else 1 - gauges

    def jacobian(x: Array) -> Array:
        normals = squares * (centres - x)
        squared = np.einsum("ij,ij->i", normals, centres - x)[:, None]
        return normals / (squared if description == "log" else np.sqrt(squared))

    def distance(x: Array, y: Array) -> tuple[float, Array]:
        return (x - y) @ (x - y) / 2, x - y

    inside = {"type": "ineq", "fun": room, "jac": jacobian}
    settings = {"jac": True, "method": "SLSQP", "constraints": inside, "tol": tol}
    return np.array([minimize(distance, y, (y,), **settings).x for y in problem.x0])


def loosest_tolerance(problem: Balls, description: str, exact: Array, error: float) -> float:
    """The loosest setting that reaches the error on a sample, or else nearly SLSQP's best.

    SLSQP stops on the objective, which fixes x only to about the square root of rounding.
    Tighter settings would then add to its time and not to its accuracy.
    """
    sample, exact = problem._replace(x0=problem.x0[:TUNING_POINTS]), exact[:TUNING_POINTS]
    errors = [np.abs(slsqp(sample, description, tol) - exact).max(1) for tol in TOLERANCES]
    medians = np.median(errors, axis=1)
    return float(TOLERANCES[np.argmax(medians <= max(error, 2 * medians.min()))])


def exact(problem: Balls) -> Array:
    """SLSQP's points, refined by Newton's method on the active rows, and checked."""
    rough = slsqp(problem, "linear", 1e-12)
    return np.array([_refined(problem, x, y) for x, y in zip(rough, problem.x0, strict=True)])


def _refined(problem: Balls, x: Array, y: Array) -> Array:
    active = problem.gauges(x, 2) > 1 - 1e-7
    centres = problem.centres[active]
    squares = (problem.scales / problem.radii[:, None])[active] ** 2
    multipliers, corner = np.zeros(len(centres)), np.zeros((len(centres), len(centres)))
    for _ in range(8):
        normals = squares * (x - centres)
        rows = (np.sum(normals * (x - centres), axis=1) - 1) / 2
        residual = np.r_[x - y + multipliers @ normals, rows]
        system = np.block([[np.diag(1 + multipliers @ squares), normals.T], [normals, corner]])
        step = np.linalg.solve(system, residual)
        x, multipliers = x - step[: len(x)], multipliers - step[len(x) :]
    if not np.max([*np.abs(residual), *-multipliers, *(problem.gauges(x, 2) - 1)]) <= 1e-11:
        raise ArithmeticError("the reference projection fails its optimality conditions")
    return x
