"""The steps of `project` after a small change of y, from a cold start and from `warm=`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import jax
import numpy as np

import qfpjax as qfp
from benchmarks import curved, layer, portfolio_layer, portfolios, workloads
from benchmarks.harness import Targets, start, table
from benchmarks.workloads import Array

AGREEMENT = 1e-5  # between the two answers, in the worst entry


def cold_and_warm(
    project: Callable[..., qfp.Solution], y: Array, *rest: Array, change: float, seed: int
) -> tuple[qfp.Solution, qfp.Solution]:
    """Both answers for each y moved by `change` of its length, in a random direction."""
    direction = np.random.default_rng(seed).normal(size=y.shape)
    lengths = change * np.linalg.norm(y, axis=1) / np.linalg.norm(direction, axis=1)
    moved = y + lengths[:, None] * direction
    cold = jax.jit(jax.vmap(project))
    warm = jax.jit(jax.vmap(lambda earlier, *member: project(*member, warm=earlier)))
    return cold(moved, *rest), warm(cold(y, *rest), moved, *rest)


def main() -> None:
    options = start(__doc__, points=256, change=0.01, seed=0)
    balls = workloads.curved(points=options.points, seed=options.seed)
    polytopes = workloads.layer(batch=options.points, seed=options.seed)
    assets, _ = portfolios.real_or_seeded(options, "port1")
    risk = portfolio_layer.risk_matrix(assets)
    scores = 0.2 * np.random.default_rng(options.seed).normal(size=(options.points, len(risk)))
    compare = partial(cold_and_warm, change=options.change, seed=options.seed + 1)
    runs = {
        "curved": compare(curved.projection(balls, "linear"), balls.x0),
        "layer": compare(partial(layer.project, polytopes), polytopes.y, polytopes.b),
        "portfolio": compare(partial(portfolio_layer.layer, risk), scores),
    }
    rows, targets = [], Targets()
    for name, (cold, warm) in runs.items():
        means = [float(np.mean(found.steps)) for found in (cold, warm)]
        rows.append([name, *(f"{mean:.1f}" for mean in means), cold.steps.max(), warm.steps.max()])
        same = warm.success & (np.abs(warm.x - cold.x).max(1) <= AGREEMENT)
        targets.all_of(f"{name}: warm starts that end at the cold answer", np.asarray(same))
        targets.at_most(f"{name}: warm steps over cold steps", means[1] / means[0], 0.5)
    header = ["Workload", "Mean, cold", "Mean, warm", "Most, cold", "Most, warm"]
    table(f"Steps after a change of {options.change:.0%}", header, rows)
    targets.show()


if __name__ == "__main__":
    main()
