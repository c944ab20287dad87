"""Maros and Meszaros's convex quadratic programmes, written as plain functions."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

import qfpjax as qfp
from benchmarks.datasets import QuadraticProgramme, read_quadratic
from benchmarks.harness import Targets, data_files, measure, seconds, start, table

# As published with the problems. That of HS268 is exactly zero, and was published as 5.7e-7.
OPTIMA = {
    "HS21": -99.96,
    "HS35": 0.11111111,
    "HS268": 0.0,
    "TAME": 0.0,
    "GENHS28": 0.92717369,
    "QAFIRO": -1.5907818,
    "DUALC1": 6155.2508,
    "DUAL1": 0.035012966,
    "CVXQP1_S": 11590.718,
    "QADLITTL": 480318.86,
    "QSHARE2B": 11703.692,
    "PRIMALC2": -3551.3077,
    "QRECIPE": -266.616,
    "QSC205": -0.0058139518,
}
MOST_STEPS = 60


def least(problem: QuadraticProgramme) -> qfp.Solution:
    P, q, r, (A, below, above, *bounds) = problem
    has_lower, has_upper = np.isfinite(below), np.isfinite(above)
    lower, upper = (A[has_lower], below[has_lower]), (A[has_upper], above[has_upper])
    return qfp.minimize(
        lambda x: x @ P @ x / 2 + q @ x + r,
        np.zeros(len(q)),
        constraints=lambda x: jnp.concatenate([lower[1] - lower[0] @ x, upper[0] @ x - upper[1]]),
        bounds=(bounds[0], bounds[1]),
    )


def is_right(name: str, found: qfp.Solution) -> bool:
    return bool(found.success) and np.allclose(np.asarray(found.value), OPTIMA[name], 1e-6, 1e-9)


def main() -> None:
    options, targets, rows = start(__doc__), Targets(), []
    for path in data_files(options, "maros-meszaros/*.mat"):
        found, first, steady = measure(least, read_quadratic(path))
        ending, steps = qfp.Status(int(found.status)).name, int(found.steps)
        rows.append(
            [path.stem, ending, f"{found.value:.8g}", steps, *map(seconds, (first, steady))]
        )
        if path.stem in OPTIMA:
            targets.all_of(
                f"{path.stem}: the published value", np.bool_(is_right(path.stem, found))
            )
        targets.at_most(f"{path.stem}: steps", steps, MOST_STEPS)
    table(__doc__, ["Problem", "Ending", "Value", "Steps", "First call", "Later calls"], rows)
    targets.show()


if __name__ == "__main__":
    main()
