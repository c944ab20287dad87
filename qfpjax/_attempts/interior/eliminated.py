"""Newton's system for rows and cones, with the kinks' variables eliminated.

A kink that feeds only rows and the cost leaves a curvature in x, and makes its row give way like a
spring in series. That is exact if it feeds one row; rows that share it each give way on their own.
A kink that feeds other kinks stays a variable.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._attempts.interior.barrier import Direction, Inequalities
from qfpjax._attempts.interior.cones import Centring, ConePoint, Cones
from qfpjax._core.cones import column_sums
from qfpjax._core.numerics import divide, dot, joined, where
from qfpjax._core.tolerances import tolerances
from qfpjax._lifted import Image, Lifted, split
from qfpjax._optimality.model import Model, squares


class LiftedExpansion(NamedTuple):
    lifted: Lifted
    rows: Inequalities
    values: Array
    cones: Cones
    model: Model  # in x, the extra variables, and the offsets of nested kinks
    raised: Callable[[list[Array]], Image]  # the change with the offsets of the other kinks
    firmness: list[Array]  # by kink, of its offset

    def widened(self, step: Array) -> Array:
        return jnp.pad(step, (0, self.model.point.size - step.size))

    def rises(self, step: Array) -> Array:
        return self.rows.sides(self.model.forward(self.widened(step)).rows)

    def terms(self, step: Array) -> Image:
        """Roughly the sizes of the terms that a step adds up."""
        return jax.tree.map(jnp.sqrt, squares(self.model.forward, self.widened(step), 2))

    def spread(self, step: Array) -> Array:
        """By side."""
        curved, matrix = self.terms(step).rows[: self.lifted.curved], self.lifted.matrix
        linear = [matrix.map(jnp.abs).times(jnp.abs(step))] if matrix else []
        return self.rows.sides(joined([curved, *linear]), 1)


def kept(lifted: Lifted, by_cone: Any, nested: bool) -> list[Any]:
    return [a for a, flag in zip(by_cone, lifted.is_nested, strict=True) if flag == nested]


def merged(lifted: Lifted, outer: Any, nested: Any) -> list[Any]:
    both = iter(outer), iter(nested)
    return [next(both[flag]) for flag in lifted.is_nested]


def expansion(
    lifted: Lifted, rows: Inequalities, x: Array, duals: Array, at: ConePoint, cost_weight: Any
) -> LiftedExpansion:
    scalings = [cone.scaling(s, z) for cone, s, z in zip(lifted.cones, *at[1:], strict=True)]
    pulls = [
        scaling.stiffen(cone.unit(x.dtype) * jnp.ones_like(slack))
        for cone, scaling, slack in zip(lifted.cones, scalings, at.slacks, strict=True)
    ]
    firmness = [cone.trace(pull) for cone, pull in zip(lifted.cones, pulls, strict=True)]
    # With these slopes, a kink's offset and its element do not meet in the matrix.
    slopes = list(map(jnp.divide, pulls, firmness))
    offsets = [column_sums(a * b) for a, b in zip(slopes, at.slacks, strict=True)]
    outer, nested = (kept(lifted, offsets, flag) for flag in (False, True))
    point = joined([x, at.extra, *nested])

    def image(point: Array, outer: list[Array]) -> Image:
        own, *nested = split(point, [lifted.size, *kept(lifted, lifted.columns, True)])
        return lifted.image(own, merged(lifted, outer, nested), slopes)

    prices = Image(rows.rows(duals), jnp.asarray(cost_weight, x.dtype), [-z for z in at.duals])
    model = Model(lambda point: image(point, outer), point, prices)
    raised = jax.linearize(lambda outer: image(point, outer), outer)[1]
    cones = Cones(lifted.cones, at, scalings, model.image.slacks)
    values = rows.sides(model.image.rows) - rows.limits
    return LiftedExpansion(lifted, rows, values, cones, model, raised, firmness)


class Anchor(NamedTuple):
    """What keeps a barrier from pushing away whatever nothing else holds. It fades with the gap."""

    pull: Array  # on the point of a `Model`, for a target of one
    stiffness: Array  # there, as it is now
    prices: list[Array]  # on the offsets that are eliminated, for a target of one


class EliminatedSystem:
    def __init__(
        self, local: LiftedExpansion, duals: Array, stiffness: Array, anchor: Anchor, axes: Any
    ) -> None:
        self._local, self.stiffness, self._anchor = local, stiffness, anchor
        lifted, rows, model, scalings = local.lifted, local.rows, local.model, local.cones.scalings
        self._firmness = kept(lifted, local.firmness, False)
        self._prices = self._priced(model.weights.rows, model.weights.cost)
        self._compliance: Any = jnp.zeros_like(duals)
        if lifted.curved:
            margins = map(jnp.divide, self._priced(model.weights.rows, 0.0), self._firmness)
            self._compliance = divide(jnp.maximum(self._raised(list(margins)), 0), duals)
        if soft := lifted.problem.soft:
            # A row far stiffer than its slack would only turn rounding into forces.
            places = lifted.curved - soft.size, duals.size - lifted.curved
            self._compliance += jnp.pad(
                tolerances(duals).root * soft.compliances(lifted.x_of(model.point)), places
            )
        self._share = 1 / (1 + stiffness * self._compliance)
        by_row = rows.rows(self._share * stiffness, 1)

        def roots(change: Image) -> Image:
            slacks = [
                scaling.root_of_parting(slack) if cone.is_pair else scaling.root(slack)
                for cone, scaling, slack in zip(lifted.cones, scalings, change.slacks, strict=True)
            ]
            return Image(jnp.sqrt(by_row) * change.rows, 0 * change.cost, slacks)

        # The parting of a pair leaves out its offset, which only adds to the diagonal.
        of_pairs = [cone.is_pair * a for cone, a in zip(lifted.cones, local.firmness, strict=True)]
        own = joined([np.zeros(lifted.size, lifted.dtype), *kept(lifted, of_pairs, True)])
        damping = anchor.stiffness + own
        self._solve, self.definite, self.axes = model.inverse(lifted, roots, damping, axes)

    def _raised(self, offsets: list[Array]) -> Array:
        return self._local.rows.sides(self._local.raised(offsets).rows)

    def _priced(self, by_row: Array, cost: Any) -> list[Array]:
        """The prices of the eliminated offsets, for duals on the rows and the cost."""
        pull = jax.linear_transpose(lambda own: self._local.raised(own)[:2], self._firmness)
        return pull((by_row, jnp.asarray(cost, by_row.dtype)))[0]

    def direction(
        self, targets: Array, residuals: Array, duals: Array, centring: Centring | None = None
    ) -> tuple[Direction, Array]:
        """As for `NewtonSystem`."""
        local, anchor = self._local, self._anchor
        lifted, rows, model, cones = local.lifted, local.rows, local.model, local.cones
        none: list[Any] = [0.0] * len(cones.kinds)
        target, aims = centring or (0.0, none)
        excesses = list(map(jnp.subtract, cones.at.slacks, cones.rooms))
        held = [b + a.stiffen(c) for a, b, c in zip(cones.scalings, aims, excesses, strict=True)]
        traces = kept(lifted, [a.trace(b) for a, b in zip(cones.kinds, held, strict=True)], False)
        offsets = [
            (trace - price - target * least) / firmness
            for trace, price, least, firmness in zip(
                traces, self._prices, anchor.prices, self._firmness, strict=True
            )
        ]
        residuals += self._raised(offsets)
        gains = self._share * (targets - duals + self.stiffness * residuals)
        forces = Image(rows.rows(duals + gains), model.weights.cost, [-a for a in held])
        right = -model.pull(forces) - target * anchor.pull
        step = self._solve(right)

        change = model.forward(step)
        rises = rows.sides(change.rows)
        gains += self._share * self.stiffness * rises
        if lifted.curved:
            dearer = map(jnp.divide, self._priced(rows.rows(gains), 0.0), self._firmness)
            offsets = list(map(jnp.subtract, offsets, dearer))
        offsets = merged(lifted, offsets, none)
        slacks = [
            slack + offset * cone.unit(step.dtype) - excess
            for cone, slack, offset, excess in zip(
                cones.kinds, change.slacks, offsets, excesses, strict=True
            )
        ]
        of_cones = [
            aim - scaling.stiffen(slack) - weight
            for scaling, aim, slack, weight in zip(
                cones.scalings, aims, slacks, cones.at.duals, strict=True
            )
        ]
        x, extra = lifted.x_of(step), step[lifted.problem.start.size : lifted.size]
        of_rows = where(rows.inequality, self._compliance * gains - residuals - rises, 0)
        return Direction(x, of_rows, gains, ConePoint(extra, slacks, of_cones)), dot(right, step)
