"""`jit(vmap(...))` beside the `_batch` calls, with default options and a few hard members."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import qfpjax as qfp
from benchmarks import fresh, page
from benchmarks.harness import Targets, measure, number, seconds, share, start, table
from benchmarks.workloads import Array

CALLS = ("solve", "project", "minimize")
MEMBERS = {3: 16_384, 8: 4096, 30: 512, 100: 128}  # by variables; `solve` gets eight times as many
HARD = 100  # one member in so many
MOST_OVER_BATCH = 1.5


class Cell(NamedTuple):
    """Seconds a member, and NumPy's verdict on each."""

    mapped: float
    batch: float
    right: Array


def cell(name: str, size: int, precision: str, seed: int) -> Cell:
    """Ellipsoids around the origin, of which each member moves one.

    For a hard member it moves until the set is empty, so that the first attempt must give up.
    """
    jax.config.update("jax_enable_x64", precision == "float64")
    random, count = np.random.default_rng(seed), MEMBERS.get(size, 256)
    count *= 8 if name == "solve" else 1
    centres = 3 * random.normal(size=(2 * size, size)).astype(precision)
    scales = np.exp(random.uniform(-1, 1, centres.shape)).astype(precision)
    reach = 1.05 * np.linalg.norm(scales * centres, axis=1)
    hard = np.arange(count) % HARD == HARD // 2
    y, shifts = (random.normal(size=(count, size)).astype(precision) for _ in range(2))
    shifts *= np.where(hard, 100, 0.1)[:, None].astype(precision)
    y *= 10

    def rows(x: Any, y: Any, shift: Any, xp: Any = jnp) -> Any:
        own = xp.linalg.norm(x - shift, keepdims=True) / (2 * size**0.5)
        return xp.concatenate([xp.linalg.norm(scales * (x - centres), axis=1) / reach, own]) - 1

    def cost(x: jax.Array, y: jax.Array, shift: jax.Array) -> jax.Array:
        return jax.nn.logsumexp(x - y / 10) + x @ y / 10

    def call(function: Callable[..., Any], y: Any, shift: Any, **options: Any) -> Any:
        if name == "minimize":
            return function(cost, y, (y, shift), constraints=rows, **options)
        return function(rows, y, (y, shift), **options)

    mapped = jax.jit(jax.vmap(lambda y, shift: call(getattr(qfp, name), y, shift)))
    timings = (
        measure(mapped, *jax.device_put((y, shifts))),
        measure(call, getattr(qfp, f"{name}_batch"), y, shifts, in_axes=0),
    )
    right = np.ones(count, bool)
    for found in (timing.result for timing in timings):
        x = np.asarray(found.x, float)
        worst = np.array([rows(*member, np).max() for member in zip(x, y, shifts, strict=True)])
        solved = (found.status == qfp.Status.SUCCESS) & (worst <= 1e-4)
        right &= np.where(hard, found.status == qfp.Status.INFEASIBLE, solved)
    return Cell(timings[0].steady / count, timings[1].steady / count, right)


def main() -> None:
    options = start(__doc__, calls=" ".join(CALLS), sizes="3 8 30 100", precision="float64", seed=0)
    rows, targets = [], Targets()
    for name in options.calls.split():
        for size in map(int, options.sizes.split()):
            what = f"`{name}`, {size} variables"
            inputs = name, size, options.precision, options.seed
            ours = fresh.call(cell, *inputs)
            ratio = ours.mapped / ours.batch
            cells = [what, share(ours.right), *map(seconds, ours[:2]), number(ratio)]
            page.publish("layouts", *cells)
            targets.at_most(f"{what}: `jit(vmap)` over `_batch`", ratio, MOST_OVER_BATCH)
            rows.append(cells)
    table(f"Wall time a member, {options.precision}", page.HEADERS["layouts"], rows)
    targets.show()


if __name__ == "__main__":
    main()
