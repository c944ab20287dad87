"""A primal-dual interior-point method (Mehrotra, 1992), for nearest points and minima.

Each turn evaluates one trial point. If that does not pay, the next tries a shorter step. A member
whose answer cannot be checked, as at a kink, is left to the fallback.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._attempts.barrier import Inequalities, Move, NewtonSystem
from qfpjax._core.control import select
from qfpjax._core.numerics import NO, YES, between, divide, dot, epsilon, finite, length, where
from qfpjax._loop.stage import RUNNING, Outcome, Run, Stage, begin_run, first_status
from qfpjax._optimality.multipliers import from_warm
from qfpjax._problem import Problem
from qfpjax._solution import Status

_PATIENCE = 16  # turns in which the error must halve
_MOST_TURNS = 100
_MOST_USED = 0.995  # of a slack or a weight, in one step
_LENIENCE = 0.1  # of the gap, by which centring may worsen the merit, beyond widening the gap
_CAUTION = 0.1  # the share of a weight that a step spares, if the other errors equal the gap
_SHORTENING = 4  # of a step that did not pay
_CLEAR = 0.05  # by no more than this share do a tight row's weight and a loose row's slack change
_BEND = 0.01  # of a row's change in the last step, that its curvature may add
_UNSEEN = 1 / 16  # of `tol`: a smaller excess may be rounding inside the user's function
_EQUALITY_STIFFNESS = 100  # over that of a tight inequality
INSET = 0.05  # how far inside its bounds a start is moved, in units of its size


class Point(NamedTuple):
    """An iterate that was accepted, and the steps that lead on from it."""

    x: Array
    slacks: Array
    weights: Array
    axes: Array
    move: Move
    landing: Array  # where the step towards no gap ends
    multipliers: Array  # there
    leeway: Array  # by which a smooth row may be exceeded there, if no kink lies on the way
    prices: Array  # of violations, in the merit of a trial
    ceiling: Array  # on that merit
    own: Any


class State(NamedTuple):
    point: Point
    share: Array  # of the move, for the next trial
    damping: Array  # in units of the last system
    record: Array  # the error when it last halved
    deadline: Array
    clear: Array  # which rows are tight is beyond doubt


class Trial(NamedTuple):
    """What is known at a trial point, for a subclass to judge."""

    x: Array
    values: Array
    gradients: Array
    hessian: Array
    weights: Array
    gap: Array
    infeasibility: Array  # weighted
    system: NewtonSystem
    bold: Move  # towards no gap
    decrement: Array
    clear: Array


class InteriorPoint(Stage):
    """The loop. A subclass says what is minimised, and when the answer is good enough."""

    def __init__(self, problem: Problem, differentiable: bool = False) -> None:
        super().__init__(problem, differentiable)
        self.rows = Inequalities(problem)
        self.count = jnp.maximum(jnp.sum(self.rows.barred), 1).astype(problem.start.dtype)

    def numbers_held(self) -> int:
        size = self.problem.start.size
        return 16 * (size + 4) * (size + self.rows.size)

    def cost(self, x: Array, values: Array) -> Array:
        raise NotImplementedError

    def model(
        self, x: Array, gradients: Array, hessian: Any, weights: Array, gap: Array, state: State
    ) -> tuple[Any, Array]:
        """What pulls on x besides the rows, and the Hessian to use."""
        raise NotImplementedError

    def slope(
        self, pull: Any, gradients: Array, hessian: Array, weights: Array, state: State
    ) -> Array:
        """That of the cost, given its model."""
        raise NotImplementedError

    def judge(self, trial: Trial, state: State) -> tuple[Array, Array, Any]:
        """Whether the answer is reached, how far off it is, and the subclass's own next state."""
        raise NotImplementedError

    def inset(self, x: Array, size: Any) -> Array:
        """Functions are evaluated strictly inside the bounds."""
        problem = self.problem
        if not problem.bounded:
            return x
        room = INSET * jnp.minimum(size, problem.upper - problem.lower)
        return between(x, problem.lower + room, problem.upper - room)

    def warmed(self, x: Array) -> tuple[Any, Array, Any]:
        """Whether there is a warm start, the point to start from, and its weights by side."""
        if self.problem.call.warm is None:
            return NO, x, 0.0
        usable, point, multipliers = from_warm(self.problem)
        sides = self.rows.sides(multipliers[self.problem.smooth_size - self.rows.smooth_size :])
        weights = where(self.rows.equal, sides, self.rows.barred * jnp.maximum(sides, 0))
        return usable, where(usable, point, x), weights

    def centred(
        self, slacks: Array, product: Array, warm: Any, earlier: Any
    ) -> tuple[Array, Array]:
        """Slacks and weights with one product, but for the rows that held a warm start."""
        rows, slacks = self.rows, where(slacks > 0, slacks, 1)
        if self.problem.call.warm is None:
            return slacks, product / slacks
        held = warm & (earlier > 0) & rows.barred
        slacks = where(held, jnp.minimum(slacks, divide(product, earlier)), slacks)
        weights = where(held, jnp.maximum(product / slacks, earlier), product / slacks)
        return slacks, where(rows.equal, warm * earlier, weights)

    def first_run(
        self,
        outcome: Outcome,
        x: Array,
        slacks: Array,
        weights: Array,
        axes: Any,
        own: Any,
        status: Any = RUNNING,
    ) -> Run:
        rows, zero = self.rows, outcome.radius
        slacks = where(rows.barred, slacks, 1)
        kept = rows.barred | rows.equal if self.problem.call.warm else rows.barred
        weights = where(kept, weights, rows.of_objective.astype(x.dtype))
        none = jnp.zeros_like(slacks)
        still = Move(jnp.zeros_like(x), none, none)
        point = Point(
            x, slacks, weights, axes, still, outcome.x, none, none, none, zero + np.inf, own
        )
        state = State(point, zero + 1, zero, zero + np.inf, outcome.steps + _PATIENCE, YES)
        return begin_run(outcome, state, status)

    def turn(self, run: Run) -> Run:
        problem, rows, state, old = self.problem, self.rows, run.own, run.own.point
        x = problem.inside(old.x + state.share * old.move.x)
        weights = old.weights + state.share * old.move.weights
        values, gradients, hessian = rows.evaluate(x, weights)
        # Bounds hold exactly, but any other row must clear its own rounding.
        terms = rows.sides(dot(jnp.abs(gradients), jnp.abs(x)), 1)
        values += where(
            rows.barred & ~rows.of_objective & ~rows.of_bounds, problem.clearance(terms), 0
        )
        slacks, misses = self._slacks(values, old.slacks + state.share * old.move.slacks, weights)
        noise = epsilon(x) * terms
        misses -= between(misses, -2 * noise, 2 * noise)
        gap = dot(slacks, where(rows.barred, weights, 0))

        hessian = rows.unbent(hessian, gradients, where(values > 0, weights, 0))
        pull, hessian = self.model(x, gradients, hessian, weights, gap, state)
        springs: Any = 0.0
        if not isinstance(rows.equal, np.ndarray):  # else it is known that no row is an equality
            slope = self.slope(pull, gradients, hessian, weights, state)
            springs = self._equality_stiffness(gradients, weights, slope, gap)
        stiffness = where(rows.barred, weights / slacks, springs)
        system = NewtonSystem(rows, gradients, hessian, pull, stiffness, old.axes, state.damping)
        unbarred = where(rows.barred, 0, weights)
        bold, decrement = system.move(unbarred, misses, weights)
        tight = where(rows.barred, bold.slacks < -0.5 * slacks, YES)
        change = where(tight, bold.weights / weights, bold.slacks / slacks)
        clear = jnp.all(where(rows.barred, jnp.abs(change) < _CLEAR, YES))
        strengths = jnp.abs(weights)
        infeasibility = dot(strengths, jnp.abs(misses))
        trial = Trial(
            x,
            values,
            gradients,
            hessian,
            weights,
            gap,
            infeasibility,
            system,
            bold,
            decrement,
            clear,
        )
        reached, error, own = self.judge(trial, state)

        # The further the bold step gets, the less the real one centres. A gap that closed ahead of
        # the other errors, or of rounding, would jam x against the rows.
        primal, dual = self._shares(slacks, weights, bold, 1, 1)
        after = dot(
            slacks + primal * bold.slacks, where(rows.barred, weights + dual * bold.weights, 0)
        )
        if rows.mirrored and problem.linear:  # an equality's stiff spring is no error of its own
            stretch = dot(stiffness * rows.equal, rows.sides(dot(gradients, bold.x)) ** 2)
            decrement = jnp.maximum(decrement - stretch, 0)
        errors, divisor = infeasibility + decrement, where(gap > 0, gap, np.inf)
        wanted = between(
            jnp.maximum(after * (after / divisor) ** 2, errors / 32), gap / 1000, 2 * gap
        )
        wanted = jnp.maximum(wanted, dot(strengths, noise) / 2)
        targets = wanted / self.count - jnp.minimum(primal, dual) ** 2 * bold.slacks * bold.weights
        move, _ = system.move(where(rows.barred, targets / slacks, weights), misses, weights)
        # Far from the central path, a weight that collapsed would take its row's curvature along.
        spared = between(_CAUTION * errors / divisor, 1 - _MOST_USED, 0.5)
        primal, dual = self._shares(slacks, weights, move, _MOST_USED, 1 - spared)
        move = Move(primal * move.x, primal * move.slacks, dual * move.weights)

        cost = self.cost(x, values)
        violations = where(
            rows.of_objective,
            0,
            where(rows.equal, jnp.abs(values), where(rows.barred, jnp.maximum(values, 0), 0)),
        )
        prices = 2 * jnp.maximum(strengths, jnp.abs(weights + move.weights))
        ceiling = (
            cost
            + dot(prices, violations)
            + jnp.maximum(_LENIENCE * gap, wanted - (1 - _LENIENCE) * gap)
            + 4 * epsilon(x) * (jnp.abs(cost) + dot(prices, terms))
        )
        landed = where(tight, weights + bold.weights, 0)
        landed = where(rows.barred, jnp.maximum(landed, 0), landed)
        leeway = _BEND * rows.sides(dot(jnp.abs(gradients), jnp.abs(bold.x)), 1) + 8 * noise
        new = Point(
            x, slacks, weights, system.axes, move, x + bold.x, landed, leeway, prices, ceiling, own
        )

        pays = where(problem.in_domain(x), cost + dot(old.prices, violations) <= old.ceiling, NO)
        accepted = pays & jnp.isfinite(jnp.sum(move.x))
        reached &= accepted & system.definite
        halved = accepted & (error < state.record / 2)
        deadline = where(halved, run.steps + _PATIENCE, state.deadline)
        hopeless = ~pays & (old.ceiling == np.inf)
        status = first_status(
            (reached, Status.SUCCESS),
            (run.steps >= self.max_steps, Status.MAX_STEPS),
            (hopeless | (run.steps >= jnp.minimum(deadline, _MOST_TURNS)), Status.STALLED),
        )
        state = State(
            point=select(accepted, new, old),
            share=where(accepted, 1, where(pays, state.share, state.share / _SHORTENING)),
            # A system that is not definite is tried again at the same point.
            damping=where(accepted, 0, where(pays, 1 + 16 * state.damping, state.damping)),
            record=where(halved, error, state.record),
            deadline=deadline,
            clear=clear,
        )
        return Run(state.point.x, run.steps + (status == RUNNING), status, state)

    def _slacks(self, values: Array, planned: Array, weights: Array) -> tuple[Array, Array]:
        """The slacks, and by how much they exceed the room that their rows really have."""
        rows, room = self.rows, -values
        if rows.has_level:  # curvature has moved the rows off their models, so it is set afresh
            level = dot(weights * rows.levelled, values + planned)
            room += jnp.maximum(level, rows.top(values + planned / 10)) * rows.levelled
        slacks = where(rows.barred, jnp.maximum(where(room > 0, planned / 10, planned), room), 1)
        return slacks, where(rows.barred, slacks - room, where(rows.equal, values, 0))

    def _equality_stiffness(
        self, gradients: Array, weights: Array, slope: Array, gap: Array
    ) -> Array:
        """An equality is a spring that stiffens as the gap closes, as a tight row does."""
        rows = self.rows
        usual = divide(slope, rows.sides(length(gradients * self.scale()), 1))
        stiffness = divide(
            _EQUALITY_STIFFNESS * (weights**2 + usual**2), gap / self.count + self.least_gap(slope)
        )
        return where(rows.equal, stiffness, 0)

    def scale(self) -> Any:
        """Of the variables, in which `slope` is measured."""
        return 1.0

    def least_gap(self, slope: Array) -> Array:
        raise NotImplementedError

    def _shares(
        self, slacks: Array, weights: Array, move: Move, of_slack: float, of_weight: Any
    ) -> tuple[Array, Array]:
        """How much of a move the slacks, and the weights, can take and lose at most so much."""
        primal = jnp.max(-move.slacks / slacks)
        dual = jnp.max(where(self.rows.barred, -move.weights / weights, 0))
        return of_slack / jnp.maximum(primal, of_slack), of_weight / jnp.maximum(dual, of_weight)

    def _assessed(self, x: Array, leeway: Array) -> tuple[Array, Array, Any]:
        """`Problem.assess`, and whether the curved rows are as their linear models foretold."""
        problem, smooth, first = self.problem, YES, 0
        values = {block: block.values(x) for block in problem.blocks}
        for block in filter(values.__contains__, self.rows.smooth):
            allowed = leeway[first : (first := first + block.size)] / block.slope_ratio(x)
            smooth &= jnp.all(values[block] <= jnp.maximum(allowed, _UNSEEN * problem.tol))
        return *problem.assess(x, list(values.values())), smooth

    def landed(self, run: Run, outcome: Outcome, acceptable: Any) -> Outcome:
        """The outcome at the end of the bold step if that passes, or else at the last iterate."""
        problem, point, reached = self.problem, run.own.point, run.status == Status.SUCCESS
        landing = problem.clip(point.landing)
        candidates = jnp.stack([landing, run.x])
        violations, solved, smooth = jax.vmap(self._assessed, (0, None))(candidates, point.leeway)
        lands = reached & solved[0] & acceptable(landing)
        status = first_status((reached & ~lands & ~solved[1], Status.STALLED), default=run.status)
        multipliers = None
        if outcome.multipliers is not None:
            multipliers = jnp.pad(
                finite(self.rows.rows(point.multipliers)),
                (problem.smooth_size - self.rows.smooth_size, 0),
            )
        return outcome._replace(
            x=where(lands, landing, run.x),
            status=status,
            violation=where(lands, violations[0], violations[1]),
            steps=run.steps,
            differentiable=(status == Status.SUCCESS) & run.own.clear & smooth[0],
            multipliers=multipliers,
        )
