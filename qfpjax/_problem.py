"""One member's problem: the checked inputs of a call, and the view that solvers have of them."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._constraints.base import Constraint
from qfpjax._constraints.block import Block
from qfpjax._constraints.linear import LinearBlock
from qfpjax._constraints.objectives import Objective
from qfpjax._core.factors import whitening
from qfpjax._core.node import Node, PyTree, static
from qfpjax._core.numerics import YES, clip, epsilon, joined, largest, where
from qfpjax._model.functions import Scope
from qfpjax._model.matrices import Diagonal, Matrix, Stack
from qfpjax._model.variables import Layout

_ROUNDING_ERRORS = 4  # that a row's value is taken to have, of the size of its terms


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
    layout: Layout = static()
    projecting: bool = static()
    maximizing: bool = static()
    fallback: bool = static()
    polish: bool = static()
    multipliers: bool = static()  # whether the solution reports them
    keeps_kinks: bool = static()  # whether a derivative may be asked for, which needs them
    history: int = static()  # how many iterates to record

    def frozen(self) -> "Call":
        """The same call, with no derivatives flowing into it."""
        return jax.tree.map(
            lambda leaf: lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf,
            self,
        )


class Problem:
    """Built afresh inside each compiled function, so that it may hold closures.

    Solvers number all rows in one order: those of `smooth`, then those of `polyhedron`.
    """

    def __init__(self, call: Call) -> None:
        self.call = call
        layout, scope = call.layout, Scope(call.layout, call.args)
        self.given = layout.flatten(call.start)
        self.bounded = call.bounds is not None
        open_side: Any = np.full(layout.size, np.inf, layout.dtype)
        self.lower: Array
        self.upper: Array
        self.lower, self.upper = (
            map(layout.flatten, call.bounds) if call.bounds else (-open_side, open_side)
        )
        self.start = self.clip(self.given)
        self.tol = jnp.asarray(call.tol, layout.dtype)
        self.metric = None if call.metric is None else _symmetric(call.metric, layout)

        self.domains: list[Block] = []
        self.blocks = [
            self._placed(item.block(scope), item.domain_block(scope), owner)
            for owner, item in enumerate(call.constraints)
        ]
        self.size = sum(block.size for block in self.blocks)
        self.objective: Objective | None = None
        if call.objective is not None:
            self.objective = call.objective.objective(scope, call.maximizing)
            self._placed(self.objective, call.objective.domain_block(scope), None)
        self.linear = [b for b in self.blocks + self.domains if isinstance(b, LinearBlock)]
        self.curved = [b for b in self.domains + self.blocks if not isinstance(b, LinearBlock)]
        self.smooth = self.curved + ([self.objective] if self.objective else [])
        self.smooth_size = sum(block.size for block in self.smooth)
        self.linear_size = sum(block.size for block in self.linear)
        self.polyhedron_size = self.linear_size + layout.size * self.bounded

    def _placed(self, block: Block, domain: Block | None, owner: int | None) -> Block:
        block.owner, block.domain = owner, domain
        if domain is not None:
            domain.owner, domain.strict = owner, True
            self.domains.append(domain)
        return block

    def polyhedron(self) -> tuple[Stack, Array, Array]:
        """The linear rows, then any bounds, as (matrix, lower, upper)."""
        return self.within((self.lower, self.upper) if self.bounded else None)

    def within(self, box: tuple[Array, Array] | None) -> tuple[Stack, Array, Array]:
        """`polyhedron`, with other bounds."""
        parts: list[tuple[Matrix, Any, Any]] = [(b.matrix, b.lower, b.upper) for b in self.linear]
        parts += [(Diagonal(jnp.ones(self.start.size, self.start.dtype)), *box)] if box else []
        matrices, lower, upper = map(list, zip(*parts, strict=True))
        return Stack(matrices), joined(lower), joined(upper)

    def by_row(self, flags: Any, blocks: list[Any] | None = None) -> np.ndarray:
        """Repeat something that is known of each block; by default, of each smooth one."""
        blocks = self.smooth if blocks is None else blocks
        return np.repeat(np.array(list(map(flags, blocks)), bool), [b.size for b in blocks] or 0)

    def constant(self, tree: Any) -> Any:
        """Kept out of a derivative through the iterations, which only `solve` has."""
        return tree if self.call.projecting or self.objective else lax.stop_gradient(tree)

    def clip(self, x: Array) -> Array:
        return clip(x, self.lower, self.upper) if self.bounded else x

    def inside(self, x: Array) -> Array:
        """Clip to just off a bound of zero, on which roots and entropies have no gradient."""
        tiny = epsilon(x) ** 2
        return clip(x, self.lower + tiny, self.upper - tiny) if self.bounded else x

    def in_domain(self, x: Array) -> Any:
        flags = [jnp.all(block.values(x) < 0) for block in self.domains]
        return functools.reduce(jnp.logical_and, flags) if flags else YES

    def smooth_values(self, x: Array) -> Array:
        return joined([block.function.values(x) for block in self.smooth])

    def assess(self, x: Array, values: list[Array] | None = None) -> tuple[Array, Array]:
        """The violation at x, and whether x may be called a solution. `values` are by block."""
        values = values or [block.values(x) for block in self.blocks]
        worst = largest(joined(values)) if values else jnp.zeros((), x.dtype)
        violation = where(self.in_domain(x), worst, np.inf)
        solved = (violation <= self.tol) & jnp.all(jnp.isfinite(x))
        for block, rows in zip(self.blocks, values, strict=True):
            # A row that passes only thanks to rounding would fail a check in higher precision.
            if isinstance(block, LinearBlock):
                solved &= (self.tol == 0) | jnp.all(rows + block.rounding(x) <= self.tol)
        return violation, solved

    def clearance(self, terms: Array) -> Array:
        """How far inside a row with terms of this size to aim, so that rounding cannot fail it."""
        return jnp.maximum(_ROUNDING_ERRORS * epsilon(terms) * terms - self.tol / 2, 0)

    def value(self, x: Array) -> Array:
        """The objective, as something to minimise."""
        assert self.objective is not None
        return largest(self.objective.values(x))

    def weighted(self, vector: Array) -> Array:
        """The metric of a projection, applied to a vector."""
        if self.metric is None:
            return vector
        return self.metric * vector if self.metric.ndim == 1 else self.metric @ vector

    def has_metric(self) -> Array:
        """Whether the metric is positive definite."""
        assert self.metric is not None
        if self.metric.ndim == 1:
            return jnp.all((self.metric > 0) & (self.metric < np.inf))
        return (
            jnp.all(jnp.isfinite(self.metric))
            & whitening(self.metric / jnp.abs(self.metric).max())[1]
        )

    def metric_matrix(self) -> Any:
        if self.metric is None:
            return np.eye(self.start.size, dtype=self.start.dtype)
        return jnp.diag(self.metric) if self.metric.ndim == 1 else self.metric

    def unit(self) -> Array:
        """A first guess at the size of each variable; zero for one that its bounds fix."""
        size = jnp.maximum(jnp.abs(self.start), 1)
        return jnp.minimum(size, self.upper - self.lower) if self.bounded else size


def _symmetric(metric: Any, layout: Layout) -> Array:
    metric = jnp.asarray(metric, layout.dtype)
    return (metric + metric.T) / 2 if metric.ndim == 2 else metric
