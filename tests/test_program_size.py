"""Compile time follows the size of the traced program, which no machine changes."""

import functools

import jax
import jax.numpy as jnp
import pytest

import qfpjax as qfp
from benchmarks import battery
from benchmarks.program_size import CALLS, PAPER_METHODS, as_printed, size

# Of commit 168cd8a under JAX 0.10; `python -m benchmarks.program_size` measures them again.
RELEASE_OPERATIONS = {
    "solve": 5_901,
    "Algorithm 17": 5_512,
    "project": 8_301,
    "minimize": 12_320,
    "grad of solve": 36_433,
    "grad of project": 9_860,
}
BEYOND_A_THIRD = {"minimize": 30}  # for the least-violating point


@functools.cache
def operations(name, precision="float64"):
    return size(CALLS[name], precision).operations


@pytest.mark.parametrize("name", CALLS)
def test_a_call_has_at_most_a_third_of_the_release_s_operations(name):
    assert operations(name) <= RELEASE_OPERATIONS[name] // 3 + BEYOND_A_THIRD.get(name, 0)


@pytest.mark.parametrize("name", ["project", "grad of project"])
def test_a_convex_projection_leaves_out_the_fallback(name):
    assert operations(name) <= RELEASE_OPERATIONS[name] // 5


@pytest.mark.parametrize("name", CALLS)
def test_float32_adds_little_for_its_casts_and_its_last_check(name):
    assert operations(name, "float32") <= 1.06 * operations(name)


def kinked_layer(y):
    return qfp.project(lambda x: jnp.abs(x).sum() - 1, y).x.sum()


def battery_layer(y):
    rows = [battery.hard, qfp.Soft(battery.soft, 50.0, 1)]
    return qfp.project(rows, y, (y + 2, y / 2, y[0]), bounds=(-1, 1)).x.sum()


@pytest.mark.parametrize(("layer", "most"), [(kinked_layer, 2_939), (battery_layer, 5_800)])
def test_a_kinked_layer_with_its_gradient_is_small(layer, most):
    assert size(jax.grad(layer), "float64").operations <= most


def test_solve_holds_the_function_at_most_eight_times():
    assert 1 <= size(CALLS["solve"]).copies <= 8


@pytest.mark.parametrize("name", PAPER_METHODS)
def test_an_algorithm_of_the_paper_alone_is_one_loop(name):
    assert size(as_printed(PAPER_METHODS[name], fallback=False)).loops == 1


def test_each_kink_that_a_loop_unrolls_adds_few_operations():
    def unrolled(count):
        def row(x):
            return sum(jnp.abs(x[k % 2] - k) for k in range(count)) - count**2

        return size(lambda y: qfp.project(row, y).x, "float64").operations

    assert unrolled(32) - unrolled(16) <= 16 * 70
