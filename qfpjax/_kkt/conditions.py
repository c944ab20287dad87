"""The optimality conditions at an answer, where it is known which sides hold x.

Those hold as equalities. To solve for a change, they are regularised; iterative refinement then
removes that error, wherever the equalities agree with each other.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.numerics import between, divide, dot, finite, joined, where
from qfpjax._core.tolerances import tolerances
from qfpjax._kkt.expansions import Matrices, expanded, stand_ins
from qfpjax._kkt.solvers import Inverse, by_products, dense
from qfpjax._kkt.system import System, Unknowns
from qfpjax._problem.standard.form import Standard
from qfpjax._problem.standard.kinks import largest, split

# Each makes one more order of derivative exact, and one is spent on the drift.
_REFINEMENTS = 5
_MOST_OPPOSED = 1e8  # rows that nearly cancel are stiffened by their slope over the cost's, so far


class Answer(NamedTuple):
    """What the conditions need beside x."""

    others: Array  # the other variables
    offsets: Array  # zero, but they have a derivative
    duals: Array
    is_active: Array  # by side
    frames: list[Array]

    def packed(self) -> Array:
        flags = self.is_active.astype(self.duals.dtype)
        return joined([*self[:3], flags, *(a.ravel() for a in self.frames if a.size)])

    @classmethod
    def unpacked(cls, form: Standard, packed: Array) -> "Answer":
        others, offsets, duals, flags, *frames = split(packed, form.answer_sizes())
        frames = [a.reshape(b) for a, b in zip(frames, form.frame_shapes(), strict=True)]
        return cls(others, offsets, duals, flags > 0, frames)


class Conditions:
    def __init__(self, form: Standard, x: Array, answer: Answer, is_trusted: Any) -> None:
        """An answer that is not trusted is regularised more, which keeps a change small."""
        self._form, self._frames, cones, duals = form, answer.frames, form.cones, answer.duals
        point = joined([form.problem.inside(x), answer.others])
        if cones.kinks > form.outer.kinks:  # a level without a price has floated above its kink
            exact = form.kinks.exact(form.x_of(point), largest, [None] * len(form.kinks.groups))
            nested = [
                b for a, b in zip(form.kinks.groups, exact.levels, strict=True) if a.is_nested
            ]
            point = joined([point[: x.size + form.kinks.extras], *nested])
        self.at = Unknowns(point, answer.offsets, duals)
        self._is_held, self._compliance = answer.is_active, form.compliance
        self._shares: Any = None
        raised = None
        if cones.kinks:
            pieces, from_levels = form.levelled(point, answer.frames)
            inner = from_levels(answer.offsets) * ~form.outer.is_piece * cones.is_piece
            heights = pieces + inner if cones.kinks > form.outer.kinks else pieces
            self._shares = self._subgradients(duals, heights)
            is_floor = np.arange(cones.size) < form.hinged.size
            self._is_held |= (self._shares > 0) & ~is_floor
        if form.outer.kinks:
            levels = form.outer.traces(self._shares * pieces)
            values, raised = jax.linearize(from_levels, levels)
            heights = values + pieces - form.outer.spread(levels)
        if floors := form.hinged.size:
            hinges = where(self._is_held[:floors], 0, finite(values[form.hinged]))
            self.at = self.at._replace(offsets=joined([hinges, answer.offsets[floors:]]))
        self._is_firm = self._counts = self._is_held
        if cones.is_curved:
            is_curved = cones.by_side(lambda group: group.cone.is_curved, False)
            slacks = cones.means(where(self._is_held, 0, jnp.maximum(-heights, 0)))
            means = cones.means(duals)
            self._is_firm, self._counts = (
                self._is_held | is_curved & (means > 0),
                self._is_held | is_curved,
            )
            self._divisors = is_curved * where(self._is_firm, means, slacks)
            self._errors = where(slacks > 0, 0, heights)  # which the stiffness would magnify
            # A slack that turns adds curvature to the Lagrangian.
            turning = where(cones.diagonal, 0, divide(slacks, means))
            self._compliance = turning if form.compliance is None else turning + form.compliance
        self._system, self._weights = self._linearised(raised, is_trusted)

    def _subgradients(self, duals: Array, heights: Array) -> Array:
        """The pieces' shares. A kink without a price is held by its first top piece."""
        cones = self._form.cones
        is_top = heights == cones.spread(cones.maxima(heights))
        places = where(is_top, np.arange(cones.size, 0, -1, dtype=duals.dtype), 0)
        is_first = is_top & (places == cones.spread(cones.maxima(places)))
        return cones.shares(where(cones.spread(cones.traces(duals)) > 0, duals, is_first))

    def _linearised(self, raised: Any, is_trusted: Any) -> tuple[System, Unknowns]:
        """Also the weights of the unknowns' squares in an energy."""
        form, (point, offsets, duals), outer = self._form, self.at, self._form.outer
        eps, weights, fixed = tolerances(point), form.rows(duals), (self._frames, offsets)
        local = expanded(form, lambda at: form.image(at, *fixed, self._shares), point, weights)
        curvatures = local.curvatures()
        flat = stand_ins(form, local, point, weights, curvatures)
        gives = form.sides(local.squares(lax.rsqrt(curvatures + flat)), 1)
        opposed = between(
            divide(jnp.abs(duals), jnp.sqrt(divide(gives[form.cost], gives))), 1, _MOST_OPPOSED
        )
        stiffening = where(form.is_hard, opposed, 1)
        if outer.kinks:  # whose pieces must be as stiff as their shares
            own = joined([jnp.max(part, 0) for part in outer.parts(gives)])
            gives += raised(jnp.sqrt(own)) ** 2
            if form.hinged.size:
                own = joined([gives[form.hinged], own[form.hinged.size :]])
            gives = where(outer.is_piece, outer.spread(own, True), gives)
            stiffening = where(outer.is_piece & outer.diagonal, self._shares, stiffening)
        gives, is_dense = where(gives > 0, gives, 1), isinstance(local, Matrices)
        softness = where(is_trusted & is_dense, np.array(eps.loose), eps.stationary)
        compliance = softness * gives / stiffening
        compliance = compliance if self._compliance is None else compliance + self._compliance
        damping = softness * (flat + eps.coarse * curvatures * (form.problem.goal is not None))

        def invert(stiffness: Array) -> Inverse:
            if not is_dense:
                return by_products(form, local, stiffness, damping)
            # The second factor restores what rounding has taken from the first.
            first = np.eye(point.size, dtype=point.dtype)
            axes = lax.fori_loop(0, 2, lambda _, a: dense(local, stiffness, damping, a).axes, first)
            return Inverse(lambda right: dot(axes, dot(axes.T, right)))

        is_floor = np.arange(gives.size) < form.hinged.size  # a free hinge is regularised
        stiffness = where(
            self._is_firm, 1 / compliance, is_floor * softness / gives if form.hinged.size else 0
        )
        system = System(form, local, raised, duals, stiffness, invert)
        return system, Unknowns(curvatures + flat, None, where(self._is_firm, gives, 0))

    def lagrangian(self, form: Standard, at: Unknowns) -> tuple[Array, Array]:
        """Beside it, the values. `form` may be that of other data."""
        values = form.sloped_values(at.variables, self._frames, at.offsets, self._shares)
        # Sides that hold nothing in place are kept out, since they may have no derivative at x.
        values = where(self._counts | form.is_cost, values, 0)
        if form.compliance is None:
            return dot(at.duals, values), values
        give = form.compliance * at.duals
        return dot(at.duals, values - give / 2), values - give

    def residuals(self, form: Standard, at: Unknowns) -> tuple[Array, Unknowns]:
        """The Lagrangian; and its derivatives, with those by the duals as loads."""

        def lagrangian(variables: Array, offsets: Array) -> tuple[Array, Array]:
            return self.lagrangian(form, Unknowns(variables, offsets, at.duals))

        (value, values), gradients = jax.value_and_grad(lagrangian, (0, 1), has_aux=True)(*at[:2])
        residuals = where(self._is_firm, values, -at.duals)
        if form.cones.is_curved:
            products = divide(form.cones.product(at.duals, values - self._errors), self._divisors)
            residuals = where(self._divisors > 0, products, residuals)
        loads = where(self._is_firm, self._system.stiffness, 1) * residuals
        return value, Unknowns(gradients[0], gradients[1], loads)

    def solve(
        self, linear: Callable[[Unknowns], tuple[Any, Unknowns]]
    ) -> tuple[Any, Unknowns, Array]:
        """The change at which linearised residuals vanish, with what else `linear` gives there.

        Where no change will do, each refinement adds the same drift. That is taken off again, which
        leaves a least-squares solution. The last result says whether there was none.
        """

        def refine(change: Unknowns, _: None) -> tuple[Unknowns, Any]:
            other, residuals = linear(change)
            step = self._system.solve(*residuals).change
            return jax.tree.map(jnp.add, change, step), (other, step)

        first = jax.tree.map(jnp.zeros_like, self.at)
        change, results = lax.scan(refine, first, length=_REFINEMENTS)
        other, drift = jax.tree.map(lambda a: a[-1], results)
        return other, jax.tree.map(lambda a, b: a - _REFINEMENTS * b, change, drift), drift

    def is_negligible(self, drift: Unknowns, change: Unknowns) -> Array:
        """The duals of dependent sides drift by rounding too, times their stiffness."""
        eps, (curvatures, _, gives) = tolerances(change.variables), self._weights
        energy = dot(curvatures, change.variables**2) + dot(gives, change.duals**2)
        errors = dot(curvatures, drift.variables**2) + eps.stationary * dot(gives, drift.duals**2)
        return (errors <= eps.stationary**2 * energy) & (energy < np.inf)
