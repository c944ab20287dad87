"""Newton's steps from near an answer, until its KKT conditions hold to rounding."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.control import select
from qfpjax._core.numerics import NO, YES, dot, finite, joined, length, where
from qfpjax._core.progress import Progress
from qfpjax._core.tolerances import tolerances
from qfpjax._lifted import Image, Lifted
from qfpjax._optimality.conditions import typical_size
from qfpjax._optimality.conic import ConicConditions, PrimalDual, own_multipliers
from qfpjax._optimality.gap import LEAST_SIZE, allowed_gap
from qfpjax._optimality.model import noise, squares

LAST_GAP = 1e-8  # relative; where the central path ends
MOST_STEPS = 40
_MANY_KINKS = 100  # among fewer, a failed finish is rare, and no reason to settle for less
_OVERSHOOT = 4  # times the error
_PATIENCE = 8  # steps in which the error must halve


class Finish(NamedTuple):
    at: PrimalDual
    aims: Array  # how far inside the curved rows are held, so that rounding cannot fail them
    steps: Any
    progress: Progress
    solved: Any
    differentiable: Any
    violation: Array
    suboptimality: Array  # how far below the value the optimum may be
    radius: Array  # within which that holds
    stride: Array  # Newton's last step, as the root of an energy
    is_fixed: Any = YES  # that step was short for a soft projection


class _Errors(NamedTuple):
    """All as roots of energies."""

    error: Array
    forces: Array
    rounding: Array

    def allows(self, size: Array, share: float) -> Array:
        return size <= 8 * self.rounding + share * self.forces


def guessed(lifted: Lifted, x: Array, multipliers: Array, widths: list[Array]) -> PrimalDual:
    """From multipliers in the order of `Problem`. Pieces within `widths` of the top share it."""
    exact, point = lifted.unlifted(lifted.problem.inside(x))
    subgradients = []
    for cone, slack, width in zip(lifted.cones, exact.slacks, widths, strict=True):
        frame = cone.frame(slack)
        subgradients.append(cone.share(frame.compose(jnp.maximum(width - frame.values, 0))))
    point = joined([x, point[x.size :]])
    return PrimalDual(point, own_multipliers(lifted, x, multipliers), subgradients)


def finished(
    lifted: Lifted, near: PrimalDual, most_steps: Any, patience: int = _PATIENCE
) -> Finish:
    """It takes no step for a member whose `most_steps` is negative."""

    def unfinished(state: Finish) -> Array:
        hopeful = (state.steps <= most_steps) & ~state.progress.has_stalled(state.steps)
        if lifted.problem.objective:  # far astray, rounding may leave its derivatives no digit
            way = length(lifted.x_of(state.at.point - near.point))
            hopeful &= tolerances(way).coarse * way <= extent
        return hopeful & ~state.solved

    extent = length(jnp.abs(lifted.x_of(near.point)) + lifted.problem.unit())
    none, endless = np.int32(0), jnp.full((), np.inf, lifted.dtype)
    aims = jnp.zeros(lifted.curved, lifted.dtype)
    first = Finish(
        near, aims, none, Progress.first(endless, none + patience), NO, NO, *[endless] * 4
    )
    return lax.while_loop(unfinished, functools.partial(_turn, lifted, patience), first)


def _turn(lifted: Lifted, patience: int, state: Finish) -> Finish:
    """Choose what holds x, test the residuals, and take a semismooth Newton step."""
    problem, eps = lifted.problem, tolerances(state.suboptimality)
    conditions = ConicConditions(lifted, state.at, state.aims)
    at, x = conditions.at, lifted.x_of(state.at.point)
    residuals, apply = jax.linearize(functools.partial(conditions.residuals, lifted), at)
    error, forces, size = conditions.errors(residuals)
    errors = _Errors(error, forces, eps.rounding * (forces + size))

    resting = ~state.progress.is_beaten(error)
    if problem.objective is None:
        # Seen from afar, a whole set is a small share of the forces.
        of_x = errors._replace(forces=jnp.minimum(forces, size))
        # Among rows that are nearly parallel, a small error may still be a long way from x.
        resting &= of_x.allows(error, eps.loose) & of_x.allows(state.stride, eps.root)
        arrived = (error <= errors.rounding + eps.finest * of_x.forces) | resting
        suboptimality, radius, may_slope = state.suboptimality, state.radius, NO
    else:
        resting &= errors.allows(error, eps.loose)
        arrived, may_slope, suboptimality, radius = _at_minimum(
            conditions, residuals, errors, resting
        )
    # Beside a tip, an error in x turns the subgradient by so many times more. The residuals may
    # hide part of that error, so the last step must have been short too.
    aligned = errors.allows((conditions.sharpness - 1) * (error + finite(state.stride)), eps.root)
    if problem.light_part:  # so may the rounding of heavy soft rows
        aligned &= state.is_fixed
        arrived &= resting | (error <= eps.finest * jnp.sqrt(problem.light_part(x)))
    arrived &= aligned | state.progress.has_stalled(state.steps + patience // 2)
    arrived &= jnp.isfinite(errors.rounding)  # far out, its squares overflow
    violation, holds = problem.assess(x)
    solved, aims = arrived & holds, state.aims
    if lifted.curved:
        aims, residuals = _aimed_deeper(conditions, residuals, arrived & ~holds)

    # An answer needs no step, so its turn tests whether a derivative could be solved for.
    solve = functools.partial(conditions.solvers()[0], apply)
    right, steady = select(solved, conditions.probe(apply), residuals), YES
    if problem.light_part:  # and whether the mere rounding of heavy forces would move x
        both = jax.tree.map(lambda *parts: jnp.stack(parts), right, conditions.rounded_forces())
        both = jax.vmap(solve)(both)
        step, last = jax.tree.map(lambda part: part[0], both)
        steady = problem.is_fixed_within(both[0].point[1], x)
    else:
        step, last = solve(right)
    step = jax.tree.map(jnp.negative, step)
    # With too much held, or too little, the step is huge. It then ends just past the first change.
    share = 1 / jnp.fmax(conditions.used(step, _OVERSHOOT * (error + errors.rounding)), 1)
    moved = conditions.moved(jax.tree.map(lambda part: share * part, step))
    at, is_alone = select(solved, at, _within_bounds(conditions, moved)), last <= eps.root
    solved &= is_alone | ~may_slope
    return Finish(
        at=at,
        aims=aims,
        steps=state.steps + ~solved,
        progress=state.progress.after(error, state.steps + 1 + patience),
        solved=solved,
        differentiable=solved & aligned & steady & is_alone,
        violation=violation,
        suboptimality=suboptimality,
        radius=radius,
        stride=jnp.sqrt(dot(step.point**2, conditions.curvature)),
        is_fixed=problem.is_fixed_within(step.point, x),
    )


def _at_minimum(
    conditions: ConicConditions, residuals: PrimalDual, errors: _Errors, resting: Array
) -> tuple[Array, Array, Array, Array]:
    """Whether the gap is closed, and whether it is not if x lies in a valley.

    Then how far below the optimum may be, and within which radius.
    """
    lifted, problem, error = conditions.lifted, conditions.lifted.problem, errors.error
    x, eps = lifted.x_of(conditions.at.point), tolerances(error)
    value, slope, size = problem.value(x), lifted.slope(x), typical_size(problem, x)
    across_unit = jnp.sqrt(dot(problem.unit() ** 2, lifted.x_of(conditions.curvature)))
    exact = error <= errors.rounding + LEAST_SIZE * eps.machine * across_unit
    allowed = allowed_gap(problem, value, x, slope * conditions.slopes(), 0.0)
    gap = conditions.gap(residuals)
    # Along a flat direction, a force that is left adds up.
    flat = dot(jnp.abs(lifted.x_of(residuals.point)), size)
    suboptimality = slope * (gap + 4 * error**2 + where(exact, 0, flat))
    # Far down a valley, the rounding of the forces across it hides its slope.
    hidden = eps.machine * dot(x * x, lifted.x_of(conditions.curvature))
    far = jnp.any(eps.coarse * jnp.abs(x) > problem.unit())
    may_slope = far & (slope * (flat + hidden) > allowed)
    arrived = where(
        exact, slope * gap <= allowed, resting & (suboptimality <= allowed)
    ) & jnp.isfinite(value)
    if not problem.call.reading.convex_objective:
        arrived &= (error < eps.root * errors.forces) | _is_curved(conditions)
    return arrived, may_slope, suboptimality, where(exact, np.inf, jnp.min(size))


def _aimed_deeper(
    conditions: ConicConditions, residuals: PrimalDual, failed: Array
) -> tuple[Array, PrimalDual]:
    """Only a row that was held fails by rounding. Any other is held in the next turn."""
    lifted, problem = conditions.lifted, conditions.lifted.problem
    excess = lifted.curved_rows(lifted.x_of(conditions.at.point))
    excess -= problem.row_tolerances(lifted.blocks) / 2
    if problem.soft and problem.light_part:  # there, the error left may be far more than rounding
        size = length((conditions.at.point * jnp.sqrt(conditions.curvature))[: problem.soft.first])
        most = tolerances(size).noise * size * lax.rsqrt(conditions.stiffness[: lifted.curved])
        excess = jnp.minimum(excess, most)
    deeper = where(failed & conditions.active[: lifted.curved], jnp.maximum(excess, 0), 0)
    row_residuals = residuals.multipliers + jnp.pad(deeper, (0, problem.polyhedron_size))
    return conditions.aims + deeper, residuals._replace(multipliers=row_residuals)


def is_settled(lifted: Lifted, near: PrimalDual, gap: Array) -> Array:
    """Whether the central path has closed its gap, where too much ties for Newton's steps."""
    problem, x, eps = lifted.problem, lifted.x_of(near.point), tolerances(gap)
    # A gap fixes x only to its root.
    if problem.objective is None and sum(lifted.columns) < _MANY_KINKS:
        return jnp.zeros((), bool)
    image = functools.partial(lifted.image, slopes=near.subgradients)
    found, pull = jax.vjp(image, near.point, lifted.no_offsets())
    weights = Image(near.multipliers, jnp.ones_like(gap), list(map(jnp.zeros_like, found.slacks)))
    force, prices = pull(weights)
    slacks = [a * b for a, b in zip(prices, near.subgradients, strict=True)]
    pulls = jnp.sqrt(squares(lambda a: lifted.x_of(pull(a)[0]), weights._replace(slacks=slacks)))
    force, price = lifted.x_of(force), joined([*prices, x[:0]])
    sound = problem.assess(x)[1] & jnp.all(price >= 0) & jnp.isfinite(length(pulls * x))
    if problem.objective is None:
        closed = gap <= 16 * LAST_GAP * found.cost + eps.resolution * dot(pulls, jnp.abs(x))
        return sound & closed & (length(force) <= eps.stationary * length(pulls))
    value, slope, size = problem.value(x), lifted.slope(x), typical_size(problem, x)
    closed = slope * gap <= allowed_gap(problem, value, x, slope * pulls, 0.0)
    closed &= problem.is_fixed_by(slope * gap, x)
    balanced = length(force * size) < eps.root * length(pulls * size)
    return sound & closed & balanced & jnp.isfinite(value)


def _within_bounds(conditions: ConicConditions, moved: PrimalDual) -> PrimalDual:
    """Exactly on those that held x. One that it has crossed holds it next."""
    problem = conditions.lifted.problem
    if not problem.bounded:
        return moved
    free = conditions.lifted.x_of(moved.point)
    x, first = problem.clip(free), moved.multipliers.size - free.size
    pushes = conditions.at.multipliers[first:]
    crossed = where(pushes == 0, conditions.stiffness[first:] * (free - x), 0)
    x = where(pushes > 0, problem.upper, where(pushes < 0, problem.lower, x))
    return moved._replace(
        point=joined([x, moved.point[x.size :]]),
        multipliers=moved.multipliers + jnp.pad(crossed, (first, 0)),
    )


def _is_curved(conditions: ConicConditions) -> Any:
    """Where no real forces cancel, only a steady curvature tells a minimum from a ledge."""
    lifted, model = conditions.lifted, conditions.model
    x = lifted.x_of(model.point)
    chord = tolerances(x).root * typical_size(lifted.problem, x) * noise(x, 1)[0]
    chord = jnp.pad(lifted.problem.clip(x + chord) - x, (0, lifted.size - x.size))
    secant = model.force(model.point + chord, model.weights) - model.pull(model.weights)
    tangent, scale = model.bend(chord), lax.rsqrt(conditions.curvature)
    return length(scale * (secant - tangent)) < length(scale * tangent) / 2
