"""The KKT conditions on the way to an answer, where samples have yet to show the kinks."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.factors import svd
from qfpjax._core.numerics import NO, YES, divide, dot, joined, length
from qfpjax._core.tolerances import tolerances
from qfpjax._kkt.sampled.conditions import Conditions, Unknowns, linear_residuals
from qfpjax._loop.stage import Kinks, no_kinks
from qfpjax._problem.problem import Problem

_MOST_DOUBT = 0.1  # of the gradients, by which carrying a sample's gradient on to x may err
_LEAST_SOFTENING = 0.02  # of the gradients, between a cusp and the samples
_LEAST_JUMP, _GRADIENT_ERRORS = (
    4e-10,
    96,
)  # a kink must exceed this share of the gradients, and rounding
_UNEVEN = 0.01  # of the gradients, by which the samples' curvatures may disagree across their reach
_LONE_TIE = 0.85  # a kink that one sample alone shows may be its rounding; two give at most 0.71


class SampledConditions(Conditions):
    def __init__(self, problem: Problem, x: Array, multipliers: Array, kinks: Kinks) -> None:
        self.at, self._offsets = Unknowns(x, multipliers, kinks.shares), kinks.offsets
        self.kinks = no_kinks(x)  # with their normals
        self.ties: Any = np.zeros((1, x.size), x.dtype)  # by column, mixes of the samples
        self.carries: Any = YES  # the samples lie on pieces that can be carried on to x
        self.ambiguous: Any = NO  # they may have missed a kink, or made one up
        super().__init__(problem, x, multipliers, kinks)

    def _any_kinked(self, kinks: Kinks) -> Any:
        return False

    def _with_kinks(self, gradient_sizes: Array, kinks: Kinks) -> Array:
        return gradient_sizes + jnp.mean(jnp.abs(self.terms.sample_gradients), axis=0)

    def _scale(self, x: Array) -> tuple[Array, Array]:
        scale, stiffest = super()._scale(x)
        self._smooth_sizes = self.smooth_sizes * scale
        self._gradient_size = length(
            self.gradient_sizes * scale if self.problem.linear else self._smooth_sizes
        )
        return scale, stiffest

    def _kink_normals(self, x: Array, kinks: Kinks) -> tuple[Array, Array]:
        jumps = (
            self.terms.sample_gradients - self.terms.sample_gradients[:1]
        )  # exactly zero if all samples are one
        self.ties = self._found_ties(x, kinks, jumps)
        normals = jnp.tensordot(self.ties, jumps, (0, 0))
        scaled = normals * self.scale
        squares = dot(scaled, scaled)
        duals = divide(scaled * self.scale, squares[:, None])
        self.kinks = kinks._replace(normals=normals, duals=duals)
        return normals, jnp.sqrt(squares)

    def _found_ties(self, x: Array, kinks: Kinks, jumps: Array) -> Array:
        """A mix of the samples that have a share, for each direction of their gradients' jumps."""
        kept = (kinks.shares != 0).astype(x.dtype)
        centring = (np.eye(kept.size, dtype=x.dtype) - kept / jnp.sum(kept)) * kept[:, None]
        left, sizes, right = svd(centring @ jumps * self.scale)
        # Carrying is exact for one quadratic. Gradients that differ by its error show no kink.
        linear, corrections = svd(kinks.offsets / self.size)[0], self.terms.corrections
        doubts = (
            jnp.mean(jnp.abs(corrections - jnp.inner(linear, linear) @ corrections), axis=0)
            * self.scale
        )
        self.carries = length(doubts) <= _MOST_DOUBT * self._gradient_size
        rounding = _LEAST_JUMP + _GRADIENT_ERRORS * tolerances(x).machine
        least = jnp.abs(right) @ doubts
        least += rounding * (
            length(self._smooth_sizes) if self.problem.linear else self._gradient_size
        )
        if self.problem.objective is not None:  # at a minimum its gradient is all rounding
            noise = dot(jnp.abs(self.hessian), jnp.abs(x)) * self.scale
            least += tolerances(x).machine * length(noise)
        ties = centring @ left * (sizes > len(jumps) ** 0.5 * least)
        # Around the tip of a norm there are no smooth pieces to tie, and so no derivative.
        uneven = jnp.mean(jnp.abs(corrections - kinks.offsets @ self.terms.hessian), axis=0)
        self.ambiguous = jnp.any(uneven * self.scale > _UNEVEN * self._smooth_sizes)
        self.ambiguous |= jnp.any(jnp.abs(ties) >= _LONE_TIE)
        return ties

    def residual(self) -> Unknowns:
        problem, (x, multipliers, shares) = self.problem, self.at
        gradient, values = shares @ self.terms.sample_gradients, self.terms.values
        if problem.call.projecting:
            gradient += problem.weighted(x - problem.given)
        if problem.polyhedron_size:
            linear = multipliers[problem.smooth_size :]
            gradient += problem.polyhedron()[0].combine(linear)
            values = joined([values, linear_residuals(problem, x, linear)])
        return Unknowns(gradient, values, self.terms.pieces @ self.ties)

    def is_cusp(self) -> Any:
        """Whether slopes grow towards x, as they do at no kink."""
        if not self.sampled:
            return NO
        softening = -jnp.sum(self.terms.corrections * self._offsets)
        return softening > _LEAST_SOFTENING * jnp.sum(self.gradient_sizes * jnp.abs(self._offsets))

    def explains(self, gradient: Array) -> Array:
        """Whether a step can cancel a gradient, as it cannot along a flat direction."""
        unmet = ((gradient * self.scale) @ self.axes[: gradient.size]) * (self.inverses == 0)
        return length(unmet) <= tolerances(gradient).root * self._gradient_size

    def value_rounding(self) -> Array:
        """A quadratic's terms cancel only if it is multiplied out, and then its samples scatter."""
        x, weights = self.at.x, self.at.multipliers[: self.problem.smooth_size]
        cancelled = tolerances(x).machine * dot(self.curvatures, x * x)
        if self.sampled:
            cancelled = jnp.fmin(cancelled, jnp.ptp(self.terms.rounded @ weights))
        return tolerances(x).machine * dot(self.gradient_sizes, jnp.abs(x)) + cancelled
