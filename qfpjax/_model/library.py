"""Recognise those of JAX's own functions whose steps hide what they are."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

from qfpjax._core.sharding import without_mesh

_SOURCES = str(Path(jax.__file__).parent / "_src")
FUNCTIONS: dict[Any, Callable[..., Any]] = {
    "hypot": jnp.hypot,
    "logaddexp": jnp.logaddexp,
    "relu": jax.nn.relu,
    "relu6": jax.nn.relu6,
}


def is_from_jax(step: JaxprEqn) -> bool:
    """Whether the body of a call is JAX's code, and not the user's."""
    body, *_ = jaxprs_in_params(step.params)
    return (body.debug_info.func_src_info or "").partition(" at ")[2].startswith(_SOURCES)


def name_of(step: JaxprEqn) -> str | None:
    """Of the function that a call was traced from, if that is JAX's."""
    return next(jaxprs_in_params(step.params)).debug_info.func_name if is_from_jax(step) else None


def library_function(step: JaxprEqn) -> str | None:
    """The name of the function that a step calls. A name is a hint: the steps must match too."""
    name = name_of(step) if step.primitive.name in ("jit", "custom_jvp_call") else None
    if name == "_logsumexp_impl":  # private, and so out of a user's reach
        return "logsumexp"
    kinds: list[Any] = [atom.aval for atom in step.invars]
    if name not in FUNCTIONS or len(kinds) != 1 + (name in ("hypot", "logaddexp")):
        return None
    if not all(jnp.issubdtype(kind.dtype, jnp.floating) for kind in kinds):
        return None
    specs = (jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in kinds)
    return name if _outline(step) in _outlines(name, *specs) else None


@functools.lru_cache(maxsize=256)
def _outlines(name: str, *specs: jax.ShapeDtypeStruct) -> list[Any]:
    """Of the function's own call, and of the calls that it merely wraps."""
    with without_mesh(), jax.numpy_rank_promotion("allow"):
        steps = jax.make_jaxpr(FUNCTIONS[name])(*specs).eqns
    found = []
    while len(steps) == 1 and (bodies := list(jaxprs_in_params(steps[0].params))):
        found.append(_outline(steps[0]))
        steps = bodies[0].eqns
    return found


def _outline(step: JaxprEqn) -> Any:
    def literals(inner: JaxprEqn) -> list[str]:
        return [str(atom.val) for atom in inner.invars if isinstance(atom, Literal)]

    bodies = jaxprs_in_params(step.params)
    return step.primitive.name, [(_outline(a), literals(a)) for body in bodies for a in body.eqns]
