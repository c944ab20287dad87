"""What samples around x show of the Lagrangian: its gradient, its Hessian, and its kinks."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.factors import svd
from qfpjax._core.numerics import NO, YES, diagonal, divide, dot, finite, joined, length, where
from qfpjax._core.tolerances import tolerances
from qfpjax._cuts.polish.terms import smooth_terms
from qfpjax._kkt.held import is_active, linear_residuals
from qfpjax._model.matrices import Stack, as_dense
from qfpjax._optimality.gap import least_size, typical_size
from qfpjax._problem.problem import Problem
from qfpjax._problem.standard.samples import Kinks

_FLAT_CURVATURE = 0.1  # stands in for none, as a share of the gradients over the size of x
_MOST_DOUBT = 0.1  # of the gradients, by which carrying a sample's gradient on to x may err
_LEAST_SOFTENING = 0.02  # of the gradients, between a cusp and the samples
# A kink must exceed this share of the gradients, and so many of their rounding errors.
_LEAST_JUMP, _GRADIENT_ERRORS = 4e-10, 96
_UNEVEN = 0.01  # of the gradients, by which the samples' curvatures may disagree across their reach
_LONE_TIE = 0.85  # a kink that one sample alone shows may be its rounding; two give at most 0.71


class Unknowns(NamedTuple):
    x: Array
    multipliers: Array
    shares: Array


class Survey:
    def __init__(self, problem: Problem, at: Unknowns, offsets: Array) -> None:
        (x, multipliers, shares), smooth = at, problem.smooth_size
        self.problem, self.at, self._offsets, self.sampled = problem, at, offsets, len(shares) > 1
        self.active, self.general = is_active(problem, multipliers), smooth + problem.linear_size
        self.terms = terms = smooth_terms(problem, x, multipliers[:smooth], offsets, shares)
        self.gradients, self.hessian = terms.gradients, terms.hessian
        if problem.call.projecting:
            self.hessian += problem.metric_matrix()
        # At a kinked minimum the mean gradient is zero, but those of the pieces are not.
        smooth_sizes = jnp.abs(multipliers[:smooth]) @ jnp.abs(terms.gradients)
        smooth_sizes += jnp.mean(jnp.abs(terms.sample_gradients), axis=0)
        self._gradient_sizes = smooth_sizes
        if problem.linear:
            linear = finite(as_dense(Stack([block.matrix for block in problem.linear]), x))
            self.gradients = joined([self.gradients, linear])
            self._gradient_sizes += jnp.abs(multipliers[smooth : self.general]) @ jnp.abs(linear)
        self._curvatures, self._size = jnp.abs(diagonal(self.hessian)), typical_size(problem, x)
        if self.sampled and problem.objective:
            self._size = jnp.maximum(self._size, least_size(problem))
        self.scale = self._scales()
        self._smooth_sizes = smooth_sizes * self.scale
        self.gradient_size = length(self._gradient_sizes * self.scale)

        self.carries: Any = YES  # the samples lie on pieces that can be carried on to x
        self.ambiguous: Any = NO  # they may have missed a kink, or made one up
        jumps = terms.sample_gradients - terms.sample_gradients[:1]  # zero if all samples are one
        # By column, orthonormal mixes of the samples; and the kinks' normals, which they give
        self.ties: Any = self._found_ties(jumps) if self.sampled else np.zeros((1, 0), x.dtype)
        self.normals = jnp.tensordot(self.ties, jumps, (0, 0))
        self.lengths = length(self.normals * self.scale)

    def kinks(self, shares: Array) -> Kinks:
        """Each tie is as steep as the gradients, so that a strong kink cannot hide a weak one."""
        return Kinks(self._offsets, shares, self.ties * divide(self.gradient_size, self.lengths))

    def _scales(self) -> Array:
        """Variables are scaled by their curvature, so that a stiff one cannot hide a soft one."""
        eps, size = tolerances(self._size), self._size
        free = ~self.active[self.general :] if self.problem.bounded else YES
        slopes = self._curvatures * size + _FLAT_CURVATURE * self._gradient_sizes
        curves = where(free, slopes * size, 0)
        stiffest = jnp.max(curves)
        flat = where(stiffest > 0, eps.tiny * stiffest, 1)
        return where(free, size * lax.rsqrt(where(curves > eps.tiny * flat, curves, flat)), 0)

    def _found_ties(self, jumps: Array) -> Array:
        """A mix of the samples that have a share, for each direction of their gradients' jumps."""
        x = self.at.x
        kept = (self.at.shares != 0).astype(x.dtype)
        centring = (np.eye(kept.size, dtype=x.dtype) - kept / jnp.sum(kept)) * kept[:, None]
        left, sizes, right = svd(centring @ jumps * self.scale)
        # Carrying is exact for one quadratic. Gradients that differ by its error show no kink.
        linear, corrections = svd(self._offsets / self._size)[0], self.terms.corrections
        doubts = (
            jnp.mean(jnp.abs(corrections - jnp.inner(linear, linear) @ corrections), axis=0)
            * self.scale
        )
        self.carries = length(doubts) <= _MOST_DOUBT * self.gradient_size
        rounding = _LEAST_JUMP + _GRADIENT_ERRORS * tolerances(x).machine
        least = jnp.abs(right) @ doubts
        least += rounding * length(self._smooth_sizes)
        if self.problem.objective is not None:  # at a minimum its gradient is all rounding
            noise = dot(jnp.abs(self.hessian), jnp.abs(x)) * self.scale
            least += tolerances(x).machine * length(noise)
        ties = centring @ left * (sizes > len(jumps) ** 0.5 * least)
        # Around the tip of a norm there are no smooth pieces to tie, and so no derivative.
        uneven = jnp.mean(jnp.abs(corrections - self._offsets @ self.terms.hessian), axis=0)
        self.ambiguous = jnp.any(uneven * self.scale > _UNEVEN * self._smooth_sizes)
        self.ambiguous |= jnp.any(jnp.abs(ties) >= _LONE_TIE)
        return ties

    def residuals(self) -> tuple[Array, Array, Array]:
        """The Lagrangian's gradient, the rows' values, and the ties'."""
        problem, (x, multipliers, shares) = self.problem, self.at
        gradient, values = shares @ self.terms.sample_gradients, self.terms.values
        if problem.call.projecting:
            gradient += problem.weighted(x - problem.given)
        if problem.polyhedron_size:
            linear = multipliers[problem.smooth_size :]
            gradient += problem.polyhedron()[0].combine(linear)
            values = joined([values, linear_residuals(problem, x, linear)])
        return gradient, values, self.terms.pieces @ self.ties

    def is_cusp(self) -> Any:
        """Whether slopes grow towards x, as they do at no kink."""
        if not self.sampled:
            return NO
        softening = -jnp.sum(self.terms.corrections * self._offsets)
        return softening > _LEAST_SOFTENING * jnp.sum(self._gradient_sizes * jnp.abs(self._offsets))

    def value_rounding(self) -> Array:
        """A quadratic's terms cancel only if it is multiplied out, and then its samples scatter."""
        x, weights = self.at.x, self.at.multipliers[: self.problem.smooth_size]
        cancelled = tolerances(x).machine * dot(self._curvatures, x * x)
        if self.sampled:
            cancelled = jnp.fmin(cancelled, jnp.ptp(self.terms.rounded @ weights))
        return tolerances(x).machine * dot(self._gradient_sizes, jnp.abs(x)) + cancelled
