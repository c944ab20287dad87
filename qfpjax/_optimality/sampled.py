"""The KKT conditions on the way to an answer, where samples have yet to show the kinks."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.factors import svd
from qfpjax._core.numerics import NO, YES, divide, dot, joined, length
from qfpjax._core.tolerances import tolerances
from qfpjax._loop.stage import Kinks, no_kinks
from qfpjax._optimality.conditions import Conditions, Unknowns, linear_residuals
from qfpjax._problem import Problem

_MOST_DOUBT = 0.1  # of the forces, by which carrying a sample's gradient on to x may err
_LEAST_SOFTENING = 0.02  # of the forces, between a cusp and the samples
_LEAST_JUMP, _FORCE_ERRORS = 4e-10, 96  # a kink must exceed this share of the forces, and rounding
_UNEVEN = 0.01  # of the forces, by which the samples' curvatures may disagree across their reach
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

    def _with_kinks(self, pulls: Array, kinks: Kinks) -> Array:
        return pulls + jnp.mean(jnp.abs(self.terms.forces), axis=0)

    def _scale(self, x: Array) -> tuple[Array, Array]:
        scale, stiffest = super()._scale(x)
        self._smooth_pulls = self.smooth_pulls * scale
        self._pull = length(self.pulls * scale if self.problem.linear else self._smooth_pulls)
        return scale, stiffest

    def _kink_normals(self, x: Array, kinks: Kinks) -> tuple[Array, Array]:
        jumps = self.terms.forces - self.terms.forces[:1]  # exactly zero if all samples are one
        self.ties = self._found_ties(x, kinks, jumps)
        normals = jnp.tensordot(self.ties, jumps, (0, 0))
        scaled = normals * self.scale
        squares = dot(scaled, scaled)
        duals = divide(scaled * self.scale, squares[:, None])
        self.kinks = kinks._replace(normals=normals, duals=duals)
        return normals, jnp.sqrt(squares)

    def _found_ties(self, x: Array, kinks: Kinks, jumps: Array) -> Array:
        """A mix of the samples that have a share, for each direction in which their forces jump."""
        kept = (kinks.shares != 0).astype(x.dtype)
        centring = (np.eye(kept.size, dtype=x.dtype) - kept / jnp.sum(kept)) * kept[:, None]
        left, sizes, right = svd(centring @ jumps * self.scale)
        # Carrying is exact for one quadratic. Forces that differ by its error show no kink.
        linear, bends = svd(kinks.offsets / self.size)[0], self.terms.bends
        doubts = jnp.mean(jnp.abs(bends - jnp.inner(linear, linear) @ bends), axis=0) * self.scale
        self.carries = length(doubts) <= _MOST_DOUBT * self._pull
        rounding = _LEAST_JUMP + _FORCE_ERRORS * tolerances(x).machine
        least = jnp.abs(right) @ doubts
        least += rounding * (length(self._smooth_pulls) if self.problem.linear else self._pull)
        if self.problem.objective is not None:  # at a minimum its gradient is all rounding
            noise = dot(jnp.abs(self.hessian), jnp.abs(x)) * self.scale
            least += tolerances(x).machine * length(noise)
        ties = centring @ left * (sizes > len(jumps) ** 0.5 * least)
        # Around the tip of a norm there are no smooth pieces to tie, and so no derivative.
        uneven = jnp.mean(jnp.abs(bends - kinks.offsets @ self.terms.hessian), axis=0)
        self.ambiguous = jnp.any(uneven * self.scale > _UNEVEN * self._smooth_pulls)
        self.ambiguous |= jnp.any(jnp.abs(ties) >= _LONE_TIE)
        return ties

    def residual(self) -> Unknowns:
        problem, (x, multipliers, shares) = self.problem, self.at
        force, values = shares @ self.terms.forces, self.terms.values
        if problem.call.projecting:
            force += problem.weighted(x - problem.given)
        if problem.polyhedron_size:
            linear = multipliers[problem.smooth_size :]
            force += problem.polyhedron()[0].combine(linear)
            values = joined([values, linear_residuals(problem, x, linear)])
        return Unknowns(force, values, self.terms.pieces @ self.ties)

    def is_cusp(self) -> Any:
        """Whether slopes grow towards x, as they do at no kink."""
        if not self.sampled:
            return NO
        softening = -jnp.sum(self.terms.bends * self._offsets)
        return softening > _LEAST_SOFTENING * jnp.sum(self.pulls * jnp.abs(self._offsets))

    def explains(self, force: Array) -> Array:
        """Whether a step can cancel a force, as it cannot along a flat direction."""
        unmet = ((force * self.scale) @ self.axes[: force.size]) * (self.inverses == 0)
        return length(unmet) <= tolerances(force).root * self._pull

    def value_rounding(self) -> Array:
        """A quadratic's terms cancel only if it is multiplied out, and then its samples scatter."""
        x, weights = self.at.x, self.at.multipliers[: self.problem.smooth_size]
        cancelled = tolerances(x).machine * dot(self.curvatures, x * x)
        if self.sampled:
            cancelled = jnp.fmin(cancelled, jnp.ptp(self.terms.rounded @ weights))
        return tolerances(x).machine * dot(self.pulls, jnp.abs(x)) + cancelled
