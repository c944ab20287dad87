"""The interior-point method where no kink is lifted: dense derivatives, and a last predictor."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._attempts.interior.barrier import Inequalities, NewtonSystem
from qfpjax._attempts.interior.cones import ConePoint, Cones
from qfpjax._attempts.interior.emptiness import anchored
from qfpjax._attempts.interior.loop import InteriorPoint
from qfpjax._attempts.interior.path import PathState, Trial
from qfpjax._attempts.interior.starts import FURTHEST_GUESS
from qfpjax._core.numerics import YES, between, divide, dot, finite, length, where
from qfpjax._core.tolerances import tolerances
from qfpjax._loop.stage import Outcome, Run, first_status
from qfpjax._problem import Problem
from qfpjax._solution import Status

_BEND = 0.01  # of a row's change in the last step, that its curvature may add
LEAST_SLACK = 0.3  # of the distance to the set, for a row that is about to bind
_UNSEEN = 1 / 16  # of `tol`: a smaller excess may be rounding inside the user's function


class DenseExpansion(NamedTuple):
    rows: Inequalities
    x: Array
    values: Array
    gradients: Array
    hessian: Any
    cones: Cones = Cones()

    def rises(self, step: Array) -> Array:
        return self.rows.sides(dot(self.gradients, step))

    def spread(self, step: Array) -> Array:
        """By side, the size of the terms of its rise."""
        return self.rows.sides(dot(jnp.abs(self.gradients), jnp.abs(step)), 1)


class AffinePoint(NamedTuple):
    """Where the predictor ends."""

    x: Array
    multipliers: Array
    leeway: Array  # by which a smooth row may be exceeded there, if no kink lies on the way


class Smooth(InteriorPoint):
    def __init__(self, problem: Problem, differentiable: bool = False) -> None:
        super().__init__(problem, Inequalities(problem))

    def numbers_held(self) -> int:
        size = self.problem.start.size
        return 16 * (size + 4) * (size + self.rows.size)

    def model(
        self, x: Array, gradients: Array, hessian: Any, duals: Array, gap: Array, state: PathState
    ) -> tuple[Any, Array]:
        """What pulls on x besides the rows, and the Hessian to use."""
        raise NotImplementedError

    def slope(
        self, pull: Any, gradients: Array, hessian: Array, duals: Array, state: PathState
    ) -> Array:
        """That of the cost, given its model."""
        raise NotImplementedError

    def scale(self) -> Any:
        """Of the variables, in which `slope` is measured."""
        return 1.0

    def least_gap(self, slope: Array) -> Array:
        raise NotImplementedError

    def distance_guess(self, x: Array, excess: Array, slopes: Array) -> Array:
        """From x to the set."""
        size = length(x)
        distance = jnp.minimum(jnp.max(divide(excess, slopes)), FURTHEST_GUESS * (size + 1))
        return jnp.maximum(distance, tolerances(x).root * size)

    def sizes(self, x: Array, gradients: Array, excess: Array) -> Array:
        """Across its size, a variable could mend a violated row by itself."""
        shares = jnp.abs(gradients) * divide(1, self.rows.rows(jnp.maximum(excess, 0), 1))[:, None]
        least = jnp.maximum(jnp.abs(x), 1)
        return between(finite(1 / jnp.max(shares, axis=0)), least, self.problem.default_radius())

    def anchor(self, x: Array, gap: Array, state: PathState) -> tuple[Array, Array]:
        """The pull and the Hessian that stand in for a cost, while the rows are relaxed."""
        assert state.relaxation and state.relaxation.sizes is not None
        firmness = gap / x.size * anchored(self.problem, x, state.relaxation.sizes)
        return firmness * (x - self.problem.start), firmness * np.eye(x.size, dtype=x.dtype)

    def expand(self, x: Array, duals: Array, cones: ConePoint, state: PathState) -> DenseExpansion:
        return DenseExpansion(self.rows, x, *self.rows.evaluate(x, duals))

    def newton_system(
        self, local: DenseExpansion, slacks: Array, duals: Array, gap: Array, state: PathState
    ) -> tuple[DenseExpansion, NewtonSystem]:
        rows, gradients = self.rows, local.gradients
        hessian = local.hessian
        if not state.relaxation:  # else all rows are convex
            hessian = rows.convexified(hessian, gradients, where(local.values > 0, duals, 0))
        pull, hessian = self.model(local.x, gradients, hessian, duals, gap, state)
        springs: Any = 0.0
        if self.has_springs:
            slope = self.slope(pull, gradients, hessian, duals, state)
            usual = divide(slope, rows.sides(length(gradients * self.scale()), 1))
            springs = self.springs(usual, duals, gap / self.count + self.least_gap(slope))
        stiffness, axes = self.stiffness(slacks, duals, springs, state), state.point.axes
        system = NewtonSystem(rows, gradients, hessian, pull, stiffness, axes, state.damping)
        return local._replace(hessian=hessian), system

    def affine_point(self, trial: Trial) -> AffinePoint:
        duals = where(trial.active, trial.duals + trial.predictor.duals, 0)
        duals = where(self.rows.inequality, jnp.maximum(duals, 0), duals)
        leeway = _BEND * trial.local.spread(trial.predictor.x) + 8 * trial.noise
        return AffinePoint(trial.x + trial.predictor.x, duals, leeway)

    def no_affine_point(self, x: Array, zeros: Array) -> AffinePoint:
        return AffinePoint(x, zeros, zeros)

    def _assessed(self, x: Array, leeway: Array) -> tuple[Array, Array, Any]:
        """`Problem.assess`, and whether the curved rows are as their linear models foretold."""
        problem, smooth, first = self.problem, YES, 0
        values = {block: block.values(x) for block in problem.blocks}
        shares = {block: problem.units.shares(block, x) for block in problem.curved}
        for block in filter(values.__contains__, self.rows.smooth):
            allowed = leeway[first : (first := first + block.size)] / block.slope_ratio(x)
            unseen = _UNSEEN * problem.tol * shares[block]
            smooth &= jnp.all(values[block] <= jnp.maximum(allowed, unseen))
        return *problem.assess(x, list(values.values()), shares), smooth

    def last_outcome(self, run: Run, outcome: Outcome, acceptable: Any) -> Outcome:
        """The outcome at the end of the predictor if that passes, or else at the last iterate."""
        problem, point = self.problem, run.own.point.affine_point
        reached = run.status == Status.SUCCESS
        affine_point = problem.clip(point.x)
        candidates = jnp.stack([affine_point, run.x])
        violations, solved, smooth = jax.vmap(self._assessed, (0, None))(candidates, point.leeway)
        improves = reached & solved[0] & acceptable(affine_point)
        status = first_status(
            (reached & ~improves & ~solved[1], Status.STALLED), default=run.status
        )
        multipliers = None
        if outcome.multipliers is not None:
            multipliers = jnp.pad(
                finite(self.rows.rows(point.multipliers)),
                (problem.smooth_size - self.rows.smooth_size, 0),
            )
        return outcome._replace(
            x=where(improves, affine_point, run.x),
            status=status,
            violation=where(improves, violations[0], violations[1]),
            steps=run.steps,
            differentiable=(status == Status.SUCCESS) & run.own.identified & smooth[0],
            multipliers=multipliers,
        )
