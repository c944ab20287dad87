"""Choose a point, its active rows and their multipliers; then tilt the objective to fit them.

Problems are written in z = (x - shift) / unit. Each is strictly convex, up to an increasing
transform, so the chosen point is the only optimum. NumPy alone is used here.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from benchmarks.planted import penalty
from benchmarks.planted.penalty import SHAPES, N, Penalty
from benchmarks.workloads import Array

# "free" minimises with no constraint, and "polytope" projects with no curved row.
FORMS = ("polytope", "projection", "free", "constrained")
PROJECTIONS = FORMS[:2]
STYLES = ("plain", "shifted", "scaled", "nearly degenerate", "stiff", "tiny optimum")
LINEAR_ROWS = 5  # the last is an equality
# Where a derivative's entries stand: y or the objective's tilt, the curved row's level, the sides
# of the linear rows, the bounds (both sides of a variable move together), and the shift, which
# moves the objective and the curved row with their kinks.
TILT, LEVEL = slice(0, N), N
SIDES, BOUNDS, SHIFT = slice(N + 1, -2 * N), slice(-2 * N, -N), slice(-N, None)
ROWS = 1 + LINEAR_ROWS + N  # the bounds included
PARAMETERS = N + ROWS + N

ROUNDINGS = 8  # errors of one unit in the last place that a floor allows, in x and in each term
FLOOR_ROUNDINGS = 32  # of x, in the floor on a gap that docs/optimisation.md states
BESIDE_A_TIP = 1e-3
LEAST_ANGLE = 0.1  # between active normals; below it, rounding the data would move the answer


class Precision(NamedTuple):
    """The documented defaults, and as powers of ten how hard a problem may be."""

    tol: float
    gap: float
    overshoot: float  # how far outside its constraints an optimum may lie
    shift: tuple[float, float]
    margin: tuple[float, float]
    stiffness: tuple[float, float]


PRECISIONS = {
    "float64": Precision(1e-6, 1e-7, 1e-10, shift=(2, 6), margin=(-6, -2), stiffness=(3, 9)),
    "float32": Precision(1e-4, 1e-5, 2e-6, shift=(1, 3), margin=(-3, -1), stiffness=(1, 4)),
}


class Problem(NamedTuple):
    """What the solver is given. Linear rows, bounds and the start are in x."""

    start: Array
    shift: Array
    unit: Array
    bent: Array  # 1 if the objective and the curved row pass through arcsinh, and are not convex
    frame: Array
    target: Array
    tilt: Array
    constant: Array
    cost: Penalty
    objective_factor: Array
    row: Penalty
    level: Array
    row_factor: Array
    matrix: Array
    sides: Array
    lower: Array
    upper: Array
    tol: Array
    cotangent: Array


class Truth(NamedTuple):
    """The answer before the data is rounded, and floors that allow for that rounding."""

    z: Array
    optimum: Array
    gradient: Array  # of cotangent . z
    value_floor: Array
    overshoot: Array  # how far `value` may lie below the optimum, besides the floor
    row_floor: Array
    point_floor: Array  # in z, for a projection


def _bend(value: Any, problem: Problem, xp: Any) -> Any:
    return xp.where(problem.bent > 0, xp.arcsinh(value), value)


def objective(x: Any, problem: Problem, xp: Any) -> Any:
    z = (x - problem.shift) / problem.unit
    value = xp.sum((problem.frame @ z - problem.target) ** 2) / 2 - problem.tilt @ z
    value += penalty.evaluate(z, problem.cost, xp) + problem.constant
    return problem.objective_factor * _bend(value, problem, xp)


def curved_row(x: Any, problem: Problem, xp: Any) -> Any:
    value = penalty.evaluate((x - problem.shift) / problem.unit, problem.row, xp) - problem.level
    return problem.row_factor * _bend(value, problem, xp)


def labels(form: str, member: int) -> tuple[str, str]:
    """The shape and style of a member: every pair comes round in turn."""
    shapes = ("linear",) if form == "polytope" else SHAPES
    styles = STYLES[:4] if form in PROJECTIONS else STYLES
    return shapes[member % len(shapes)], styles[member // len(shapes) % len(styles)]


def draw(form: str, precision: str, member: int, seed: int = 0) -> tuple[Problem, Truth]:
    """One problem in float64, to be rounded to `precision`. It depends on no other member."""
    rng = np.random.default_rng([seed, FORMS.index(form), member])
    while (drawn := _attempt(rng, form, precision, *labels(form, member))) is None:
        pass
    return drawn


def _margins(rng: np.random.Generator, style: str, limits: Precision) -> penalty.Margins:
    """Only one sort of margin is small in a problem, since two could multiply."""
    sorts = ("multiplier", "slack", "kink distance", "kink share")
    small = rng.choice(sorts) if style == "nearly degenerate" else None

    def margins(sort: str, count: int) -> Array:
        if sort == "tip distance":  # in other styles, rounding would change the curvature there
            return np.full(count, BESIDE_A_TIP if small == "kink distance" else np.inf)
        drawn = rng.uniform(0.2, 1, count)
        if sort == small:
            drawn[0] = 10 ** rng.uniform(*limits.margin)
        return drawn

    return margins


def _coordinates(
    rng: np.random.Generator, form: str, precision: str, style: str
) -> tuple[Array, Array, Array]:
    """The shift, the units, and the factors of objective and rows, all exact in the precision."""
    shift, unit, factors = np.zeros(N), np.ones(N), np.ones(2)
    if style == "shifted":
        shift = 10 ** rng.uniform(*PRECISIONS[precision].shift) * rng.uniform(-1, 1, N)
    if style == "scaled":
        apart = form not in PROJECTIONS and rng.random() < 0.5  # a projection has one unit
        unit *= 10 ** rng.uniform(-6, 6, N if apart else 1)
        factors = 10 ** rng.uniform(-6, 6, 2)
    shift, unit, factors = (a.astype(precision).astype(float) for a in (shift, unit, factors))
    return shift, unit, factors


def _active(rng: np.random.Generator, form: str, kinked_row: bool, kinks: int) -> Array:
    """Flags for the curved row, the linear rows and the bounds; at most N with the kinks."""
    active = np.zeros(ROWS, bool)
    if form != "free":
        active[0] = form != "polytope" and (kinked_row or rng.random() < 0.7)
        active[LINEAR_ROWS], active[-1] = True, rng.random() < 0.5
        room = min(N - kinks - active.sum(), LINEAR_ROWS - 1)
        active[1 : 1 + rng.integers(room + 1)] = True
    return active


def _attempt(
    rng: np.random.Generator, form: str, precision: str, shape: str, style: str
) -> tuple[Problem, Truth] | None:
    limits, z = PRECISIONS[precision], rng.normal(size=N)
    margins = _margins(rng, style, limits)
    in_row = form == "projection" or (form == "constrained" and rng.random() < 0.5)
    in_cost = form not in PROJECTIONS and not in_row
    row, of_row = penalty.draw(rng, z, shape if in_row else "smooth", margins, rng.random() < 0.5)
    cost, of_cost = penalty.draw(rng, z, shape if in_cost else "smooth", margins, False)

    across = np.vstack([of_row.across, of_cost.across])
    active = _active(rng, form, in_row and shape != "smooth", len(across))
    matrix, side = rng.normal(size=(LINEAR_ROWS, N)), rng.choice([-1.0, 1.0], N)
    normals = np.vstack([of_row.subgradient, matrix, np.eye(N)])
    held = np.vstack([normals[active], across])
    least = np.linalg.svd(held, compute_uv=False).min(initial=1)
    if least < LEAST_ANGLE:
        return None
    multipliers, slacks = np.zeros(len(active)), np.zeros(len(active))
    multipliers[active] = rng.permutation(margins("multiplier", max(active.sum(), 1)))
    slacks[~active] = rng.permutation(margins("slack", np.sum(~active)))
    multipliers[-N:] *= side
    multipliers[LINEAR_ROWS] *= rng.choice([-1, 1])
    pull = multipliers @ normals  # minus the objective's subgradient

    curvatures = rng.uniform(0.5, 2, N)
    if style == "stiff":
        curvatures[0] = 10 ** rng.uniform(*limits.stiffness)
    frame = np.sqrt(curvatures)[:, None] * np.linalg.qr(rng.normal(size=(N, N)))[0]
    residual = rng.normal(size=N) / np.sqrt(curvatures)
    tilt = frame.T @ residual + of_cost.subgradient + pull
    optimum = rng.choice([-1, 1]) * rng.uniform(0.5, 2)
    if style == "tiny optimum":
        optimum *= rng.choice([0, 1e-9, 1e-6, 1e-3])
    terms = np.array([residual @ residual / 2, -tilt @ z, penalty.evaluate(z, cost, np)])
    level = penalty.evaluate(z, row, np) + slacks[0]

    hessian = np.eye(N) if form in PROJECTIONS else frame.T @ frame + of_cost.hessian
    hessian = hessian + multipliers[0] * of_row.hessian
    cotangent, gradient = rng.normal(size=N), np.zeros(PARAMETERS)
    system = np.block([[hessian, held.T], [held, np.zeros((len(held), len(held)))]])
    adjoint = np.linalg.solve(system, np.r_[cotangent, np.zeros(len(held))])
    gradient[np.flatnonzero(np.r_[np.ones(N), active])] = adjoint[: N + active.sum()]
    # Moving all of the problem moves its answer alike. The shift is what the rest leaves of that.
    gradient[SHIFT] = cotangent - gradient[SIDES] @ matrix - gradient[BOUNDS]
    gradient[SHIFT] -= (form in PROJECTIONS) * gradient[TILT]

    shift, unit, (objective_factor, row_factor) = _coordinates(rng, form, precision, style)
    rounding = ROUNDINGS * float(np.finfo(precision).eps)
    resolution = rounding * (1 + np.abs(shift / unit + z).max())  # of z, once x is rounded
    steepness = np.abs(normals).sum(1)
    steepness[0] += np.abs(of_row.across).sum()
    slope = np.abs(multipliers) @ steepness + np.abs(of_cost.across).sum()
    size = np.abs(terms).sum() + (np.abs(tilt) + np.abs(residual) @ np.abs(frame)) @ np.abs(z)
    size += multipliers[0] * abs(level)
    value_floor = rounding * size + slope * resolution * FLOOR_ROUNDINGS / ROUNDINGS
    value_floor += np.trace(hessian) * resolution**2
    row_floor = steepness.max() * resolution + rounding * abs(level)
    # A user must choose a tolerance that the rows can be evaluated to.
    tol = max(limits.tol, row_floor / ROUNDINGS)

    near, far = z + side * slacks[-N:], z - side * rng.choice([3, np.inf], N)
    start = z + pull if form in PROJECTIONS else z + 3 * rng.normal(size=N)
    bent = float(rng.random() < 0.5)
    problem = Problem(
        start=shift + unit * start,
        shift=shift,
        unit=unit,
        bent=np.array(bent),
        frame=frame,
        target=frame @ z - residual,
        tilt=tilt,
        constant=optimum - terms.sum(),
        cost=cost,
        objective_factor=objective_factor,
        row=row,
        level=level,
        row_factor=row_factor,
        matrix=row_factor * matrix / unit,
        sides=row_factor * (matrix @ (shift / unit + z) + slacks[1:-N]),
        lower=shift + unit * np.minimum(near, far),
        upper=shift + unit * np.maximum(near, far),
        tol=row_factor * tol,
        cotangent=cotangent,
    )
    return problem, Truth(
        z=z,
        optimum=objective_factor * (np.arcsinh(optimum) if bent else optimum),
        gradient=gradient,
        value_floor=objective_factor * value_floor,
        overshoot=objective_factor * slope * limits.overshoot,
        row_floor=row_factor * row_floor,
        # Each active row may be off by the tolerance and its own rounding.
        point_floor=np.sqrt(N) * (tol + row_floor) / least,
    )
