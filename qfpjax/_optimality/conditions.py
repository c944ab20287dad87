"""The KKT conditions at a nearest point or a minimum, and the inverse of their derivative.

The rows that have a multiplier hold as equalities. At a kink, the Lagrangian is a mean over samples
around x, and their gradients' differences give further equalities: the smooth pieces must tie.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.control import any_member
from qfpjax._core.factors import eigh, svd
from qfpjax._core.numerics import (
    YES,
    added_up,
    argmax,
    divide,
    dot,
    epsilon,
    finite,
    joined,
    length,
    take,
    where,
)
from qfpjax._loop.stage import Kinks
from qfpjax._model.functions import pick
from qfpjax._model.matrices import Stack, as_dense
from qfpjax._problem import Problem

_FLAT_CURVATURE = 0.1  # stands in for none, as a share of the forces over the size of x
_MOST_DOUBT = 0.1  # of the forces, by which carrying a sample's gradient on to x may err
_CUTOFF = 16  # rounding errors of the largest eigenvalue, below which one counts as zero


class Unknowns(NamedTuple):
    """Also the Lagrangian's derivatives: the force, the rows' misses, the samples' values."""

    x: Array
    multipliers: Array
    shares: Array


def second_order(
    function: Callable[[Array], Array], x: Array, weights: Array | None
) -> tuple[Array, Array, Any]:
    """The rows' values and gradients, and the weighted sum of their Hessians."""

    def first_order(x: Array) -> tuple[Array, Array | None]:
        if weights is None:
            return function(x), None
        values, pullback = jax.vjp(function, x)
        return values, pullback(weights)[0]

    def along(tangent: Any) -> Any:
        (values, _), changes = jax.jvp(first_order, (x,), (tangent,))
        return values, *changes

    return jax.vmap(along, out_axes=(None, 1, 0))(np.eye(x.size, dtype=x.dtype))


def typical_size(problem: Problem, x: Array) -> Array:
    """Of each variable, even of one that is zero."""
    largest = jnp.max(jnp.abs(x))
    size = jnp.abs(x) + jnp.minimum(problem.unit(), where(largest > 0, largest, 1))
    return where(size > 0, size, 1) if problem.bounded else size


def is_equality(problem: Problem) -> Any:
    if not problem.polyhedron_size:
        return np.zeros(problem.smooth_size, bool)
    _, lower, upper = problem.polyhedron()
    return joined([np.zeros(problem.smooth_size, bool), lower == upper])


def linear_misses(problem: Problem, x: Array, multipliers: Array) -> Array:
    """By how much each row of the polyhedron exceeds the side that its multiplier points to."""
    matrix, lower, upper = problem.polyhedron()
    # An equality has both sides to answer to; splitting its derivative keeps their sum right.
    side = where(lower == upper, (lower + upper) / 2, where(multipliers > 0, upper, lower))
    return matrix.times(x) - finite(side)


def is_kinked(kinks: Kinks) -> Array:
    return jnp.any(kinks.offsets != 0)


class Conditions:
    def __init__(self, problem: Problem, x: Array, multipliers: Array, kinks: Kinks) -> None:
        self.problem, self.sampled = problem, len(kinks.shares) > 1
        self.held = (multipliers != 0) | is_equality(problem)
        smooth, self.general = problem.smooth_size, problem.smooth_size + problem.linear_size
        values, gradients, forces, self.hessian, pieces = self._smooth_terms(
            x, multipliers[:smooth], kinks
        )
        force = dot(forces.T, kinks.shares)
        if problem.call.projecting:
            force += problem.weighted(x - problem.given)
            self.hessian += problem.metric_matrix()
        if problem.polyhedron_size:
            force += problem.polyhedron()[0].combine(multipliers[smooth:])
            values = joined([values, linear_misses(problem, x, multipliers[smooth:])])
        if problem.linear:
            gradients = joined(
                [gradients, finite(as_dense(Stack([b.matrix for b in problem.linear]), x))]
            )
        self.gradients = gradients
        self.residual = Unknowns(force, values, pieces[0])

        # Variables are scaled by their curvature, so that a stiff one cannot hide a soft one.
        self.size, self.free = (
            typical_size(problem, x),
            ~self.held[self.general :] if problem.bounded else YES,
        )
        self.pulls = dot(jnp.abs(gradients.T), jnp.abs(multipliers[: self.general]))
        self.pulls += jnp.mean(jnp.abs(forces), axis=0)
        bends = where(self.free, jnp.abs(jnp.diag(self.hessian)) * self.size**2, 0)
        bends += _FLAT_CURVATURE * where(self.free, self.pulls, 0) * self.size
        self.scale = where(
            self.free,
            self.size * lax.rsqrt(bends + epsilon(x) ** 2 * jnp.max(bends) + ~jnp.any(bends > 0)),
            0,
        )

        self.carries: Any = YES  # the samples lie on pieces that can be carried on to x
        normals, lengths = self._rows(multipliers)
        if self.sampled:
            ties, tie_lengths = self._ties(x, forces, pieces[1])
            normals, lengths = joined([normals, ties]), joined([lengths, tie_lengths])
        self._normals, self._factors = normals, joined([self.scale, divide(1, lengths)])
        corner = np.zeros((len(normals),) * 2, x.dtype)
        matrix = jnp.concatenate(
            [jnp.concatenate([self.hessian, normals.T], 1), jnp.concatenate([normals, corner], 1)]
        )
        # Least squares, where rows repeat or minimisers tie
        sizes, self._axes = eigh(matrix * self._factors * self._factors[:, None])
        self._inverses = where(
            jnp.abs(sizes) > _CUTOFF * epsilon(x) * jnp.max(jnp.abs(sizes)), 1 / sizes, 0
        )

    def _smooth_terms(self, x: Array, weights: Array, kinks: Kinks) -> tuple[Any, ...]:
        """Mean values and gradients, the samples' forces, the mean Hessian, and their pieces."""
        problem, samples = self.problem, len(kinks.shares)
        zeros = [
            jnp.zeros(shape, x.dtype)
            for shape in (
                weights.shape,
                (weights.size, x.size),
                (x.size,) * 2,
                (samples, 2 * x.size + 1),
            )
        ]
        if not problem.smooth:
            return *zeros[:2], zeros[3][:, : x.size], zeros[2], (kinks.shares, None)
        if not self.sampled:
            values, gradients, hessian = second_order(
                problem.smooth_values, problem.inside(x), weights
            )
            gradients, hessian = finite(gradients), finite(hessian)
            return values, gradients, (weights @ gradients)[None], hessian, (kinks.shares, None)

        def add(k: Array, sums: list[Array]) -> list[Array]:
            offset, share = pick(kinks.offsets, k), pick(kinks.shares, k)
            values, gradients, hessian = map(
                finite, second_order(problem.smooth_values, problem.inside(x + offset), weights)
            )
            # Each sample's piece is carried on to x.
            values, bend = values - dot(gradients, offset), dot(hessian, offset)
            line = jnp.concatenate(
                [
                    dot(gradients.T, weights) - bend,
                    bend,
                    (dot(weights, values) + dot(bend, offset) / 2)[None],
                ]
            )
            means = [
                old + share * new
                for old, new in zip(sums, (values, gradients, hessian), strict=False)
            ]
            return [
                *means,
                where((np.arange(samples, dtype=np.int32) >= k)[:, None], line, sums[3]),
            ]

        values, gradients, hessian, lines = lax.fori_loop(
            np.int32(0), where(any_member(is_kinked(kinks)), np.int32(samples), 1), add, zeros
        )
        forces, bends, pieces = jnp.split(lines, [x.size, 2 * x.size], axis=1)
        # Carrying is exact for one quadratic, and needless at the tip of a norm. Beside a tip it is
        # neither, and gradients that differ by no more than it may err show no kink.
        doubts = jnp.stack([bends, bends - kinks.offsets @ hessian])
        return values, gradients, forces, hessian, (pieces[:, 0], doubts)

    def _rows(self, multipliers: Array) -> tuple[Array, Array]:
        """The normals of the rows that hold x, and their lengths. Those of others are zero."""
        problem, gradients, held = self.problem, self.gradients, self.held[: self.general]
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
            held &= ~self._lead
        lengths, most = where(held, lengths, 0), 2 * self.size.size + 2
        self._chosen = None
        if self.general <= most:
            return gradients, lengths
        self._chosen = lax.top_k(
            where(held, 1 + lengths * jnp.abs(multipliers[: self.general]), 0), most
        )[1]
        return take(gradients, self._chosen), take(lengths, self._chosen)

    def _ties(self, x: Array, forces: Array, doubts: Array) -> tuple[Array, Array]:
        """One normal for each direction in which the samples' gradients jump, and its length."""
        jumps = forces - forces[0]
        jumps -= jnp.mean(jumps, axis=0)  # exactly zero if all samples are one
        left, sizes, _ = svd(jumps * self.scale)
        doubt = length(jnp.min(jnp.mean(jnp.abs(doubts), axis=1), axis=0) * self.scale)
        pull = length(self.pulls * self.scale)
        self.carries, smooth = doubt <= _MOST_DOUBT * pull, doubt + epsilon(sizes) ** 0.6 * pull
        if self.problem.objective is not None:  # at a minimum its gradient is all rounding
            smooth += epsilon(x) * length(jnp.diag(self.hessian) * x * self.scale)
        real = sizes > len(forces) ** 0.5 * smooth
        self._mixes = left - jnp.mean(left, axis=0)
        return self._mixes.T @ jumps, where(real, sizes, 0)

    def explains(self, force: Array) -> Array:
        """Whether a step can cancel a force, as it cannot along a flat direction."""
        unmet = ((force * self.scale) @ self._axes[: force.size]) * (self._inverses == 0)
        return length(unmet) <= epsilon(force) ** 0.5 * length(self.pulls * self.scale)

    def solve(self, right: Unknowns) -> Unknowns:
        """The change of the unknowns that changes the Lagrangian's derivatives by so much."""
        problem, force, misses = self.problem, right.x, where(self.held, right.multipliers, 0)
        fixed: Any = 0
        if problem.bounded:
            misses, fixed = jnp.split(misses, [self.general])
        if problem.objective is not None:
            misses -= self._levelled * dot(misses, self._lead)
        parts = [misses if self._chosen is None else take(misses, self._chosen)]
        parts += [right.shares @ self._mixes] if self.sampled else []
        both = joined([force, *parts])
        if problem.bounded:
            both -= joined([self.hessian @ fixed, self._normals @ fixed])
        both = where(self._factors > 0, both, 0) * self._factors
        x, rest = jnp.split(
            (self._axes @ (self._inverses * (both @ self._axes))) * self._factors, [force.size]
        )
        weights, ties = jnp.split(rest, [len(parts[0])])
        if self._chosen is not None:
            weights = added_up(weights, self._chosen, self.general)
        if problem.objective is not None:
            weights -= self._lead * dot(weights, self._levelled)
        if problem.bounded:
            x += fixed
            weights = joined(
                [weights, where(self.free, 0, force - self.hessian @ x - rest @ self._normals)]
            )
        return Unknowns(
            x, weights, self._mixes @ ties if self.sampled else jnp.zeros_like(right.shares)
        )
