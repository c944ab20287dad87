"""What an ending in log x means for x, which may be zero."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.control import when
from qfpjax._core.numerics import YES, dot, joined, largest, taken, where
from qfpjax._core.tolerances import tolerances
from qfpjax._loop.stage import Outcome, first_status
from qfpjax._model.coordinates import Logarithms
from qfpjax._problem.constraints.block import Block
from qfpjax._problem.constraints.read_logs import MonomialBlock, Sided
from qfpjax._problem.problem import Problem
from qfpjax._reading.logs import least_number
from qfpjax._solution import Status

_ZERO, _ENDLESS = -1e30, 1e20  # in log x; minus infinity would make NaN of a zero exponent


def in_x(problem: Problem, ended: Outcome) -> Outcome:
    coordinates, y = problem.coordinates, ended.x
    assert isinstance(coordinates, Logarithms)
    ended = ended._replace(x=coordinates.outward(y))
    if problem.objective:
        ended = _off_the_walls(problem, ended, *coordinates.at_walls(y))
    is_empty = (ended.status == Status.INFEASIBLE) & (ended.radius > 0)
    is_claim = is_empty | (ended.status == Status.SUCCESS) & bool(problem.objective)
    in_doubt = when(
        is_claim & coordinates.holds,
        lambda _: _misses_a_zero(problem, y, ended),
        jnp.asarray(False),
    )
    # Without its signs, an equality has no linear form.
    is_void = ~coordinates.holds & bool(problem.linear)
    has_radius = coordinates.holds & (ended.radius > 0) & ~in_doubt
    return ended._replace(
        status=first_status((in_doubt | is_void, Status.STALLED), default=ended.status),
        radius=where(has_radius, coordinates.reach, ~(in_doubt | is_void) * ended.radius),
        conflict=tuple(flags & ~(in_doubt | is_void) for flags in ended.conflict),
        bound=where(in_doubt | is_void, -np.inf, ended.bound),
        differentiable=ended.differentiable & ~(in_doubt | is_void),
    )


def _off_the_walls(problem: Problem, ended: Outcome, is_low: Array, is_high: Array) -> Outcome:
    """An optimum at zero stands if the objective has its value there, and gains no more beyond."""
    call, x = problem.call, where(is_low, 0, ended.x)
    assert call.objective is not None
    there = largest(call.objective.objective(problem.given_scope, call.maximizing).values(x))
    is_optimal = ended.status == Status.SUCCESS
    at_zero, gap = is_optimal & is_low.any(), ended.value - ended.bound
    assert ended.multipliers is not None
    push = dot(is_low, jnp.abs(ended.multipliers[-x.size :]))  # which may come through a row
    stands = at_zero & (jnp.maximum(jnp.abs(there - ended.value), push) <= gap + tolerances(x).tiny)
    # A barrier keeps x off a wall unless it is pushed there; cuts may wander to one.
    is_far, is_pushed = is_optimal & is_high.any(), (ended.stages == 1) & (call.method is None)
    is_endless = is_far & is_pushed | at_zero & (there == -np.inf)
    status = first_status(
        (is_endless, Status.UNBOUNDED),
        (is_far | at_zero & ~stands, Status.STALLED),
        default=ended.status,
    )
    stands &= status == Status.SUCCESS
    return ended._replace(
        x=where(stands, x, ended.x),
        status=status,
        value=where(stands, there, ended.value),
        bound=where(
            status == Status.SUCCESS, jnp.fmin(ended.bound, where(stands, there, np.inf)), -np.inf
        ),
        differentiable=ended.differentiable & ~at_zero & ~is_far,
    )


def _misses_a_zero(problem: Problem, y: Array, ended: Outcome) -> Array:
    """A proof in log x says nothing of the points at which both sides of one of its rows are zero.

    So the q of each row p <= q that it rests on must be known to stay positive.
    """
    rows: list[tuple[Sided, int, Array]] = []
    for block, flags in _involved(problem, ended).items():
        if isinstance(block, MonomialBlock):
            rows += [(block.sided, 1, flags), (block.sided, -1, flags)]
        elif isinstance(block, Sided):
            rows.append((block, 1, flags))
    if not rows:
        return jnp.asarray(False)
    y, least = lax.stop_gradient(y), 0.9 * np.log(least_number(y))

    def sides(zeros: Any) -> Array:
        at = where(zeros, _ZERO, y)
        return jnp.concatenate([jnp.stack(a.sides(at)[::turn]) for a, turn, _ in rows], 1)

    each = np.eye(y.size + 1, y.size, dtype=bool)  # one variable is zero, and at last none is
    above, below = jax.vmap(sides, out_axes=1)(each)
    is_factor = below[:-1] < -_ENDLESS
    # A variable is positive if its bound says so, or if a p or the cost is endless without it.
    positive = ~problem.coordinates.at_walls(problem.lower)[0]  # type: ignore[attr-defined]
    positive |= ~jnp.all(above[:-1] < _ENDLESS, 1)
    if goal := problem.goal:
        costs = jax.vmap((goal.straightened or goal.function).values)(where(each[:-1], _ZERO, y))
        positive |= ~jnp.all(costs < _ENDLESS, 1)

    def spread(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        """So is each factor of a q whose p is positive, whatever the other variables are."""
        return pair[1], pair[1] | jnp.any(is_factor & (sides(~pair[1])[0] > least), 1)

    positive = lax.while_loop(lambda a: jnp.any(a[0] != a[1]), spread, (~positive, positive))[1]
    may_vanish = (below[-1] < least) | jnp.any(is_factor & ~positive[:, None], 0)
    return jnp.any(joined([flags for _, _, flags in rows]) & may_vanish)


def _involved(problem: Problem, ended: Outcome) -> dict[Block, Array]:
    """The rows of a conflict, or else those with a multiplier; without the polish, all may have."""
    found, conflict, first = dict[Block, Array](), joined([*ended.conflict, np.zeros(0, bool)]), 0
    for block in problem.smooth + problem.linear:
        is_active: Any = YES
        if ended.multipliers is not None and problem.call.polish:
            is_active = ended.multipliers[first : first + block.size] != 0
        if isinstance(block, Sided | MonomialBlock):
            is_empty = ended.status == Status.INFEASIBLE
            found[block] = where(is_empty, taken(conflict, block.origins), is_active)
        first += block.size
    return found
