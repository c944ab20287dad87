"""Sets whose nearest points lie on kinks: a plain function, the same for CVXPY, and points y."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.workloads import Array


class Kinked(NamedTuple):
    rows: Callable[[Any], Any]
    model: Callable[[Any, Any], list[Any]]  # from the module cvxpy and a variable
    points: Array


def leverage(rng: np.random.Generator, count: int, n: int = 30) -> Kinked:
    """A portfolio under caps on leverage, turnover and risk."""
    loads, held = rng.normal(size=(n, n)) / np.sqrt(n), rng.dirichlet(np.ones(n))
    cap = 1.3 * np.linalg.norm(loads @ held)

    def rows(x: Any) -> Any:
        sizes = jnp.abs(x).sum() - 1.2, jnp.abs(x - held).sum() - 0.8
        return jnp.stack([1 - x.sum(), *sizes, jnp.linalg.norm(loads @ x) - cap])

    def model(cp: Any, x: Any) -> list[Any]:
        sizes = cp.norm1(x) <= 1.2, cp.norm1(x - held) <= 0.8
        return [cp.sum(x) >= 1, *sizes, cp.norm(loads @ x) <= cap]

    return Kinked(rows, model, 0.2 * rng.normal(size=(count, n)))


def groups(rng: np.random.Generator, count: int, n: int = 24) -> Kinked:
    """A sum of norms of mixed variables, many of which end on their tips."""
    mix = rng.normal(size=(n, n)) / np.sqrt(n)
    return Kinked(
        lambda x: jnp.linalg.norm((mix @ x).reshape(-1, 3), axis=1).sum() - 2,
        lambda cp, x: [sum(cp.norm(mix[k : k + 3] @ x) for k in range(0, n, 3)) <= 2],
        rng.normal(size=(count, n)),
    )


def network(rng: np.random.Generator, count: int, n: int = 10) -> Kinked:
    """A sublevel set of an input-convex network: kinks within kinks."""
    first, first_bias = rng.normal(size=(32, n)) / 3, 0.3 * rng.normal(size=32)
    second, skip = np.abs(rng.normal(size=(32, 32))) / 16, rng.normal(size=(32, n)) / 3
    second_bias, last = 0.3 * rng.normal(size=32) - 0.5, np.abs(rng.normal(size=32)) / 8

    def output(hinge: Any, x: Any) -> Any:
        return last @ hinge(second @ hinge(first @ x + first_bias) + skip @ x + second_bias)

    level = output(lambda u: np.maximum(u, 0), np.zeros(n)) + 0.5
    return Kinked(
        lambda x: output(jax.nn.relu, x) - level,
        lambda cp, x: [output(cp.pos, x) <= level],
        2 * rng.normal(size=(count, n)),
    )


def variation(rng: np.random.Generator, count: int, n: int = 48) -> Kinked:
    """A cap on total variation."""
    return Kinked(
        lambda x: jnp.abs(jnp.diff(x)).sum() - 3,
        lambda cp, x: [cp.tv(x) <= 3],
        0.3 * np.cumsum(rng.normal(size=(count, n)), 1),
    )


def worst_errors(rng: np.random.Generator, count: int, n: int = 12) -> Kinked:
    """A sum of max-norms."""
    fits, data = rng.normal(size=(3, 10, n)) / 3, 0.2 * rng.normal(size=(3, 10))
    return Kinked(
        lambda x: jnp.abs(fits @ x - data).max(1).sum() - 2.2,
        lambda cp, x: [sum(cp.norm_inf(fits[k] @ x - data[k]) for k in range(3)) <= 2.2],
        2 * rng.normal(size=(count, n)),
    )


def route(rng: np.random.Generator, count: int, n: int = 20) -> Kinked:
    """The length of a path, added up leg by leg in Python, and a max-norm."""
    stops = 0.3 * rng.normal(size=n)

    def rows(x: Any) -> Any:
        legs = jnp.diff(x.reshape(-1, 2), axis=0, prepend=0)
        return jnp.stack([sum(jnp.hypot(*leg) for leg in legs) - 4, jnp.abs(x - stops).max() - 1])

    def model(cp: Any, x: Any) -> list[Any]:
        legs = [x[:2], *(x[k : k + 2] - x[k - 2 : k] for k in range(2, n, 2))]
        return [sum(map(cp.norm, legs)) <= 4, cp.norm_inf(x - stops) <= 1]

    return Kinked(rows, model, 1.5 * rng.normal(size=(count, n)))


SETS = leverage, groups, network, variation, worst_errors, route


def scenario_returns(rng: np.random.Generator, scenarios: int, assets: int) -> Array:
    """Daily returns with five common factors."""
    common = rng.normal(size=(scenarios, 5)) @ rng.normal(size=(5, assets)) / 2
    return 0.01 * (common + rng.normal(size=(scenarios, assets))) + rng.uniform(0, 0.002, assets)


def noisy_image(rng: np.random.Generator, side: int) -> tuple[Array, Array]:
    """Two overlapping boxes, without noise and with it."""
    places = np.arange(side) / side

    def box(*edges: float) -> Array:
        return np.outer(*((places > a) & (places < b) for a, b in (edges[:2], edges[2:])))

    clean = box(0.15, 0.6, 0.3, 0.8) + 0.5 * box(0.45, 0.85, 0.1, 0.45)
    return clean, clean + 0.2 * rng.normal(size=clean.shape)


def total_variation(image: Any) -> Any:
    return jnp.abs(jnp.diff(image, axis=0)).sum() + jnp.abs(jnp.diff(image, axis=1)).sum()


def rollout_rows(pushes: Any, state: Any) -> Any:
    """A double integrator's plan keeps to a budget of fuel, and to a limit on its speed."""

    def advance(state: Any, push: Any) -> tuple[Any, Any]:
        speed = state[1] + 0.2 * push
        return jnp.stack([state[0] + 0.2 * speed, speed]), jnp.linalg.norm(speed)

    speeds = jax.lax.scan(advance, state, pushes)[1]
    changes = jnp.abs(jnp.diff(pushes, axis=0)).sum()
    return jnp.stack([jnp.abs(pushes).sum() - 6, changes - 3, speeds.max() - 1])
