"""The view that solvers have of one member's call."""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.factors import whitening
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
from qfpjax._model.coordinates import Coordinates
from qfpjax._model.functions import Scope, Vector
from qfpjax._model.matrices import Diagonal, Matrix, Stack
from qfpjax._model.variables import Layout
from qfpjax._problem.call import Call
from qfpjax._problem.constraints.block import Block
from qfpjax._problem.constraints.linear import FractionalBlock, LinearBlock
from qfpjax._problem.constraints.objectives import Objective
from qfpjax._problem.constraints.read import assumptions_hold
from qfpjax._problem.constraints.read_blocks import blocks_of
from qfpjax._problem.constraints.rounded import loosen, mend
from qfpjax._problem.constraints.soft import Soft
from qfpjax._problem.constraints.soft_rows import SoftRows
from qfpjax._problem.constraints.units import Units
from qfpjax._problem.readings import box_of, logarithms, read_domain, straighten_product
from qfpjax._reading.terms import Kind


class Problem:
    """Built afresh inside each compiled function, so that it may hold closures.

    Solvers number all rows in one order: those of `smooth`, then those of `polyhedron`.
    """

    def __init__(self, call: Call, guessing: bool = False) -> None:
        """A stage that is `guessing` proves nothing, so it may trust a reading in doubt."""
        self.call = call
        layout, self.given_scope = call.layout, Scope(call.layout, call.args)
        self.given = layout.flatten(call.start)
        (self.bounded, self.lower, self.upper), self.radius = box_of(call), call.radius
        self.coordinates = Coordinates()
        if call.reading.in_logs:
            self.coordinates = logs = logarithms(call, self.given, self.lower, self.upper)
            self.given, self.lower, self.upper = logs.start, logs.lower, logs.upper
            self.radius = None  # the walls stand for it
        self.scope = scope = Scope(layout, call.args, self.coordinates, call.reading.means)
        self.start = self.clip(self.given)
        self.zero: Any = layout.dtype.type(0)
        self.infinity: Any = layout.dtype.type(np.inf)
        self.tol = jnp.asarray(call.tol, layout.dtype)
        # x is returned in the user's precision, and the data were rounded to it.
        self.precision = tolerances(layout.widened(False))
        self.coarseness = self.precision.machine / tolerances(layout).machine
        self.metric = None if call.metric is None else _symmetric(call.metric, layout)

        self.domains: list[Block] = []
        self.has_means = bool(call.reading.means)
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
        self.goal = self.objective  # the user's own
        self.is_projection = call.projecting or getattr(call.objective, "distance", False)
        self.soft: SoftRows | None = None
        if any(isinstance(item, Soft) for item in call.constraints):
            self._soften()
        domain = read_domain(call, scope, self.blocks, self.objective)
        self.has_read_domain = domain is not None
        self.domains += [domain] if domain else []
        if self.objective and not self.soft:
            straighten_product(call, scope, self.objective)
        hard = self.blocks if call.follows_units else []  # a domain has no tolerance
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

    def _soften(self) -> None:
        """The soft rows leave the blocks, and their cost joins the objective."""
        call, objective = self.call, self.objective
        owners = [k for k, item in enumerate(call.constraints) if isinstance(item, Soft)]
        blocks = [block for block in self.blocks if block.owner in owners]
        self.soft = soft = SoftRows(blocks, call.constraints, self.counts, self.start)
        self.blocks = [block for block in self.blocks if block not in blocks]
        self.domains = [block.domain for block in self.blocks if block.domain]
        self.goal = objective if getattr(call.objective, "goal", None) else None
        assert objective is not None

        def values(x: Array) -> Array:
            own = self.distance(x) if self.is_projection else 0
            return objective.function.values(x) + own + soft.cost(x)

        functions = [block.function for block in (objective, *blocks)]
        has_forward_mode = all(function.has_forward_mode for function in functions)
        self.objective = Objective(Vector(objective.size, values, None, has_forward_mode), False)

    def distance(self, x: Array) -> Array:
        """Half its square, from y."""
        return dot(x - self.given, self.weighted(x - self.given)) / 2

    def is_convex(self) -> bool:
        """Whether that is known whatever the data. Soft rows are checked when the call runs.

        So is a geometric programme, and no proof is taken for a member that fails.
        """
        of_rows = self.call.reading.in_logs or all(block.convex for block in self.curved)
        return of_rows and (self.goal is None or self.has_convex_cost())

    def has_convex_cost(self) -> bool:
        """As Newton's steps see it."""
        reading, straightened = self.call.reading, self.goal and self.goal.straightened
        if straightened:
            return reading.in_logs or straightened.holds is YES
        if reading.in_logs:
            return all(a.kind == Kind.CONVEX for own in reading.goals if own for a in own.terms)
        return self.soft is not None or reading.convex_objective

    def is_valid(self) -> Any:
        """Whether data that could not be checked beforehand is as it must be."""
        call, scope = self.call, self.given_scope
        valid = YES if call.metric is None else _is_definite(_symmetric(call.metric, call.layout))
        if self.soft:
            signs = assumptions_hold(call.constraints, call.objective, call.reading, scope)
            valid &= self.soft.is_valid() & signs
        return valid

    def violation(self, x: Array) -> Array:
        """Of the hard rows."""
        values = [block.values(x) for block in self.blocks]
        worst = largest(joined(values)) if values else jnp.zeros((), x.dtype)
        return where(self.in_domain(x), worst, np.inf)

    def is_fixed_by(self, gap: Array, x: Array) -> Any:
        """Whether a gap is also small for a soft projection, whose half squared error it bounds."""
        if not self.is_projection:
            return YES
        return gap <= tolerances(x).root * (self.distance(x) + dot(x, self.weighted(x)))

    def costs_nothing(self, x: Array) -> Array:
        """Whether all rows hold, the soft ones too."""
        assert self.soft is not None
        rows = Block(Vector(self.soft.size, self.soft.rows))
        free = self.assess(x)[1] & (self.soft.cost(x) <= self.tol)
        free &= jnp.all(rows.values(x) <= self.tol)
        return free & self.units.hold(rows, x, self.zero) if self.call.follows_units else free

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
        if self.metric is None:
            return vector
        return self.metric * vector if self.metric.ndim == 1 else self.metric @ vector

    def metric_matrix(self) -> Any:
        if self.metric is None:
            return np.eye(self.start.size, dtype=self.start.dtype)
        return jnp.diag(self.metric) if self.metric.ndim == 1 else self.metric

    def unit(self) -> Array:
        """A first guess at the size of each variable; zero for one that its bounds fix."""
        size = jnp.maximum(jnp.abs(self.start), 1)
        return jnp.minimum(size, self.upper - self.lower) if self.bounded else size


def _is_definite(metric: Array) -> Array:
    if metric.ndim == 1:
        return jnp.all((metric > 0) & (metric < np.inf))
    return jnp.all(jnp.isfinite(metric)) & whitening(metric / jnp.abs(metric).max())[1]


def _symmetric(metric: Any, layout: Layout) -> Array:
    metric = jnp.asarray(metric, layout.dtype)
    return (metric + metric.T) / 2 if metric.ndim == 2 else metric
