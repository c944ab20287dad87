"""The CPU time of one small call in a fresh process, compilation included and imports not."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import qfpjax as qfp
from benchmarks import battery, fresh, page, portfolios
from benchmarks.datasets import Portfolio
from benchmarks.harness import Targets, seconds, start, table

CENTRES = np.array([[0.0, 0, 0], [1.5, 0, 0], [0.7, 1, 0], [0.7, 0.3, 1]])
START = np.array([5.0, 4.0, -3.0])
STARTS = START + np.random.default_rng(0).normal(size=(64, 3))


def in_range(x: jax.Array, reach: float) -> jax.Array:
    return jnp.log(jnp.linalg.norm(x - CENTRES, axis=1) / reach)


def smooth(x: jax.Array) -> jax.Array:
    return jnp.log1p(jnp.sum((x - CENTRES) ** 2))


def kinked(x: jax.Array, reach: float) -> jax.Array:
    return jnp.abs(x - CENTRES).sum(1) - 2 * reach


def _layer(rows: Any) -> qfp.Solution:
    def loss(ys: jax.Array) -> tuple[jax.Array, qfp.Solution]:
        found = jax.vmap(lambda y: qfp.project(rows, y, (1.2,)))(ys)
        return found.x.sum(), found

    return jax.jit(jax.grad(loss, has_aux=True))(STARTS)[1]


INFEASIBLE = "`solve`, with no solution"
CALLS: dict[str, Callable[[Portfolio], Any]] = {
    "`solve`, four plain rows in three variables": lambda _: qfp.solve(in_range, START, (1.2,)),
    INFEASIBLE: lambda _: qfp.solve(in_range, START, (0.5,)),
    "`project` onto those rows": lambda _: qfp.project(in_range, START, (1.2,)),
    "`minimize`, smooth": lambda _: qfp.minimize(smooth, START),
    "`maximize`, a ratio over 31 assets": portfolios.best_ratio,
    "`jit(vmap(solve))`": lambda _: jax.jit(jax.vmap(lambda x: qfp.solve(in_range, x, (1.2,))))(
        STARTS
    ),
    "`jit(grad(vmap(project)))`": lambda _: _layer(in_range),
    "The same onto 1-norm balls": lambda _: _layer(kinked),
    "The gradient through 24 kinked, soft projections": lambda _: battery.training_step()()[1],
}


def first_answer(name: str, assets: Portfolio) -> tuple[float, bool]:
    """The CPU seconds of all threads, and whether the call ended as it should."""
    jax.devices()  # starting the backend is JAX's own cost
    began = time.process_time()
    status = np.asarray(jax.block_until_ready(CALLS[name](assets)).status)
    spent = time.process_time() - began
    expected = qfp.Status.INFEASIBLE if name == INFEASIBLE else qfp.Status.SUCCESS
    return spent, bool(np.all(status == expected))


def main() -> None:
    options = start(__doc__, only="", seed=0)
    assets, _ = portfolios.real_or_seeded(options, "port1")
    rows, endings, targets = [], [], Targets()
    for name in [name for name in CALLS if options.only in name]:
        ours, right = fresh.call(first_answer, name, assets)
        endings.append(right)
        rows.append([name, seconds(ours)])
        page.publish("first answers", name, seconds(ours) + ("" if right else ", undecided"))
    table("CPU time of a first answer", ["Call", "CPU time"], rows)
    targets.all_of("calls that end as they should", np.array(endings))
    targets.show()


if __name__ == "__main__":
    main()
