"""The KKT conditions with rows, bounds and cones, and Newton's steps on them.

The same steps finish an answer, warm-start the next, and give its derivative. A kink's unknown is
its subgradient, an element of its cone with a trace of one. Its price is the change of the
Lagrangian with its level. What is active follows from the sign of multiplier - stiffness * slack
(Hintermüller, Ito and Kunisch, 2002).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.cones import Cone, arithmetic, column_maxima, column_sums
from qfpjax._core.numerics import divide, dot, finite, joined, total, where
from qfpjax._core.progress import Progress
from qfpjax._core.tolerances import tolerances
from qfpjax._lifted import Image, Lifted, split
from qfpjax._optimality.conditions import tempered, typical_size
from qfpjax._optimality.gap import least_size
from qfpjax._optimality.model import Model, noise, squares

_MOST_REFINEMENTS, _PATIENCE = 64, 4
_SLOWEST = 0.98  # refinements that shrink by less than this have met rounding, or a contradiction


class PrimalDual(NamedTuple):
    """Also the residuals of their conditions."""

    point: Array
    multipliers: Array  # by row of an `Image`; positive at an upper side
    subgradients: list[Array]  # by cone


class _Refinement(NamedTuple):
    found: PrimalDual
    largest: Array  # of its sizes so far: at a vertex, it shrinks to zero
    error: Array
    progress: Progress
    count: Any


class Face:
    """The parts of some kinks that tie, and how their subgradients answer to a change of slack."""

    def __init__(
        self, cone: Cone, subgradient: Array, slack: Array, price: Array, stiffness: Array
    ) -> None:
        self.cone, self.stiffness = cone, stiffness
        self._frame = frame = cone.frame(price / stiffness * subgradient - slack)
        top = column_maxima(frame.values)
        holds = (price > 0) & (top > 0)
        shares = where(holds, jnp.maximum(frame.values, 0), frame.values == top)
        shares = divide(shares, cone.trace(frame.compose(shares)))
        room = jnp.maximum(where(holds, 0, top) - frame.values, 0)
        self.subgradient, self.slack = frame.compose(shares), frame.compose(room)
        self._values = shares, room
        self._shares, self._room = (frame.means(a, arithmetic) for a in (shares, room))

    def bend(self, price: Array) -> Array:
        """The largest curvature along a face, over the stiffness. Beside a tip it is large."""
        return jnp.max(divide(self._shares * price / self.stiffness, self._room))

    def settle(self, price: Array, damping: Any) -> None:
        """For a kink without a price, any subgradient will do, so it stays."""
        self.price = price
        give = self._room + damping * price / self.stiffness * self._shares
        if type(self.cone) is not Cone:  # a lone piece needs no spring, whose force would cancel
            shares, room = self._values
            lone = (self._room == 0) & (jnp.sum(shares > 0, axis=0) == 1)
            give = jnp.maximum(give, lone * column_maxima(room))
        self._inverse = where(price > 0, divide(1, give), 0)
        unit = self.cone.unit(price.dtype) * jnp.ones_like(price)
        raised = self._frame.scale(self._inverse * self._shares, unit)
        self._raised = divide(raised, self.cone.trace(raised))

    def residual(self, subgradient: Array, slack: Array) -> Array:
        """Their product, written about the face so that rounding does not blur it."""
        turn = subgradient - self.subgradient
        linear = self._frame.scale(self._shares, slack - self.slack)
        linear += self._frame.scale(self._room, turn)
        if type(self.cone) is Cone:
            return linear
        return linear + self.cone.product(turn, slack - lax.stop_gradient(slack))

    def on_ties(self, element: Array) -> Array:
        return self._frame.scale(self._shares, element)

    def _traceless(self, change: Array) -> Array:
        return change - self._raised * self.cone.trace(change)

    def correction(self, residual: Array) -> Array:
        return -self._traceless(self._frame.scale(self._inverse, residual))

    def response(self, slack: Array) -> Array:
        return -self._traceless(self._frame.scale(self._inverse * self._shares, slack))

    def root(self, slack: Array) -> Array:
        """Its squared length is the work that the slack does against the `response`."""
        slack -= self.cone.unit(slack.dtype) * column_sums(self._raised * slack)
        return self._frame.scale(jnp.sqrt(self.price * self._inverse * self._shares), slack)

    def used(self, turn: Array, slack: Array, overshoot: Array) -> Array:
        """As `Conditions.used`. A kink without a price stops nothing."""
        (shares, room), root = self._values, jnp.sqrt(self.stiffness)
        price = jnp.maximum(self.price, 0)
        dual = self.cone.used(self._frame, price * shares + overshoot * root, price * turn)
        primal = self.cone.used(self._frame, room + overshoot / root, (price > 0) * slack)
        return jnp.maximum(dual, primal)

    def miss(self, slack: Array) -> Array:
        """By kink, how far a slack that has a price is off the face, beyond its own rounding."""
        excess = jnp.abs(slack - self.slack) - tolerances(slack).rounding * self.cone.size(slack)
        return where(self.price > 0, jnp.sqrt(column_sums(jnp.maximum(excess, 0) ** 2)), 0)


def _sides(lifted: Lifted, point: Array, aims: Array) -> tuple[Array, Array]:
    """Curved rows aim so far inside. Linear ones clear their own rounding."""
    problem = lifted.problem
    if lifted.matrix is None:
        return jnp.full_like(aims, -np.inf), -aims
    _, lower, upper = problem.polyhedron()
    terms = lifted.matrix.map(jnp.abs).times(jnp.abs(lifted.x_of(lax.stop_gradient(point))))
    tol = problem.row_tolerances(problem.linear, problem.polyhedron_size - problem.linear_size)
    is_row = np.arange(upper.size) < problem.linear_size
    inset = jnp.minimum(is_row * problem.clearance(terms, tol), (upper - lower) / 2)
    inset = lax.stop_gradient(inset)
    return joined([jnp.full_like(aims, -np.inf), lower + inset]), joined([-aims, upper - inset])


class ConicConditions:
    """Near some unknowns. `at` is those, moved onto the rows and faces that seem to hold x."""

    def __init__(self, lifted: Lifted, near: PrimalDual, aims: Array) -> None:
        self.lifted, self.aims, self._flat = lifted, aims, lifted.no_offsets()
        point, dtype = near.point, lifted.dtype
        self._one = jnp.ones((), dtype)
        self._damping: Any = tolerances(point).stationary  # of the springs for what holds x
        first = self._model(near)
        self._measure(first, near)

        lower, upper = _sides(lifted, point, aims)
        over, under = (
            near.multipliers + self.stiffness * (first.image.rows - side) for side in (upper, lower)
        )
        self._rooms = upper - first.image.rows, first.image.rows - lower
        self._is_equal, self._is_upper = lower == upper, over > 0
        self.active = self._is_upper | (under < 0) | self._is_equal
        multipliers = where(self._is_upper, over, where(self.active, under, 0))
        prices = self._prices(near._replace(multipliers=multipliers))
        self.faces = list(
            map(Face, lifted.cones, near.subgradients, first.image.slacks, prices, self._of_kinks)
        )
        self.at = at = PrimalDual(point, multipliers, [face.subgradient for face in self.faces])
        pairs = list(zip(self.faces, self._prices(at), strict=True))
        # What holds x must be stiffer than what bends, or refinements would be slow.
        bends = [face.bend(price) / 4 for face, price in pairs if type(face.cone) is not Cone]
        self.sharpness = jnp.minimum(jnp.max(jnp.stack([self._one, *bends])), self._damping**-0.7)
        self._damping /= self.sharpness
        for face, price in pairs:
            face.settle(price, self._damping)
        self.model = self._model(at)
        self._springs = self.active * self.stiffness / self._damping

    def _model(self, at: PrimalDual) -> Model:
        function = functools.partial(self.lifted.image, offsets=self._flat, slopes=at.subgradients)
        return Model(function, at.point, self._weights(at))

    def _weights(self, at: PrimalDual) -> Image:
        return Image(at.multipliers, self._one, list(map(jnp.zeros_like, at.subgradients)))

    def _prices(self, at: PrimalDual) -> list[Array]:
        function = functools.partial(self.lifted.image, at.point, slopes=at.subgradients)
        return jax.vjp(function, self._flat)[1](self._weights(at))[0]

    def _measure(self, model: Model, near: PrimalDual) -> None:
        """A curvature for each variable, and the stiffness that it lends each row and kink."""
        lifted, problem = self.lifted, self.lifted.problem
        x, extra = lifted.x_of(near.point), lifted.size - problem.start.size
        if problem.objective is None:
            metric = jnp.ones_like(x) if problem.metric is None else problem.metric
            self.curvature = jnp.diag(metric) if metric.ndim == 2 else metric
            self.pulls = problem.weighted(x - problem.given)
        else:
            pairs = zip(self._prices(near), near.subgradients, strict=True)
            weights = model.weights._replace(slacks=[a * b for a, b in pairs])
            self.pulls = lifted.x_of(jnp.sqrt(squares(model.pull, weights)))
            size = jnp.maximum(typical_size(problem, x), self._least_size(model.image.cost))
            bends = lifted.x_of(model.bends(lifted.form(lifted.size).is_dense))
            # A tiny variable's typical size is far too large, and must not stiffen the others.
            fine = jnp.abs(x) + tolerances(x).root * size
            mean = jnp.mean(self.pulls * fine + tolerances(x).machine * bends * fine**2)
            mean = problem.gap_scale(mean, x)
            flat = tempered(problem, self.pulls, x) / size
            self.curvature = bends + flat + where(mean > 0, mean, 1) / size**2
        gives = squares(model.forward, jnp.pad(lax.rsqrt(self.curvature), (0, extra)))
        self.stiffness = 1 / where(gives.rows > 0, gives.rows, 1)
        by_kink = list(map(column_maxima, gives.slacks))
        means = [where(jnp.mean(a) > 0, jnp.mean(a), 1) for a in by_kink]
        self._of_kinks = [1 / where(a > 0, a, b) for a, b in zip(by_kink, means, strict=True)]
        if extra:
            self.curvature = joined([self.curvature, 1 / jnp.stack(means)[lifted.cone_of_extra]])

    def _least_size(self, cost: Array) -> Array:
        """x's own would hide its ties, if x is too small for the cost to tell it from zero."""
        problem = self.lifted.problem
        unseen = divide(tolerances(cost).root * jnp.abs(cost), dot(self.pulls, problem.unit()))
        return jnp.maximum(jnp.minimum(unseen, 1) * problem.unit(), least_size(problem))

    def lagrangian(self, lifted: Lifted, at: PrimalDual) -> tuple[Array, tuple[Array, list[Array]]]:
        """Beside it, the residuals of the rows that hold x, and the slacks."""
        x = lifted.x_of(at.point)
        inside = lax.stop_gradient(lifted.problem.inside(x) - x)
        point = at.point + jnp.pad(inside, (0, at.point.size - x.size))
        image = lifted.image(point, self._flat, at.subgradients)
        lower, upper = map(finite, _sides(lifted, at.point, self.aims))
        # An equality has both sides to answer to; splitting its derivative keeps their sum right.
        side = where(self._is_equal, (lower + upper) / 2, where(self._is_upper, upper, lower))
        row_residuals = where(self.active, image.rows - side, 0)
        return image.cost + dot(at.multipliers, row_residuals), (row_residuals, image.slacks)

    def residuals(self, lifted: Lifted, at: PrimalDual) -> PrimalDual:
        """`lifted` may be that of other data."""
        force, (row_residuals, slacks) = jax.grad(self.lagrangian, 1, has_aux=True)(lifted, at)
        return PrimalDual(
            force.point, row_residuals, list(map(Face.residual, self.faces, at[2], slacks))
        )

    def errors(self, residuals: PrimalDual) -> tuple[Array, Array, Array]:
        """How far x is from an answer, the forces on it, and its size; all as roots of energies."""
        x, curvature = self.at.point, self.curvature
        error = dot(residuals.point**2, 1 / curvature) + dot(residuals[1] ** 2, self.stiffness)
        for face, slack in zip(self.faces, self.model.image.slacks, strict=True):
            error += dot(face.miss(slack) ** 2, face.stiffness)
            error += jnp.sum(jnp.minimum(face.price, 0) ** 2 / face.stiffness)
        forces = dot(self.pulls**2, 1 / self.lifted.x_of(curvature))
        return jnp.sqrt(error), jnp.sqrt(forces), jnp.sqrt(dot(x * x, curvature))

    def slopes(self) -> Array:
        """By variable, what its rounding may cost."""
        if all(type(cone) is Cone for cone in self.lifted.cones):
            return self.pulls
        duals = [face.cone.spread(face.price * face.subgradient) for face in self.faces]
        weights = self.model.weights._replace(slacks=duals)
        return self.lifted.x_of(jnp.sqrt(squares(self.model.pull, weights)))

    def gap(self, residuals: PrimalDual) -> Array:
        """Of the value, from rows and kinks that are not quite tight."""
        pairs = zip(self.faces, self.model.image.slacks, strict=True)
        of_kinks = [dot(jnp.abs(face.price), face.miss(slack)) for face, slack in pairs]
        return total([dot(jnp.abs(self.at.multipliers), jnp.abs(residuals[1])), *of_kinks])

    def used(self, change: PrimalDual, overshoot: Array) -> Array:
        """One over the longest step that takes no weight or slack further below zero than this."""
        rise, root = self.model.forward(change.point), jnp.sqrt(self.stiffness)
        loss = where(self._is_upper, -change.multipliers, change.multipliers) * ~self._is_equal
        dual = loss / (jnp.abs(self.at.multipliers) + overshoot * root)
        room = where(rise.rows > 0, *self._rooms)
        primal = jnp.abs(rise.rows) / (jnp.maximum(room, 0) + overshoot / root)
        of_rows = jnp.max(where(self.active, dual, primal), initial=0)
        triples = zip(self.faces, change.subgradients, rise.slacks, strict=True)
        return functools.reduce(
            jnp.maximum, [a.used(b, c, overshoot) for a, b, c in triples], of_rows
        )

    def moved(self, step: PrimalDual) -> PrimalDual:
        """What a step foretells is a price times its subgradient, so a new price rescales that."""
        moved = jax.tree.map(jnp.add, self.at, step)
        prices = self._prices(moved._replace(point=self.at.point))
        subgradients = [
            face.subgradient + turn * divide(face.price, jnp.maximum(price, face.price / 2))
            for face, turn, price in zip(self.faces, step.subgradients, prices, strict=True)
        ]
        return moved._replace(subgradients=subgradients)

    def _damped(self) -> Callable[[PrimalDual], PrimalDual]:
        """Nearly the inverse of the residuals' derivative: what holds x is a stiff spring."""
        model, faces, zero = self.model, self.faces, 0 * self._one

        def roots(change: Image) -> Image:
            slacks = list(map(Face.root, faces, change.slacks))
            return Image(jnp.sqrt(self._springs) * change.rows, zero, slacks)

        damping = tolerances(zero).machine / self._damping * self.curvature
        solve = model.inverse(self.lifted, roots, damping).solve

        def inverse(right: PrimalDual) -> PrimalDual:
            turns = list(map(Face.correction, faces, right.subgradients))
            forces = [-face.price * turn for face, turn in zip(faces, turns, strict=True)]
            step = solve(right.point + model.pull(Image(self._springs * right[1], zero, forces)))
            change = model.forward(step)
            turns = [
                face.response(slack) - turn
                for face, slack, turn in zip(faces, change.slacks, turns, strict=True)
            ]
            return PrimalDual(step, self._springs * (change.rows - right.multipliers), turns)

        return inverse

    def solvers(self) -> tuple[Any, Any]:
        """For the residuals' derivative and its transpose. Each also gives its relative error."""
        inverse = self._damped()

        def transposed(right: PrimalDual) -> PrimalDual:
            return jax.linear_transpose(inverse, right)(right)[0]

        forward = functools.partial(self._refined, inverse, False)
        return forward, functools.partial(self._refined, transposed, True)

    def _unmet(self, residuals: PrimalDual, change: PrimalDual, transposed: bool) -> Array:
        """How far a step leaves the rows and faces that hold x, as the root of an energy."""
        energy = dot(residuals.multipliers**2, self.stiffness)
        for face, own, force in zip(self.faces, residuals[2], change[2], strict=True):
            miss = self._damping / face.stiffness * face.on_ties(force) if transposed else own
            energy += dot(column_sums(miss**2), face.stiffness * (face.price > 0))
        return jnp.sqrt(energy)

    def _refined(
        self, inverse: Any, transposed: bool, apply: Any, right: PrimalDual
    ) -> tuple[PrimalDual, Array]:
        def size(point: Array) -> Array:
            return jnp.sqrt(dot(point * point, self.curvature))

        def unfinished(state: _Refinement) -> Array:
            eps = tolerances(state.error)
            large = state.error > eps.finest * (
                size(state.found.point) + eps.coarse * state.largest
            )
            hopeful = ~state.progress.has_stalled(state.count) & (state.count < _MOST_REFINEMENTS)
            return (state.count < 2) | (large & hopeful)

        def refine(state: _Refinement) -> _Refinement:
            residuals = jax.tree.map(jnp.subtract, right, apply(state.found))
            change, count = inverse(residuals), state.count + 1
            error = size(change.point) + self._unmet(residuals, change, transposed)
            # The first error is that of the right side, which may be small by chance.
            progress = state.progress.after(error, count + _PATIENCE, 1 / _SLOWEST, count > 1)
            found = jax.tree.map(jnp.add, state.found, change)
            largest = jnp.maximum(state.largest, size(found.point))
            return _Refinement(found, largest, error, progress, count)

        endless, none = self._one * np.inf, np.int32(0)
        nothing = jax.tree.map(jnp.zeros_like, right)
        first = _Refinement(nothing, 0 * self._one, endless, Progress.first(endless, none), none)
        last = lax.while_loop(unfinished, refine, first)
        return last.found, last.error / (size(last.found.point) + 1)

    def rounded_forces(self) -> PrimalDual:
        """Residuals such as rounding leaves where the forces cancel."""
        point = self.at.point
        errors = tolerances(point).machine / 2 * self.pulls * jnp.sign(noise(self.pulls, 1)[0])
        errors = jnp.pad(errors, (0, point.size - errors.size))
        return jax.tree.map(jnp.zeros_like, self.at)._replace(point=errors)

    def probe(self, apply: Callable[[PrimalDual], PrimalDual]) -> PrimalDual:
        """Residuals that can all be met if x is the only answer nearby, and is smooth in them."""
        heading = noise(self.at.point, 1)[0] * lax.rsqrt(self.curvature * self.curvature.size)
        found = apply(jax.tree.map(jnp.zeros_like, self.at)._replace(point=heading))
        if self.lifted.problem.objective is None:
            return found._replace(point=-found.point)
        is_x = np.arange(heading.size) < self.lifted.problem.start.size
        return found._replace(point=is_x * self.curvature * heading - found.point)


def packed(lifted: Lifted, at: PrimalDual) -> Array:
    """All but x, in one vector."""
    extra = at.point[lifted.problem.start.size :]
    return joined([extra, at.multipliers, *map(jnp.ravel, at.subgradients)])


def unpacked(lifted: Lifted, x: Array, rest: Any) -> PrimalDual:
    sizes = [a.width * b for a, b in zip(lifted.cones, lifted.columns, strict=True)]
    rows = lifted.curved + lifted.problem.polyhedron_size
    extra, multipliers, *flat = split(rest, [lifted.size - x.size, rows, *sizes])
    subgradients = [a.reshape(-1, count) for a, count in zip(flat, lifted.columns, strict=True)]
    return PrimalDual(joined([x, extra]), multipliers, subgradients)


def all_multipliers(lifted: Lifted, at: PrimalDual) -> Array:
    """In the order of `Problem`, and for the user's cost."""
    curved, linear = jnp.split(
        at.multipliers * lifted.slope(lifted.x_of(at.point)), [lifted.curved]
    )
    before, after = _other_rows(lifted)
    if after and lifted.problem.call.is_smooth:  # the rule for smooth rows needs the objective's
        shares = at.subgradients[0].ravel() if after > 1 else np.ones(1, lifted.dtype)
        return joined([jnp.pad(curved, (before, 0)), shares, linear])
    return joined([jnp.pad(curved, (before, after)), linear])


def own_multipliers(lifted: Lifted, x: Array, multipliers: Array) -> Array:
    curved = multipliers[_other_rows(lifted)[0] :][: lifted.curved]
    return finite(joined([curved, multipliers[lifted.problem.smooth_size :]]) / lifted.slope(x))


def _other_rows(lifted: Lifted) -> tuple[int, int]:
    """Those of domains come before the curved ones, and those of the objective after."""
    problem = lifted.problem
    after = problem.objective.size if problem.objective else 0
    return problem.smooth_size - lifted.curved - after, after
