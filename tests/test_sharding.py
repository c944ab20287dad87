"""The pure calls and their gradients in JAX's three sharding modes."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

MODES = ["auto", "explicit", "manual"]


@pytest.mark.slow
@pytest.mark.parametrize("call", ["solve", "closure", "polyhedron", "minimize"])
def test_devices_share_a_batch_without_waiting_for_each_other(call):
    settings = {"JAX_NUM_CPU_DEVICES": "4", "XLA_FLAGS": "--xla_backend_optimization_level=0"}
    command = [sys.executable, str(Path(__file__).with_name("sharded_calls.py")), call, *MODES]
    passed = subprocess.check_output(command, env=os.environ | settings, text=True, timeout=900)
    assert passed.split() == MODES
