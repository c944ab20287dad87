"""A call in the standard form.

The *rows* are, in order: the kinks' pieces, the cost, the curved rows, the linear rows, the bounds.
The *sides* are: the floors of the hinges, the rows' upper sides, the lower sides of the last two.
The cost counts as a side whose dual is one, so that the Lagrangian is duals times values.

A soft side gives way. With power 1 it does so by a hinge, a level with a price and a floor of zero.
With power 2 it does so in proportion to its dual, by its compliance.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.cones import Cone
from qfpjax._core.numerics import dot, finite, joined, taken, where
from qfpjax._model.matrices import Stack
from qfpjax._problem.problem import Problem
from qfpjax._problem.standard.cones import Cones
from qfpjax._problem.standard.kinks import Group, Lifted, Plain, split
from qfpjax._problem.standard.samples import Kinks, Sampled


class Levelled(NamedTuple):
    """The functions at some variables, with the outer levels still to be chosen."""

    pieces: Array  # by side: the coordinates of the outer kinks' elements, and else zero
    values: Callable[[Array], Array]  # by side, from the outer levels; zero for those pieces


class Standard:
    def __init__(self, problem: Problem, lifts: bool | None = None, samples: Any = None) -> None:
        """Whether it `lifts` its kinks is by default the call's choice. Raises `Unliftable`.

        `samples` are the last arguments of `Sampled`.
        """
        self.problem, self.dtype, soft = problem, problem.start.dtype, problem.soft
        # Curved domains are left out: an optimum on the edge of an open set is not attained.
        self.curved = [block for block in problem.curved if not block.strict]
        costs = problem.goal.size if problem.goal else 1
        self.kinks: Any = Plain(self._functions, costs)
        self._logs = problem.goal.straightened if problem.goal else None
        if samples:
            self.kinks = Sampled(self._functions, costs, *samples)
        elif problem.call.lifts if lifts is None else lifts:
            self.kinks = Lifted(self._functions, problem.start, not (soft or self._logs))
        self.is_straightened = self.kinks.is_straightened or bool(self._logs)
        nested = [group.columns for group in self.kinks.groups if group.is_nested]
        self._parts = [problem.start.size, self.kinks.extras, *nested]
        self.size = sum(self._parts)  # of the variables

        soft_linear = soft.linear if soft else []
        counts = [
            sum(group.size for group in self.kinks.groups),
            1,
            *(sum(b.size for b in a) for a in (self.curved, soft.curved if soft else [])),
            sum(block.size for block in soft_linear),
            problem.linear_size,
            problem.polyhedron_size - problem.linear_size,
        ]
        self.counts = RowCounts(*counts)
        self.nonlinear, self.linear = sum(counts[:4]), sum(counts[4:])
        self.is_mirrored = problem.bounded or any(b.two_sided for b in soft_linear + problem.linear)
        self._floors = 0
        is_soft = self.of_kinds("soft_curved", "soft_linear")
        self._soft_sides, self.hinged = np.flatnonzero(is_soft), np.zeros(0, int)
        if soft:
            rows = self.sides(np.arange(sum(counts)), 1)[is_soft] - sum(counts[:3])
            self.hinged = self._soft_sides[~soft.is_squared[rows]]
        self._floors = floors = self.hinged.size
        self.hinged, count = self.hinged + floors, is_soft.size + floors
        self.cones = Cones([Group(Cone(1), floors)] * bool(floors) + self.kinks.groups, count)
        self.outer, self.cost = self.cones.outer(), floors + counts[0]  # the place of the cost
        self.is_cost, self.is_bound = self.of_kinds("cost"), self.of_kinds("bounds")
        self.is_hard = self.of_kinds("curved", "linear")
        self.is_soft = self.of_kinds("soft_curved", "soft_linear")
        self.is_squared = self.is_soft & ~np.isin(np.arange(count), self.hinged)

        # Sides with a slack and a positive dual; and equalities, whose dual has any sign
        self.inequality: Any = ~self.is_cost
        self.equal: Any = np.zeros(count, bool)
        self.limits: Any = np.zeros(count, self.dtype)
        self.compliance: Any = None
        if self.linear:
            self._add_linear(soft_linear)
        if soft:
            padding = sum(counts[:3]), sum(counts[5:])
            weights = self.sides(jnp.pad(soft.weights, padding, constant_values=1), 1)
            self.inequality &= (weights > 0) | ~self.is_soft
            weights = where(weights > 0, weights, 1)
            self.prices: Any = taken(weights, self.hinged) if floors else None
            self.compliance = self.is_squared / (2 * weights) if self.is_squared.any() else None

    def _add_linear(self, soft: list[Any]) -> None:
        parts = [(block.matrix, block.lower, block.upper) for block in soft]
        parts += [self.problem.polyhedron()] if self.problem.polyhedron_size else []
        matrices, lowers, uppers = map(list, zip(*parts, strict=True))
        self.matrix, lower, upper = Stack(matrices), joined(lowers), joined(uppers)
        before = np.zeros(self._floors + self.nonlinear, self.dtype)
        if self.is_mirrored:
            equal = (lower == upper) & (np.arange(self.linear) >= self.counts.soft_linear)
            self.equal = joined([before > 0, equal, np.zeros(self.linear, bool)])
            # An equality has both sides to answer to; splitting its derivative keeps their sum.
            upper, lower = where(equal, (lower + upper) / 2, upper), where(equal, -np.inf, lower)
        limits = joined([before, upper, *[-lower] * self.is_mirrored])
        self.limits = finite(limits)
        self.inequality &= ~(limits == np.inf) & ~self.equal

    def of_kinds(self, *names: str) -> np.ndarray:
        """Flags by side."""
        return self.sides(np.repeat([a in names for a in RowCounts._fields], self.counts), 1)

    def _functions(self, x: Array) -> tuple[Array, Array]:
        problem, soft = self.problem, self.problem.soft
        parts = [block.function.values(x) for block in self.curved]
        rows = joined([*parts, *([soft.curved_rows(x)] if soft and soft.curved else []), x[:0]])
        if problem.goal:
            costs = (self._logs or problem.goal.function).values(x)
        else:
            costs = problem.distance(x)[None] if problem.is_projection else jnp.zeros(1, x.dtype)
        return where(rows == -np.inf, -1, rows) if rows.size else rows, costs  # an open side

    def slope(self, x: Array) -> Any:
        """Of the user's objective, by the cost."""
        return (self._logs or self.kinks).slope(x)

    def costs(self, x: Array) -> Array:
        """The user's and the straightened one."""
        if self._logs:
            return jnp.stack([self.problem.value(x), jnp.max(self._logs.values(x))])
        return self.kinks.costs(x)

    def sides(self, by_row: Any, sign: int = -1) -> Any:
        """Extend something that is known for each row to its lower side; floors get zero."""
        xp: Any = np if isinstance(by_row, np.ndarray) else jnp
        parts = [np.zeros(self._floors, by_row.dtype)] * bool(self._floors) + [by_row]
        if self.is_mirrored:
            parts.append(-by_row[self.nonlinear :] if sign < 0 else by_row[self.nonlinear :])
        return xp.concatenate(parts) if len(parts) > 1 else by_row

    def rows(self, by_side: Any, sign: int = -1) -> Array:
        """Add up each row's sides."""
        sizes = [self._floors, self.nonlinear + self.linear, self.linear * self.is_mirrored]
        _, upper, lower = split(by_side, sizes)
        if not self.is_mirrored:
            return upper
        lower = jnp.pad(lower, (self.nonlinear, 0))
        return upper - lower if sign < 0 else upper + lower

    def x_of(self, variables: Array) -> Array:
        return split(variables, self._parts[:1])[0]

    def with_x(self, variables: Array, x: Array) -> Array:
        return joined([x, split(variables, [x.size, self.size - x.size])[1]])

    def excess(self, values: Array) -> Array:
        """Positive for the hard rows that are violated."""
        return where(self.equal, jnp.abs(values), where(self.inequality & self.is_hard, values, 0))

    def _open(self, variables: Array, frames: list[Array]) -> tuple[list[Array], Any]:
        """By group of `kinks`, the pieces, less any level that is a variable; and the results."""
        x, extra, *nested = split(variables, self._parts)
        elements, results = self.kinks.elements(x, extra, nested)
        levels, pieces = iter(nested), []
        for group, frame, element in zip(self.kinks.groups, frames[-len(elements) :], elements):  # noqa: B905
            own = group.cone.coordinates(frame, element)
            pieces.append(own - _units(group, next(levels)) if group.is_nested else own)
        return pieces, results

    def levelled(self, variables: Array, frames: list[Array]) -> Levelled:
        pieces, results = self._open(variables, frames)
        outer = self.outer.pieces - self._floors
        flat = joined([*map(jnp.ravel, pieces), np.zeros(0, self.dtype)])
        own, nested = split(flat, [outer, flat.size - outer])
        products = [self.matrix.times(self.x_of(variables))] if self.linear else []

        def values(levels: Array) -> Array:
            hinges, *others = [None] * (not self._floors) + self.outer.by_group(levels)
            rows, cost = results(others)
            by_row = [np.zeros(outer, self.dtype), nested, cost[None], rows, *products]
            return self.values(joined(by_row), hinges)

        if not self.outer.kinks:
            return Levelled(np.zeros(self.cones.size, self.dtype), values)  # type: ignore[arg-type]
        return Levelled(jnp.pad(own, (self._floors, self.cones.size - self.outer.pieces)), values)

    def values(self, by_row: Array, hinges: Any = None) -> Array:
        """By side, from the rows. Without `hinges`, none gives way."""
        values = self.sides(by_row) - self.limits if self.linear else self.sides(by_row)
        if hinges is None:
            return values
        return values - self.at_hinges(hinges) + self.is_cost * dot(self.prices, hinges)

    def at_hinges(self, hinges: Array) -> Array:
        """By side, its own hinge, or zero."""
        first, count = self.hinged[0], self.cones.size
        if self.hinged[-1] - first + 1 == hinges.size:
            return jnp.pad(hinges, (first, count - first - hinges.size))
        places = np.zeros(count, int)
        places[self.hinged] = 1 + np.arange(hinges.size)
        return taken(jnp.pad(hinges, (1, 0)), places)

    def image(self, variables: Array, frames: list[Array], offsets: Array, slopes: Array) -> Array:
        """The rows before the linear ones, where an outer level is its offset + slopes . pieces."""
        pieces, results = self._open(variables, frames)
        levels, first = [], bool(self._floors)
        if self.outer.kinks > self._floors:
            given = self.outer.by_group(offsets)[first:], self.outer.parts(slopes)[first:]
            for k, (group, offset, own) in enumerate(zip(self.kinks.groups, *given)):  # noqa: B905
                eigenvalues = group.cone.eigenvalues
                levels.append(offset + jnp.sum(eigenvalues(own) * eigenvalues(pieces[k]), 0))
                pieces[k] -= _units(group, levels[-1])
        rows, cost = results(levels)
        return joined([*map(jnp.ravel, pieces), cost[None], rows])

    def sloped_values(
        self, variables: Array, frames: list[Array], offsets: Array, slopes: Array
    ) -> Array:
        """`image`, for all sides."""
        products = [self.matrix.times(self.x_of(variables))] if self.linear else []
        by_row = joined([self.image(variables, frames, offsets, slopes), *products])
        if not self._floors:
            return self.values(by_row)
        hinges = offsets[: self._floors]
        return self.values(by_row, hinges) - jnp.pad(hinges, (0, self.cones.size - hinges.size))

    def frame_shapes(self) -> list[tuple[int, int]]:
        return [(group.cone.frame_size, group.columns) for group in self.cones.groups]

    def answer_sizes(self) -> list[int]:
        """Of what an answer holds beside x: variables, offsets, duals, flags by side, frames."""
        sizes = [self.size - self.problem.start.size, self.outer.kinks, *[self.cones.size] * 2]
        return sizes + [a * b for a, b in self.frame_shapes()]

    def multipliers(self, x: Array, duals: Array) -> tuple[Array, Array | None]:
        """For the user's cost: by row in the order of `Problem`, and by soft row."""
        problem, by_row = self.problem, self.rows(duals)
        if self.is_straightened:
            by_row *= self.slope(x)
        pieces, cost, curved, *soft, linear, bounds = split(by_row, list(self.counts))
        goal = problem.objective.size if problem.objective else 0
        domains = problem.smooth_size - curved.size - goal
        # Only the conditions at unread kinks need the shares of several costs.
        has_shares = goal > 1 and not problem.call.lifts
        shares = pieces[:goal] if has_shares else jnp.broadcast_to(cost, goal)
        hard = joined([np.zeros(domains, self.dtype), curved, shares, linear, bounds])
        return hard, joined(soft) if problem.soft else None

    def duals(self, x: Array, hard: Array, soft: Array | None) -> Array:
        """The inverse of `multipliers`, but zero for the kinks and the cost."""
        problem, counts = self.problem, self.counts
        goal = problem.objective.size if problem.objective else 0
        sizes = [problem.smooth_size - counts.curved - goal, counts.curved, goal]
        _, curved, _, linear = split(hard, [*sizes, problem.polyhedron_size])
        parts = [np.zeros(counts.pieces + 1, self.dtype), curved, *[soft] * bool(problem.soft)]
        sides = self.sides(finite(joined([*parts, linear]) / self.slope(x)))
        return where(self.equal, sides, self.inequality * jnp.maximum(sides, 0))

    def tolerances(self) -> Any:
        """`tol` in the units of each hard side."""
        problem, counts = self.problem, self.counts
        tol = problem.row_tolerances(self.curved + problem.linear, counts.bounds)
        if not tol.ndim:
            return tol
        curved, linear = split(tol, [counts.curved, problem.polyhedron_size])
        gaps = counts.pieces + 1, counts.soft_curved + counts.soft_linear
        zeros = [np.zeros(size, self.dtype) for size in gaps]
        return self.sides(joined([zeros[0], curved, zeros[1], linear]), 1)


def at_samples(
    problem: Problem, kinks: Kinks, multipliers: Array, kinked: bool | None = None
) -> Standard:
    """As the cuts see a problem: soft rows are part of the cost, and a domain is a row."""
    problem = copy.copy(problem)
    problem.soft, problem.is_projection = None, problem.objective is None
    problem.goal = copy.copy(problem.objective)
    if problem.goal:  # the multipliers and the ties are those of the user's own cost
        problem.goal.straightened = None
    problem.curved = list(map(copy.copy, problem.curved))
    for block in problem.curved:
        block.strict = False
    samples = kinks, multipliers[: problem.smooth_size], kinked
    return Standard(problem, False, samples if len(kinks.shares) > 1 else None)


class RowCounts(NamedTuple):
    pieces: int
    cost: int
    curved: int
    soft_curved: int
    soft_linear: int
    linear: int
    bounds: int


def _units(group: Group, levels: Array) -> Array:
    return group.cone.diagonal[:, None] * levels if group.cone.is_curved else levels


def transposed(linear: Callable[[Any], Any], like: Any) -> Callable[[Any], Any]:
    pullback = jax.linear_transpose(linear, like)
    return lambda weights: pullback(weights)[0]
