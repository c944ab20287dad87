"""Hashes of arrays and settings. Manifests hold them, so their values must never change."""

import hashlib
import json
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qfpjax._bulk.starts import RandomStarts
from qfpjax._model.members import PerMember, Ragged

_BYTES_AT_ONCE = 1 << 24


def hash_json(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def digest(leaf: Any) -> str:
    if isinstance(leaf, RandomStarts):
        return hash_json([leaf.count, leaf.seed, digest(leaf.low), digest(leaf.high)])
    if isinstance(leaf, Ragged):
        return hash_json([digest(leaf.values), digest(leaf.counts)])
    array = np.atleast_1d(on_host(leaf.values if isinstance(leaf, PerMember) else leaf))
    total = hashlib.sha256(f"{array.dtype.name}{array.shape}".encode())
    rows = max(1, _BYTES_AT_ONCE // max(1, array[:1].nbytes))  # it may be a memory map
    for start in range(0, len(array), rows):
        total.update(array[start : start + rows].tobytes())
    return total.hexdigest()


def on_host(array: Any) -> np.ndarray:
    if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return np.asarray(jax.device_get(array))
