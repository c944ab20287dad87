"""The pure calls and their gradients in JAX's three sharding modes."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

MODES = ["auto", "explicit", "manual"]


def on_four_devices(*arguments):
    settings = {"JAX_NUM_CPU_DEVICES": "4", "XLA_FLAGS": "--xla_backend_optimization_level=0"}
    settings["JAX_PLATFORMS"] = "cpu"
    command = [sys.executable, str(Path(__file__).with_name("sharded_calls.py")), *arguments]
    return subprocess.check_output(command, env=os.environ | settings, text=True, timeout=900)


@pytest.mark.slow
@pytest.mark.every_jax
def test_a_large_sharded_batch_is_solved():
    on_four_devices()


@pytest.mark.slow
@pytest.mark.every_jax
@pytest.mark.parametrize("call", ["solve", "closure", "polyhedron", "curved", "minimize"])
def test_devices_share_a_batch_without_waiting_for_each_other(call):
    assert on_four_devices(call, *MODES).split() == MODES
