"""What the first attempts would launch on a GPU, from XLA's GPU compiler. No GPU is needed."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qfpjax as qfp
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


@needs_plugin
@pytest.mark.parametrize(
    ("factorise", "shape", "calls"),
    [(jnp.linalg.svd, (8, 8), 0), (jnp.linalg.svd, (40, 40), 64), (jnp.linalg.qr, (200, 4), 64)],
)
def test_the_count_sees_a_factorisation_that_runs_once_a_member(factorise, shape, calls):
    found = gpu_compiler.cost(factorise, np.empty((64, *shape)))
    assert found.by_member == calls and found.kernels >= max(calls, 1)


@needs_plugin
def test_a_few_equalities_by_member_take_no_square_matrix():
    def layer(rows, y):
        return qfp.project(qfp.Linear(rows, 1.0, 1.0), y, fallback=False).x

    rows, y = np.empty((4096, 2, 500), "f"), np.empty((4096, 500), "f")
    assert 0 < gpu_compiler.cost(jax.vmap(layer), rows, y).memory < 16 * rows.nbytes
