"""Compile a function with XLA's GPU compiler, with no GPU, and count what its loops would launch.

Nothing runs, so this gives counts and never a speed. A `while` whose trip count is not known, and
a `conditional`, each copy a flag to the host and wait for it. A factorisation that cuSOLVER runs
once a member counts as a kernel for each.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import Any

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

MISSING = 'needs the CUDA compiler plugin: `pip install ".[census]"` on Linux with Python 3.13'
H100 = """
platform_name: "CUDA"  device_description_str: "NVIDIA H100 80GB HBM3"
runtime_version { major: 13 }  dnn_version_info { major: 9 minor: 7 }
gpu_device_info {
  cuda_compute_capability { major: 9 }  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  device_memory_size: 84929347584  memory_bandwidth: 3352320000000  l2_cache_size: 52428800
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
}"""
_COMPUTATION = re.compile(r"^(ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}", re.M | re.S)
_LAUNCH = re.compile(r" (fusion|custom-call|copy|sort)\(")
_FLOW = re.compile(r" (while|conditional|call|fusion-start|async-start)\(")
_FACTORISATION = re.compile(r'= \(?\w+\[([\d,]+)\].*custom_call_target="cusolver_(gesvdj?|orgqr)_')
_LONGEST_BATCHED = {"gesvd": 0, "gesvdj": 32, "orgqr": 0}  # JAX leaves out orgqr where it can
_TRIPS = re.compile(r'"known_trip_count":\{"n":"(\d+)"')


@dataclass
class Cost:
    """One pass. A loop of unknown length counts once, and a branch as its dearest side."""

    kernels: int = 0
    waits: int = 0
    by_member: int = 0  # the kernels that are one member's factorisation
    loops: list[Cost] = field(default_factory=list)  # a turn of each outermost such loop
    memory: int = 0  # bytes that the whole program reserves, beside its inputs and results

    def add(self, other: Cost, times: int = 1) -> None:
        self.kernels += times * other.kernels
        self.waits += times * other.waits
        self.by_member += times * other.by_member
        self.loops += other.loops


def available() -> bool:
    return find_spec("jax_cuda13_plugin") is not None


def cost(function: Callable[..., Any], *inputs: Any) -> Cost:
    """The cost of `jit(function)` on an H100."""
    topology = topologies.get_topology_desc(platform="cuda", target_config=H100, topology="1x1x1")
    place = NamedSharding(Mesh(np.array(topology.devices), ("gpu",)), PartitionSpec())
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=place), inputs)
    compiled = jax.jit(function).trace(*shapes).lower(lowering_platforms=("cuda",)).compile()
    found = _COMPUTATION.findall(compiled.as_text() or "")
    (entry,) = (name for is_entry, name, _ in found if is_entry)
    total = _cost(entry, {name: body.splitlines() for _, name, body in found})
    analysis: Any = compiled.memory_analysis()
    total.memory = analysis.temp_size_in_bytes
    return total


def _runs_by_member(operation: str) -> int:
    """How many matrices it factorises, if it takes them one at a time."""
    if not (found := _FACTORISATION.search(operation)):
        return 0
    *batch, rows, columns = map(int, found[1].split(","))
    is_batched = not batch or max(rows, columns) <= _LONGEST_BATCHED[found[2]]
    return 0 if is_batched else math.prod(batch)


def _cost(name: str, bodies: dict[str, list[str]]) -> Cost:
    total = Cost()
    for line in bodies[name]:
        operation = line.partition(", metadata=")[0]
        if not (flow := _FLOW.search(operation)):
            alone = _runs_by_member(operation)
            total.add(Cost(alone or bool(_LAUNCH.search(operation)), by_member=alone))
            continue
        called = re.findall(r"%[\w.-]+", operation[flow.end() :])
        parts = [_cost(callee, bodies) for callee in called if callee in bodies]
        if flow[1] == "conditional":
            total.add(max(parts, key=lambda part: part.kernels))
            total.waits += 1
            continue
        inner, trips = Cost(), _TRIPS.search(line)
        for part in parts:
            inner.add(part)
        if flow[1] == "while" and not trips:
            inner.waits += 1
            total.add(Cost(inner.kernels, inner.waits, inner.by_member, [inner]))
        else:
            total.add(inner, int(trips[1]) if trips else 1)
    return total
