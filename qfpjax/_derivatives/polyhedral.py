"""Derivatives of nearest points of polyhedra, by matrix products that a batch shares."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.compaction import compacted
from qfpjax._core.compiling import own_settings
from qfpjax._core.factors import pseudo_inverse
from qfpjax._core.krylov import conjugate_residuals
from qfpjax._core.numerics import NO, divide, dot, is_double, length, where
from qfpjax._core.precision import in_type
from qfpjax._core.tolerances import tolerances
from qfpjax._cuts.bundle import is_affordable
from qfpjax._derivatives.attach import Answer, Tangents, where_it_exists
from qfpjax._kkt.held import is_active, linear_residuals
from qfpjax._loop.stage import Outcome
from qfpjax._model.matrices import as_dense
from qfpjax._polyhedra.reduced import Reduced, is_small_and_dense
from qfpjax._problem.call import Call
from qfpjax._problem.problem import Problem

_MOST_ITERATIONS = 20_000
_Change = tuple[Array, Array]  # of x and the multipliers; and whether the iteration fell short


@where_it_exists
def polyhedral(call: Call, tangents: Tangents, outcome: Outcome, answer: Answer) -> Answer:
    fixed, signs, size = Problem(call.frozen()), outcome.multipliers, answer.x.size
    assert signs is not None
    active = is_active(fixed, signs)

    # One flat vector, since JAX cannot transpose a solve some of whose inputs are known zeros.
    def conditions(call: Call, flat: Array) -> Array:
        slopes = jax.grad(functools.partial(_lagrangian, Problem(call), active, signs), (0, 1))
        return jnp.concatenate(slopes(flat[:size], flat[size:]))

    def apply(change: Array) -> Array:
        return jax.jvp(functools.partial(conditions, call), (flat,), (change,))[1]

    flat = jnp.concatenate([answer.x, answer.multipliers])
    iterate = functools.partial(_by_free_variables, fixed)
    if is_small_and_dense(fixed):
        iterate = functools.partial(_by_reduction, Reduced(fixed))

    @own_settings()
    def solve(_: object, right: Array) -> Array:
        found, poor = iterate(active, right[:size], right[size:])
        if call.fallback and is_affordable(fixed):
            return solved_again(poor, fixed.call, outcome, right, found)
        return found

    right = tangents.along(lambda call: conditions(call, flat), call)
    change = lax.custom_linear_solve(apply, -right, solve, symmetric=True)
    return Answer(change[:size], jnp.zeros_like(answer.value), change[size:], None)


def _lagrangian(
    problem: Problem, active: Array, signs: Array, x: Array, multipliers: Array
) -> Array:
    residuals = where(active, linear_residuals(problem, x, signs), 0)
    return problem.distance(x) + dot(multipliers, residuals)


def _by_reduction(
    reduced: Reduced, active: Array, gradient: Array, row_residuals: Array
) -> _Change:
    active, base = active[reduced.loose], reduced.onto_equalities(gradient, row_residuals)
    weights, poor = _weights(
        reduced.gram_times, active, -reduced.slack(base, row_residuals), gradient.size
    )
    x = base - reduced.matrix.combine(weights)
    return jnp.concatenate([x, reduced.all_multipliers(weights, gradient - x)]), poor


def _by_free_variables(
    problem: Problem, active: Array, gradient: Array, row_residuals: Array, densely: bool = False
) -> _Change:
    """Held bounds just fix their variables. As rows, they would nearly span any long row."""
    rows, count = problem.within(None)[0], problem.linear_size
    give = 1 / problem.weighted(jnp.ones_like(gradient))
    base = give * gradient
    if problem.bounded:
        give, base = (
            where(active[count:], 0, give),
            where(active[count:], row_residuals[count:], base),
        )
    squares = rows.map(jnp.square).times(give)
    factors = divide(1, jnp.sqrt(squares))

    def gram_times(weights: Array) -> Array:
        return factors * rows.times(give * rows.combine(factors * weights))

    target = factors * (rows.times(base) - row_residuals[:count])
    if densely:
        held = (active[:count] * factors)[:, None] * as_dense(rows, gradient) * jnp.sqrt(give)
        weights, poor = _least_weights(held, target, problem.precision.rounding), NO
    else:  # many short rows may do the same, and float32 has no digits to spare for that
        finer = 1 if is_double(gradient) else 100
        weights, poor = _weights(gram_times, active[:count], target, gradient.size, finer)
    combined = rows.combine(factors * weights)
    x = base - give * combined
    parts = [x, factors * weights]
    if problem.bounded:
        parts.append(where(active[count:], gradient - combined - problem.weighted(x), 0))
    return jnp.concatenate(parts), poor


def _weights(
    gram_times: Callable[[Array], Array], active: Array, target: Array, size: int, finer: int = 1
) -> tuple[Array, Array]:
    target = where(active, target, 0)
    accuracy = tolerances(target).fine * length(target)
    most = min(4 * size + 16, _MOST_ITERATIONS)
    weights = conjugate_residuals(gram_times, active, target, accuracy / finer, most)
    return weights, length(active * gram_times(weights) - target) > 100 * accuracy


def _least_weights(normals: Array, target: Array, rounding: float) -> Array:
    """`_weights`, by least squares where rows repeat to within the data's `rounding`."""
    inverse = pseudo_inverse(normals, max(rounding, tolerances(normals).root))
    is_held = jnp.any(normals != 0, 1)
    return is_held * ((inverse @ where(is_held, target, 0)) @ inverse)


def solved_again(poor: Array, call: Call, outcome: Outcome, right: Array, found: Array) -> Array:
    """By a factorisation, where an iteration has fallen short."""
    inputs, x = (call, outcome.x, outcome.multipliers, right), outcome.x
    return compacted(poor, _solve_densely, inputs, found, 64 * x.size * x.nbytes)


@own_settings()
def _solve_densely(inputs: tuple[Call, Array, Array, Array], found: Array) -> Array:
    call, (x, multipliers, right) = inputs[0].widened(), in_type(inputs[1:], np.float64)
    problem = Problem(call)
    given = is_active(problem, multipliers), right[: x.size], right[x.size :]
    return _by_free_variables(problem, *given, densely=True)[0].astype(found.dtype)
