"""Recognise a problem again in another process, so that a folder never mixes two."""

import hashlib
import importlib.metadata
import json
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qfpjax._bulk.batch import Batch
from qfpjax._bulk.starts import RandomStarts
from qfpjax._model.members import PerMember, Ragged, Varying
from qfpjax._model.tracing import programs_in
from qfpjax._problem import Call, Problem
from qfpjax._stages.loop import full_precision

_BYTES_AT_ONCE = 1 << 24
_PROBES = 6


def fingerprint(batch: Batch, options: dict[str, Any]) -> dict[str, Any]:
    """`data` and `probes` are stable across releases; `code` only under the same `versions`."""
    call = batch.call
    method = call.method
    schedule = None
    if method is not None:
        schedule = [f"{float(method.step_size(jnp.int32(k))):.5g}" for k in (0, 1, 7, 100, 5000)]
    by_field = {name: getattr(method, name, None) for name in ("weights", "order", "variant")}
    settings = {
        **options,
        "method": None if method is None else type(method).__name__,
        "schedule": schedule,
        "method fields": {
            name: _digest(value) for name, value in by_field.items() if value is not None
        },
        "limits": [None if a is None else _digest(a) for a in (call.tol, call.gap, call.radius)],
        "steps": [int(call.max_steps), call.history],
        "x": [
            [list(shape), dtype.name]
            for shape, dtype in zip(call.layout.shapes, call.layout.dtypes, strict=True)
        ],
        "bounds": [_digest(leaf) for leaf in jax.tree.leaves(call.bounds)],
        "members": sorted(map(_digest, batch.varying)),
    }
    programs = [str(program.jaxpr) for program in programs_in(call)]
    arrays = jax.tree.leaves((call.constraints, call.objective, call.args, call.method))
    kinds = [type(item).__name__ for item in (*call.constraints, call.objective)]
    code = [
        kinds,
        [re.sub("0x[0-9a-f]+", "", text) for text in programs],
        sorted(_digest(leaf) for leaf in arrays if not isinstance(leaf, Varying)),
    ]
    return {
        "data": _hash_json(settings),
        "probes": _probes(batch),
        "versions": [jax.__version__, _own_version()],
        "code": _hash_json(code),
    }


def difference(stored: dict[str, Any], present: dict[str, Any]) -> str | None:
    """What sets two fingerprints apart, if anything."""
    if stored["data"] != present["data"]:
        return "the starts, the members' data, the bounds or the options differ"
    old, new = (np.array(item["probes"]["values"]) for item in (stored, present))
    same_values = old.shape == new.shape and np.allclose(
        old, new, rtol=0, atol=present["probes"]["tolerance"]
    )
    if not same_values or (
        stored["versions"] == present["versions"] and stored["code"] != present["code"]
    ):
        return "the constraints, the objective or their arguments differ"
    return None


def _own_version() -> str:
    try:
        return importlib.metadata.version("qfpjax")
    except importlib.metadata.PackageNotFoundError:
        return "source"


def _hash_json(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def _digest(leaf: Any) -> str:
    if isinstance(leaf, RandomStarts):
        return _hash_json([leaf.count, leaf.seed, _digest(leaf.low), _digest(leaf.high)])
    if isinstance(leaf, Ragged):
        return _hash_json([_digest(leaf.values), _digest(leaf.counts)])
    if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        leaf = jax.random.key_data(leaf)
    array = np.atleast_1d(np.asarray(leaf.values if isinstance(leaf, PerMember) else leaf))
    digest = hashlib.sha256(f"{array.dtype.name}{array.shape}".encode())
    rows = max(1, _BYTES_AT_ONCE // max(1, array[:1].nbytes))  # it may be a memory map
    for start in range(0, len(array), rows):
        digest.update(array[start : start + rows].tobytes())
    return digest.hexdigest()


def _probes(batch: Batch) -> dict[str, Any]:
    """The functions' values at fixed points of the first member, squashed and summed up."""
    call = batch.member(batch.take(np.arange(1), batch.longest))
    values = np.asarray(_values_at_probes(call), float)
    squashed = np.nan_to_num(np.arcsinh(values) / 16, nan=0.3, posinf=2, neginf=-2)
    weights = (
        np.cos(np.outer(np.arange(values.shape[1]), [0.0, 1.0, 2.5]))
        / max(1, values.shape[1]) ** 0.5
    )
    return {
        "values": (squashed @ weights).tolist(),
        "tolerance": float(np.finfo(call.layout.dtype).eps ** 0.6),
    }


@jax.jit
@full_precision
def _values_at_probes(call: Call) -> jax.Array:
    problem = Problem(call)
    blocks = [part.block for part in problem.parts + problem.domains]
    blocks += [problem.objective] if problem.objective else []
    turns = np.arange(1, _PROBES + 1)[:, None]
    offsets = np.sin(turns * np.arange(1, problem.start.size + 1)) * 4.0 ** (turns - 4)
    points = problem.clip(problem.start + offsets.astype(problem.start.dtype))
    return jax.lax.map(lambda x: jnp.concatenate([block.values(x) for block in blocks]), points)
