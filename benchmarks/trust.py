"""Random problems whose answer is known by construction: is any ending false?"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import qfpjax as qfp
from benchmarks import page
from benchmarks.harness import Targets, start, table
from benchmarks.workloads import DESCRIPTIONS, Array

UNDECIDED_PERCENT, MORE_IN_FLOAT32 = 1, 0.1


class Family(NamedTuple):
    """Problems in y = x / units; rows 0 and 1 conflict unless `feasible`."""

    x0: Array
    units: Array
    rows: tuple[Array, Array, Array]  # a vector, a size and a factor for each
    feasible: Array


def draw(count: int, n: int, m: int, seed: int, dtype: type, flat: bool) -> Family:
    """Balls |y - vector| <= size, or if `flat` half-spaces vector . y <= size.

    A third each have one scale, a scale for each row, and a scale for each variable as well, all
    between 1e-6 and 1e6. The room, or the gap, is between 0.1% and 100% of the sets' size.
    """
    rng = np.random.default_rng(seed)
    feasible, style = np.arange(count) % 2 == 0, np.arange(count)[:, None] % 3

    def scales(size: int, apart: Array) -> Array:
        return 10 ** np.where(
            apart, rng.uniform(-6, 6, (count, size)), rng.uniform(-6, 6, (count, 1))
        )

    hidden, vectors = rng.normal(size=(count, 1, n)), rng.normal(size=(count, m, n))
    room = 10 ** rng.uniform(-3, 0, (count, m))
    if flat:
        vectors[:, 1] = np.where(feasible[:, None], vectors[:, 1], -vectors[:, 0])
        sizes = (vectors * hidden).sum(-1) + room
        sizes[:, 1] = np.where(feasible, sizes[:, 1], -sizes[:, 0] - room[:, 1])
    else:
        sizes = np.linalg.norm(vectors, axis=-1) * (1 + room)
        vectors += hidden
        apart = np.linalg.norm(vectors[:, 0] - vectors[:, 1], axis=-1) / (1 + room[:, 0])
        sizes[:, :2] = np.where(feasible[:, None], sizes[:, :2], apart[:, None] * [0.3, 0.7])
    units, factors = scales(n, style == 2), scales(m, style > 0)
    x0 = units * 5 * rng.normal(size=(count, n)) * (rng.random((count, 1)) < 0.8)
    x0, units, vectors, sizes, factors = (
        a.astype(dtype) for a in (x0, units, vectors, sizes, factors)
    )
    return Family(x0, units, (vectors, sizes, factors), feasible)


def ball_rows(x: Any, units: Any, rows: Any, description: Any, xp: Any = jnp) -> Any:
    """Each member describes its balls in one of the six ways."""
    centres, radii, factors = rows
    gauges = xp.linalg.norm(x / units - centres, axis=-1) / radii
    ways = [
        describe(xp.where(description == k, gauges, 1), xp)
        for k, describe in enumerate(DESCRIPTIONS.values())
    ]
    return factors * sum(xp.where(description == k, way, 0) for k, way in enumerate(ways))


def squared_rows(x: Any, units: Any, rows: Any, description: Any, xp: Any = jnp) -> Any:
    centres, radii, factors = rows
    return factors * (xp.sum((x / units - centres) ** 2, axis=-1) / radii**2 - 1)


def flat_rows(x: Any, units: Any, rows: Any, description: Any, xp: Any = jnp) -> Any:
    normals, offsets, factors = rows
    return factors * (xp.sum(normals * (x / units), axis=-1) - offsets)


def as_linear(family: Family) -> qfp.Linear:
    normals, offsets, factors = family.rows
    matrix = factors[..., None] * normals / family.units[:, None]
    return qfp.Linear(qfp.PerMember(matrix), upper=qfp.PerMember(factors * offsets))


KINDS: dict[str, tuple[Callable[..., Any], Callable[[Family], Any]]] = {
    "plain balls": (ball_rows, lambda family: ball_rows),
    "`Convex` balls": (squared_rows, lambda family: qfp.Convex(squared_rows)),
    "plain half-spaces": (flat_rows, lambda family: flat_rows),
    "`Linear`": (flat_rows, as_linear),
}


def trial(kind: str, count: int, n: int, m: int, seed: int, dtype: type) -> dict[str, int]:
    """Solve one family and count its endings; NumPy judges the points in float64."""
    function, constraint = KINDS[kind]
    family = draw(count, n, m, seed, dtype, flat=function is flat_rows)
    args = family.units, family.rows, np.arange(count) // 6 % len(DESCRIPTIONS)
    tol = 1e-6 if dtype is np.float64 else 1e-4
    ends = qfp.solve_batch(constraint(family), family.x0, args, in_axes=(0, 0, 0), tol=tol)
    x, units = (a[:, None].astype(float) for a in (ends.x, family.units))
    with np.errstate(all="ignore"):
        values = function(x, units, [a.astype(float) for a in family.rows], args[2][:, None], np)
    # The function itself is evaluated in the run's precision, so it is known no better than this.
    rounding = 16 * np.finfo(dtype).eps * family.rows[2] * (1 + np.abs(x / units).sum(-1))
    proved = ends.status == qfp.Status.INFEASIBLE
    return {
        "solved": ends.success.sum(),
        "proved infeasible": proved.sum(),
        "undecided": (~ends.success & ~proved).sum(),
        "false successes": (ends.success & ~(values <= tol + rounding).all(-1)).sum(),
        "false proofs": (proved & family.feasible).sum(),
    }


def main() -> None:
    options = start(__doc__, problems=10_000, n=5, m=8, seed=0)
    cases = [(kind, dtype) for dtype in (np.float64, np.float32) for kind in KINDS]
    count = options.problems // len(cases)
    counts = [
        trial(kind, count, options.n, options.m, options.seed + k % len(KINDS), dtype)
        for k, (kind, dtype) in enumerate(cases)
    ]
    rows = [
        [kind, dtype.__name__, *found.values()]
        for (kind, dtype), found in zip(cases, counts, strict=True)
    ]
    title = f"{count:,} problems a row, half infeasible; n = {options.n}, m = {options.m}"
    table(title, ["Kind", "Precision", *map(str.capitalize, counts[0])], rows)
    targets, goal = Targets(), float(UNDECIDED_PERCENT)
    for precision in "float64", "float32":
        alike = [
            f for (_, dtype), f in zip(cases, counts, strict=True) if dtype.__name__ == precision
        ]
        total = count * len(alike)
        undecided = sum(found["undecided"] for found in alike) / total
        false = sum(found["false successes"] + found["false proofs"] for found in alike)
        what = f"Feasibility, half with no solution, {precision}"
        page.publish("trust", what, f"{total:,}", false, f"{undecided:.2%}", "-", "-")
        targets.at_most(f"{precision}: undecided, %", 100 * undecided, goal)
        goal = 100 * undecided + MORE_IN_FLOAT32
    for fault in ("false successes", "false proofs"):
        targets.at_most(fault, sum(found[fault] for found in counts), 0)
    targets.show()


if __name__ == "__main__":
    main()
