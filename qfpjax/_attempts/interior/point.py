"""The interior-point method for the members of `solve` that stall.

Its rows give way from the start, and it ends at the first point that meets them.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._attempts.interior.conic import Conic
from qfpjax._attempts.interior.emptiness import refuted
from qfpjax._attempts.interior.loop import MOST_TURNS, InteriorPoint
from qfpjax._attempts.interior.path import PathState, Trial
from qfpjax._attempts.interior.smooth import LEAST_SLACK, Smooth
from qfpjax._attempts.interior.starts import centred, defined, inset, off_centre
from qfpjax._core.numerics import divide, length, power_of_two
from qfpjax._loop.stage import Outcome, Run
from qfpjax._solution import Status


class AnyPoint(InteriorPoint):
    is_always_relaxed = True

    def most_turns(self, max_steps: int) -> int:
        return min(max_steps, MOST_TURNS) + 1

    def cost(self, trial: Trial) -> Array:
        return self.problem.zero

    def stiffness(self, slacks: Array, duals: Array, springs: Any, state: PathState) -> Array:
        assert state.relaxation is not None
        of_equalities = divide(self.rows.equal, state.relaxation.compliances)
        return super().stiffness(slacks, duals, 0.0, state) + of_equalities

    def test_convergence(self, trial: Trial, state: PathState) -> tuple[Array, Array, Any]:
        return self.problem.assess(trial.x)[1], trial.gap, state.point.own

    def affine_point(self, trial: Trial) -> Any:
        return None

    def no_affine_point(self, x: Array, zeros: Array) -> Any:
        return None


class ProofByCones(AnyPoint, Conic):
    """For a member that the cutting planes have left. x stays theirs."""

    records_iterates = False

    def start(self, outcome: Outcome) -> Run:
        return super().start(outcome._replace(x=self.problem.start))

    def finish(self, run: Run, outcome: Outcome) -> Outcome:
        return refuted(self.rows, run.own.relaxation, run.own.point, outcome, self.lifted)

    def compromises(self) -> bool:
        return False


class PointByNewton(AnyPoint, Smooth):
    def start(self, outcome: Outcome) -> Run:
        problem, rows = self.problem, self.rows
        x = defined(problem, problem.start, self.differentiable)
        values, gradients, _ = self.constant(rows.evaluate(problem.inside(x)))
        slopes, excess = rows.sides(length(gradients), 1), rows.excess(values)
        # Powers of two have no derivative.
        distance = power_of_two(self.distance_guess(x, excess, slopes))
        slacks = power_of_two(jnp.maximum(jnp.abs(values), LEAST_SLACK * distance * slopes))
        slacks, duals = centred(rows, slacks, 1 / self.constant(self.count), None, None)
        axes = distance * np.eye(x.size, dtype=x.dtype)
        sizes = power_of_two(self.sizes(x, gradients, excess))
        x = inset(problem, off_centre(rows, x, distance, slopes), distance)
        return self.first_run(outcome, x, slacks, duals, axes, None, sizes=sizes)

    def model(
        self, x: Array, gradients: Array, hessian: Any, duals: Array, gap: Array, state: PathState
    ) -> tuple[Any, Array]:
        pull, matrix = self.anchor(x, gap, state)
        return pull, hessian + matrix

    def finish(self, run: Run, outcome: Outcome) -> Outcome:
        ended = outcome._replace(
            x=run.x,
            status=run.status,
            violation=self.constant(self.problem.violation(run.x)),
            steps=run.steps,
            differentiable=run.status == Status.SUCCESS,
        )
        if self.differentiable:
            return ended
        return refuted(self.rows, run.own.relaxation, run.own.point, ended)
