"""One member's problem: the checked inputs of a call, and the view that solvers have of them."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag

from qfpjax._constraints.base import Constraint
from qfpjax._constraints.block import Block
from qfpjax._constraints.linear import FractionalBlock, LinearBlock
from qfpjax._constraints.objectives import Objective
from qfpjax._constraints.read import assumptions_hold
from qfpjax._constraints.read_blocks import blocks_of
from qfpjax._constraints.rounded import loosen, mend
from qfpjax._constraints.slacks import SoftBlock
from qfpjax._constraints.soft import Penalised, Soft
from qfpjax._constraints.units import Units
from qfpjax._core.factors import whitening
from qfpjax._core.node import Node, PyTree, static
from qfpjax._core.numerics import (
    YES,
    added_up,
    clip,
    dot,
    joined,
    largest,
    length,
    where,
)
from qfpjax._core.tolerances import tolerances
from qfpjax._model.functions import Scope, Vector
from qfpjax._model.matrices import Diagonal, Matrix, Stack
from qfpjax._model.variables import Layout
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
    lifts: bool = static()  # whether it takes the stage for cones
    is_smooth: bool = static()  # whether it is known to have no kinks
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


class Problem:
    """Built afresh inside each compiled function, so that it may hold closures.

    Solvers number all rows in one order: those of `smooth`, then those of `polyhedron`.
    """

    def __init__(self, call: Call, guessing: bool = False) -> None:
        """A stage that is `guessing` proves nothing, so it may trust a reading in doubt."""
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
        self.zero: Any = layout.dtype.type(0)
        self.infinity: Any = layout.dtype.type(np.inf)
        self.tol = jnp.asarray(call.tol, layout.dtype)
        # x is returned in the user's precision, and the data were rounded to it.
        self.precision = tolerances(layout.widened(False))
        self.coarseness = self.precision.machine / tolerances(layout).machine
        self.metric = None if call.metric is None else _symmetric(call.metric, layout)

        self.domains: list[Block] = []
        box = (self.lower, self.upper) if self.bounded else None
        self.blocks, self.counts = blocks_of(
            call.constraints, call.reading, scope, box, guessing, guessing and call.fallback
        )
        for block in self.blocks:
            assert block.owner is not None
            if block.owner not in call.reading.inside:
                self._place(block, call.constraints[block.owner].domain_block(scope))
            if isinstance(block, FractionalBlock) and not block.domain:
                block.box = box
        self.objective: Objective | None = None
        if call.objective is not None:
            self.objective = call.objective.objective(scope, call.maximizing)
            self._place(self.objective, call.objective.domain_block(scope))
        self.soft: SoftBlock | None = None
        # Of a soft projection: the half squares of x and of its way, in the user's variables
        self.light_part: Callable[[Array], Array] | None = None
        if any(isinstance(item, Soft) for item in call.constraints):
            self._add_slacks()
        # A domain has no tolerance, and a soft row's units are part of its cost.
        hard = [b for b in self.blocks if b is not self.soft and call.follows_units]
        self.units = Units(hard, self.tol, self.precision, self.start, self.clip)
        self.size = sum(block.size for block in self.blocks)
        self.origins = np.concatenate([np.zeros(0, int), *(block.origins for block in self.blocks)])
        self.linear = [b for b in self.blocks + self.domains if isinstance(b, LinearBlock)]
        # Any point within `tol` is a solution, but an optimum is one of the rows as they stand.
        self.feels_rounding = layout.is_wide and bool(call.projecting or self.objective)
        self._rounded = [b for b in self.linear if layout.is_wide and not b.strict]
        mend(self._rounded, list(map(self._leeway, self._rounded)), self.start, self.precision)
        self.curved = [b for b in self.domains + self.blocks if not isinstance(b, LinearBlock)]
        self.smooth = self.curved + ([self.objective] if self.objective else [])
        self.smooth_size = sum(block.size for block in self.smooth)
        self.linear_size = sum(block.size for block in self.linear)
        self.polyhedron_size = self.linear_size + self.start.size * self.bounded

    def _leeway(self, block: LinearBlock) -> Array:
        return self.units.give(block, self.tol / 4)

    def loosen(self) -> None:
        """For a later stage: the first may have failed since rounding has emptied the set."""
        for block in self._rounded if self.feels_rounding else ():
            loosen(block, self._leeway(block), self.start, self.precision)

    def _place(self, block: Block, domain: Block | None) -> None:
        if domain is not None:
            block.domain, domain.owner, domain.strict = domain, block.owner, True
            self.domains.append(domain)

    def _add_slacks(self) -> None:
        """From here on, x is followed by a variable for each soft row."""
        call, y, metric = self.call, self.given, self.metric
        owners = [k for k, item in enumerate(call.constraints) if isinstance(item, Soft)]
        soft = [block for block in self.blocks if block.owner in owners]
        alone = isinstance(call.objective, Penalised) and call.objective.is_alone
        self.soft = rows = SoftBlock(soft, call.constraints, self.counts, y, alone)
        self.blocks = [*(rows.widened(b) for b in self.blocks if b not in soft), rows]
        self.domains = [block.domain for block in self.blocks if block.domain]
        count = rows.floors.size
        self.lower = joined([self.lower, rows.floors])
        self.upper = jnp.pad(self.upper, (0, count), constant_values=np.inf)
        self.bounded |= bool(np.isfinite(rows.floors).any())
        distance = call.projecting or getattr(call.objective, "distance", False)

        def half_square(way: Array) -> Any:
            return dot(way, _weighted(metric, way)) / 2 if distance else 0

        if distance:
            # A start at the origin has no size, and nor may its answer.
            least = jnp.all(y == 0) * half_square(jnp.ones_like(y)) / y.size
            self.light_part = lambda x: (
                half_square(x[: y.size] - y) + half_square(x[: y.size]) + least
            )
            self._half_square = half_square
        if call.projecting:
            self.given, self.start = (jnp.pad(a, (0, count)) for a in (y, self.start))
            if metric is not None and metric.ndim == 1:
                self.metric = jnp.pad(metric, (0, count), constant_values=1)
            elif metric is not None:
                self.metric = block_diag(metric, np.eye(count, dtype=y.dtype))
            return
        assert self.objective is not None
        self.objective = rows.penalised(self.objective, lambda x: half_square(x - y))
        self.given = self.start = rows.lifted(self.start)
        self.metric = None

    def is_valid(self) -> Any:
        """Whether data that could not be checked beforehand is as it must be."""
        call, scope = self.call, Scope(self.call.layout, self.call.args)
        valid = YES if call.metric is None else _is_definite(_symmetric(call.metric, call.layout))
        if self.soft:
            signs = assumptions_hold(call.constraints, call.objective, call.reading, scope)
            valid &= self.soft.is_valid & signs
        return valid

    def violation(self, x: Array) -> Array:
        """Of the hard rows."""
        values = [block.values(x) for block in self.blocks if block is not self.soft]
        worst = largest(joined(values)) if values else jnp.zeros((), x.dtype)
        return where(self.in_domain(x), worst, np.inf)

    def gap_scale(self, value: Array, x: Array) -> Array:
        """What a gap is a share of. Heavy soft rows must not hide an error in a projection."""
        return jnp.minimum(value, self.light_part(x)) if self.light_part else value

    def is_fixed_by(self, gap: Array, x: Array) -> Any:
        """Whether a gap is also small for a projection, whose half squared error it bounds."""
        return gap <= tolerances(x).root * self.light_part(x) if self.light_part else YES

    def is_fixed_within(self, error: Array, x: Array) -> Any:
        """Whether an error in x is small for a soft projection, whatever its slacks are."""
        if not (self.soft and self.light_part):
            return YES
        allowed = tolerances(x).stationary ** 2 * self.light_part(x)
        return self._half_square(error[: self.soft.first]) <= allowed

    def costs_nothing(self, x: Array) -> Array:
        """Whether all rows hold, the soft ones without their slacks."""
        assert self.soft is not None
        x = self.soft.without_slacks(x)
        free = self.assess(x)[1] & (self.soft.cost(self.soft.lifted(x)) <= self.tol)
        if not self.call.follows_units:
            return free
        return free & self.units.hold(Block(Vector(self.soft.size, self.soft.rows)), x, self.zero)

    def by_user_row(self, by_origin: list[Array]) -> Array:
        """Add up what each block has for its `origins`."""
        numbers, count = joined([*by_origin, np.zeros(0, self.start.dtype)]), sum(self.counts)
        if np.array_equal(self.origins, np.arange(count)):
            return numbers
        return added_up(numbers, self.origins.astype(np.int32), count)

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
        tiny = tolerances(x).tiny
        return clip(x, self.lower + tiny, self.upper - tiny) if self.bounded else x

    def in_domain(self, x: Array) -> Any:
        flags = [jnp.all(block.values(x) < 0) for block in self.domains]
        return functools.reduce(jnp.logical_and, flags) if flags else YES

    def smooth_values(self, x: Array) -> Array:
        return joined([block.function.values(x) for block in self.smooth])

    def assess(
        self, x: Array, values: list[Array] | None = None, shares: dict[Block, Any] | None = None
    ) -> tuple[Array, Array]:
        """The violation at x, and whether x may be called a solution.

        `values` are by block, and `shares` are what `units` gives for the curved ones at x.
        """
        values = values or [block.values(x) for block in self.blocks]
        worst = largest(joined(values)) if values else jnp.zeros((), x.dtype)
        violation = where(self.in_domain(x), worst, np.inf)
        solved = (violation <= self.tol) & jnp.all(jnp.isfinite(x))
        for block, rows in zip(self.blocks, values, strict=True):
            # A row that passes only thanks to rounding would fail a check in higher precision.
            if isinstance(block, LinearBlock):
                rounding = self.coarseness * block.rounding(x)
                solved &= (self.tol == 0) | jnp.all(rows + rounding <= self.tol)
            if block in self.units.blocks:
                seen = (rows, shares[block]) if shares and block in shares else None
                blur = self._blur(x) if isinstance(block, LinearBlock) else self.zero
                solved &= self.units.hold(block, x, blur, seen)
        return violation, solved

    def _blur(self, x: Array) -> Array:
        """How closely x can be placed. An optimum is worked out from the start, not from nearby."""
        if not (self.call.projecting or self.objective):
            return tolerances(x).machine * jnp.max(jnp.abs(x))
        return tolerances(x).fine * (length(x) + length(self.given))

    def clearance(self, terms: Array, tol: Array | None = None) -> Array:
        """How far inside a row with terms of this size to aim, so that rounding cannot fail it."""
        tol = self.tol if tol is None else tol
        return jnp.maximum(self.precision.rounding * terms - tol / 2, 0)

    def row_tolerances(self, blocks: Sequence[Block], others: int = 0) -> Array:
        """`tol` in the units of what is cut, for the rows of some blocks and so many others."""
        limited = self.call.follows_units and self.linear
        if all(block.is_in_user_units for block in blocks) and not limited:
            return self.tol
        gives = [jnp.broadcast_to(self.units.give(block, self.tol), block.size) for block in blocks]
        return joined([*gives, jnp.full(others, self.tol)])

    def value(self, x: Array) -> Array:
        """The objective, as something to minimise."""
        assert self.objective is not None
        return largest(self.objective.values(x))

    def reported_value(self, x: Array) -> Array:
        """Infinite at a point that misses the rows, unless the user has asked for no fallback."""
        return where(self.assess(x)[1] if self.call.fallback else YES, self.value(x), np.inf)

    def has_hessians(self) -> bool:
        """Whether JAX can differentiate every curved function twice."""
        functions = [block.function for block in self.smooth]
        return all(function.has_forward_mode and not function.direction for function in functions)

    def default_radius(self) -> Array:
        """By variable, how far from the start a proof of infeasibility must reach."""
        # Rounded to float32, rows that were meant to be parallel would meet within a longer one.
        return (1e6 if self.call.layout.is_double else 1e3) * jnp.maximum(jnp.abs(self.start), 1)

    def weighted(self, vector: Array) -> Array:
        """The metric of a projection, applied to a vector."""
        return _weighted(self.metric, vector)

    def metric_matrix(self) -> Any:
        if self.metric is None:
            return np.eye(self.start.size, dtype=self.start.dtype)
        return jnp.diag(self.metric) if self.metric.ndim == 1 else self.metric

    def fine_unit(self, x: Array) -> Array:
        """`unit`, for judging an answer: a slack that is near zero must not count by its price."""
        if not self.soft:
            return self.unit()
        return where(np.arange(x.size) < self.soft.first, self.unit(), jnp.abs(x) + self.soft.least)

    def unit(self) -> Array:
        """A first guess at the size of each variable; zero for one that its bounds fix."""
        size = jnp.maximum(jnp.abs(self.start), 1)
        return jnp.minimum(size, self.upper - self.lower) if self.bounded else size


def violation_as_given(call: Call, x: Array) -> Array:
    """Of the hard rows, by the user's own functions, at an x of the user's precision."""
    scope, x = Scope(call.layout.widened(False), call.args), x[: call.layout.size]
    hard = [item for item in call.constraints if not isinstance(item, Soft)]
    values = [item.block(scope).values(x) for item in hard]
    worst = largest(joined(values)) if values else jnp.zeros((), x.dtype)
    domains = [item.domain_block(scope) for item in (*hard, call.objective) if item]
    for domain in filter(None, domains):
        worst = where(jnp.all(domain.values(x) < 0), worst, np.inf)
    return worst


def _weighted(metric: Array | None, vector: Array) -> Array:
    if metric is None:
        return vector
    return metric * vector if metric.ndim == 1 else metric @ vector


def _is_definite(metric: Array) -> Array:
    if metric.ndim == 1:
        return jnp.all((metric > 0) & (metric < np.inf))
    return jnp.all(jnp.isfinite(metric)) & whitening(metric / jnp.abs(metric).max())[1]


def _symmetric(metric: Any, layout: Layout) -> Array:
    metric = jnp.asarray(metric, layout.dtype)
    return (metric + metric.T) / 2 if metric.ndim == 2 else metric
