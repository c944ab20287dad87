"""A problem's values at fixed points: the same under any version of JAX, up to rounding."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qfpjax._bulk.batch import Batch
from qfpjax._core.numerics import finite
from qfpjax._problem.call import Call
from qfpjax._problem.constraints.largest import side_count, stacked
from qfpjax._problem.problem import Problem

_POINTS = 6


def probe(batch: Batch, **changes: Any) -> dict[str, Any]:
    """The functions' values near the first member's start, squashed and summed up."""
    call = batch.member(batch.take(np.arange(1), batch.longest)).unread().replace(**changes)
    with jax.default_matmul_precision("highest"):
        values = np.asarray(jax.device_get(_values_at_probes(jax.device_put(call))), float)
    squashed = np.nan_to_num(np.arcsinh(values) / 16, nan=0.3, posinf=2, neginf=-2)
    weights = (
        np.cos(np.outer(np.arange(values.shape[1]), [0.0, 1.0, 2.5]))
        / max(1, values.shape[1]) ** 0.5
    )
    return {
        "values": (squashed @ weights).tolist(),
        "tolerance": float(np.finfo(call.layout.dtype).eps ** 0.6),
    }


def probes_agree(stored: dict[str, Any], present: dict[str, Any]) -> bool:
    old, new = np.array(stored["values"]), np.array(present["values"])
    return old.shape == new.shape and np.allclose(old, new, rtol=0, atol=present["tolerance"])


@jax.jit
def _values_at_probes(call: Call) -> jax.Array:
    problem = Problem(call)
    if problem.soft:
        return _with_slacks(problem)
    blocks: list[Any] = [*problem.blocks, *problem.domains]
    blocks += [problem.objective] if problem.objective else []

    def values(offset: jax.Array) -> jax.Array:
        x = problem.clip(problem.start + offset)
        return jnp.concatenate([jnp.zeros(0, x.dtype), *(block.values(x) for block in blocks)])

    return jax.lax.map(values, _offsets(problem.start))


def _offsets(start: jax.Array) -> np.ndarray:
    turns = np.arange(1, _POINTS + 1)[:, None]
    return (np.sin(turns * np.arange(1, start.size + 1)) * 4.0 ** (turns - 4)).astype(start.dtype)


def _with_slacks(problem: Problem) -> jax.Array:
    """In a manifest, each soft row stays below a variable that follows x, and has a price."""
    call, soft, size = problem.call, problem.soft, problem.start.size
    assert soft is not None
    blocks, order = sorted(soft.blocks, key=lambda b: b.origins[0]), np.argsort(soft.origins)
    origins = np.concatenate([np.tile(b.origins, side_count(b)) for b in blocks])
    places, is_squared = np.unique(origins, return_inverse=True)[1], soft.is_squared[order]
    is_on = soft.weights[order] > 0
    weights = jnp.where(is_on, soft.weights[order], 1)
    prices = jnp.where(is_squared, 0.5, jnp.maximum(weights, 1))
    if problem.goal is None and not problem.is_projection:
        prices = jnp.full_like(weights, weights.max())
    units = jnp.where(is_squared, jnp.sqrt(prices / weights), prices / weights)

    def rows(x: jax.Array) -> jax.Array:
        sides = stacked(blocks).values(x)
        return jnp.where(is_on[places] & (sides != -np.inf), sides, -1)

    needed = jnp.zeros_like(units).at[places].max(finite(rows(problem.start))) / units
    start = jnp.concatenate([problem.start, needed * (not call.projecting)])

    def values(point: jax.Array) -> jax.Array:
        x, slacks = problem.clip(point[:size]), point[size:]
        slacks = jnp.where(is_squared, slacks, jnp.maximum(slacks, 0))
        cost = prices @ (slacks * jnp.where(is_squared, slacks, 1))
        cost += problem.distance(x) if problem.is_projection else 0
        costs = cost + (problem.goal.function.values(x) if problem.goal else jnp.zeros(1, x.dtype))
        hard, domains = ([b.values(x) for b in a] for a in (problem.blocks, problem.domains))
        parts = [*hard, rows(x) - (units * slacks)[places], *domains]
        return jnp.concatenate(parts if call.projecting else [*parts, costs])

    return jax.lax.map(values, start + _offsets(start))
