"""The method of multipliers with Newton-CG steps, for problems too large for any matrix.

A turn takes one Newton step on the augmented Lagrangian. The multipliers move as soon as that
step is short beside their own move (Rockafellar, 1976).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._attempts.augmented.penalty import (
    NewtonStep,
    Penalty,
    is_pressed,
    line_search,
    moved,
    newton_step,
)
from qfpjax._core.krylov import Operator
from qfpjax._core.numerics import (
    NO,
    between,
    divide,
    dot,
    finite,
    joined,
    length,
    where,
)
from qfpjax._core.progress import Progress
from qfpjax._core.tolerances import tolerances
from qfpjax._loop.stage import RUNNING, Outcome, Run, Stage, begin_run, first_status
from qfpjax._optimality.large_conditions import LargeConditions
from qfpjax._optimality.multipliers import from_warm
from qfpjax._optimality.products import AllRows, Products, positive
from qfpjax._problem import Problem
from qfpjax._solution import Status

# The fallback keeps n x n and m x n arrays, which `jit` reserves even if no member needs them.
_MOST_FALLBACK_VARIABLES, _LARGEST_FALLBACK_JACOBIAN = 5000, 250_000_000
# A row's stiffness over the Lagrangian's own. Near the answer a stiff one does no harm.
_FIRST_PENALTY, _WARM_PENALTY, _LARGEST_PENALTY = 10.0, 1e3, 1e9
_GROWTH = 10  # of the penalty, when the rows' residuals have not shrunk by as much
_EASING = 0.1  # of the damping, after a whole step
_FORCING, _LAST_FORCING = 1e-2, 1e-4  # residuals of a Newton step, and of one that confirms the end
_PROOFS = 2  # checks in a row that end a run; the first may not have seen a soft direction
_FEW_ROWS = 32  # conjugate gradients do better without so few in the preconditioner
_PATIENCE, _LAST_RESORT_PATIENCE = 40, 150  # steps in which the error must halve
_MOST_FAILURES = 8  # line searches in a row, as at a kink


def has_fallback(problem: Problem) -> bool:
    size, rows = problem.start.size, problem.smooth_size + problem.linear_size
    fits = size <= _MOST_FALLBACK_VARIABLES and rows * size <= _LARGEST_FALLBACK_JACOBIAN
    return problem.call.fallback and fits


class KKTCheck(NamedTuple):
    """The KKT conditions at x, with the weights that Newton's step predicts."""

    at: Products
    hessian: Operator
    diagonal: Array
    weights: Array
    residual: Array  # the gradient that neither rows nor bounds balance
    gap: Array  # the rows' residuals, weighted
    step: Array
    decrement: Array


class MultiplierState(NamedTuple):
    multipliers: Array
    penalty: Array
    residuals: Array  # when the multipliers last moved
    firmness: Array  # the Hessian's least diagonal since then, by which rows are scaled
    diagonal: Array
    damping: Array
    checked: Array  # the multipliers of the last check, with those of the bounds
    proofs: Array
    failures: Array
    progress: Progress
    own: Any


class AugmentedLagrangian(Stage):
    """A subclass gives `start`, `span` and `test_convergence`."""

    def __init__(self, problem: Problem, differentiable: bool = False) -> None:
        super().__init__(problem, differentiable)
        self.rows, self.least_damping = AllRows(problem), tolerances(problem.start).stationary
        self.patience = _PATIENCE if has_fallback(problem) else _LAST_RESORT_PATIENCE

    def numbers_held(self) -> int:
        return 48 * (self.problem.start.size + self.rows.size)

    def span(self, x: Array) -> Array:
        """By variable, the lengths beside which errors must be small."""
        raise NotImplementedError

    def test_convergence(self, check: KKTCheck, own: Any) -> tuple[Array, Array, Any]:
        """Whether the step is negligible, whether x is optimal if so, and what to remember."""
        raise NotImplementedError

    def warmed(self, x: Array) -> tuple[Any, Array, Array]:
        """Whether the start is warm, its point and its multipliers."""
        rows = self.rows
        cold = jnp.asarray(rows.of_objective / max(rows.of_objective.sum(), 1), x.dtype)
        if self.problem.call.warm is None:
            return NO, x, cold
        usable, earlier, multipliers = from_warm(self.problem)
        usable &= jnp.all(jnp.isfinite(rows.values(earlier)))
        multipliers = where(usable & ~rows.of_objective, multipliers[: rows.size], cold)
        return usable, where(usable, earlier, x), multipliers

    def first_run(
        self, outcome: Outcome, warm: Any, x: Array, multipliers: Array, damping: Any, own: Any
    ) -> Run:
        at, zero, none = Products(self.rows, x), self.problem.zero, np.int32(0)
        diagonal = at.diagonal(at.hessian(multipliers), jnp.ones_like(x))
        diagonal = positive(diagonal + at.stand_in(multipliers))
        fields: Any = {
            "multipliers": multipliers,
            "penalty": where(warm, zero + _WARM_PENALTY, _FIRST_PENALTY),
            "residuals": jnp.full_like(multipliers, np.inf),
            "firmness": diagonal,
            "diagonal": diagonal,
            "damping": zero + damping,
            "checked": jnp.pad(multipliers, (0, x.size * self.problem.bounded)),
            "proofs": none,
            "failures": none,
            "progress": Progress.first(zero, outcome.steps + self.patience),
            "own": own,
        }
        return begin_run(outcome._replace(x=x), MultiplierState(**fields))

    def _penalty(self, at: Products, terms: Array, state: MultiplierState) -> Penalty:
        rows, scale = self.rows, lax.rsqrt(state.firmness)
        # At the centre of a ball a row has no slope, yet its side is only so far away.
        reach = length(rows.reach(at.x) / scale)
        slopes = at.slopes(scale)
        least = finite(jnp.minimum(at.values - rows.lower, rows.upper - at.values)) / reach
        slopes = where(rows.of_objective, jnp.max(slopes * rows.of_objective), slopes)
        squares = jnp.maximum(slopes, least) ** 2
        margin = jnp.minimum(self.problem.clearance(terms), (rows.upper - rows.lower) / 2)
        stiffness = state.penalty / where(squares > 0, squares, 1)
        return Penalty(rows, state.multipliers, stiffness, rows.lower + margin, rows.upper - margin)

    def _newton(
        self, x: Array, at: Products, penalty: Penalty, state: MultiplierState
    ) -> tuple[NewtonStep, Array, Operator, Array]:
        """The step, the slope along it, and the Lagrangian's Hessian with its diagonal."""
        rows, weights = self.rows, penalty.weights(at.values)
        active, force, hessian = penalty.active(weights), at.force(weights), at.hessian(weights)
        diagonal, damping = at.diagonal(hessian, state.diagonal), at.stand_in(weights)
        damping *= state.damping

        def stiffened(step: Array) -> Array:
            pushes = penalty.stiffness * rows.tied(active, at.times(step))
            return hessian(step) + at.combine(pushes) + damping * step

        whole = diagonal + damping
        if rows.size > _FEW_ROWS:
            squares = at.column_squares(active, penalty.stiffness)
            whole += (jnp.sum(active) > _FEW_ROWS) * squares
        accuracy = where(state.proofs > 0, _LAST_FORCING, _FORCING).astype(x.dtype)
        newton = newton_step(self.problem, x, force, stiffened, positive(whole), accuracy)
        return newton, dot(force, newton.step), hessian, diagonal

    def turn(self, run: Run) -> Run:
        """Newton's step, the test for the end, a line search, and then the multipliers."""
        problem, x, state = self.problem, run.x, run.own
        at = Products(self.rows, x)
        terms = at.terms()
        penalty = self._penalty(at, terms, state)
        newton, slope, hessian, diagonal = self._newton(x, at, penalty, state)

        # Unlike the weights at x, these are free of the rows' rounding times their stiffness.
        weights = penalty.weights(at.values + at.times(newton.step))
        gap, met = self._feasibility(x, at, penalty, weights, terms)
        force = at.force(weights)
        pressed = is_pressed(problem, x, force)
        residual = where(pressed, 0, force)
        check = KKTCheck(at, hessian, diagonal, weights, residual, gap, newton.step, -slope)
        short, optimal, own = self.test_convergence(check, state.own)
        undamped = state.damping <= self.least_damping
        proofs = where(short & optimal & met & newton.converged & undamped, state.proofs + 1, 0)

        rounding = tolerances(x).cutoff * dot(jnp.abs(weights), terms)
        search = line_search(penalty, x, at.values, slope, newton, rounding)

        firmness, error = positive(diagonal + at.stand_in(weights)), gap - slope
        # Damping shortens a step, and one that was cut short leaves its work undone.
        left = where(search.short >= 1, -slope * (1 + state.damping), np.inf)
        left = where(short & (state.damping <= 1), 0, left)
        state = self._with_multipliers(state, penalty, search.values, left, met, firmness)._replace(
            diagonal=firmness,
            damping=self._next_damping(state.damping, search.short, short),
            checked=joined([weights, *[where(pressed, -force, 0)] * problem.bounded]),
            proofs=proofs,
            failures=where(search.found | short, 0, state.failures + 1),
            progress=state.progress.after(error, run.steps + 1 + self.patience),
            own=own,
        )
        stuck = (state.failures >= _MOST_FAILURES) | state.progress.has_stalled(run.steps + 1)
        status = first_status(
            (proofs >= _PROOFS, Status.SUCCESS),
            (~jnp.isfinite(error) & (run.steps == 0), Status.NON_FINITE),
            (run.steps >= self.max_steps, Status.MAX_STEPS),
            (stuck | ~jnp.isfinite(error) | ~problem.in_domain(x), Status.STALLED),
        )
        going = status == RUNNING
        x = where(going, moved(problem, x, newton.step, search.short), x)
        return Run(x, run.steps + going, status, state)

    def _feasibility(
        self, x: Array, at: Products, penalty: Penalty, weights: Array, terms: Array
    ) -> tuple[Array, Array]:
        """The gap that the rows' residuals leave, and whether all of those are rounding."""
        rows, eps, residuals = self.rows, tolerances(x), penalty.residuals(at.values, weights)
        allowed = eps.rounding * (terms + jnp.abs(at.values)) + eps.finest * at.slopes(self.span(x))
        margins = finite(rows.upper - penalty.upper) + finite(penalty.lower - rows.lower)
        met = jnp.all(residuals <= allowed) & self.problem.assess(x)[1]
        return dot(jnp.abs(weights), residuals + margins), met

    def _next_damping(self, damping: Array, length_taken: Array, negligible: Array) -> Array:
        """Levenberg and Marquardt's. Along a negligible step, a search sees only rounding."""
        whole = (length_taken >= 1) | negligible
        damping *= where(whole, _EASING, 1 / jnp.maximum(length_taken, _EASING))
        most = (self.problem.objective is not None) / tolerances(damping).machine
        return between(damping, self.least_damping, most)

    def _with_multipliers(
        self,
        state: MultiplierState,
        penalty: Penalty,
        values: Array,
        decrement: Array,
        met: Array,
        firmness: Array,
    ) -> MultiplierState:
        """Move them if the step was short, and stiffen the rows if they are closing slowly."""
        weights = penalty.weights(values)
        residuals = divide(jnp.abs(weights - state.multipliers), penalty.stiffness)
        now, before = (dot(penalty.stiffness, each**2) for each in (residuals, state.residuals))
        moves = decrement <= now / 4
        slow = moves & ~met & (_GROWTH**2 * now > before)
        return state._replace(
            multipliers=where(moves, weights, state.multipliers),
            residuals=where(moves, residuals, state.residuals),
            firmness=where(moves, firmness, jnp.minimum(firmness, state.firmness)),
            penalty=where(
                slow, jnp.minimum(_GROWTH * state.penalty, _LARGEST_PENALTY), state.penalty
            ),
        )

    def finish(self, run: Run, outcome: Outcome) -> Outcome:
        problem, success = self.problem, run.status == Status.SUCCESS
        failed = run.status >= int(Status.STALLED)
        x = where(failed & has_fallback(problem), outcome.x, run.x)
        ended = outcome._replace(
            x=x, status=run.status, violation=problem.assess(x)[0], steps=run.steps
        )
        if outcome.multipliers is None:
            return ended
        multipliers = finite(run.own.checked)
        trusted = lax.cond(
            success, lambda: LargeConditions(problem, x, multipliers).is_trusted(), lambda: False
        )
        return ended._replace(multipliers=multipliers, differentiable=trusted)
