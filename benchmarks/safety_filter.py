"""Train a policy in float32 through a safety filter, inside a `lax.scan` rollout.

A point robot steers to a goal. Each velocity is projected onto those that keep to a speed limit,
inside an elliptical arena and clear of round obstacles (discrete control barrier functions).
"""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import qfpjax as qfp
from benchmarks.harness import Targets, start
from benchmarks.pipelines import Outcome, report, train
from benchmarks.workloads import Array

TIME_STEP, TOP_SPEED = 0.15, 1.5
APPROACH = 0.5  # the share of any clearance that one step may use up
SEMI_AXES = np.array([2.5, 1.2], np.float32)
OBSTACLES, RADIUS = np.array([[-0.4, 0.45], [0.5, -0.4]], np.float32), 0.35
HIDDEN = 32


def rows(velocity: Any, position: Any, xp: Any = jnp) -> Any:
    """Convex in the velocity. Standing still meets them all wherever the robot is safe."""
    step = TIME_STEP * velocity
    speed = xp.sum(velocity**2, -1) / TOP_SPEED**2 - 1
    now, later = (xp.sum((p / SEMI_AXES) ** 2, -1) for p in (position, position + step))
    away = position[..., None, :] - OBSTACLES
    distances = xp.linalg.norm(away, axis=-1)
    closing = -xp.sum(away * step[..., None, :], -1) / distances
    curved = xp.stack([speed, later - now - APPROACH * (1 - now)], -1)
    return xp.concatenate([curved, closing - APPROACH * (distances - RADIUS)], -1)


def policy(model: Any, position: jax.Array, goal: jax.Array) -> jax.Array:
    hidden = jnp.tanh(jnp.concatenate([position, goal - position]) @ model[0] + model[1])
    return hidden @ model[2] + model[3]


def rollout(horizon: int, model: Any, position: jax.Array, goal: jax.Array) -> tuple[Any, ...]:
    """By time: whether the filter succeeded, the position, and the velocity applied there."""

    def filtered(position: jax.Array, warm: qfp.Solution | None) -> qfp.Solution:
        return qfp.project(qfp.Convex(rows), policy(model, position, goal), (position,), warm=warm)

    def advance(carry: Any, _: None) -> tuple[Any, Any]:
        position, earlier = carry
        found = filtered(position, earlier)
        carry = position + TIME_STEP * found.x, found
        return carry, (found.success, position, found.x)

    first = filtered(position, None)
    return jax.lax.scan(advance, (position, first), length=horizon)[1]


def loss(horizon: int, model: Any, journeys: Any) -> tuple[jax.Array, Any]:
    starts, goals = journeys
    outputs = jax.vmap(partial(rollout, horizon, model))(starts, goals)
    return jnp.mean(jnp.sum((outputs[1] - goals[:, None]) ** 2, -1)), outputs


def journeys(rng: np.random.Generator, shape: tuple[int, int]) -> tuple[Array, Array]:
    """Starts at the left end of the arena and goals at the right, with the obstacles between."""
    starts, goals = rng.uniform([1.3, -0.6], [2.0, 0.6], (2, *shape, 2)).astype(np.float32)
    return -starts, goals


def main() -> None:
    options = start(__doc__, steps=100, batch=16, horizon=25, held_out=8, seed=0)
    rng, targets = np.random.default_rng(options.seed), Targets()
    batches = journeys(rng, (options.steps + options.held_out, options.batch))
    shapes = (4, HIDDEN), (HIDDEN,), (HIDDEN, 2), (2,)
    first = [(0.2 * rng.normal(size=shape)).astype(np.float32) for shape in shapes]
    with jax.enable_x64(False):
        run = train(partial(loss, options.horizon), first, batches, options.held_out, rate=0.02)
    success, positions, velocities = run.outputs
    values = rows(velocities.astype(float), positions.astype(float), np)
    outcome = Outcome(run.before, run.after, success, values.max(-1))
    report(f"Safety filter in a rollout of {options.horizon} steps", outcome, targets)
    binding = ", ".join(f"{part:.0%}" for part in np.mean(values > -1e-3, axis=(0, 1, 2)))
    print(f"\nHow often the speed limit, the arena and each obstacle bind: {binding}.")
    targets.show()


if __name__ == "__main__":
    main()
