"""The fallback for `project`: project y onto all that is known, until it lands in the set."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.factors import whitening
from qfpjax._core.numerics import YES, dot, finite, length, where
from qfpjax._core.tolerances import tolerances
from qfpjax._cuts.cutting_planes import BundleState, CuttingPlanes, Projection
from qfpjax._cuts.finish import multipliers_of, refined
from qfpjax._cuts.oracle import Findings
from qfpjax._cuts.region import Region
from qfpjax._loop.stage import Outcome, Run, begin_run, unless
from qfpjax._optimality.minima import is_undercut
from qfpjax._problem.problem import Problem


class Aim(NamedTuple):
    exact: Array  # no margin held the last projection back
    inner: Array  # the last x, if a margin had taken it into the set; else NaN


class NearestByCuts(CuttingPlanes):
    rescales: ClassVar[bool] = False
    precision: ClassVar[float] = 0.0
    factorises = True

    def __init__(self, problem: Problem, differentiable: bool = False) -> None:
        super().__init__(problem, differentiable)
        self.level, metric = 0 * problem.tol, problem.metric
        self.axes = whitening(metric)[0] if metric is not None and metric.ndim == 2 else None

    def start(self, outcome: Outcome) -> Run:
        problem, x = self.problem, self.problem.start
        scale = (
            jnp.ones_like(x)
            if problem.metric is None
            else lax.rsqrt(
                jnp.diag(problem.metric_matrix()) if self.axes is not None else problem.metric
            )
        )
        outcome = outcome._replace(x=x)
        state = self.first_state(outcome, scale, Aim(YES, x + np.nan))
        return begin_run(outcome, state._replace(projected=jnp.all(x == problem.given)))

    def consult(self, run: Run, best: Any = None, heading: Any = 0.0) -> Findings:
        # A ray towards a point of the set cannot miss it, however sharp its kinks are.
        inward = (run.x - run.own.goal.inner) / run.own.bundle.scale
        return super().consult(
            run, None, finite(inward * (tolerances(inward).root / length(inward)))
        )

    def _accuracy(self, x: Array, scale: Array) -> Array:
        offset = x - self.problem.given
        return tolerances(x).finest * length(
            offset if self.problem.metric is None else offset / scale
        )

    def learn(self, run: Run) -> tuple[BundleState, Findings, Any]:
        state, found, no_cut = super().learn(run)
        close = jnp.all(found.distance <= self._accuracy(run.x, state.bundle.scale)) | (
            state.failures > 1
        )
        if not self.problem.smooth:
            close = (
                jnp.any(run.x != self.problem.given) | (found.violation <= 0) | (state.failures > 0)
            )
        inside = found.solved & close & state.fresh
        cuts = state.bundle.cuts
        bundle = state.bundle._replace(cuts=cuts._replace(guess=where(inside, 0, cuts.guess)))
        goal = state.goal._replace(inner=where(inside, run.x, np.nan))
        return state._replace(bundle=bundle, goal=goal), found._replace(solved=inside), no_cut

    def has_arrived(self, state: BundleState, found: Findings) -> Array:
        """x is the projection onto a superset, and lies in the set."""
        return found.solved & state.projected & state.goal.exact

    def anchor(self, x: Array, state: BundleState) -> Array:
        return self.problem.given

    def region(self, state: BundleState, anchor: Array) -> Region:
        return Region(self.problem, state.bundle, anchor, self.level, axes=self.axes)

    def domain_margin(self, region: Region, state: BundleState) -> Array:
        x = region.anchor
        return jnp.minimum(
            state.reach, 4 * tolerances(x).fine * (length(x / state.bundle.scale) + 1e-3)
        )

    def respond(
        self, run: Run, state: BundleState, projection: Projection, found: Findings, moved: Array
    ) -> tuple[BundleState, Array, Any]:
        weights = projection.answer.weights
        guessed = dot(weights, where(self.in_domains(projection.region), 0, projection.margins))
        exact = guessed <= self._accuracy(projection.target, state.bundle.scale) * jnp.sum(weights)
        state = state._replace(
            goal=state.goal._replace(exact=where(projection.answer.solved, exact, state.goal.exact))
        )
        return super().respond(run, state, projection, found, moved)

    def seen(self, run: Run) -> list[tuple[Array, Array]]:
        return [(run.own.closest, run.own.lowest)]  # its first turn was at the start

    def finish(self, run: Run, outcome: Outcome) -> Outcome:
        outcome, region = super().finish(run, outcome), self.region(run.own, run.x)
        multipliers = multipliers_of(region, run.own.weights)
        if self.problem.smooth:
            error = 4 * self._accuracy(run.x, run.own.bundle.scale)
            outcome = refined(region, outcome, multipliers, run.own.weights, error)
            return unless(is_undercut(self.problem, outcome.x), outcome)
        return outcome if outcome.multipliers is None else outcome._replace(multipliers=multipliers)
