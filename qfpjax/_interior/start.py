"""Where the interior-point method starts: near the central path, at the problem's own scales."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.cones import column_maxima
from qfpjax._core.control import select
from qfpjax._core.numerics import (
    YES,
    between,
    divide,
    dot,
    finite,
    joined,
    length,
    scattered,
    where,
)
from qfpjax._core.tolerances import tolerances
from qfpjax._interior.state import Point, Prediction, Scales
from qfpjax._kkt.expansions import noise, squares
from qfpjax._loop.escape import MOST_FAILED_CUTS, escape
from qfpjax._optimality.minima import jitter
from qfpjax._problem.problem import Problem
from qfpjax._problem.standard.form import Standard, transposed
from qfpjax._problem.standard.kinks import largest

_FURTHEST_GUESS = 8  # times the size of x; where f saturates, f / |grad f| is far too long
_INSET = 0.05  # of a step, by which a start is moved inside its bounds
_LEAST_SLACK = 0.3  # of a step, for a row that is about to bind
_RISE_SHARE = 1 / 8  # of the rise on the way to the constraints, that the first gap must cover
_KINKED_GAP = 8  # over that of a smooth cost; the first steps cross many kinks
_IDLE = 4  # steps, that what has no price may drift
_PROXIMAL_WIDTH = 16  # steps, that x may drift
_WARMEST = 1e-3  # a warm start's step, over a cold one's
_WARM_GAP = 1e-12  # over a cold one
_TIE = 0.005  # of a step, within which the pieces of a warm start count as tied


class Start(NamedTuple):
    point: Point
    scales: Scales
    excess: Array  # by side, before x was moved
    value: Array  # of the cost
    slope: Array  # of the cost, across one unit
    unmoved: Array  # the variables

    def clipped(self, form: Standard, y: Array) -> tuple[Array, Prediction]:
        """Whether y, which is within the bounds, is the projection; and that as a prediction."""
        problem, is_held = form.problem, form.equal
        holds = jnp.all(self.excess <= 0) & (
            jnp.all(y == problem.start) | (not problem.call.proves)
        )
        if problem.metric is not None and problem.metric.ndim == 2:  # which couples the variables
            holds &= jnp.all(problem.start == problem.given)
        duals: Any = form.is_cost.astype(form.dtype)
        if problem.bounded:
            pushes = problem.weighted(problem.given - y)
            sides = form.sides(jnp.pad(pushes, (form.nonlinear + form.linear - y.size, 0)))
            duals += where(form.equal, sides, form.inequality * jnp.maximum(sides, 0))
            is_held |= form.is_bound & (duals > 0)
        return holds, Prediction(form.with_x(self.unmoved, y), duals, is_held, YES, YES)


class _Survey(NamedTuple):
    """The problem at a point, with every level on its kink."""

    variables: Array
    frames: list[Array]
    values: Array  # by side; a piece's is measured from the top of its kink
    reaches: Array
    raised: Any  # from the levels of `form.kinks` to the sides


def units(problem: Problem) -> Any:
    """By variable, a length that counts as one."""
    if not problem.is_projection:
        return problem.unit()
    if problem.metric is None:
        return np.ones(problem.start.size, problem.start.dtype)
    return lax.rsqrt(jnp.diag(problem.metric) if problem.metric.ndim == 2 else problem.metric)


def defined(problem: Problem, x: Array, differentiable: bool = False) -> Array:
    """x, or a point where the curved functions are finite, if no fallback will look for one.

    It also walks into a domain that was read, by reflections that aim ever less deep.
    """
    if not ((problem.call.proves and problem.curved) or problem.has_read_domain):
        return x
    fixed, start = Problem(problem.call.frozen()), lax.stop_gradient(x)

    def tried(problem: Problem, x: Array, count: Array) -> Array:
        if not problem.bounded:
            return escape(problem, x, x, count)
        room = _INSET * lax.stop_gradient(problem.unit())
        inset = between(x, problem.lower + room, problem.upper - room)
        return where(count == 0, inset, escape(problem, x, x, count))

    def is_undefined(state: tuple[Array, Any]) -> Array:
        values = fixed.smooth_values(state[0])
        is_defined = jnp.all(values < np.inf) & fixed.in_domain(state[0])
        return ~is_defined & (state[1] < MOST_FAILED_CUTS)

    def escaped(state: tuple[Array, Any]) -> tuple[Array, Any]:
        x = tried(fixed, start, state[1])
        if fixed.has_read_domain:
            x = where(fixed.in_domain(state[0]), x, _reflected(fixed, *state))
        return x, state[1] + 1

    tries: Any
    found, tries = lax.while_loop(is_undefined, escaped, (start, np.int32(0)))
    if differentiable:
        found = tried(problem, x, tries - 1)
    return where(tries == 0, x, found)


def _reflected(problem: Problem, x: Array, count: Array) -> Array:
    rows, forward = jax.linearize(problem.domains[-1].values, x)
    margins = jnp.sqrt(squares(forward, problem.unit())) * jnp.exp2(-1 - count.astype(x.dtype) / 8)
    depths = jnp.maximum(rows + margins, 0)
    normal = transposed(forward, x)(depths)
    return problem.clip(x - 1.5 * divide(dot(depths, depths), dot(normal, normal)) * normal)


def _surveyed(form: Standard, x: Array) -> _Survey:
    kinks, floors = form.kinks, form.hinged.size
    groups, none = kinks.groups, np.zeros(0, x.dtype)

    def rows(x: Array, offsets: list[Any]) -> tuple[Array, Any]:
        exact = kinks.exact(x, largest, offsets)
        pairs = list(zip(groups, exact.elements, strict=True))
        frames = [a.cone.frame(lax.stop_gradient(b)) for a, b in pairs]
        pieces = [a.cone.coordinates(c, b).ravel() for (a, b), c in zip(pairs, frames, strict=True)]
        products = [form.matrix.times(x)] if form.linear else []
        return joined([*pieces, exact.cost[None], exact.rows, *products]), (exact, frames)

    def raised(levels: Array) -> Array:
        offsets = [a[None] for a in form.cones.by_group(levels)[bool(floors) :]]
        return form.sides(rows(x, offsets)[0]) * ~form.cones.is_piece

    own, forward, (exact, frames) = jax.linearize(
        lambda x: rows(x, [None] * len(groups)), x, has_aux=True
    )
    values, reaches = (
        form.values(own),
        form.sides(jnp.sqrt(squares(forward, units(form.problem))), 1),
    )
    nested = [level for group, level in zip(groups, exact.levels, strict=True) if group.is_nested]
    variables = joined([x, exact.extra, *nested])
    frames = [none.reshape(0, floors)] * bool(floors) + frames
    if not form.cones.kinks:
        return _Survey(variables, frames, values, reaches, None)
    values -= form.cones.spread(form.cones.maxima(values))
    zeros = np.zeros(form.cones.kinks, x.dtype)
    return _Survey(variables, frames, values, reaches, jax.linearize(raised, zeros)[1])


def _soft_cost(form: Standard, seen: _Survey) -> tuple[Any, Any]:
    """Its value, and roughly its change across one unit."""
    if not form.problem.soft:
        return 0.0, 0.0
    excess = where(form.is_soft & form.inequality, jnp.maximum(seen.values, 0), 0)
    prices = form.at_hinges(form.prices) * (excess > 0) if form.hinged.size else 0
    prices += 0 if form.compliance is None else divide(excess, 2 * form.compliance)
    return dot(prices, excess), length(prices * seen.reaches)


def _sizes(form: Standard, x: Array, seen: _Survey) -> tuple[Array, Array, Array]:
    """How many units x may have to move, by how much the cost may change, and its slope."""
    problem, unit, eps = form.problem, units(form.problem), tolerances(x)
    is_row = (form.inequality | form.equal) & ~form.cones.is_piece
    excess = where(is_row, where(form.equal, jnp.abs(seen.values), seen.values), 0)
    extent, (soft, soft_slope) = length(divide(x, unit)), _soft_cost(form, seen)
    distance = jnp.max(divide(excess, seen.reaches), initial=0)
    if form.counts.curved + form.counts.soft_curved:
        distance = jnp.minimum(distance, _FURTHEST_GUESS * (extent + 1))
    slope = seen.reaches[form.cost] + soft_slope
    if problem.goal is None:
        distance = jnp.maximum(distance, eps.root * extent)
        distance += length((x - problem.given) / unit) if problem.is_projection else 0
        distance = where(distance > 0, distance, 1)
        return distance, distance**2 * (problem.is_projection or not problem.soft) + soft, slope
    # The value may fall to zero, unless that is out of reach, or here.
    value = jnp.abs(seen.values[form.cost] + soft)
    fall = jnp.minimum(where(value > 1e-6 * slope, value, np.inf), slope)
    fall = where(fall > 0, jnp.maximum(fall, 1e-3 * value), 1)
    if problem.blocks:  # the start may be the best point without them
        away = problem.clip(x + distance / x.size**0.5 * unit * noise(x, 1)[0])
        rise = form.kinks.exact(away, largest, [None] * len(form.kinks.groups)).cost
        rise = jnp.maximum(finite(rise - seen.values[form.cost]), distance * slope)
        fall = jnp.maximum(fall, _RISE_SHARE * rise)
    return jnp.maximum(distance, 1), fall / 2 + soft, slope


def _moved(form: Standard, x: Array, step: Array, room: Any) -> Array:
    """Strictly inside the bounds, and off any tip of a norm, whose curvature would freeze x."""
    problem = form.problem
    if not problem.bounded:
        return x
    room = _INSET * jnp.minimum(jnp.fmin(step, room), 8 * (problem.upper - problem.lower))
    return between(x, problem.lower + room, problem.upper - room)


def _centred(
    form: Standard, seen: _Survey, step: Array, product: Array, earlier: Any = None
) -> tuple[Point, Any]:
    """Slacks and duals with one product, but for the sides that held an `earlier` answer.

    Beside them, by kink, how far a step may move its pieces.
    """
    cones, values = form.cones, seen.values
    slacks = jnp.maximum(jnp.abs(values), _LEAST_SLACK * step * seen.reaches)
    slacks = where(slacks > 0, slacks, 1)
    if form.hinged.size:
        hinges = jnp.maximum(values[form.hinged], 0) + 2 * product / form.prices
        slacks = where(form.is_soft & ~form.is_squared, form.at_hinges(hinges) - values, slacks)
    if form.compliance is not None:
        slacks = where(form.is_squared, yielded(values, product, form.compliance), slacks)

    def paired(slacks: Array, earlier: Any) -> tuple[Array, Array]:
        if earlier is None:
            return slacks, where(form.inequality, product / slacks, form.is_cost.astype(form.dtype))
        slacks = where(form.inequality & (earlier > 0), jnp.fmin(slacks, product / earlier), slacks)
        duals = where(form.inequality, jnp.maximum(product / slacks, earlier), earlier)
        return slacks, where(form.is_cost, 1, duals)

    slacks, duals = paired(slacks, earlier)
    if not cones.kinks:
        return Point(seen.variables, where(form.inequality, slacks, 0), duals, seen.frames), None

    # A level lies as far above its kink as its price allows.
    longest = [column_maxima(a) for a in cones.parts(seen.reaches)]
    reaches = step * joined([where(a > 0, a, jnp.max(a) + ~jnp.any(a > 0)) for a in longest])
    prices_of, idle = transposed(seen.raised, reaches), product / (_IDLE * reaches)
    if earlier is None and form.counts.curved:  # a row shares its room with its kinks
        added = seen.raised(divide(product, prices_of(duals)))
        slacks, duals = paired(slacks / (1 + form.is_hard * jnp.maximum(added, 0) / slacks), None)
    prices = jnp.maximum(prices_of(duals), 0) + idle
    margins = product * np.sqrt(cones.degrees) / prices
    depths = -values
    if earlier is not None:
        widths = cones.spread(_TIE / _WARMEST * reaches)
        depths = where(depths < widths, 0, depths)
    own = cones.spread(margins) + cones.diagonal * depths
    own_duals = cones.shares(divide(1, own)) * cones.spread(prices)
    if floors := form.hinged.size:
        rest = jnp.maximum(form.prices - duals[form.hinged], product / hinges)
        own, own_duals = (joined([a, b[floors:]]) for a, b in ((hinges, own), (rest, own_duals)))
    slacks, duals = select(cones.is_piece, (own, own_duals), (slacks, duals))
    nested = margins[form.outer.kinks :]
    variables = seen.variables + jnp.pad(nested, (form.size - nested.size, 0))
    return Point(variables, where(form.inequality, slacks, 0), duals, seen.frames), reaches


def yielded(values: Array, product: Array, compliance: Array) -> Array:
    """The slack of a side that gives way by compliance * dual, for this product of the two."""
    root = jnp.sqrt(values**2 + 4 * compliance * product)
    return where(values > 0, 2 * compliance * product / (root + values), (root - values) / 2)


def _with_x(form: Standard, seen: _Survey, x: Array) -> _Survey:
    """After a short move, which only the bounds must follow exactly."""
    values = seen.values
    if form.problem.bounded:
        by_row = jnp.pad(x, (form.nonlinear + form.linear - x.size, 0))
        values = where(form.is_bound, form.sides(by_row) - form.limits, values)
    reaches = where(form.is_bound, 0, seen.reaches)
    return seen._replace(variables=form.with_x(seen.variables, x), values=values, reaches=reaches)


def _product(form: Standard, energy: Array) -> Array:
    rows = jnp.sum(form.inequality & ~form.cones.is_piece).astype(form.dtype) + 1
    return energy * jnp.sqrt(rows) / (rows + np.sqrt(form.cones.degrees).sum())


def cold(form: Standard, x: Array, constant: Any, is_warm: bool = False) -> Start:
    """`constant` keeps a size out of a derivative through the iterations.

    A run that `is_warm` needs its scales, and this start if its own fails.
    """
    problem, unit = form.problem, units(form.problem)
    if problem.goal:
        x = problem.inside(x + jitter(x, unit) * scattered(0, x))
        size = jnp.max(jnp.abs(x))
        x = _moved(form, x, unit, where(size > tolerances(x).root, size, 1))
    seen = _surveyed(form, problem.inside(x))
    seen = seen._replace(values=constant(seen.values), reaches=constant(seen.reaches))
    distance, energy, slope = constant(_sizes(form, x, seen))
    energy = where(energy > 0, energy, 1)
    excess, step = form.excess(seen.values), distance * unit
    if form.counts.curved and not problem.goal:  # a row with no slope may be a norm at its tip
        is_flat = jnp.any(form.is_hard & form.inequality & (seen.reaches == 0))
        x += is_flat * tolerances(x).coarse * step * scattered(0, x)
    # An objective may have to be followed far, and would jam against a near bound.
    x = _moved(
        form, x, step * (where(distance > 1, 10, 0 * distance) if problem.goal else 1), np.inf
    )
    product = _product(form, energy) * (_KINKED_GAP if problem.goal and form.kinks.groups else 1)
    point, reaches = _centred(form, _with_x(form, seen, x), distance, product)

    widths = _PROXIMAL_WIDTH * (step + problem.unit())
    widths, idle_prices = where(widths > 0, widths, 1), None
    if form.cones.kinks:
        extras = x[:0]
        if form.kinks.extras:
            by_group = form.cones.by_group(reaches)[bool(form.hinged.size) :]
            extras = jnp.stack(list(map(jnp.mean, by_group)))[form.kinks.group_of_extra]
        widths = joined([widths, _IDLE * extras, _IDLE * reaches[form.outer.kinks :]])
        idle_prices = (np.arange(form.outer.kinks) >= form.hinged.size) / (
            _IDLE * reaches[: form.outer.kinks]
        )
    compliances = None
    if problem.call.proves and problem.blocks:
        spans = jnp.maximum(jnp.abs(seen.values), _LEAST_SLACK * distance * seen.reaches)
        spans = where(
            (form.inequality | form.equal) & form.is_hard, finite(spans + jnp.maximum(excess, 0)), 0
        )
        compliances = spans * divide(spans, dot(point.slacks, point.duals))
    balance = None
    if form.cones.is_curved or is_warm:
        balance = distance * seen.reaches
        if form.cones.kinks:
            balance = where(form.cones.is_piece, form.cones.spread(reaches, True), balance)
        balance = balance**2 / energy
    scales = Scales(
        energy, seen.reaches, point.variables, widths, idle_prices, balance, compliances
    )
    excess += (
        where(form.is_soft & form.inequality, jnp.maximum(seen.values, 0), 0) if problem.soft else 0
    )
    return Start(point, scales, excess, seen.values[form.cost], slope, seen.variables)


def warm(form: Standard, x: Array, earlier: Array) -> tuple[Point, Array, Array]:
    """From an answer and its duals by side.

    Also the step that it expects, over a cold start's; and the rows' balance there.
    """
    problem, unit = form.problem, units(form.problem)
    seen = _surveyed(form, problem.inside(x))
    distance, energy, _ = _sizes(form, x, seen)
    # New data have moved the rows that held x.
    moves = where((earlier != 0) & form.is_hard, jnp.abs(seen.values), form.excess(seen.values))
    share = between(jnp.max(divide(moves, seen.reaches)) / (5 * distance), _WARMEST, 1)
    energy = where(energy > 0, energy, 1)
    product = _product(form, energy) * _WARM_GAP
    room: Any = np.inf
    if problem.bounded:  # a bound that held x stays close
        room = product / (_INSET * jnp.abs(form.rows(earlier)[-x.size :]))
    x = _moved(form, x, share * distance * unit, room)
    point = _centred(form, _with_x(form, seen, x), share * distance, product, earlier)[0]
    return point, share, where(form.cones.is_piece, 0, (distance * seen.reaches) ** 2 / energy)
