"""What the first attempts would launch on a GPU, from XLA's GPU compiler. No GPU is needed."""

import os
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import census, gpu_compiler

# .ci/run sets the variable, so that a missing plugin fails there.
needs_plugin = pytest.mark.skipif(
    not (gpu_compiler.available() or os.environ.get("QFPJAX_REQUIRE_CENSUS")),
    reason=gpu_compiler.MISSING,
)


@needs_plugin
@pytest.mark.parametrize("name", census.WORKLOADS)
def test_a_first_attempt_waits_once_a_turn_and_launches_little(name):
    found = census.census(name)
    assert found.waits_a_turn == 1
    if name in census.MOST_KERNELS:
        assert found.kernels_a_step <= census.MOST_KERNELS[name]


@needs_plugin
def test_the_count_sees_a_nested_loop():
    def shrink(x):
        return jax.lax.while_loop(lambda x: x.sum() > 1, lambda x: jnp.sin(x) / 2, x)

    def nested(x):
        return jax.lax.while_loop(lambda x: x.max() > 1e-3, lambda x: shrink(x) / 3, x)

    (flat,), (outer,) = (gpu_compiler.cost(f, np.ones(4096)).loops for f in (shrink, nested))
    assert (flat.waits, outer.waits) == (1, 2)
    assert 0 < flat.kernels < outer.kernels


@pytest.mark.parametrize("stride", [1, 4])
def test_the_steps_of_a_turn_are_counted(stride):
    def call(steps):
        def turn(steps):
            return jax.lax.fori_loop(0, stride, lambda _, k: jnp.minimum(k + 1, 22), steps)

        return SimpleNamespace(steps=jax.lax.while_loop(lambda k: k < 22, turn, steps))

    assert census.steps_a_turn(call, 0) == stride
