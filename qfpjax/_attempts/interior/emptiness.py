"""How the interior-point method proves a convex set empty.

Where its duals diverge, it starts again with rows that give way like springs and a cost that
fades with the gap. That ends at the least squared violation, whose duals are a proof (Farkas).
"""

import enum
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._attempts.interior.barrier import Direction, Inequalities
from qfpjax._core.control import computed_once, select, when
from qfpjax._core.numerics import divide, dot, finite, joined, where
from qfpjax._core.tolerances import tolerances
from qfpjax._fallback.conflict import Conflict, prove_empty, users_rows
from qfpjax._lifted import Image, Lifted
from qfpjax._loop.stage import RUNNING, Outcome, code
from qfpjax._optimality.model import Model, squares
from qfpjax._solution import Status

_DIVERGED = 1e3  # times the cost and the first gap, that violations may weigh
_LAST_PATIENCE = 4  # turns, once the least violation is known to three digits


class Phase(enum.IntEnum):
    FIRST = 0
    RELAXED = 1
    LAST = 2  # the relaxed rows could all be met


class Relaxation(NamedTuple):
    phase: Any
    cost_weight: Array
    compliances: Array  # by side, once it is relaxed
    first: Any  # x, the slacks, the duals and the cones at the start
    first_gap: Array

    @property
    def is_on(self) -> Array:
        return self.phase == int(Phase.RELAXED)

    @property
    def compliance(self) -> Array:
        return self.is_on * self.compliances

    def measures(self, trial: Any, errors: Array, usual: tuple[Any, Any, Any]) -> Any:
        """The cost, the error and the patience: those of the squared violation, while it is on."""
        cost, error = dot(self.compliances, trial.duals**2) / 2, trial.gap + errors
        patience = where(error < cost / _DIVERGED, code(_LAST_PATIENCE), usual[2])
        return select(self.is_on, (cost, error, patience), usual)

    def following(
        self, trial: Any, cost: Array, status: Array, accepted: Array, count: Array
    ) -> tuple[Array, "Relaxation"]:
        """Whether the next phase starts, and the next state."""
        stalled = status == Status.STALLED
        limit = where(stalled, cost / _DIVERGED**2, _DIVERGED * (cost + self.first_gap))
        diverged = (self.phase == int(Phase.FIRST)) & ~(trial.infeasibility < limit)
        diverged &= stalled | accepted
        # The relaxed rows can be met if Newton's step still promises to take their violation away.
        ended = stalled | (cost < tolerances(cost).machine * trial.gap)
        met = self.is_on & ended & (trial.decrement + trial.gap > cost)
        again = computed_once((diverged | met) & (stalled | (status == RUNNING)))
        faded = jnp.minimum(trial.gap / (count * self.first_gap), self.cost_weight)
        cost_weight = where(again, 1, where(self.is_on & accepted, faded, self.cost_weight))
        return again, self._replace(phase=self.phase + again, cost_weight=cost_weight)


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
    lifted: Lifted, rows: Inequalities, relaxation: Relaxation, point: Any, outcome: Outcome
) -> Outcome:
    """The outcome, or `INFEASIBLE` if the duals of the last point prove that."""

    def examined(outcome: Outcome) -> Outcome:
        pressed = relaxation.compliances * point.duals > point.slacks
        duals = where(pressed | rows.equal | (relaxation.compliances == 0), point.duals, 0)
        duals /= jnp.max(jnp.abs(duals))
        empty, radius = prove_empty(lifted.problem, point.x, _conflict(lifted, rows, duals, point))
        # An equality's dual is never quite zero.
        work = relaxation.compliances * duals**2
        duals = where(work > tolerances(work).machine * jnp.max(work), duals, 0)
        smooth, linear = jnp.split(rows.rows(duals), [lifted.curved])
        involved = users_rows(
            lifted.problem, smooth, *(jnp.maximum(a, 0) for a in (linear, -linear))
        )
        return outcome._replace(
            status=where(empty, code(Status.INFEASIBLE), outcome.status),
            radius=where(empty, radius, outcome.radius),
            conflict=tuple(empty & flags for flags in involved),
        )

    return when(relaxation.is_on, examined, jax.tree.map(jnp.asarray, outcome))


def _conflict(lifted: Lifted, rows: Inequalities, duals: Array, point: Any) -> Conflict:
    """A kink is at least its mix of pieces, and a convex row at least its tangent."""
    x, eps = point.x, tolerances(point.x)
    shares = [a.share(b) for a, b in zip(lifted.cones, point.cones.duals, strict=True)]
    at, offsets = joined([x, point.cones.extra]) if shares else x, lifted.no_offsets()
    on_rows = Image(rows.rows(duals), 0 * x[0], list(map(jnp.zeros_like, shares)))
    image = functools.partial(lifted.image, slopes=shares)
    model = Model(lambda at: image(at, offsets), at, on_rows)
    (prices,) = jax.vjp(lambda own: image(at, own), offsets)[1](on_rows)
    room = -dot(duals, rows.sides(model.image.rows) - rows.limits)
    spread = on_rows._replace(slacks=[a * b for a, b in zip(prices, shares, strict=True)])
    mass = jnp.sqrt(squares(model.pull, spread))
    residual = jnp.abs(model.pull(on_rows)) + eps.machine * mass
    sizes = jnp.abs(rows.sides(model.image.rows, 1)) + jnp.abs(rows.limits)
    rounding = eps.comparison * (dot(jnp.abs(duals), sizes) + dot(mass, jnp.abs(at)))
    # An extra variable may be as large as the pieces of its kink, wherever x is.
    reach = jnp.max(divide(residual[x.size :], mass[x.size :]), initial=0)
    rounding += dot(residual[x.size :], jnp.abs(at[x.size :]))
    residual, mass = residual[: x.size] + reach * mass[: x.size], mass[: x.size]
    # Where all slopes along a variable vanish, its scale shows in the curvature.
    bent = jnp.sqrt(jnp.abs(room) * lifted.x_of(model.bends(False)))
    sound = jnp.all(joined([*prices, np.zeros(0, x.dtype)]) >= 0) & jnp.isfinite(room)
    cancels = jnp.all(residual <= eps.root * (mass + finite(bent)))
    parallel = jnp.all(residual <= eps.parallel * mass)
    return Conflict(duals, where(sound, room, 0), rounding, residual, cancels, parallel)
