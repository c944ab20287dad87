"""How the interior-point method proves a convex set empty.

Where its duals diverge, it starts again with rows that give way like springs and a cost that
fades with the gap. That ends at the least squared violation, whose duals are a proof (Farkas), or
at a point that meets the rows, from which the first task is taken up again.
"""

import enum
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._attempts.interior.barrier import Direction, Inequalities
from qfpjax._core.cones import Cone
from qfpjax._core.control import computed_once, select, when
from qfpjax._core.numerics import (
    NO,
    YES,
    diagonal,
    divide,
    dot,
    finite,
    joined,
    product,
    root,
    where,
)
from qfpjax._core.tolerances import tolerances
from qfpjax._fallback.conflict import Conflict, least_gap, prove_empty, users_rows
from qfpjax._lifted import Image, Lifted
from qfpjax._loop.stage import RUNNING, Outcome, code
from qfpjax._optimality.model import Model, squares
from qfpjax._problem import Problem
from qfpjax._solution import Status

_DIVERGED = 1e3  # times the cost and the first gap, that violations may weigh
IDLE = 4  # sizes, that what has no price may drift
_PROBE = 8  # the root of the squared violation, over the distance at which it is probed
LAST_PATIENCE = 4  # turns, once a run is as good as over


class Phase(enum.IntEnum):
    FIRST = 0
    RELAXED = 1
    LAST = 2  # the relaxed rows could all be met
    LOOSENED = 3  # but only just, so that they are moved out to give the set an interior


class Phases(NamedTuple):
    now: Any
    allowances: Array  # by side, once it is loosened
    first: Any  # x, the slacks, the duals and the cones at the start
    first_gap: Array


class Relaxation(NamedTuple):
    began: Array  # the step at which this phase did
    compliances: Array  # by side, while it is on
    sizes: Array | None  # of the variables, unless the stage has its own
    phases: Phases | None = None  # without them it is always on

    @property
    def is_on(self) -> Any:
        return self.phases.now == int(Phase.RELAXED) if self.phases else YES

    @property
    def is_loose(self) -> Any:
        return self.phases.now == int(Phase.LOOSENED) if self.phases else NO

    @property
    def compliance(self) -> Array:
        return where(self.is_on, self.compliances, 0)

    def give(self, rows: Inequalities, duals: Array) -> Array:
        """By how much each side has moved out."""
        if not self.phases:
            return self.compliances * duals
        loosened = where(self.is_loose & rows.inequality, self.phases.allowances, 0)
        return self.compliance * duals + loosened

    def measures(self, trial: Any, errors: Array, usual: tuple[Any, Any, Any]) -> Any:
        """The cost, the error and the patience: those of the squared violation, while it is on."""
        cost, error = dot(self.compliances * trial.duals, trial.duals) / 2, trial.gap + errors
        patience = where(error < cost / _DIVERGED, code(LAST_PATIENCE), usual[2])
        return select(self.is_on, (cost, error, patience), usual)

    def following(
        self,
        rows: Inequalities,
        trial: Any,
        cost: Array,
        status: Array,
        accepted: Array,
        steps: Array,
    ) -> tuple[Array, "Relaxation"]:
        """Whether the next phase starts, and the next state."""
        assert self.phases is not None
        now, allowances, _, first_gap = self.phases
        stalled, excess = (
            status == Status.STALLED,
            rows.excess(trial.values + self.give(rows, trial.duals)),
        )
        met = jnp.all(excess <= allowances / 4 + 2 * trial.noise * rows.equal)
        diverged = accepted & ~(trial.infeasibility < _DIVERGED * (jnp.abs(cost) + first_gap))
        failed = stalled & ~met if rows.is_lifted else stalled  # with cones, a finish follows
        leaves = where(self.is_on, accepted & met, (now == int(Phase.FIRST)) & (diverged | failed))
        again = computed_once(leaves & (stalled | (status == RUNNING)))
        # A set may be a single point, where no multipliers exist.
        thin = where(self.is_on, jnp.any(rows.inequality & (excess > 0)), stalled & met)
        now = where(
            again, where(NO if rows.is_lifted else thin, code(Phase.LOOSENED), now + 1), now
        )
        phases = self.phases._replace(now=now)
        return again, self._replace(began=where(again, steps, self.began), phases=phases)

    def caught_up(
        self, rows: Inequalities, x: Array, slacks: Array, duals: Array
    ) -> tuple[Array, Array]:
        """Where a curved row lags behind its model, the slack and dual that suit its value.

        The dual would else collapse, and take the curvature along. Their product stays.
        """
        values = jnp.pad(rows.smooth_values(x), (0, rows.size - rows.smooth_size))
        products, compliances = slacks * duals, self.compliances
        lags = self.is_on & (values > 2 * compliances * jnp.abs(duals)) & (compliances > 0)
        raised = divide(values + root(values**2 + 4 * compliances * products), 2 * compliances)
        return select(lags, (divide(products, raised), raised), (slacks, duals))


def anchored(problem: Problem, x: Array, size: Array) -> Array:
    """The firmness that holds x near the start. It yields with distance, whatever the units."""
    return 1 / (IDLE * size + jnp.abs(x - problem.start)) ** 2


class RelaxedSystem:
    """A Newton system whose rows give way. Its stiffness already allows for that."""

    def __init__(self, system: Any, compliance: Array, inequality: Any) -> None:
        self._system, self._compliance, self._inequality = system, compliance, inequality
        self.stiffness, self.axes, self.definite = system.stiffness, system.axes, system.definite

    def direction(
        self, targets: Array, residuals: Array, duals: Array, *more: Any
    ) -> tuple[Direction, Array]:
        targets += self._compliance * self.stiffness * (duals - targets)
        direction, decrement = self._system.direction(targets, residuals, duals, *more)
        slacks = direction.slacks + where(self._inequality, self._compliance * direction.duals, 0)
        return direction._replace(slacks=slacks), decrement


def refuted(
    rows: Inequalities,
    relaxation: Relaxation,
    point: Any,
    outcome: Outcome,
    lifted: Lifted | None = None,
) -> Outcome:
    """The outcome, or `INFEASIBLE` if the duals of the last point prove that."""
    problem = rows.problem

    def examined(outcome: Outcome) -> Outcome:
        pressed = relaxation.compliances * point.duals > point.slacks
        duals = where(pressed | rows.equal | (relaxation.compliances == 0), point.duals, 0)
        duals /= jnp.max(jnp.abs(duals))
        if lifted:
            squared = dot(relaxation.compliances, point.duals**2)
            conflict = _of_cones(lifted, rows, duals, point, squared)
        else:
            conflict = _of_rows(rows, duals, point.x)
        empty, radius = prove_empty(problem, point.x, conflict)
        if not lifted:
            enclosed = -conflict.room > _PROBE * least_gap(problem, conflict)
            enclosed &= _is_enclosed(rows, where(duals != 0, relaxation.compliances, 0), point)
            empty, radius = empty | enclosed, where(enclosed, np.inf, radius)
        # An equality's dual is never quite zero.
        work = relaxation.compliances * duals**2
        duals = where(work > tolerances(work).machine * jnp.max(work), duals, 0)
        smooth, linear = jnp.split(rows.rows(duals), [rows.smooth_size])
        involved = users_rows(problem, smooth, *(jnp.maximum(a, 0) for a in (linear, -linear)))
        return outcome._replace(
            status=where(empty, code(Status.INFEASIBLE), outcome.status),
            radius=where(empty, radius, outcome.radius),
            conflict=tuple(empty & flags for flags in involved),
        )

    return when(
        relaxation.is_on & (outcome.status == Status.STALLED),
        examined,
        jax.tree.map(jnp.asarray, outcome),
    )


def _is_enclosed(rows: Inequalities, compliances: Array, point: Any) -> Array:
    """Whether tangents on all sides of x keep the squared violation above zero everywhere.

    The tangent at x alone would need its slope to vanish over the whole radius. Each of these rises
    throughout the pyramid around its own axis, and the pyramids fill the space.
    """

    def squared(x: Array) -> Array:
        excess = jnp.maximum(rows.excess(rows.values(x)), 0)
        return dot(excess, divide(excess, compliances)) / 2

    x, least = point.x, squared(point.x)
    step, eye = jnp.sqrt(least) / _PROBE, np.eye(x.size, dtype=x.dtype)
    probes = x + step * jnp.concatenate([point.axes.T, -point.axes.T])
    values, gradients = jax.vmap(jax.value_and_grad(squared))(probes)
    skew = jnp.sum(jnp.abs(product(gradients, point.axes) / step - np.vstack([eye, -eye])), 1)
    above = values - dot(gradients, probes - x) > least / 2
    return jnp.all((skew < 0.5) & above & jnp.all(rows.problem.clip(probes) == probes, 1))


def _of_rows(rows: Inequalities, duals: Array, x: Array) -> Conflict:
    """A convex row is at least its tangent."""
    values, gradients, hessian = rows.evaluate(x, duals)
    weights, room = rows.rows(duals), -dot(duals, values)
    mass = dot(jnp.abs(gradients.T), jnp.abs(weights))
    size = dot(jnp.abs(duals), jnp.abs(values + rows.limits) + jnp.abs(rows.limits))
    force, bends = jnp.abs(dot(gradients.T, weights)), jnp.abs(diagonal(hessian))
    return _conflict(duals, room, size + dot(mass, jnp.abs(x)), force, mass, bends)


def _conflict(
    duals: Array, room: Array, size: Array, force: Array, mass: Array, bends: Array
) -> Conflict:
    """`size` is that of the terms of the `room`, and `mass` that of the terms of the `force`."""
    eps = tolerances(room)
    residual = force + eps.machine * mass
    # Where all slopes along a variable vanish, its scale shows in the curvature.
    cancels = jnp.all(residual <= eps.root * (mass + finite(jnp.sqrt(jnp.abs(room) * bends))))
    parallel = jnp.all(residual <= eps.parallel * mass)
    return Conflict(duals, finite(room), eps.comparison * size, residual, cancels, parallel)


def _of_cones(
    lifted: Lifted, rows: Inequalities, duals: Array, point: Any, squared: Array
) -> Conflict:
    """A kink is at least its mix of pieces. `squared` is the violation that the point has left."""
    x, eps = point.x, tolerances(point.x)
    shares = [
        # Like a row that is not pressed, a piece below the top would only spoil the balance.
        cone.share(z * (cone.share(z) ** 2 * squared > z * s) if type(cone) is Cone else z)
        for cone, s, z in zip(lifted.cones, *point.cones[1:], strict=True)
    ]
    at, offsets = joined([x, point.cones.extra]), lifted.no_offsets()
    on_rows = Image(rows.rows(duals), 0 * x[0], list(map(jnp.zeros_like, shares)))
    image = functools.partial(lifted.image, slopes=shares)
    model = Model(lambda at: image(at, offsets), at, on_rows)
    (prices,) = jax.vjp(lambda own: image(at, own), offsets)[1](on_rows)
    room = -dot(duals, rows.sides(model.image.rows) - rows.limits)
    spread = on_rows._replace(slacks=[a * b for a, b in zip(prices, shares, strict=True)])
    mass = jnp.sqrt(squares(model.pull, spread))
    force = jnp.abs(model.pull(on_rows))
    sizes = jnp.abs(rows.sides(model.image.rows, 1)) + jnp.abs(rows.limits)
    size = dot(jnp.abs(duals), sizes) + dot(mass, jnp.abs(at))
    # An extra variable may be as large as the pieces of its kink, wherever x is.
    of_extras = (force + eps.machine * mass)[x.size :]
    reach = jnp.max(divide(of_extras, mass[x.size :]), initial=0)
    room = where(
        jnp.all(joined([*prices, x[:0]]) >= 0), room + dot(of_extras, jnp.abs(at[x.size :])), 0
    )
    force, mass, bends = map(lifted.x_of, (force, mass, model.bends(False)))
    return _conflict(duals, room, size, force + reach * mass, mass, bends)
