"""Newton's system, with the duals and the outer levels eliminated.

A dual changes by load + stiffness * (change of its side's value); the stiffness is dual / slack.
An outer level follows its pieces by the shares of their stiffness, its *slopes*, and moves off
them by an *offset*. The offset then meets the variables only through the rows that it raises.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.numerics import divide, dot
from qfpjax._kkt.solvers import Inverse
from qfpjax._problem.standard.form import Standard, transposed


class Unknowns(NamedTuple):
    """Also their changes, and the Lagrangian's derivatives by them."""

    variables: Any
    offsets: Any  # by outer kink
    duals: Any  # by side


class Step(NamedTuple):
    change: Unknowns
    rises: Array  # by side, of the values
    decrement: Array  # the variables' change, squared in the system's own norm


class System:
    def __init__(
        self,
        form: Standard,
        local: Any,
        raised: Callable[[Array], Array],
        duals: Array,
        stiffness: Array,
        invert: Callable[[Array], Inverse],
    ) -> None:
        """`raised` is the change of the values with the outer levels, but for their own pieces.

        `invert` is the linear solver, given the stiffness by row.
        """
        self._form, self._local, self._raised, self._share = form, local, raised, None
        self.stiffness = stiffness
        if form.outer.kinks:
            self._gives = divide(1, form.outer.traces(stiffness))
            self.prices = transposed(raised, self._gives)
        if form.outer.kinks and form.hinged.size + form.counts.curved + form.counts.soft_curved:
            # A row gives way as its levels do. This is exact unless rows share a kink.
            compliance = divide(raised(self.prices(duals * ~form.is_cost) * self._gives), duals)
            self._share = 1 / (1 + stiffness * jnp.maximum(compliance, 0))
        self._series = stiffness if self._share is None else self._share * stiffness
        self.inverse = invert(form.rows(self._series, 1))

    def solve(self, gradient: Array, imbalance: Any, loads: Array) -> Step:
        """The change that cancels the Lagrangian's derivatives by the variables and the offsets."""
        form, local, outer = self._form, self._local, self._form.outer
        if self._share is not None:
            offsets = (outer.traces(loads) - imbalance) * self._gives
            loads = self._share * loads + self._series * self._raised(offsets)
        right = gradient + local.combine(form.rows(loads))
        variables = -self.inverse.solve(right)
        rises = form.sides(local.times(variables))
        duals, offsets = loads + self._series * rises, np.zeros(0, gradient.dtype)
        if outer.kinks:
            dearer = imbalance if self._share is None else imbalance + self.prices(duals)
            offsets = (outer.traces(duals) - dearer) * self._gives
            lowered = outer.spread(offsets)
            duals, rises = duals - self.stiffness * lowered, rises - lowered + self._raised(offsets)
        return Step(Unknowns(variables, offsets, duals), rises, -dot(right, variables))
