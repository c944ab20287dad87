"""Quasiconvex constraints: with the paper's Hölder constants, or with none."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.numerics import taken, where
from qfpjax._model.functions import Scope, Vector, as_direction, output_size
from qfpjax._model.validate import as_array, lists_to_arrays, require, require_by_row
from qfpjax._problem.constraints.base import Constraint
from qfpjax._problem.constraints.block import Block
from qfpjax._reading.source import vector_of


class HolderBlock(Block):
    """The paper's cut, of depth (f / L)^(1 / beta)."""

    searches = False

    def __init__(self, function: Vector, constants: Array, degrees: Array) -> None:
        super().__init__(function)
        self.constants, self.degrees = constants, degrees

    def depth(self, value: Array, slope: Array, rows: Any) -> Array:
        ratio = where(value > 0, value, 1) / taken(self.constants, rows)
        return ratio ** (1 / taken(self.degrees, rows))


class Quasiconvex(Constraint):
    """f(x, *args) <= 0 for a continuous quasiconvex f. A plain function means this.

    Args:
        f: Returns a scalar or a vector, one constraint per entry.
        domain: A quasiconvex g; f is used only where every entry of g(x, *args) is negative.
        holder: (L, beta) with |f(y) - f(z)| <= L |y - z|^beta; scalars or one per entry.
        direction: A star-subgradient to use in place of `jax.grad`: a constant, or a function
            of (x, *args). It is shaped like x, after a leading axis if it differs by entry.
    """

    f: Callable[..., Any]
    _: dataclasses.KW_ONLY
    domain: Callable[..., Any] | None = None
    holder: Any = None
    direction: Any = None

    def __post_init__(self) -> None:
        if self.holder is not None:
            if not isinstance(self.holder, tuple | list) or len(self.holder) != 2:
                raise TypeError("holder must be a pair (L, beta).")
            constants, degrees = (as_array(value, "holder") for value in self.holder)
            require(constants, "holder: L", lambda a: (a > 0) & np.isfinite(a), "positive")
            require(degrees, "holder: beta", lambda a: (a > 0) & (a <= 1), "in (0, 1]")
            object.__setattr__(self, "holder", (constants, degrees))
        if self.direction is not None and not callable(self.direction):
            leaves = jax.tree.leaves(lists_to_arrays(self.direction))
            object.__setattr__(self, "direction", [as_array(a, "direction") for a in leaves])

    def prepare(self, scope: Scope, name: str) -> "Quasiconvex":
        f = scope.trace(self.f, name)
        rows, size = output_size(f), scope.layout.size
        for value, label in zip(self.holder or (), ("L", "beta"), strict=False):
            require_by_row(value, f"{name}: holder's {label}", rows)
        direction = self.direction
        if callable(direction):
            direction = scope.trace(direction, f"{name}: direction")
            entries, allowed = output_size(direction), {size, rows * size}
        else:
            entries = sum(int(np.prod(leaf.shape)) for leaf in direction or ())
            allowed = {1, size, rows * size}
        if direction is not None and entries not in allowed:
            raise ValueError(
                f"{name}: direction has {entries} entries; it must be shaped like x ({size}), or "
                f"have one such direction for each of the {rows} entries of f."
            )
        domain = None if self.domain is None else scope.trace(self.domain, f"{name}: domain")
        return self.replace(f=f, domain=domain, direction=direction)

    def has_rows(self) -> bool:
        return output_size(self.f) > 0

    def block(self, scope: Scope) -> Block:
        function = vector_of(self.f, scope)
        if self.direction is not None:
            function = function.directed(as_direction(self.direction, scope, function.size))
        if self.holder is None:
            return Block(function)
        constants, degrees = (
            jnp.broadcast_to(jnp.asarray(value, scope.layout.dtype), function.size)
            for value in self.holder
        )
        return HolderBlock(function, constants, degrees)

    def domain_block(self, scope: Scope) -> Block | None:
        return None if self.domain is None else Block(vector_of(self.domain, scope))


def prepare_one(item: Any, scope: Scope, name: str) -> Constraint:
    if not isinstance(item, Constraint) and not callable(item):
        raise TypeError(
            f"{name} must be a function f(x, *args) or one of Quasiconvex, Convex, Ratio, "
            f"LinearFractional, Semidefinite, Linear and Soft, not {type(item).__name__}."
        )
    return (item if isinstance(item, Constraint) else Quasiconvex(item)).prepare(scope, name)


def prepare_all(given: Any, scope: Scope, name: str) -> tuple[Constraint, ...]:
    """None, one constraint or a list of them, of which plain functions are `Quasiconvex`."""
    listed = [] if given is None else given if isinstance(given, list | tuple) else [given]
    prepared = (
        prepare_one(item, scope, f"{name}[{k}]" if len(listed) > 1 else name)
        for k, item in enumerate(listed)
    )
    return tuple(item for item in prepared if item.has_rows())
