"""Work through a queue on a device: members run side by side in slots, which are refilled there."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._bulk.running.compiling import lowered, once
from qfpjax._bulk.running.task import Queue, Slots, Task, Work, queue_shapes, work_shapes
from qfpjax._core.compiling import known_options
from qfpjax._core.control import select
from qfpjax._core.numerics import take
from qfpjax._loop import driver
from qfpjax._loop.driver import Recorded
from qfpjax._loop.stage import Outcome, code
from qfpjax._solution import Status

_PATIENCE = 64  # turns of the last few members, before a narrower width is worth compiling
# What a refill costs in turns: ending and beginning members, and falling out of step with those
# that are nearly done. Later stages may end with a polish.
_REFILL_TURNS, _LATER_REFILL_TURNS = 4, 8
_SLOTS = "slots"


class Limits(NamedTuple):
    """When a launch returns to the host before its queue is done."""

    turns: int
    few: int  # so many members would fit a narrower width


class Clock(NamedTuple):
    turns: Array
    lingered: Array  # turns with few members running


def _advance(
    task: Task, limits: Limits, shared: list[Array], queue: Queue, work: Work
) -> tuple[Work, Array]:
    assert work.slots is not None
    (count,), capacity, width = queue.count, len(work.results.status), len(work.slots.busy)
    refill_cost = width * (_REFILL_TURNS if task.is_first else _LATER_REFILL_TURNS)
    zero = jnp.zeros((), np.int32)

    def has_time(clock: Clock) -> Array:
        return (clock.turns < limits.turns) & (clock.lingered < _PATIENCE)

    def in_slot(
        slot: Slots, own: list[Array], earlier: Outcome | None, waiting: Array, clock: Clock
    ) -> tuple[Recorded, Outcome, Clock]:
        """Begin if the slot was free, and turn until idle slots have cost as much as a refill."""
        stage, can_refill = task.stage(shared, own), waiting > 0
        state = select(slot.busy, slot.state, driver.begin(stage, earlier))
        status = jnp.where(slot.place < count, state.run.status, code(Status.STALLED))
        state = state._replace(run=state.run._replace(status=status))

        def running(state: Recorded) -> Array:
            return lax.psum(driver.is_running(state).astype(np.int32), _SLOTS)

        def goes_on(carry: tuple[Recorded, Array, Array, Clock]) -> Array:
            _, busy, wasted, clock = carry
            # A refill that only just fails to empty the queue would cost a whole round more.
            cost = refill_cost * jnp.where((waiting <= width) & (waiting > width - busy), 2, 1)
            return (busy > 0) & ~(can_refill & (wasted >= cost)) & has_time(clock)

        def turn(carry: tuple[Recorded, Array, Array, Clock]) -> Any:
            state, _, wasted, clock = carry
            state = select(driver.is_running(state), driver.turn(stage, state), state)
            busy = running(state)
            clock = Clock(clock.turns + 1, clock.lingered + (~can_refill & (busy <= limits.few)))
            return state, busy, wasted + can_refill * (width - busy), clock

        state, _, _, clock = lax.while_loop(goes_on, turn, (state, running(state), zero, clock))
        return state, driver.end(stage, state, earlier, task.is_last), clock

    def refill(carry: tuple[Any, Clock, Array]) -> tuple[Any, Clock, Array]:
        (slots, results, (taken,)), clock, final = carry
        upcoming = taken + jnp.cumsum(~slots.busy, dtype=np.int32)
        place, taken = jnp.where(slots.busy, slots.place, upcoming - 1), upcoming[-1]
        # Slots beyond the queue's end repeat its last member, and count as finished.
        filled = jnp.minimum(place, count - 1)
        own, earlier = jax.tree.map(lambda a: take(a, filled), (queue.own, queue.earlier))
        state, outcome, clock = jax.vmap(
            in_slot, (0, 0, 0, None, None), (0, 0, None), axis_name=_SLOTS
        )(slots._replace(place=place), own, earlier, count - taken, clock)
        busy = driver.is_running(state)
        ended = ~busy & (place < count)
        targets = jnp.where(ended, place, capacity)
        results = jax.tree.map(
            lambda a, b: a.at[targets].set(b, mode="drop", wrap_negative_indices=False),
            results,
            outcome,
        )
        final += jnp.sum(ended & task.is_final(outcome), dtype=np.int32)
        return (
            Work(Slots(place, busy, state), results, jnp.minimum(taken, count)[None]),
            clock,
            final,
        )

    def unfinished(carry: tuple[Any, Clock, Array]) -> Array:
        work, clock, _ = carry
        return ((work.taken[0] < count) | work.slots.busy.any()) & has_time(clock)

    first: Any = work, Clock(zero, zero), zero
    done, _, final = lax.while_loop(unfinished, refill, first)
    busy = jnp.sum(done.slots.busy, dtype=np.int32)
    return done, jnp.stack([count - done.taken[0], busy, final])


@once
def advancing(task: Task, width: int, capacity: int, limits: Limits) -> Any:
    """A launch. It also counts the members that are waiting, running, and newly done for good."""
    shapes = task.shared, queue_shapes(task, capacity), work_shapes(task, width, capacity)
    program = lowered(
        lambda *inputs: _advance(task, limits, *inputs), task.devices, *shapes, donated=(2,)
    )
    return program.compile(known_options(task.options))


@once
def narrowing(task: Task, width: int, narrower: int) -> Any:
    """Keeps the slots that are busy, and so many others as fill the narrower width."""

    def narrow(_: None, slots: Slots) -> Slots:
        kept = jnp.argsort(~slots.busy)[:narrower]
        return jax.tree.map(lambda array: take(array, kept), slots)

    program = lowered(narrow, task.devices, None, work_shapes(task, width, 1).slots)
    return program.compile(known_options(task.quickest))
