"""What the float32 training pipelines share: the optax loop, and the verdict on a run."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from benchmarks import page
from benchmarks.harness import Targets, share, table
from benchmarks.workloads import Array

# float32's default `tol`, and the rounding of rows of order one.
ALLOWED_VIOLATION = 1e-4 + 1e-6


class Training(NamedTuple):
    model: Any
    before: float  # the held-out loss
    after: float
    outputs: Any  # of every batch that went through the layer, stacked


class Outcome(NamedTuple):
    before: float
    after: float
    success: Array  # of every projection in the run
    violation: Array  # of the same, by NumPy in float64


def train(
    loss: Callable[[Any, Any], tuple[jax.Array, Any]],
    model: Any,
    batches: Any,
    held_out: int,
    rate: float,
) -> Training:
    """Adam on `loss(model, batch)`, which also returns outputs. The last batches are held out."""
    count = len(jax.tree.leaves(batches)[0])
    steps = count - held_out
    schedule = optax.cosine_decay_schedule(rate, steps)
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule))
    differentiate, update = (
        jax.jit(jax.value_and_grad(loss, has_aux=True)),
        jax.jit(optimiser.update),
    )
    outputs = []

    def evaluate(model: Any, k: int) -> tuple[float, Any]:
        (value, output), gradient = differentiate(model, jax.tree.map(lambda a: a[k], batches))
        outputs.append(output)
        return float(value), gradient

    def held_out_loss(model: Any) -> float:
        return float(np.mean([evaluate(model, k)[0] for k in range(steps, count)]))

    before, moments = held_out_loss(model), optimiser.init(model)
    for k in range(steps):
        change, moments = update(evaluate(model, k)[1], moments)
        model = optax.apply_updates(model, change)
    after = held_out_loss(model)
    return Training(model, before, after, jax.tree.map(lambda *a: np.stack(a), *outputs))


def report(name: str, outcome: Outcome, targets: Targets) -> None:
    feasible = outcome.violation <= ALLOWED_VIOLATION
    row = [name, f"{outcome.before:.3f}", f"{outcome.after:.3f}", share(feasible)]
    header = [*page.HEADERS["training"], "Worst violation"]
    table("A whole training run, in float32", header, [[*row, f"{outcome.violation.max():.1e}"]])
    page.publish("training", *row)
    targets.all_of("projections that succeed", outcome.success)
    targets.all_of("outputs that are feasible", feasible)
    targets.all_of("the held-out loss falls", np.bool_(outcome.after < outcome.before))
