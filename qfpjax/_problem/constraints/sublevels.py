"""An objective that is given by its sublevel sets."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.node import static
from qfpjax._model.functions import Scope, constant
from qfpjax._model.tracing import trace
from qfpjax._model.validate import as_scalar, is_known
from qfpjax._problem.constraints.base import Constraint
from qfpjax._problem.constraints.block import Block
from qfpjax._problem.constraints.objectives import Objective
from qfpjax._problem.constraints.quasiconvex import prepare_all

_LARGEST_WHOLE_LEVEL = 2**24  # float32 holds every integer up to here


class Sublevels(Constraint):
    """An objective for `minimize` and `maximize`, whose best level is found by bisection.

    Args:
        sets: A function of the level t, which is traced. It returns constraints of any kind that
            hold exactly where the objective is at most t; for `maximize`, at least t.
        low, high: The range of levels to search.
        integer: Whether only whole levels count. Then t is an integer.
    """

    sets: Callable[..., Any]
    low: Any
    high: Any
    _: dataclasses.KW_ONLY
    integer: bool = static(default=False)
    # Once prepared, `sets` computes those leaves of `_template` that have these places.
    _template: Any = dataclasses.field(default=None, repr=False)
    _places: tuple[int, ...] = static(default=(), repr=False)

    def __post_init__(self) -> None:
        def is_level(level: np.ndarray) -> Any:
            whole = (level == np.round(level)) & (np.abs(level) <= _LARGEST_WHOLE_LEVEL)
            return whole if self.integer else np.isfinite(level)

        if not callable(self.sets):
            raise TypeError("sets must be a function of the level that returns constraints.")
        expected = "a whole number of at most 2**24 in size" if self.integer else "finite"
        for name in "low", "high":
            vars(self)[name] = as_scalar(getattr(self, name), name, is_level, expected)
        if is_known(self.low, self.high) and self.low > self.high:
            raise ValueError("Sublevels: low is above high. Swap them.")

    def prepare(self, scope: Scope, name: str) -> "Sublevels":
        if name != "objective":
            raise TypeError(f"{name}: Sublevels is an objective; for one level t, pass sets(t).")
        found: dict[str, Any] = {}

        def moving_leaves(level: Array) -> list[Array]:
            constraints = prepare_all(self.sets(level), scope, "sets(t)")
            if not constraints:
                raise ValueError("sets(t) must return at least one constraint.")
            structure: Any
            leaves, structure = jax.tree.flatten(constraints)
            moves = [isinstance(leaf, jax.core.Tracer) for leaf in leaves]
            fixed = [np.zeros(()) if flag else a for a, flag in zip(leaves, moves, strict=True)]
            places = tuple(np.flatnonzero(moves).tolist())
            found.update(_template=structure.unflatten(fixed), _places=places)
            return [leaves[place] for place in places]

        level = jax.ShapeDtypeStruct((), np.int32 if self.integer else scope.layout.dtype)
        return self.replace(sets=trace(moving_leaves, (level,), "sets", real=False), **found)

    def at(self, level: Array) -> tuple[Constraint, ...]:
        """The prepared constraints of one level."""
        structure: Any
        leaves, structure = jax.tree.flatten(self._template)
        computed = self.sets(level.astype(jnp.int32) if self.integer else level)
        for place, leaf in zip(self._places, computed, strict=True):
            leaves[place] = leaf
        return structure.unflatten(leaves)

    def kinds(self) -> list[str]:
        return [type(item).__name__ for item in self._template]

    def block(self, scope: Scope) -> Block:
        raise TypeError("Sublevels has no rows of its own.")

    def objective(self, scope: Scope, maximizing: bool) -> Objective:
        """There is no function to evaluate; only the bisection knows a value."""
        return Objective(constant(jnp.zeros(1, scope.layout.dtype)), maximizing)
