"""Give a finished answer a derivative, at no cost to a call that is not differentiated."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from qfpjax._problem import Call
from qfpjax._stages.base import Outcome

Answer = tuple[Array, ...]  # x, the value, and any multipliers, which second derivatives need
# (call, the leaves of it that vary, their tangents, the outcome, the answer) -> its tangent
Rule = Callable[[Call, tuple[int, ...], list[Array], Outcome, Answer], Answer]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def attach(rule: Rule, call: Call, outcome: Outcome) -> Answer:
    active = outcome.active
    return outcome.x, outcome.value, *((active.linear, active.weights) if active else ())


@functools.partial(attach.defjvp, symbolic_zeros=True)
def _attach_jvp(rule: Rule, primals: Any, tangents: Any) -> tuple[Answer, Answer]:
    call, outcome = primals
    answer = attach(rule, call, outcome)
    # Differentiating only what varies spares work, and keeps 0 * NaN of other inputs out.
    moving = {
        index: tangent
        for index, tangent in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }
    if not moving:
        return answer, jax.tree.map(jnp.zeros_like, answer)
    return answer, rule(call, tuple(moving), list(moving.values()), outcome, answer)


def directional(
    function: Callable[[Call], Any], call: Call, indices: tuple[int, ...], tangents: list[Array]
) -> Any:
    """The derivative of a function of the call, along tangents of some of its leaves."""
    leaves, structure = jax.tree.flatten(call)

    def of_moving(*moving: Array) -> Any:
        changed = dict(zip(indices, moving, strict=True))
        return function(
            jax.tree.unflatten(structure, [changed.get(k, leaf) for k, leaf in enumerate(leaves)])
        )

    return jax.jvp(of_moving, [leaves[index] for index in indices], tangents)[1]


def masked(flag: Array, tree: Any) -> Any:
    """Zero unless the flag is set. On tangents, this stops NaN in either mode."""
    return jax.tree.map(lambda leaf: jnp.where(flag, leaf, jnp.zeros_like(leaf)), tree)
