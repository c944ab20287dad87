"""Evaluate a traced function with derivative rules that do not fail at special points.

JAX gives `sqrt` an infinite slope at zero, so one zero among many norms makes a whole gradient
NaN, and one row's NaN spoils the others in reverse mode. It finds the entry that a maximum came
from by comparing with the result, which fails when XLA computes that entry twice and rounds it in
two ways. The values here are JAX's own; only those derivatives differ.
"""

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from qfpjax._core import jaxprs
from qfpjax._core.compiling import own_settings
from qfpjax._core.jaxprs import bind
from qfpjax._core.numerics import argmax, where
from qfpjax._model import widening
from qfpjax._model.library import FUNCTIONS, is_from_jax, library_function
from qfpjax._model.programs import CUSTOM_RULES

is_verbatim = contextvars.ContextVar("is_verbatim", default=False)


@contextlib.contextmanager
def verbatim() -> Iterator[None]:
    """Keep JAX's own steps meanwhile, for a trace that is to be read."""
    token = is_verbatim.set(True)
    try:
        yield
    finally:
        is_verbatim.reset(token)


def evaluate(traced: Any, *inputs: Any) -> list[Any]:
    return jaxprs.evaluate(traced, inputs, apply)


def apply(step: JaxprEqn, inputs: list[Any]) -> list[Any]:
    name, params = step.primitive.name, step.params
    is_wide, guards = widening.has_wide_input(step, inputs), not is_verbatim.get()
    if name == "jit" and library_function(step) == "hypot":
        return [hypot(*jnp.broadcast_arrays(*inputs))]
    if name == "remat2":
        body = functools.partial(evaluate, params["jaxpr"])
        saving = {key: params[key] for key in ("prevent_cse", "policy")}
        return jax.checkpoint(body, **saving)(*inputs)
    if name == "jit":
        return evaluate(params["jaxpr"], *inputs)
    if name == "cond" and params.get("branches_platforms") == (("mosaic",), None):
        # As in `diag`. No solver runs in Pallas.
        return evaluate(params["branches"][-1], *inputs[1:])
    if name == "cond" and params.get("branches_platforms") is None:

        def branch(body: Any, *operands: Any) -> list[Any]:
            results = evaluate(body, *operands)
            return widening.all_wide(step.outvars, results) if is_wide else results

        branches = [functools.partial(branch, body) for body in params["branches"]]
        return lax.switch(inputs[0], branches, *inputs[1:])
    if name in CUSTOM_RULES:
        if is_wide and (function := FUNCTIONS.get(library_function(step))):
            return [function(*widening.all_wide(step.invars, inputs))]
        if is_wide or not is_from_jax(step):
            return widening.with_custom_rule(step, inputs, evaluate)
    real = (jnp.issubdtype(a.aval.dtype, jnp.floating) for a in step.invars)  # type: ignore[attr-defined]
    if guards and name in _RULES and all(real):
        inputs = widening.all_wide(step.invars, inputs) if is_wide else inputs
        return [_RULES[name](*inputs, *([params["axes"]] if "axes" in params else []))]
    if guards and name == "abs" and jnp.iscomplexobj(inputs[0]):
        return [_modulus(inputs[0])]
    # Solvers run without the mesh under which the function may have been traced.
    if name in ("pvary", "reshard"):
        return inputs
    unplaced = [key for key in ("sharding", "out_sharding") if params.get(key) is not None]
    if unplaced and name != "sharding_constraint":
        step = step.replace(params=params | dict.fromkeys(unplaced))
    return widening.widened(step, inputs, evaluate) if is_wide else bind(step, inputs)


def _tiny(like: Array) -> float:
    """Stands in for zero in a slope. Its reciprocal can be cubed."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.3


def _with_slope(function: Callable[[Array], Array], slope: Callable[[Array, Array], Array]) -> Any:
    @jax.custom_jvp
    def guarded(x: Array) -> Array:
        return function(x)

    @guarded.defjvp
    @own_settings()
    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        result = guarded(*primals)
        return result, tangents[0] * slope(primals[0], result)

    return guarded


def _power(base: Array, exponent: Array) -> Array:
    """A power below one is as steep at zero as a square root, and one below two as curved."""
    steep = (base == 0) & (exponent >= 0) & (exponent < 2)  # JAX's slope of 0 ** 0 is NaN
    near = lax.pow(base + where(steep, _tiny(jnp.asarray(base)), 0 * base), exponent)
    return near - where(steep & (exponent > 0), lax.stop_gradient(near), 0)


def _modulus(z: Array) -> Array:
    """At zero, JAX would give its square no curvature. This is taken a negligible way off zero."""
    return lax.abs(z + where(z == 0, _tiny(jnp.asarray(z)), jnp.zeros_like(z)))


def logarithm(x: Array) -> Array:
    return jnp.log(x) if is_verbatim.get() else _RULES["log"](x)


def hypot(a: Array, b: Array) -> Array:
    return jnp.hypot(a, b) if is_verbatim.get() else _hypot(a, b)


@jax.custom_jvp
def _hypot(a: Array, b: Array) -> Array:
    return jnp.hypot(a, b)


@_hypot.defjvp
@own_settings()
def _hypot_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    result = _hypot(*primals)
    size = where(result > 0, result, _tiny(result))
    return result, primals[0] / size * tangents[0] + primals[1] / size * tangents[1]


def _of_two(function: Callable[..., Array], wins: Callable[..., Array]) -> Any:
    @jax.custom_jvp
    def guarded(a: Array, b: Array) -> Array:
        return function(a, b)

    @guarded.defjvp
    @own_settings()
    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        (a, b), (of_a, of_b) = primals, tangents
        tied = (of_a + of_b) / 2
        return guarded(a, b), where(wins(a, b), of_a, where(wins(b, a), of_b, tied))

    return guarded


def _of_many(function: Callable[..., Array], sign: int) -> Any:
    @functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
    def guarded(x: Array, axes: tuple[int, ...]) -> Array:
        return function(x, axes)

    @guarded.defjvp
    @own_settings()
    def rule(axes: tuple[int, ...], primals: Any, tangents: Any) -> tuple[Array, Array]:
        result = guarded(primals[0], axes)
        if not primals[0].size:
            return result, jnp.zeros_like(result)
        x, tangent = (
            jnp.moveaxis(a, axes, range(-len(axes), 0)).reshape(*result.shape, -1)
            for a in (primals[0], tangents[0])
        )
        winner = argmax(sign * x, result.ndim)[..., None] == np.arange(x.shape[-1], dtype=np.int32)
        return result, jnp.sum(where(winner, tangent, 0), axis=-1)

    return guarded


_RULES = {
    "sqrt": _with_slope(lax.sqrt, lambda x, y: 0.5 / where(y > 0, y, _tiny(y))),
    "log": _with_slope(lax.log, lambda x, y: 1 / where(x > 0, x, _tiny(y))),
    "log2": _with_slope(jnp.log2, lambda x, y: math.log2(math.e) / where(x > 0, x, _tiny(y))),
    "exp": _with_slope(lax.exp, lambda x, y: where(y < np.inf, y, 1 / _tiny(y))),
    "pow": _power,
    "max": _of_two(lax.max, jnp.greater),
    "min": _of_two(lax.min, jnp.less),
    "reduce_max": _of_many(lax.reduce_max, 1),
    "reduce_min": _of_many(lax.reduce_min, -1),
}
