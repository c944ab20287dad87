"""A policy that is trained through a kinked, soft projection at each hour of a day, in float32."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import qfpjax as qfp

CAPACITY = np.array([4, 6, 8, 10], np.float32)


def hard(u: jax.Array, charge: jax.Array, last: jax.Array, demand: jax.Array) -> jax.Array:
    total = jnp.abs(u).sum(keepdims=True)
    return jnp.concatenate([u - charge, charge - u - CAPACITY, total - 2.5])


def soft(u: jax.Array, charge: jax.Array, last: jax.Array, demand: jax.Array) -> jax.Array:
    return jnp.append(jnp.abs(u - last) - 0.5, demand - u.sum() - 3)


def training_step(seed: int = 0, days: int = 32, hours: int = 24) -> Callable[[], Any]:
    """A call that gives the gradient of the mean bill, and the solution of each projection."""
    random = np.random.default_rng(seed)
    usual = np.stack([1 + 0.5 * np.sin(np.arange(hours) / 4), np.full(hours, 2)])
    prices, demands = (usual + random.normal(0, 0.4, (days, 2, hours))).astype("f").swapaxes(0, 1)
    weights = [random.normal(0, 0.3, shape).astype("f") for shape in ((10, 32), (32, 4))]

    def bill(weights: Any, prices: jax.Array, demands: jax.Array) -> Any:
        def hour(state: Any, seen: Any) -> Any:
            (charge, last), (price, demand) = state, seen
            inputs = jnp.concatenate([charge / CAPACITY, last, jnp.stack(seen)])
            wish = jnp.tanh(inputs @ weights[0]) @ weights[1]
            rows: Any = [hard, qfp.Soft(soft, 50.0, 1)]
            found = qfp.project(rows, wish, (charge, last, demand), bounds=(-1, 1))
            return (charge - found.x, found.x), (price * (demand - found.x.sum()), found)

        costs, found = jax.lax.scan(hour, (CAPACITY / 2, np.zeros(4, "f")), (prices, demands))[1]
        return costs.sum(), found

    def loss(weights: Any) -> Any:
        costs, found = jax.vmap(bill, (None, 0, 0))(weights, prices, demands)
        return costs.mean(), found

    step = jax.jit(jax.grad(loss, has_aux=True))
    return lambda: step(weights)
