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
from qfpjax._core.factors import eigh, svd
from qfpjax._core.numerics import (
    NO,
    YES,
    added_up,
    argmax,
    diagonal,
    divide,
    dot,
    epsilon,
    finite,
    joined,
    length,
    take,
    where,
)
from qfpjax._loop.stage import Kinks, no_kinks
from qfpjax._model.matrices import Stack, as_dense
from qfpjax._optimality.terms import smooth_terms
from qfpjax._problem import Problem

_FLAT_CURVATURE = 0.1  # stands in for none, as a share of the forces over the size of x
_MOST_DOUBT = 0.1  # of the forces, by which carrying a sample's gradient on to x may err
_LEAST_SOFTENING = 0.02  # of the forces, between a cusp and the samples
_LEAST_JUMP, _FORCE_ERRORS = 4e-10, 96  # a kink must exceed this share of the forces, and rounding
_HIDDEN = 1 / 12  # of the least jump that counts: a larger one may be a kink all the same
_LEAST_TIP = 0.01  # of the forces or their bends; a smooth function's samples stay far below this
_MOST_NOISE = 2  # in a smooth function's forces, over their bends between x and the samples
_LONE_TIE = 0.85  # a kink that one sample alone shows may be its rounding; two give at most 0.71
_LEAST_LOST = 1e-3  # of a variable, in the directions that have lost their curvature
_FEW_TIES = 12  # more are worth a branch that leaves them out where no member has a kink
_HEADROOM = 16  # of the eigenvalues over the cutoff, since a tip's curvature varies by sample
_CUTOFF = 16  # rounding errors of the largest eigenvalue, below which one counts as zero


class Unknowns(NamedTuple):
    """Also the Lagrangian's derivatives: the force, the rows' misses, the samples' values."""

    x: Array
    multipliers: Array
    shares: Array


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


def is_held(problem: Problem, multipliers: Array) -> Array:
    """The rows that count as equalities."""
    pressed = multipliers != 0
    return pressed | is_equality(problem) if problem.polyhedron_size else pressed


def linear_misses(problem: Problem, x: Array, multipliers: Array) -> Array:
    """By how much each row of the polyhedron exceeds the side that its multiplier points to."""
    matrix, lower, upper = problem.polyhedron()
    # An equality has both sides to answer to; splitting its derivative keeps their sum right.
    side = where(lower == upper, (lower + upper) / 2, where(multipliers > 0, upper, lower))
    return matrix.times(x) - finite(side)


def _eigh_of_corner(size: int, matrix: Array) -> tuple[Array, ...]:
    """For a matrix that is zero beyond its first rows and columns."""
    return tuple(jnp.pad(part, (0, len(matrix) - size)) for part in eigh(matrix[:size, :size]))


class Conditions:
    def __init__(self, problem: Problem, x: Array, multipliers: Array, kinks: Kinks) -> None:
        self.problem, self.sampled = problem, len(kinks.shares) > 1
        self.held = is_held(problem, multipliers)
        smooth, self.general = problem.smooth_size, problem.smooth_size + problem.linear_size
        self._at = Unknowns(x, multipliers, kinks.shares)
        known = self.sampled and kinks.normals is not None
        self.kinked = known and any_member(jnp.any(kinks.offsets != 0))
        self._terms = terms = smooth_terms(problem, x, multipliers[:smooth], kinks, self.kinked)
        gradients, forces, self.hessian = terms.gradients, terms.forces, terms.hessian
        if problem.call.projecting:
            self.hessian += problem.metric_matrix()
        if problem.linear:
            gradients = joined(
                [gradients, finite(as_dense(Stack([b.matrix for b in problem.linear]), x))]
            )
        self.gradients = gradients

        # Variables are scaled by their curvature, so that a stiff one cannot hide a soft one.
        self.size, self.free = (
            typical_size(problem, x),
            ~self.held[self.general :] if problem.bounded else YES,
        )
        self.pulls = jnp.abs(multipliers[:smooth]) @ jnp.abs(terms.gradients)
        if not known:
            self.pulls += jnp.mean(jnp.abs(forces), axis=0)
        sampled_pulls = self.pulls
        if problem.linear:
            self.pulls += jnp.abs(multipliers[smooth : self.general]) @ jnp.abs(gradients[smooth:])
        if known and problem.objective is not None:  # at a kinked minimum the mean force is zero
            self.pulls += length(kinks.normals.T) / len(kinks.shares) ** 0.5
        self._curvatures = jnp.abs(diagonal(self.hessian))
        bends = where(self.free, self._curvatures * self.size**2, 0)
        bends += _FLAT_CURVATURE * where(self.free, self.pulls, 0) * self.size
        stiffest = jnp.max(bends)
        flat = where(stiffest > 0, epsilon(x) ** 2 * stiffest, 1)
        bends = where(bends > epsilon(x) ** 2 * flat, bends, flat)
        self.scale = where(self.free, self.size * lax.rsqrt(bends), 0)
        if kinks.normals is None:  # only a step is judged against these
            self._sampled_pulls = sampled_pulls * self.scale
            self._pull = length(self.pulls * self.scale if problem.linear else self._sampled_pulls)

        self.carries: Any = YES  # the samples lie on pieces that can be carried on to x
        self.vague: Any = NO  # they may have missed a kink, or made one up
        self.ties: Any = np.zeros((len(kinks.shares), x.size), x.dtype)
        self.kinks = kinks if self.sampled else no_kinks(x)
        normals, lengths = self._rows(multipliers)
        if self.sampled:
            across = kinks.normals
            if across is None:
                jumps = forces - forces[:1]  # exactly zero if all samples are one
                self.ties = self._found_ties(x, kinks, jumps)
                across = self.ties.T @ jumps
            sizes = length(across * self.scale)
            if kinks.normals is None:
                duals = divide(across * self.scale**2, (sizes**2)[:, None])
                self.kinks = kinks._replace(normals=across, duals=duals)
            normals, lengths = joined([normals, across]), joined([lengths, sizes])
        self._normals, self._factors = normals, joined([self.scale, divide(1, lengths)])
        corner = np.zeros((len(normals),) * 2, x.dtype)
        matrix = jnp.concatenate(
            [jnp.concatenate([self.hessian, normals.T], 1), jnp.concatenate([normals, corner], 1)]
        )
        # Least squares, where rows repeat or minimisers tie
        matrix = matrix * self._factors * self._factors[:, None]
        if known and x.size > _FEW_TIES:
            without = functools.partial(_eigh_of_corner, len(matrix) - x.size)
            sizes, self._axes = lax.cond(self.kinked, eigh, without, matrix)
        else:
            sizes, self._axes = eigh(matrix)
        magnitudes = jnp.abs(sizes)
        cutoff = _CUTOFF * epsilon(x) * magnitudes.max()
        self._inverses = where(magnitudes > cutoff, 1 / sizes, 0)
        self._eigenvalues, self._cutoff, self._stiffest = magnitudes, cutoff, stiffest

    def residual(self) -> Unknowns:
        problem, (x, multipliers, shares) = self.problem, self._at
        force, values = shares @ self._terms.forces, self._terms.values
        if problem.call.projecting:
            force += problem.weighted(x - problem.given)
        if problem.polyhedron_size:
            linear = multipliers[problem.smooth_size :]
            force += problem.polyhedron()[0].combine(linear)
            values = joined([values, linear_misses(problem, x, linear)])
        return Unknowns(force, values, self._terms.pieces @ self.ties)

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

    def _found_ties(self, x: Array, kinks: Kinks, jumps: Array) -> Array:
        """A mix of the samples that have a share, for each direction in which their forces jump."""
        kept = (kinks.shares != 0).astype(x.dtype)
        centring = (np.eye(kept.size, dtype=x.dtype) - kept / jnp.sum(kept)) * kept[:, None]
        left, sizes, right = svd(centring @ jumps * self.scale)
        # Carrying is exact for one quadratic, and needless at the tip of a norm. Beside a tip it is
        # neither, and forces that differ by no more than it may err show no kink.
        linear, bends = svd(kinks.offsets / self.size)[0], self._terms.bends
        doubts = jnp.mean(jnp.abs(bends - linear @ (linear.T @ bends)), axis=0) * self.scale
        self.carries = length(doubts) <= _MOST_DOUBT * self._pull
        # Each direction is judged by its own variables, since the scale shrinks those of a tip.
        along, pulls = jnp.abs(right), self._sampled_pulls
        doubt, rounding = along @ doubts, _LEAST_JUMP + _FORCE_ERRORS * epsilon(x)
        least = doubt + rounding * (length(pulls) if self.problem.linear else self._pull)
        unsure = doubt + _LEAST_TIP * (along @ pulls)
        if self.problem.objective is not None:  # at a minimum its gradient is all rounding
            noise = epsilon(x) * length(dot(jnp.abs(self.hessian), jnp.abs(x)) * self.scale)
            # The curvature around a tip overstates that noise. It shows by bending no force.
            bent = _MOST_NOISE * (along @ (jnp.mean(jnp.abs(bends), axis=0) * self.scale))
            least, unsure = least + jnp.minimum(noise, bent), unsure + bent
        sizes /= len(jumps) ** 0.5
        shown = sizes > least
        ties = centring @ left * shown
        # If a side of a tip stays hidden, only a curvature that is mostly rounding holds x there.
        hidden = ~shown & (jnp.minimum(sizes, doubt) > _HIDDEN * unsure)
        self.vague = jnp.any(hidden | (jnp.abs(ties) >= _LONE_TIE))
        return ties

    def is_cusp(self, offsets: Array) -> Array:
        """Whether slopes grow towards x, as they do at no kink. It needs samples, and a step."""
        softening = -jnp.sum(self._terms.bends * offsets)
        return softening > _LEAST_SOFTENING * jnp.sum(self.pulls * jnp.abs(offsets))

    def is_drowned(self, offsets: Array) -> Array:
        """Whether samples are so close to a tip that its curvature hides that along the kink."""
        faint = self._eigenvalues < _HEADROOM * self._cutoff
        lost = jnp.any(dot(self._axes[: self.size.size] ** 2, faint) * self.free > _LEAST_LOST)
        # Unlike a stiff function, a norm is straight on the way from its tip to a sample.
        straight = jnp.sum(offsets * (4 * self._terms.bends - offsets * self._curvatures)) < 0
        # Further out, what is still lost is flat.
        return lost & straight & (self._pull**2 < epsilon(offsets) ** 1.2 * self._stiffest)

    def scatter(self) -> Array:
        """How far the samples' weighted values lie apart. It needs samples, and a step."""
        return jnp.ptp(self._terms.rounded @ self._at.multipliers[: self.problem.smooth_size])

    def explains(self, force: Array) -> Array:
        """Whether a step can cancel a force, as it cannot along a flat direction."""
        unmet = ((force * self.scale) @ self._axes[: force.size]) * (self._inverses == 0)
        return length(unmet) <= epsilon(force) ** 0.5 * self._pull

    def solve(self, right: Unknowns) -> Unknowns:
        """The change of the unknowns that changes the Lagrangian's derivatives by so much.

        Both have the samples' entries mixed, into one for each of the kinks' normals.
        """
        problem, force, misses = self.problem, right.x, where(self.held, right.multipliers, 0)
        fixed: Any = 0
        if problem.bounded:
            misses, fixed = jnp.split(misses, [self.general])
        if problem.objective is not None:
            misses -= self._levelled * dot(misses, self._lead)
        parts = [misses if self._chosen is None else take(misses, self._chosen)]
        parts += [right.shares] if self.sampled else []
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
        return Unknowns(x, weights, ties if self.sampled else jnp.zeros_like(right.shares))
