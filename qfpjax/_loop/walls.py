"""What an ending in log x means for x, which may be zero."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.control import when
from qfpjax._core.numerics import dot, joined, largest, taken, where
from qfpjax._core.tolerances import tolerances
from qfpjax._loop.stage import Outcome, first_status
from qfpjax._model.coordinates import Logarithms
from qfpjax._problem.constraints.read_logs import MonomialBlock, Sided
from qfpjax._problem.problem import Problem
from qfpjax._solution import Status


def in_x(problem: Problem, ended: Outcome) -> Outcome:
    coordinates, y = problem.coordinates, ended.x
    assert isinstance(coordinates, Logarithms)
    ended = ended._replace(x=coordinates.outward(y))
    if problem.objective:
        ended = _off_the_walls(problem, ended, *coordinates.at_walls(y))
    is_empty = (ended.status == Status.INFEASIBLE) & coordinates.holds & (ended.radius > 0)
    in_doubt = when(is_empty, lambda _: _may_hold_at_zero(problem, ended), jnp.asarray(False))
    # Without its signs, an equality has no linear form.
    is_void = ~coordinates.holds & bool(problem.linear)
    has_radius = coordinates.holds & (ended.radius > 0) & ~in_doubt
    return ended._replace(
        status=first_status((in_doubt | is_void, Status.STALLED), default=ended.status),
        radius=where(has_radius, coordinates.reach, ~(in_doubt | is_void) * ended.radius),
        conflict=tuple(flags & ~(in_doubt | is_void) for flags in ended.conflict),
        bound=where(is_void, -np.inf, ended.bound),
        differentiable=ended.differentiable & ~is_void,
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


def _may_hold_at_zero(problem: Problem, ended: Outcome) -> Array:
    """A proof in log x misses the points at which both sides of one of its rows are zero."""
    blocks = [b.sided if isinstance(b, MonomialBlock) else b for b in problem.blocks]
    pairs = [(a, b) for a, b in zip(problem.blocks, blocks, strict=True) if isinstance(b, Sided)]
    if not pairs:
        return jnp.asarray(False)
    y = jax.lax.stop_gradient(problem.start)
    exponents, is_floor, is_zero = (
        joined(list(parts)) for parts in zip(*(b.exponents(y) for _, b in pairs), strict=True)
    )
    involved = taken(joined(list(ended.conflict)), np.concatenate([a.origins for a, _ in pairs]))
    # A row that keeps its q above data keeps that monomial's variables positive.
    is_positive = jnp.any(is_floor[:, None] & (exponents > 0), 0)
    is_positive |= ~problem.coordinates.at_walls(problem.lower)[0]  # type: ignore[attr-defined]
    return jnp.any(involved & (is_zero | jnp.any((exponents > 0) & ~is_positive, 1)))
