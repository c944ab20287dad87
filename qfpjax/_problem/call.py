"""The checked inputs of a call."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.node import Node, PyTree, static
from qfpjax._core.numerics import (
    joined,
    largest,
    where,
)
from qfpjax._model.functions import Scope
from qfpjax._model.variables import Layout
from qfpjax._problem.constraints.base import Constraint
from qfpjax._problem.constraints.soft import Soft
from qfpjax._reading.bands import Band
from qfpjax._reading.reading import Reading


class Warm(NamedTuple):
    """What is read of an earlier solution."""

    x: list[Any]
    usable: Any
    multipliers: Any
    bound_multipliers: list[Any]


class Call(Node):
    """Everything that a call was given, as one pytree. This is what `jit` and `vmap` see."""

    constraints: tuple[Constraint, ...]
    objective: Constraint | None
    args: tuple[PyTree, ...]
    start: list[Any]
    bounds: tuple[list[Any], list[Any]] | None
    method: Any  # None for the default
    tol: Any
    gap: Any
    radius: Any
    max_steps: Any
    metric: Any
    warm: Warm | None
    reading: Reading
    layout: Layout = static()
    follows_units: bool = static()  # `tol` is the default, and so is less for a row in small units
    projecting: bool = static()
    maximizing: bool = static()
    fallback: bool = static()
    polish: bool = static()
    multipliers: bool = static()  # whether the solution reports them
    keeps_kinks: bool = static()  # whether a derivative may be asked for, which needs them
    lifts: bool = static()  # whether its kinks become cones
    is_read: bool = static()  # whether it is known to have no other kinks
    has_conditions: bool = static()  # whether Newton's steps finish it without samples
    band: Band | None = static()  # None if Newton's matrix is dense
    proves: bool = static()  # whether all is convex, so that the interior-point method has proofs
    is_staged: bool = static()  # whether a stage is compiled even if no member needs it
    history: int = static()  # how many iterates to record
    records_x: bool = static()  # or else only their violations

    def unread(self) -> "Call":
        """The same call, with a block for each constraint as the user gave it."""
        return self.replace(reading=Reading())

    def widened(self, is_wide: bool = True) -> "Call":
        """The same call with x held in float64, which only a sealed call can do; or as given."""
        return self.replace(layout=self.layout.widened(is_wide))

    def frozen(self) -> "Call":
        """The same call, with no derivatives flowing into it."""
        return jax.tree.map(
            lambda leaf: lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf,
            self,
        )


def violation_as_given(call: Call, x: Array) -> Array:
    """Of the hard rows, by the user's own functions, at an x of the user's precision."""
    scope = Scope(call.layout.widened(False), call.args)
    hard = [item for item in call.constraints if not isinstance(item, Soft)]
    values = [item.block(scope).values(x) for item in hard]
    worst = largest(joined(values)) if values else jnp.zeros((), x.dtype)
    domains = [item.domain_block(scope) for item in (*hard, call.objective) if item]
    for domain in filter(None, domains):
        worst = where(jnp.all(domain.values(x) < 0), worst, np.inf)
    return worst
