"""The polyhedron of the remembered cuts, the linear rows and the bounds, seen from one point."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.numerics import added_up, clip, finite, joined, length, where
from qfpjax._core.tolerances import tolerances
from qfpjax._cuts import active_set
from qfpjax._cuts.active_set import ActiveSet
from qfpjax._cuts.bundle import Bundle
from qfpjax._model.matrices import Dense, Matrix, Mirrored, Stack, as_dense, row_norms
from qfpjax._problem.problem import Problem


class Region:
    """Its sides are the cuts, the upper sides of the polyhedron, and then the lower ones.

    Distances are from `anchor`, in variables divided by the bundle's scale; or, with `axes`, in
    the coordinates u of anchor + axes @ u.
    """

    def __init__(
        self,
        problem: Problem,
        bundle: Bundle,
        anchor: Array,
        level: Array,
        box: Any = None,
        axes: Array | None = None,
    ) -> None:
        self.problem, self.bundle, self.anchor, self.axes = problem, bundle, anchor, axes
        cuts, self.places = bundle.cuts, bundle.used.size
        self.box: Any = box or ((problem.lower, problem.upper) if problem.bounded else None)
        parts: list[Matrix] = [Dense(cuts.normal)] if self.places else []
        limits, self.rows = [cuts.offset], 0
        self.widths: Any = np.full(self.places, np.inf, anchor.dtype)
        if problem.linear or self.box:
            matrix, lower, upper = problem.within(self.box)
            self.rows = len(upper)
            gives = [
                problem.units.give(b, 0 * level if b.strict else level) for b in problem.linear
            ]
            give = joined([*gives, np.zeros(self.rows - problem.linear_size, anchor.dtype)])
            parts.append(Mirrored(matrix))
            limits += [upper + give, give - lower]
            self.widths = self.problem.constant(
                joined([self.widths, *[upper - lower + 2 * give] * 2])
            )
        self.matrix = Stack(parts)
        self._limits = limits

    @functools.cached_property
    def lengths(self) -> Array:
        if self.axes is None:
            return row_norms(self.matrix, self.bundle.scale)
        lengths = length(as_dense(self.matrix, self.anchor) @ self.axes)
        return where(lengths > 0, lengths, 1)

    @functools.cached_property
    def slacks(self) -> Array:
        """How far inside each side the anchor is."""
        return (joined(self._limits) - self.matrix.times(self.anchor)) / self.lengths

    @functools.cached_property
    def magnitudes(self) -> Matrix:
        return self.problem.constant(self.matrix.map(jnp.abs))

    @functools.cached_property
    def noise(self) -> Array:
        """The rounding of each slack."""
        terms = self.magnitudes.times(jnp.abs(self.problem.constant(self.anchor)))
        return (
            tolerances(terms).product * terms + self.of_cuts(self.bundle.cuts.noise)
        ) / self.lengths

    def of_cuts(self, by_cut: Array) -> Array:
        """Extend something that is known for each remembered cut to all sides, with zeros."""
        return joined([by_cut, np.zeros(2 * self.rows, by_cut.dtype)])

    def of_linear(self, fact: Any) -> np.ndarray:
        """Which sides belong to a linear block of which something is true."""
        flags = self.problem.by_row(fact, self.problem.linear)
        return np.r_[
            np.zeros(self.places, bool), np.tile(np.pad(flags, (0, self.rows - flags.size)), 2)
        ]

    def sides(self, by_side: Array) -> list[Array]:
        """By cut, by upper side of the polyhedron, and by lower side."""
        if not self.rows:
            return [by_side, by_side[:0], by_side[:0]]
        return list(lax.split(by_side, [self.places, self.rows, self.rows]))

    def split(self, by_side: Array, sign: int = -1) -> tuple[Array, Array]:
        """By cut, and by row of the polyhedron with its two sides added up."""
        cuts, upper, lower = self.sides(by_side)
        return cuts, upper + sign * lower if self.rows else upper

    def to_x(self, u: Array) -> Array:
        return u * self.bundle.scale if self.axes is None else self.axes @ u

    def to_u(self, normal: Array) -> Array:
        return normal * self.bundle.scale if self.axes is None else normal @ self.axes

    def combine(self, weights: Array) -> Array:
        """The weighted sum of the sides' unit normals, as it acts on x."""
        return self.matrix.combine(weights / self.lengths)

    def project(
        self, inward: Array, wanted: Array, differentiable: bool
    ) -> tuple[Array, ActiveSet]:
        """The point nearest to the anchor, with each side moved inward by so much."""
        sides, matrix = self.slacks - inward, self.problem.constant(self.matrix)
        rows = active_set.UnitRows(
            lambda u: matrix.times(self.to_x(u)) / self.lengths,
            lambda index: (
                self.to_u(matrix.row(index))
                / lax.dynamic_index_in_dim(self.lengths, index, allow_negative_indices=False)
            ),
            self.problem.constant(sides),
            self.noise,
            (inward > 0) & (np.arange(inward.size) < self.places),
        )
        answer = active_set.shortest(rows, self.bundle.basis, wanted)
        u = answer.u + self._tangent(answer, sides) if differentiable else answer.u
        x = self.anchor + self.to_x(u)
        return clip(x, *self.box) if self.box else x, answer

    def _tangent(self, answer: ActiveSet, sides: Array) -> Array:
        """Zero, with the derivative that u has while the active rows stay the same."""
        basis = answer.basis
        miss = basis.of_slots(finite(sides) - self.matrix.times(self.to_x(answer.u)) / self.lengths)
        # A conflict's weights are not the multipliers of the point where its sides meet.
        met = added_up(-basis.coefficients(answer.u), basis.rows, answer.weights.size)
        push = self.to_u(self.combine(where(answer.blocked, met, answer.weights)))
        change = basis.displacement(miss) - push + (basis.frame @ push) @ basis.frame
        return change - lax.stop_gradient(change)
