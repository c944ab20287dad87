"""A problem's values at fixed points: the same under any version of JAX, up to rounding."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qfpjax._bulk.batch import Batch
from qfpjax._problem import Call, Problem

_POINTS = 6


def probe(batch: Batch) -> dict[str, Any]:
    """The functions' values near the first member's start, squashed and summed up."""
    call = batch.member(batch.take(np.arange(1), batch.longest)).unread()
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
    blocks: list[Any] = [*problem.blocks, *problem.domains]
    blocks += [problem.objective] if problem.objective else []
    turns = np.arange(1, _POINTS + 1)[:, None]
    offsets = np.sin(turns * np.arange(1, problem.start.size + 1)) * 4.0 ** (turns - 4)

    def values(offset: jax.Array) -> jax.Array:
        x = problem.clip(problem.start + offset)
        return jnp.concatenate([jnp.zeros(0, x.dtype), *(block.values(x) for block in blocks)])

    return jax.lax.map(values, offsets.astype(problem.start.dtype))
