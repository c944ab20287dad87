"""The polyhedron of the linear rows, the bounds and the remembered cuts, seen from one point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qfpjax._core.numerics import clip, divide, dot, epsilon, is_double, unit
from qfpjax._cutting import active_set
from qfpjax._cutting.active_set import Answer, Weights
from qfpjax._cutting.bundle import Bundle, first_rows
from qfpjax._model.matrices import Dense, Matrix, Stack, row_norms
from qfpjax._problem import Problem


class Proof(NamedTuple):
    holds: Array
    radius: Array
    conflict: tuple[Array, ...]


class Region:
    """Distances are measured from `anchor`, in variables divided by the bundle's scale.

    Rows come in the order of `Problem.polyhedron`, and then the pool's.
    """

    def __init__(
        self,
        problem: Problem,
        bundle: Bundle,
        anchor: Array,
        level: Array,
        box: tuple[Array, Array] | None = None,
    ) -> None:
        self.problem, self.bundle, self.anchor = problem, bundle, anchor
        pool, (linear, _, _) = bundle.pool, problem.polyhedron()
        self.box = box or (problem.lower, problem.upper)
        self.linear_rows = linear.shape[0]
        parts: list[Matrix] = [*linear.parts, *([Dense(pool.normal)] if pool.row.size else [])]
        self.matrix = Stack(parts)
        gives = [(block, 0 if block.strict else block.give(level)) for block in problem.linear]
        lower = [*(block.lower - give for block, give in gives), self.box[0], pool.noise - jnp.inf]
        upper = [*(block.upper + give for block, give in gives), self.box[1], pool.offset]
        lengths = lax.stop_gradient(row_norms(self.matrix, bundle.scale))
        self.lengths = jnp.where(lengths > 0, lengths, 1)
        activity = self.matrix.times(anchor)
        self.lower = (jnp.concatenate(lower) - activity) / self.lengths
        self.upper = (jnp.concatenate(upper) - activity) / self.lengths
        sizes = self.matrix.map(jnp.abs).times(jnp.abs(anchor))
        noise = 2 * epsilon(anchor) * sizes + jnp.pad(pool.noise, (self.linear_rows, 0))
        self.noise = lax.stop_gradient(noise / self.lengths)

    def in_pool(self, flags: Array) -> Array:
        """Extend something known for each remembered cut to all rows."""
        return jnp.pad(flags, (self.linear_rows, 0))

    def of_domains(self) -> Array:
        """Which rows belong to a domain, and so must hold strictly."""
        problem, pool = self.problem, self.bundle.pool
        linear = [jnp.full(block.size, block.strict) for block in problem.linear]
        starts, curved = first_rows(problem), jnp.zeros(pool.row.size, bool)
        for block, first, last in zip(problem.smooth_blocks, starts, starts[1:], strict=False):
            curved |= block.strict & (pool.row >= first) & (pool.row < last)
        return jnp.concatenate([*linear, jnp.zeros(self.anchor.size, bool), curved])

    def project(self, inward: Array, differentiable: bool = False) -> tuple[Array, Answer]:
        """The point nearest to the anchor, with each row moved inward by so much."""
        lower, upper = self.lower + inward, self.upper - inward
        matrix, scale = lax.stop_gradient(self.matrix), self.bundle.scale
        rows = active_set.Rows(
            lambda u: matrix.times(u * scale) / self.lengths,
            lambda index: matrix.row(index) * scale / self.lengths[index],
            *lax.stop_gradient((lower, upper)),
            self.noise,
        )
        answer = active_set.shortest(rows, lax.stop_gradient(self.bundle.basis))
        u = answer.u + self._tangent(answer, lower, upper) if differentiable else answer.u
        return clip(self.anchor + u * scale, *self.box), answer

    def _tangent(self, answer: Answer, lower: Array, upper: Array) -> Array:
        """Zero, with the derivative that u has while the active rows stay the same."""
        basis, scale = answer.basis, self.bundle.scale
        activity = (self.matrix.times(answer.u * scale) / self.lengths)[basis.rows]
        side = jnp.where(basis.signs > 0, upper[basis.rows], lower[basis.rows])
        miss = basis.signs * jnp.where(basis.signs != 0, side - activity, 0)
        push = self.combine(answer.weights) * scale
        change = basis.displacement(miss) - push + (basis.frame @ push) @ basis.frame
        return change - lax.stop_gradient(change)

    def spread(self, weights: Weights) -> Array:
        """Signed weights on the rows of `matrix`."""
        return (
            jnp.zeros_like(self.lengths).at[weights.rows].add(weights.signs * weights.sizes)
            / self.lengths
        )

    def combine(self, weights: Weights) -> Array:
        return self.matrix.combine(self.spread(weights))

    def slacks(self, weights: Weights) -> Array:
        """How far inside each weighted side the anchor is."""
        slack = jnp.where(weights.signs > 0, self.upper[weights.rows], -self.lower[weights.rows])
        return lax.stop_gradient(jnp.where(weights.sizes > 0, slack, 0))

    def conflict_weights(self, answer: Answer) -> Weights:
        """The weights of a conflict, refined once against the rows, and cleared of rounding."""
        weights = answer.weights
        correction = answer.basis.coefficients(self.combine(weights) * self.bundle.scale)
        sizes = weights.sizes - jnp.append(weights.signs[:-1] * answer.basis.signs * correction, 0)
        real = (sizes > active_set.dependence(sizes) * sizes.max()) & (weights.signs != 0)
        return weights._replace(sizes=jnp.where(real, sizes, 0))

    def prove_empty(self, answer: Answer) -> Proof:
        """Check a conflict against the rows themselves, so that no error in the factors can pass.

        The weighted rows add up to residual . (y - anchor) <= -gap for every solution y. With a
        tiny residual, that pushes every solution far away.
        """
        problem, anchor, weights = self.problem, self.anchor, self.conflict_weights(answer)
        gap = -dot(weights.sizes, self.slacks(weights) + 2 * self.noise[weights.rows])
        gap -= 4 * epsilon(anchor) * dot(weights.sizes, jnp.abs(self.slacks(weights)))

        magnitudes = self.spread(weights._replace(signs=jnp.abs(weights.signs)))
        mass = self.matrix.map(jnp.abs).combine(magnitudes)
        residual = jnp.abs(self.combine(weights)) + epsilon(anchor) * mass
        # Where the rows span every direction, slightly other weights cancel exactly.
        basis, slacks = answer.basis, jnp.abs(self.slacks(weights))[:-1]
        shifts = (
            16 * jnp.abs(basis.inverse) @ (jnp.abs(basis.frame) @ (residual * self.bundle.scale))
        )
        exact = (basis.rows.size == anchor.size) & jnp.all(weights.sizes[:-1] > shifts)
        exact &= (gap > dot(shifts, slacks)) & jnp.all(residual <= epsilon(anchor) ** 0.5 * mass)
        residual = jnp.where(exact, 0, residual)

        given, start = problem.call.radius, problem.start
        default = (1e6 if is_double(anchor) else 1e3) * jnp.maximum(jnp.abs(start), 1)
        reach = jnp.maximum(problem.upper - anchor, anchor - problem.lower)
        boxed = reach <= (default if given is None else given)
        gap -= dot(residual, jnp.where(boxed, reach, jnp.abs(anchor - start)))
        residual = jnp.where(boxed, 0, residual)
        radius = jnp.where(jnp.any(residual > 0), divide(gap, unit(residual)[1]), jnp.inf)
        if given is None:
            needed = dot(residual, default)
            # Rows that only look dependent because a variable has a huge scale must not count.
            cancels = jnp.all(residual <= epsilon(anchor) ** 0.5 * mass) | (gap > 1e6 * needed)
            holds = answer.blocked & (gap > needed) & cancels
        else:
            holds = answer.blocked & (gap > 0) & (radius >= given)
        return lax.stop_gradient(Proof(holds, radius, self._conflict(magnitudes > 0)))

    def _conflict(self, involved: Array) -> tuple[Array, ...]:
        problem, pool = self.problem, self.bundle.pool
        starts = first_rows(problem)
        curved = jnp.zeros(starts[-1] + 1, bool).at[pool.row].max(involved[self.linear_rows :])
        by_part = [
            *zip(problem.flat, self.matrix.split(involved), strict=False),
            *zip(problem.curved, jnp.split(curved, starts[1:]), strict=False),
        ]
        conflict = [jnp.zeros(part.block.size, bool) for part in problem.parts]
        for part, rows in by_part:
            if part.owner is not None:  # a domain of another size speaks for its whole constraint
                conflict[part.owner] |= (
                    rows if rows.size == conflict[part.owner].size else rows.any()
                )
        return tuple(conflict)
