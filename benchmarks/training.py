"""Train a network to set transmit powers under signal-to-interference floors.

One copy ends in `qfp.project`; the other is only penalised for missing the floors.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import qfpjax as qfp
from benchmarks import page
from benchmarks.harness import Targets, share, start, table
from benchmarks.workloads import Array

FLOOR, NOISE, PRICE, TOL = 2.0, 0.05, 8.0, 1e-6
Policy = Callable[[Any, jax.Array], jax.Array]


def channels(rng: np.random.Generator, count: int, links: int) -> Array:
    """gains[i, j] from sender j to receiver i, with leaks so weak that full power works."""
    leaks = rng.uniform(0, 0.4 / (links - 1), (count, links, links))
    return np.where(np.eye(links, dtype=bool), rng.uniform(1, 2, leaks.shape), leaks)


def interference_over_signal(powers: Any, gains: Any) -> Any:
    received = gains * powers[..., None, :]
    signal = received.diagonal(axis1=-2, axis2=-1)
    return (received.sum(-1) - signal + NOISE) / (signal + 1e-300)


def cost(powers: jax.Array, gains: Any) -> jax.Array:
    """The price of power less the data rate. Left alone, it would starve the weak links."""
    received = gains @ powers + NOISE
    return jnp.mean(PRICE * powers - jnp.log(received / (received - jnp.diag(gains) * powers)))


def network(weights: Any, gains: jax.Array) -> jax.Array:
    hidden = jnp.tanh((gains - 1.5 * jnp.eye(len(gains))).ravel() @ weights[0] + weights[1])
    return jax.nn.sigmoid(hidden @ weights[2] + weights[3])


def projected(weights: Any, gains: jax.Array) -> jax.Array:
    direct = jnp.diag(jnp.diag(gains))
    floors = qfp.LinearFractional(gains - direct, NOISE, direct, 0, upper=1 / FLOOR)
    return qfp.project(floors, network(weights, gains), bounds=(0, 1), tol=TOL).x


def mean_loss(policy: Policy, penalty: float, weights: Any, batch: jax.Array) -> jax.Array:
    powers = jax.vmap(policy, (None, 0))(weights, batch)
    shortfall = jax.nn.relu(FLOOR - 1 / interference_over_signal(powers, batch))
    return jax.vmap(cost)(powers, batch).mean() + penalty * jnp.mean(shortfall**2)


def train(policy: Policy, penalty: float, weights: Any, batches: Array) -> Any:
    optimiser = optax.adam(optax.cosine_decay_schedule(0.03, len(batches)))

    def step(state: Any, batch: Any) -> tuple[Any, None]:
        gradient = jax.grad(partial(mean_loss, policy, penalty))(state[0], batch)
        updates, moments = optimiser.update(gradient, state[1])
        return (optax.apply_updates(state[0], updates), moments), None

    return jax.lax.scan(step, (weights, optimiser.init(weights)), batches)[0][0]


def main() -> None:
    options = start(__doc__, links=4, steps=400, batch=32, held_out=1000, seed=0)
    rng, links = np.random.default_rng(options.seed), options.links
    batches = np.stack([channels(rng, options.batch, links) for _ in range(options.steps)])
    held_out = channels(rng, options.held_out, links)
    first = [
        0.2 * rng.normal(size=shape) for shape in [(links**2, 32), (32,), (32, links), (links,)]
    ]
    rows, targets = [], Targets()
    for name, policy, penalty in [
        ("`project` as the last layer", projected, 0.0),
        ("penalty, weight 1", network, 1.0),
        ("penalty, weight 100", network, 100.0),
    ]:
        decide = jax.jit(jax.vmap(policy, (None, 0)))
        powers = [
            decide(weights, held_out) for weights in (first, train(policy, penalty, first, batches))
        ]
        before, after = (float(jax.vmap(cost)(p, held_out).mean()) for p in powers)
        excess = interference_over_signal(np.asarray(powers[1]), held_out).max(1) - 1 / FLOOR
        rows.append(
            [name, f"{before:.3f}", f"{after:.3f}", share(excess <= TOL), f"{excess.max():.1e}"]
        )
        if policy is projected or penalty > 1:
            page.publish("training", f"Transmit powers, float64: {name}", *rows[-1][1:4])
        if policy is projected:
            targets.all_of("held-out outputs that are feasible", excess <= TOL)
            targets.at_most("change of the held-out loss", after - before, 0)
    table(
        f"{links} links, held-out inputs",
        ["Network", "Loss before", "Loss after", "Feasible", "Worst violation"],
        rows,
    )
    targets.show()


if __name__ == "__main__":
    main()
