"""Work through a queue on a device: members run side by side in slots, which are refilled there."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.control import count_set, select
from qfpjax._core.numerics import take
from qfpjax._core.tiling import Tiling, one_of
from qfpjax._loop import driver
from qfpjax._loop.driver import Plan, Recorded
from qfpjax._loop.stage import Outcome, Stage, code
from qfpjax._problem.call import Call
from qfpjax._solution import Status

_PATIENCE = 64  # turns of the last few members, before a narrower width is worth compiling
# What a refill costs in turns: ending and beginning members, and falling out of step with those
# that are nearly done. Later stages may end with a polish.
_REFILL_TURNS, _LATER_REFILL_TURNS = 4, 8
_LAST_ROUNDS = 4


class Queue(NamedTuple):
    """The members that a device is given."""

    call_of: Callable[[list[Array]], Call]  # from one member's own arrays
    fetch: Callable[[Array], tuple[list[Array], Outcome | None]]  # those, and any earlier outcomes
    count: Any
    order: Array | None = None  # the member in each place, if that is not the place's number


class Slots(NamedTuple):
    """The members that a device is working on."""

    place: Any  # in the queue
    busy: Any
    state: Recorded


class Work(NamedTuple):
    """What stays on a device from one launch to the next."""

    slots: Slots
    results: Outcome  # by member
    taken: Any  # how many members have left the queue


class Limits(NamedTuple):
    """When a launch returns to the host before its queue is done."""

    turns: int
    few: int  # so many members would fit a narrower width
    later: Plan  # the stages that follow, for the host to show progress


class Clock(NamedTuple):
    turns: Any
    lingered: Any  # turns with few members running


def advance(
    kind: type[Stage],
    last: bool,
    tiling: Tiling,
    queue: Queue,
    work: Work,
    limits: Limits | None = None,
) -> tuple[Work, Array]:
    """The work that is left, and how many members have ended for good."""
    member = one_of(jax.eval_shape(queue.fetch, work.slots.place))
    count, capacity, width = queue.count, work.results.status.shape[0], len(work.slots.busy)
    refill_cost = width * (_REFILL_TURNS if member[1] is None else _LATER_REFILL_TURNS)
    zero = np.int32(0)

    def has_time(clock: Clock | None) -> Any:
        if limits is None or clock is None:
            return True
        return (clock.turns < limits.turns) & (clock.lingered < _PATIENCE)

    def in_slot(mine: Any, common: tuple[Array, Clock | None]) -> Any:
        """Begin if the slot was free, and turn until idle slots have cost as much as a refill."""
        (slot, (own, earlier)), (waiting, clock) = mine, common
        can_refill, stage = waiting > 0, driver.stage_of(kind, queue.call_of(own))
        state = driver.begin(stage, earlier)
        if width > 1 or limits:
            state = select(slot.busy, slot.state, state)
            status = lax.select(slot.place < count, state.run.status, code(Status.STALLED))
            state = state._replace(run=state.run._replace(status=status))

        def goes_on(carry: tuple[Recorded, Array, Array, Any]) -> Array:
            _, busy, wasted, clock = carry
            # A refill that leaves a few members over would cost a whole round more.
            nearly = (waiting <= _LAST_ROUNDS * width) & (busy > -waiting % width)
            due = wasted >= lax.select(nearly, np.int32(2 * refill_cost), np.int32(refill_cost))
            return (busy > 0) & ~(can_refill & due) & has_time(clock)

        def turn(carry: tuple[Recorded, Array, Array, Any]) -> Any:
            state, _, wasted, clock = carry
            new = driver.turn(stage, state)
            state = select(driver.is_running(state), new, state) if width > 1 else new
            busy = count_set(driver.is_running(state))
            if limits:
                lingers = ~can_refill & (busy <= limits.few)
                clock = Clock(clock.turns + 1, clock.lingered + lingers)
            return state, busy, wasted + (width - busy), clock

        first: Any = state, count_set(driver.is_running(state)), zero, clock
        state, _, _, clock = lax.while_loop(goes_on, turn, first)
        return (state, driver.end(stage, state, earlier, last)), clock

    clock = Clock(zero, zero) if limits else None
    in_slots = tiling.mapped(in_slot, (one_of(work.slots), member), (zero, clock), width)

    def refill(carry: tuple[Work, Any, Array]) -> tuple[Work, Any, Array]:
        (slots, results, taken), clock, final = carry
        upcoming = taken + jnp.cumsum(~slots.busy, dtype=np.int32)
        place, taken = lax.select(slots.busy, slots.place, upcoming - 1), upcoming[-1]
        # Slots beyond the queue's end repeat its last member, and count as finished.
        members = jnp.minimum(place, count - 1)
        members = members if queue.order is None else take(queue.order, members)
        own = tiling.inward(queue.fetch(members))
        (state, outcome), clock = in_slots(
            (slots._replace(place=place), own), (count - taken, clock)
        )
        busy, outcome = driver.is_running(state), tiling.outward(outcome)
        ended = ~busy & (place < count)
        targets = jnp.where(ended, members, capacity)
        results = jax.tree.map(
            lambda a, b: a.at[targets].set(b, mode="drop", wrap_negative_indices=False),
            results,
            outcome,
        )
        for later in limits.later if limits else ():
            ended &= ~later.takes(outcome)
        final += jnp.sum(ended, dtype=np.int32)
        return Work(Slots(place, busy, state), results, jnp.minimum(taken, count)), clock, final

    def unfinished(carry: tuple[Work, Any, Array]) -> Array:
        work, clock, _ = carry
        return ((work.taken < count) | work.slots.busy.any()) & has_time(clock)

    first: Any = work._replace(slots=tiling.inward(work.slots)), clock, zero
    done, _, final = lax.while_loop(unfinished, refill, first)
    return done._replace(slots=tiling.outward(done.slots)), final
