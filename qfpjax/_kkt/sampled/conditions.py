"""The KKT conditions at a nearest point or a minimum, and the inverse of their derivative.

The rows that have a multiplier hold as equalities. At a kink, the Lagrangian is a mean over samples
around x, and their gradients' differences give further equalities: the smooth pieces must tie.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.control import any_member
from qfpjax._core.factors import eigh
from qfpjax._core.numerics import (
    YES,
    added_up,
    argmax,
    diagonal,
    divide,
    dot,
    finite,
    joined,
    length,
    take,
    where,
)
from qfpjax._core.tolerances import tolerances
from qfpjax._kkt.sampled.terms import smooth_terms
from qfpjax._loop.stage import Kinks
from qfpjax._model.matrices import Stack, as_dense
from qfpjax._optimality.gap import curved_size, least_size, typical_size
from qfpjax._problem.problem import Problem

_FLAT_CURVATURE = 0.1  # stands in for none, as a share of the gradients over the size of x
_FEW_TIES = 12  # more are worth a branch that leaves them out where no member has a kink


class Unknowns(NamedTuple):
    """Also the Lagrangian's derivatives: the gradient, the rows' residuals, the samples' values."""

    x: Array
    multipliers: Array
    shares: Array


def is_equality(problem: Problem) -> Any:
    if not problem.polyhedron_size:
        return np.zeros(problem.smooth_size, bool)
    _, lower, upper = problem.polyhedron()
    return joined([np.zeros(problem.smooth_size, bool), lower == upper])


def is_active(problem: Problem, multipliers: Array) -> Array:
    """The rows that count as equalities."""
    pressed = multipliers != 0
    return pressed | is_equality(problem) if problem.polyhedron_size else pressed


def linear_residuals(problem: Problem, x: Array, multipliers: Array) -> Array:
    """By how much each row of the polyhedron exceeds the side that its multiplier points to."""
    matrix, lower, upper = problem.polyhedron()
    # An equality has both sides to answer to; splitting its derivative keeps their sum right.
    side = where(lower == upper, (lower + upper) / 2, where(multipliers > 0, upper, lower))
    return matrix.times(x) - finite(side)


def _eigh_of_corner(size: int, matrix: Array) -> tuple[Array, ...]:
    """For a matrix that is zero beyond its first rows and columns."""
    return tuple(jnp.pad(part, (0, len(matrix) - size)) for part in eigh(matrix[:size, :size]))


class Conditions:
    """At an answer, whose kinks are known."""

    def __init__(self, problem: Problem, x: Array, multipliers: Array, kinks: Kinks) -> None:
        self.problem, self.sampled = problem, len(kinks.shares) > 1
        self.active = is_active(problem, multipliers)
        smooth, self.general = problem.smooth_size, problem.smooth_size + problem.linear_size
        self.free = ~self.active[self.general :] if problem.bounded else YES
        self.kinked = self._any_kinked(kinks)
        self.terms = terms = smooth_terms(problem, x, multipliers[:smooth], kinks, self.kinked)
        self.gradients, self.hessian = terms.gradients, terms.hessian
        if problem.call.projecting:
            self.hessian += problem.metric_matrix()
        self.gradient_sizes = jnp.abs(multipliers[:smooth]) @ jnp.abs(terms.gradients)
        self.gradient_sizes = self.smooth_sizes = self._with_kinks(self.gradient_sizes, kinks)
        if problem.linear:
            linear = finite(as_dense(Stack([block.matrix for block in problem.linear]), x))
            self.gradients = joined([self.gradients, linear])
            self.gradient_sizes += jnp.abs(multipliers[smooth : self.general]) @ jnp.abs(linear)
        self.curvatures = jnp.abs(diagonal(self.hessian))
        self.size = typical_size(problem, x)
        if kinks.normals is not None:  # for a derivative, which may be far longer than a step
            self.size = curved_size(problem, x, self.gradient_sizes, self.curvatures)
        if self.sampled and problem.objective:
            self.size = jnp.maximum(self.size, least_size(problem))
        self.scale, self.stiffest = self._scale(x)

        normals, lengths = self._rows(multipliers)
        if self.sampled:
            across, sizes = self._kink_normals(x, kinks)
            normals, lengths = joined([normals, across]), joined([lengths, sizes])
        self._normals, self._factors = normals, joined([self.scale, divide(1, lengths)])
        sizes, self.axes = self._eigenpairs()
        # Least squares, where rows repeat or minimisers tie
        self.magnitudes = jnp.abs(sizes)
        self.cutoff = tolerances(x).cutoff * self.magnitudes.max()
        self.inverses = where(self.magnitudes > self.cutoff, 1 / sizes, 0)

    def _any_kinked(self, kinks: Kinks) -> Any:
        return self.sampled and any_member(jnp.any(kinks.offsets != 0))

    def _with_kinks(self, gradient_sizes: Array, kinks: Kinks) -> Array:
        """At a kinked minimum the mean gradient is zero, but those of the pieces are not."""
        if not self.sampled or self.problem.objective is None:
            return gradient_sizes
        return gradient_sizes + length(kinks.normals.T) / len(kinks.shares) ** 0.5

    def _kink_normals(self, x: Array, kinks: Kinks) -> tuple[Array, Array]:
        """With their scaled lengths."""
        return kinks.normals, length(kinks.normals * self.scale)

    def _scale(self, x: Array) -> tuple[Array, Array]:
        """Variables are scaled by their curvature, so that a stiff one cannot hide a soft one."""
        eps, size = tolerances(self.size), self.size
        curves = where(
            self.free, (self.curvatures * size + _FLAT_CURVATURE * self.gradient_sizes) * size, 0
        )
        stiffest = jnp.max(curves)
        flat = where(stiffest > 0, eps.tiny * stiffest, 1)
        curves = where(curves > eps.tiny * flat, curves, flat)
        return where(self.free, size * lax.rsqrt(curves), 0), stiffest

    def _eigenpairs(self) -> Any:
        normals, size = self._normals, self.size.size
        corner = np.zeros((len(normals),) * 2, normals.dtype)
        matrix = jnp.concatenate(
            [jnp.concatenate([self.hessian, normals.T], 1), jnp.concatenate([normals, corner], 1)]
        )
        matrix = matrix * self._factors * self._factors[:, None]
        if self.kinked is False or size <= _FEW_TIES:
            return eigh(matrix)
        without_ties = functools.partial(_eigh_of_corner, len(matrix) - size)
        return lax.cond(self.kinked, eigh, without_ties, matrix)

    def _rows(self, multipliers: Array) -> tuple[Array, Array]:
        """The normals of the rows that hold x, and their lengths. Those of others are zero."""
        problem, gradients, active = self.problem, self.gradients, self.active[: self.general]
        lengths = length(gradients * self.scale)
        if problem.objective is not None:
            # The objective's rows tie with its weightiest, which takes the rest of the weight.
            self._levelled = np.pad(
                problem.by_row(lambda block: block is problem.objective), (0, problem.linear_size)
            )
            self._lead = np.arange(self.general) == argmax(
                where(self._levelled, multipliers[: self.general], -1)
            )
            gradients -= self._levelled[:, None] * dot(gradients.T, self._lead)
            lengths = jnp.maximum(lengths, self._levelled * dot(lengths, self._lead))
            active &= ~self._lead
        lengths, most = where(active, lengths, 0), 2 * self.size.size + 2
        self._chosen = None
        if self.general <= most:
            return gradients, lengths
        self._chosen = lax.top_k(
            where(active, 1 + lengths * jnp.abs(multipliers[: self.general]), 0), most
        )[1]
        return take(gradients, self._chosen), take(lengths, self._chosen)

    def solve(self, right: Unknowns) -> Unknowns:
        """The change of the unknowns that changes the Lagrangian's derivatives by so much.

        Both have the samples' entries mixed, into one for each of the kinks' normals.
        """
        problem, gradient, row_residuals = (
            self.problem,
            right.x,
            where(self.active, right.multipliers, 0),
        )
        fixed: Any = 0
        if problem.bounded:
            row_residuals, fixed = jnp.split(row_residuals, [self.general])
        if problem.objective is not None:
            row_residuals -= self._levelled * dot(row_residuals, self._lead)
        parts = [row_residuals if self._chosen is None else take(row_residuals, self._chosen)]
        parts += [right.shares] if self.sampled else []
        both = joined([gradient, *parts])
        if problem.bounded:
            both -= joined([self.hessian @ fixed, self._normals @ fixed])
        both = where(self._factors > 0, both, 0) * self._factors
        x, rest = jnp.split(
            (self.axes @ (self.inverses * (both @ self.axes))) * self._factors, [gradient.size]
        )
        weights, ties = jnp.split(rest, [len(parts[0])])
        if self._chosen is not None:
            weights = added_up(weights, self._chosen, self.general)
        if problem.objective is not None:
            weights -= self._lead * dot(weights, self._levelled)
        if problem.bounded:
            x += fixed
            weights = joined(
                [weights, where(self.free, 0, gradient - self.hessian @ x - rest @ self._normals)]
            )
        return Unknowns(x, weights, ties if self.sampled else jnp.zeros_like(right.shares))
