"""One member's problem: the checked inputs of a call, and the view that solvers have of them."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qfpjax._constraints.base import Constraint
from qfpjax._constraints.block import Block, Cut, Request
from qfpjax._constraints.linear import LinearBlock
from qfpjax._constraints.objectives import Objective
from qfpjax._core.control import select, when
from qfpjax._core.node import Node, PyTree, static
from qfpjax._core.numerics import argmax, clip, divide, dot, epsilon, is_double, largest, nan_to_inf
from qfpjax._model.functions import Scope
from qfpjax._model.matrices import Diagonal, Stack
from qfpjax._model.variables import Layout


class Call(Node):
    """Everything that a call was given, as one pytree. This is what `jit` and `vmap` see."""

    constraints: tuple[Constraint, ...]
    objective: Constraint | None
    args: tuple[PyTree, ...]
    start: list[Any]
    bounds: tuple[list[Any], list[Any]] | None
    method: Any
    tol: Any
    gap: Any
    radius: Any
    max_steps: Any
    layout: Layout = static()
    maximizing: bool = static()
    history: int = static()  # how many iterates to record

    def frozen(self) -> "Call":
        """The same call, with no derivatives flowing into it."""
        return jax.tree.map(
            lambda leaf: lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf,
            self,
        )


class Part(NamedTuple):
    """A block, with its place in the call."""

    block: Block
    owner: int | None  # the index of its constraint; None for the objective's domain
    domain: Block | None = None


class Separation(NamedTuple):
    met: Array  # every constraint holds, or misses by no more than rounding
    cut: Cut  # where one does not


class Problem:
    """Built afresh inside each compiled function, so that it may hold closures."""

    def __init__(self, call: Call) -> None:
        self.call = call
        layout, scope = call.layout, Scope(call.layout, call.args)
        self.given = layout.flatten(call.start)
        self.bounded = call.bounds is not None
        open_side = jnp.full_like(self.given, jnp.inf)
        self.lower, self.upper = (
            map(layout.flatten, call.bounds) if call.bounds else (-open_side, open_side)
        )
        self.start = self.clip(self.given)
        self.tol = jnp.asarray(call.tol, layout.dtype)
        self.parts: list[Part] = []
        self.domains: list[Part] = []
        for owner, constraint in enumerate(call.constraints):
            domain = self._add_domain(constraint.domain_block(scope), owner)
            self.parts.append(Part(constraint.block(scope), owner, domain))
        self.size = sum(part.block.size for part in self.parts)
        self.objective: Objective | None = None
        if call.objective is not None:
            self._add_domain(call.objective.domain_block(scope), None)
            self.objective = call.objective.objective(scope, call.maximizing)
        thorough = [
            part._replace(block=part.block.thorough()) for part in self.parts
        ] + self.domains
        self.flat = [part for part in thorough if isinstance(part.block, LinearBlock)]
        self.curved = [part for part in thorough if not isinstance(part.block, LinearBlock)]
        self.linear = [part.block for part in self.flat if isinstance(part.block, LinearBlock)]

    def _add_domain(self, block: Block | None, owner: int | None) -> Block | None:
        if block is not None:
            block.strict = True
            self.domains.append(Part(block, owner))
        return block

    @functools.cached_property
    def smooth_blocks(self) -> list[Block]:
        """The curved blocks, then the objective. Their rows are numbered in this order."""
        return [part.block for part in self.curved] + ([self.objective] if self.objective else [])

    def polyhedron(self) -> tuple[Stack, Array, Array]:
        """The linear rows, then the bounds, as (matrix, lower, upper)."""
        matrix = Stack(
            [*(block.matrix for block in self.linear), Diagonal(jnp.ones_like(self.lower))]
        )
        lower = jnp.concatenate([*(block.lower for block in self.linear), self.lower])
        upper = jnp.concatenate([*(block.upper for block in self.linear), self.upper])
        return matrix, lower, upper

    def clip(self, x: Array) -> Array:
        return clip(x, self.lower, self.upper) if self.bounded else x

    def request(self, part: Part, level: Array, **options: Any) -> Request:
        domain = part.domain
        options |= {"clip": self.clip} if self.bounded else {}
        request = Request(0 * level if part.block.strict else level, **options)
        return request._replace(allows=lambda x: _holds(domain, x)) if domain else request

    def in_domain(self, x: Array) -> Array:
        return jnp.all(jnp.array([_holds(part.block, x) for part in self.domains], bool))

    def values(self, x: Array) -> Array:
        """The user's rows, in the user's order and units."""
        return jnp.concatenate([jnp.zeros(0, x.dtype), *(p.block.values(x) for p in self.parts)])

    def assess(self, x: Array) -> tuple[Array, Array]:
        """The violation at x, and whether x may be called a solution."""
        worst = largest(self.values(x)) if self.parts else jnp.zeros((), x.dtype)
        violation = jnp.where(self.in_domain(x), worst, jnp.inf)
        solved = (violation <= self.tol) & jnp.all(jnp.isfinite(x))
        for block in self.linear:
            # A row that passes only thanks to rounding would fail a check in higher precision.
            if not block.strict:
                solved &= (self.tol == 0) | jnp.all(block.values(x) + block.rounding(x) <= self.tol)
        return violation, solved

    def value(self, x: Array) -> Array:
        """The objective, as something to minimise."""
        assert self.objective is not None
        return largest(self.objective.values(x))

    def separate(self, x: Array, scale: Array) -> Separation:
        """One quick cut against x: from the bounds, else linear rows, domains, and the rest.

        A row counts as met only if x is geometrically on it. `tol` alone would let an optimiser
        profit from the slack, which in a problem of small scale is all there is.
        """
        nothing = jnp.zeros((), x.dtype)
        found = Separation(jnp.asarray(True), Cut(jnp.zeros_like(x), nothing, x, nothing))
        for block, _, _ in self.curved + self.flat:
            values = nan_to_inf(block.values(x))
            worst = jnp.max(values)

            def cut(found: Separation, block: Block = block, values: Array = values) -> Separation:
                worst, cut = jnp.max(values), block.tangent(x, argmax(values))
                distance = divide(worst, cut.slope) if block.searches else cut.depth
                near = distance <= closeness(x) * extent(cut.normal, x, scale)
                excused = (worst <= self.tol) & near & (cut.slope > 0) & (not block.strict)
                depth = jnp.where(jnp.isfinite(cut.depth), cut.depth, 0)
                return select(excused, found, Separation(excused, cut._replace(depth=depth)))

            found = when(block.violated(worst, 0), cut, found)
        if not self.bounded:
            return found
        beyond = x - self.clip(x)
        share = divide(jnp.abs(beyond), scale)
        normal = jnp.where(jnp.arange(x.size) == argmax(share), jnp.sign(beyond), 0)
        outside = Separation(jnp.asarray(False), Cut(normal, dot(normal, beyond), x, nothing + 1))
        return select(jnp.any(beyond != 0), outside, found)


def closeness(x: Array) -> float:
    """The distance from a constraint, relative to the size of x, that counts as none."""
    return 1e-10 if is_double(x) else 16 * epsilon(x)


def extent(normal: Array, x: Array, scale: Array) -> Array:
    """The size of x along a direction, entry by entry, so that rescaling a variable cancels."""
    return dot(jnp.abs(normal), jnp.abs(x) + 1e-3 * scale)


def _holds(domain: Block, x: Array) -> Array:
    return jnp.all(domain.values(x) < 0)
