"""Higher derivatives inside loops, where JAX is apt to drop a custom rule."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import qfpjax as qfp
from qfpjax._derivatives.attach import Answer, attach


class Found(NamedTuple):
    x: Any
    value: Any = None
    multipliers: Any = None
    kinks: Any = None
    conditions: Any = None
    soft_multipliers: Any = None
    differentiable: Any = np.True_


def root(a):
    """The square root as a solver would give it: a frozen answer, and an implicit rule."""

    def rule(call, tangents, outcome, answer):
        return Answer(tangents.values[0] / (2 * answer.x), None, None, None)

    rule.exists = None
    return attach(rule, a, Found(jnp.sqrt(lax.stop_gradient(a))))[0].x


def mapped(f):
    return lambda a: lax.map(f, a[None])[0]


NESTINGS = {
    "map in map": lambda f: mapped(mapped(f)),
    "carry": lambda f: lambda a: lax.fori_loop(0, 2, lambda _, b: f(b), a),
    "closure": lambda f: lambda a: lax.scan(lambda b, _: (b * f(a), None), 1.0, length=2)[0],
    "cond in map": lambda f: mapped(lambda a: lax.cond(a > 0, f, jnp.sin, a)),
    "checkpoint in map": lambda f: mapped(jax.checkpoint(f)),
    "grad in map": lambda f: mapped(jax.grad(f)),
}


@pytest.mark.parametrize("order", ["rf", pytest.param("rrr", marks=pytest.mark.slow)])
@pytest.mark.parametrize("nesting", NESTINGS)
def test_a_rule_survives(nesting, order):
    def derivative(root):
        function = NESTINGS[nesting](lambda a: jnp.sin(root(a)))
        for mode in order:
            function = (jax.grad if mode == "r" else jax.jacfwd)(function)
        return jax.jit(function)(1.7)

    np.testing.assert_allclose(derivative(root), derivative(jnp.sqrt), rtol=1e-10)


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.slow)])
def test_the_hessian_of_a_projection_in_a_loop(dtype):
    def cubed(r):  # r ** 1.5
        ball = qfp.Convex(lambda x, r: x @ x - r)
        return qfp.project(ball, np.array([2, 0], dtype), (r,), fallback=False).x[0] ** 3

    found = jax.jit(jax.hessian(mapped(cubed)))(dtype(1))
    np.testing.assert_allclose(found, 0.75, rtol=np.finfo(dtype).eps ** 0.5)
