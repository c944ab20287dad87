"""When the interior-point method starts again.

Where its duals diverge, it starts again with rows under a quadratic penalty and a cost that
fades with the gap. That ends at the least squared violation, whose duals are a proof (Farkas), or
at a point that meets the rows, from which the first task is taken up again.
"""

import enum
from typing import Any

import jax.numpy as jnp
from jax import Array

from qfpjax._core.control import computed_once, select
from qfpjax._core.numerics import NO, YES, dot, where
from qfpjax._interior.state import Phases, Point, State, Trial
from qfpjax._loop.stage import RUNNING, code
from qfpjax._problem.standard.form import Standard
from qfpjax._solution import Status

_DIVERGED = 1e3  # times the cost and the first gap, that violations may weigh
_LAST_PATIENCE = 4  # turns, once a run is as good as over
_MOST_WARM_TURNS = 8


class Phase(enum.IntEnum):
    WARM = 0  # semismooth Newton steps, taken in full; if they fail, a cold start follows
    FIRST = 1
    RELAXED = 2
    LAST = 3  # the relaxed rows could all be met
    LOOSENED = 4  # but only just, so that they are moved out to give the set an interior


def relaxes(form: Standard) -> bool:
    return form.problem.call.proves and bool(form.problem.blocks)


def is_relaxed(phases: Phases | None, always: bool) -> Any:
    if always:
        return YES
    return phases.now == int(Phase.RELAXED) if phases and phases.first_gap is not None else NO


def is_now(phases: Any, which: Phase) -> Array:
    return phases.now == int(which)


def _allowances(form: Standard, state: State, tolerances: Any) -> Array:
    assert state.phases is not None
    spans = jnp.sqrt(state.scales.compliances * state.phases.first_gap)
    return jnp.minimum(tolerances / 2, form.problem.precision.root * spans)


def allowances(form: Standard, state: State, tolerances: Any) -> Any:
    """By how much each side is moved out."""
    if state.phases is None:
        return 0.0
    is_loose = (state.phases.now == int(Phase.LOOSENED)) & form.inequality
    return where(is_loose, _allowances(form, state, tolerances), 0)


def measures(compliances: Array, trial: Trial, errors: Array, patience: Any) -> tuple[Any, ...]:
    """The cost, the error and the patience, while the rows are relaxed."""
    cost, error = dot(compliances * trial.weights, trial.weights) / 2, trial.gap + errors
    return cost, error, where(error < cost / _DIVERGED, code(_LAST_PATIENCE), patience)


def following(
    form: Standard,
    state: State,
    trial: Trial,
    tolerances: Any,
    status: Array,
    accepted: Array,
    steps: Array,
    warm: Any,
) -> tuple[Array, Point, Phases]:
    """Whether the next phase starts, from which point, and the next phases."""
    assert state.phases is not None
    now, point, first_gap, _ = state.phases
    stalled, next_phase = status >= int(Status.STALLED), now + 1
    leaves = NO if warm is NO else warm & (stalled | (steps >= _MOST_WARM_TURNS))
    if relaxes(form):
        stalled, relaxed = status == Status.STALLED, now == int(Phase.RELAXED)
        give = relaxed * state.scales.compliances * trial.weights
        excess, allowed = form.excess(trial.values + give), _allowances(form, state, tolerances)
        met = jnp.all(excess <= allowed / 4 + 2 * trial.noise * form.equal)
        diverged = accepted & ~(trial.infeasibility < _DIVERGED * (jnp.abs(trial.cost) + first_gap))
        leaves |= where(relaxed, accepted & met, (now == int(Phase.FIRST)) & (diverged | stalled))
        # A set may be a single point, where no multipliers exist.
        is_thin = where(relaxed, jnp.any(form.inequality & (excess > 0)), stalled & met)
        next_phase = where(is_thin & ~warm, code(Phase.LOOSENED), next_phase)
        last = state.last.point
        gap = jnp.abs(trial.cost) if form.problem.is_projection else first_gap
        duals = where(trial.is_paired | form.equal, gap / trial.gap * last.duals, last.duals)
        point = select(relaxed, last._replace(duals=duals), point)
    again = computed_once(leaves & ((status == RUNNING) | (status >= int(Status.STALLED))))
    return again, point, state.phases._replace(now=where(again, next_phase, now))
