"""`project` as the last link of an optax chain."""

import inspect
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._api import project
from qfpjax._core.node import PyTree
from qfpjax._loop.stage import code
from qfpjax._model.variables import read_variable
from qfpjax._planning import outline
from qfpjax._prepare import make_call
from qfpjax._solution import Solution, Status
from qfpjax._types import Bounds, Constraints

if TYPE_CHECKING:
    import optax


class KeepFeasibleState(NamedTuple):
    """How the last projection ended, and what the next one starts from.

    The number of rows may depend on `args`, which `init` does not see. So the state has room for
    one multiplier a variable, which is as many as independent rows can bind.
    """

    status: Array
    steps: Array
    rows: Array
    multipliers: Array  # of those rows
    bound_multipliers: PyTree


def keep_feasible(
    constraints: Constraints, *, bounds: Bounds | None = None, **options: Any
) -> "optax.GradientTransformationExtraArgs":
    """An optax transformation that moves each update so that the parameters land on the set.

    Put it last in a chain, and call `update(updates, state, params, args=(...))`. If a projection
    fails, the update is zero. The state has the last projection's `status` and `steps`; before the
    first, they are `SUCCESS` and 0.

    Args:
        constraints: As for `project`, with the parameters as x.
        bounds: (lower, upper), scalars or shaped like the parameters.
        options: Those of `project`, such as `tol`, `max_steps`, `metric` and `fallback`.
    """
    import optax

    if "args" in options or "warm" in options:
        raise TypeError("keep_feasible takes args= in `update`, and starts warm from its state.")
    inspect.signature(project).bind(constraints, None, **options)  # a misspelling fails here

    def update(
        updates: PyTree, state: Any, params: PyTree = None, *, args: Any = (), **_: Any
    ) -> tuple[PyTree, KeepFeasibleState]:
        if params is None:
            raise ValueError("keep_feasible needs the parameters: update(updates, state, params).")
        params = jax.tree.map(jnp.asarray, params)
        target = optax.apply_updates(params, updates)
        call = make_call(target, args, constraints, bounds, projecting=True)
        warm = _warm(state, params, sum(outline(call).rows))
        found = project(constraints, target, args, bounds=bounds, warm=warm, **options)
        sides = [call.layout.structure.unflatten(side) for side in call.bounds or ()]
        moves = jax.tree.map(_move, params, found.x, *sides)
        moves = jax.tree.map(lambda move: jnp.where(found.success, move, 0), moves)
        return moves, _state_after(found, state.rows.size)

    return optax.GradientTransformationExtraArgs(_first_state, update)


def _first_state(params: PyTree) -> KeepFeasibleState:
    status, steps = (jnp.asarray(number, jnp.int32) for number in (Status.SUCCESS, 0))
    if not jax.tree.leaves(params):  # optax's placeholder, to find what is shaped like them
        return KeepFeasibleState(status, steps, jnp.zeros(0, jnp.int32), jnp.zeros(0), params)
    layout = read_variable(jax.tree.map(jnp.asarray, params), "params")[1]
    rows, multipliers = (jnp.zeros(layout.size, dtype) for dtype in (jnp.int32, layout.dtype))
    return KeepFeasibleState(
        status, steps, rows, multipliers, jax.tree.map(jnp.zeros_like, layout.template())
    )


def _state_after(found: Solution, room: int) -> KeepFeasibleState:
    found = lax.stop_gradient(found)
    multipliers = jnp.asarray(found.multipliers)
    count = len(multipliers)
    if count > room:
        rows = lax.top_k(jnp.abs(multipliers), room)[1]
        multipliers = multipliers[rows]
    else:
        rows, multipliers = (
            jnp.arange(room, dtype=np.int32),
            jnp.pad(multipliers, (0, room - count)),
        )
    status, steps = jnp.asarray(found.status), jnp.asarray(found.steps)
    return KeepFeasibleState(status, steps, rows, multipliers, found.bound_multipliers)


def _warm(state: KeepFeasibleState, params: PyTree, count: int) -> Solution:
    """The parameters are the last answer. If no row held them, a cold start is the better one."""
    multipliers = jnp.zeros(count, state.multipliers.dtype)
    multipliers = multipliers.at[state.rows].add(state.multipliers, mode="drop")
    status = jnp.where(multipliers.any(), state.status, code(Status.STALLED))
    unread: Any = None
    warm = Solution(params, status, violation=unread, steps=unread, radius=unread, conflict=unread)
    return warm.replace(multipliers=multipliers, bound_multipliers=state.bound_multipliers)


def _move(start: Array, end: Array, *sides: Any) -> Array:
    """end - start, changed by one rounding error where adding it to start would break a bound."""
    if not sides:
        return end - start
    if jnp.iscomplexobj(start):
        real = _move(*(a.real for a in (start, end, *sides)))
        return lax.complex(real, _move(*(a.imag for a in (start, end, *sides))))
    (lower, upper), move = sides, end - start
    start, fixed = lax.stop_gradient((start, move))
    landing = start + fixed
    inward = jnp.where(landing < lower, np.inf, jnp.where(landing > upper, -np.inf, fixed))
    return move + (jnp.nextafter(fixed, inward) - fixed)
