"""The KKT conditions on the way to an answer, where samples have yet to show the kinks."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.factors import svd
from qfpjax._core.numerics import NO, YES, diagonal, divide, dot, joined, length, where
from qfpjax._core.tolerances import tolerances
from qfpjax._loop.stage import Kinks, no_kinks
from qfpjax._optimality.conditions import Conditions, Unknowns, linear_residuals
from qfpjax._problem import Problem

_MOST_DOUBT = 0.1  # of the forces, by which carrying a sample's gradient on to x may err
_LEAST_SOFTENING = 0.02  # of the forces, between a cusp and the samples
_LEAST_JUMP, _FORCE_ERRORS = 4e-10, 96  # a kink must exceed this share of the forces, and rounding
_HIDDEN = 1 / 12  # of the least jump that counts: a larger one may be a kink all the same
_LEAST_TIP = 0.01  # of the forces or their bends; a smooth function's samples stay far below this
_LONE_TIE = 0.85  # a kink that one sample alone shows may be its rounding; two give at most 0.71
_MOST_MOVE = 1  # of the samples' distance, by which x would follow the forces that show no kink
_HEADROOM = 12  # of the eigenvalues over the cutoff, since a tip's curvature varies by sample
_LEAST_LOST = 1e-3  # of a variable, in the directions that have lost their curvature


class SampledConditions(Conditions):
    def __init__(self, problem: Problem, x: Array, multipliers: Array, kinks: Kinks) -> None:
        self.at, self._offsets = Unknowns(x, multipliers, kinks.shares), kinks.offsets
        self.kinks = no_kinks(x)  # with their normals
        self.ties: Any = np.zeros((1, x.size), x.dtype)  # by column, mixes of the samples
        self.carries: Any = YES  # the samples lie on pieces that can be carried on to x
        self.ambiguous: Any = NO  # they may have missed a kink, or made one up
        super().__init__(problem, x, multipliers, kinks)
        self._x_axes = self.axes[: x.size]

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
        # Carrying is exact for one quadratic, and needless at the tip of a norm. Beside a tip it is
        # neither, and forces that differ by no more than it may err show no kink.
        linear, bends = svd(kinks.offsets / self.size)[0], self.terms.bends
        doubts = jnp.mean(jnp.abs(bends - jnp.inner(linear, linear) @ bends), axis=0) * self.scale
        self.carries = length(doubts) <= _MOST_DOUBT * self._pull
        # Each direction is judged by its own variables, since the scale shrinks those of a tip.
        along, pulls = jnp.abs(right), self._smooth_pulls
        doubt, rounding = along @ doubts, _LEAST_JUMP + _FORCE_ERRORS * tolerances(x).machine
        least = doubt + rounding * (length(pulls) if self.problem.linear else self._pull)
        if self.problem.objective is None:
            signs, unsure = doubt, doubt + _LEAST_TIP * (along @ pulls)
        else:  # at a minimum its gradient is all rounding, and a row's force may be weak
            bent, foretold = (
                along @ (jnp.mean(jnp.abs(part), axis=0) * self.scale)
                for part in (bends, kinks.offsets @ self.hessian)
            )
            noise = tolerances(x).machine * length(
                dot(jnp.abs(self.hessian), jnp.abs(x)) * self.scale
            )
            # The curvature around a tip overstates that noise. It shows by bending no force.
            noise, signs = jnp.minimum(noise, 2 * bent), jnp.maximum(doubt, foretold - 2 * bent)
            least += noise
            unsure = doubt + noise + rounding * (along @ pulls) + _LEAST_TIP * bent
        sizes /= len(jumps) ** 0.5
        shown = sizes > least
        ties = centring @ left * shown
        # If a side of a tip stays hidden, only a curvature that is mostly rounding holds x there.
        unshown = where(shown, 0, jnp.minimum(sizes, signs))
        self.ambiguous = jnp.any((unshown > _HIDDEN * unsure) | (jnp.abs(ties) >= _LONE_TIE))
        self._unshown = unshown, right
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

    def is_inconsistent(self, reach: Array) -> Any:
        """Whether the samples are so wide that they disagree about where x belongs."""
        if not self.sampled:
            return NO
        # Beside a tip they do: it has no curvature along its rays, to resist their errors.
        (sizes, directions), axes = self._unshown, self._x_axes
        moves = jnp.inner(directions @ axes * self.inverses, axes) * (self.scale / reach)
        return jnp.any(sizes * length(moves) > _MOST_MOVE)

    def is_cusp(self) -> Any:
        """Whether slopes grow towards x, as they do at no kink."""
        if not self.sampled:
            return NO
        softening = -jnp.sum(self.terms.bends * self._offsets)
        return softening > _LEAST_SOFTENING * jnp.sum(self.pulls * jnp.abs(self._offsets))

    def is_ill_conditioned(self) -> Any:
        """Whether samples are so close to a tip that its curvature hides that along the kink."""
        if not self.sampled:
            return NO
        offsets, faint = self._offsets, self.magnitudes < _HEADROOM * self.cutoff
        shares = where(self.free, self._x_axes**2 @ faint.astype(offsets.dtype), 0)
        # Unlike a stiff function, a norm is straight on the way from its tip to a sample.
        foretold = offsets * jnp.abs(diagonal(self.terms.hessian))
        straight = jnp.sum(offsets * (4 * self.terms.bends - foretold)) < 0
        # Unless the tip is far stiffer than the forces, a direction without curvature is flat.
        close = dot(self.pulls, self.size) < tolerances(offsets).coarse / 4 * self.stiffest
        return (jnp.max(shares) > _LEAST_LOST) & straight & close

    def explains(self, force: Array) -> Array:
        """Whether a step can cancel a force, as it cannot along a flat direction."""
        unmet = ((force * self.scale) @ self._x_axes) * (self.inverses == 0)
        return length(unmet) <= tolerances(force).root * self._pull

    def value_rounding(self) -> Array:
        """A quadratic's terms cancel only if it is multiplied out, and then its samples scatter."""
        x, weights = self.at.x, self.at.multipliers[: self.problem.smooth_size]
        cancelled = tolerances(x).machine * dot(self.curvatures, x * x)
        if self.sampled:
            cancelled = jnp.fmin(cancelled, jnp.ptp(self.terms.rounded @ weights))
        return tolerances(x).machine * dot(self.pulls, jnp.abs(x)) + cancelled
