"""When the interior-point method has found a nearest point, or any point."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.numerics import divide, length, where
from qfpjax._core.tolerances import tolerances
from qfpjax._interior.start import Start
from qfpjax._interior.state import State, Trial
from qfpjax._loop.stage import first_status
from qfpjax._problem.standard.form import Standard
from qfpjax._solution import Status


class AnyPoint:
    def __init__(self, form: Standard) -> None:
        self._problem = form.problem

    def first(self, start: Start) -> None:
        return None

    def regularisation(self, state: State) -> tuple[None, None]:
        return None, None

    def test(self, trial: Trial, state: State) -> tuple[Array, Array, None]:
        return first_status((self._problem.assess(trial.x)[1], Status.SUCCESS)), trial.gap, None


class Nearest:
    def __init__(self, form: Standard) -> None:
        self._form = form

    def first(self, start: Start) -> None:
        return None

    def regularisation(self, state: State) -> tuple[None, None]:
        return None, None

    def test(self, trial: Trial, state: State) -> tuple[Array, Array, Any]:
        """The step that is left is short, and not because curvature hides a residual."""
        form, problem, x, eps = self._form, self._form.problem, trial.x, tolerances(trial.x)
        step, prediction, offset = (
            trial.predictor.change.variables,
            trial.prediction,
            x - problem.given,
        )
        distance, rounding = length(offset), eps.rounding * length(x)
        slope = distance if problem.metric is None else length(problem.weighted(offset))
        if problem.soft:  # whose gradients may cancel, and leave x where it was
            sizes = trial.local.abs_combine(form.rows(jnp.abs(trial.weights), 1))
            rounding += eps.rounding * length(form.x_of(sizes)) * divide(distance, slope)
            rounding += eps.machine * jnp.all(problem.given == 0)
        stiffness = where(distance > 0, slope / distance, 1)
        # Newton's step squares the error, unless a side is only just active.
        allowed = where(prediction.is_identified, eps.root, eps.fine) * distance + rounding
        gap, residual = trial.gap + trial.infeasibility, length(trial.local.hessian_times(step))
        size = eps.stationary * distance + 4 * rounding
        balanced = (residual <= size * stiffness) & (gap <= size * (slope + stiffness * rounding))
        # The barriers of sides that seem inactive may be what keeps the step short.
        leaning = trial.point.duals + trial.predictor.change.duals - prediction.duals
        balanced &= length(trial.local.combine(form.rows(leaning))) <= allowed * stiffness
        reached = (length(form.x_of(step)) <= allowed) & balanced
        is_later = (state.shift == 0) & (state.last.merit_bound < np.inf)
        return first_status((reached & is_later, Status.SUCCESS)), gap + trial.decrement, None
