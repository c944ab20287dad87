"""Algorithm 22: Eremin's scheme."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from qfpjax._core.node import PyTree, static
from qfpjax._core.numerics import divide, unit
from qfpjax._model.functions import Scope, as_vector, output_size
from qfpjax._projections.methods.base import Method, Relaxation, read_weights, require_weight_count
from qfpjax._projections.methods.cuts import Cuts


class Eremin(Method):
    """Algorithm 22: step by d e / |e|^2, for a pair (d, e) whose half-space holds every solution.

    Args:
        variant: 1, 2 or 3 for the methods of Theorem 23, or a pair (d, e) of functions of
            (x, *args), of which d returns a scalar and e is shaped like x.
        relaxation: A number in (0, 2), or an optax schedule.
        weights: The positive K_i of method 2. The default is ones.
    """

    variant: Any = static()
    relaxation: Relaxation = 1.0
    weights: Any = None
    _pair: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if (
            isinstance(self.variant, tuple | list)
            and list(map(callable, self.variant)) == [True] * 2
        ):
            object.__setattr__(self, "variant", tuple(self.variant))
        elif self.variant not in (1, 2, 3):
            raise ValueError(f"variant must be 1, 2, 3 or a pair (d, e), not {self.variant!r}.")
        if self.weights is not None and self.variant != 2:
            raise ValueError("weights belong to variant 2; leave them out for the others.")
        object.__setattr__(self, "weights", read_weights(self.weights))

    def prepare(self, scope: Scope, rows: int) -> "Eremin":
        require_weight_count(self.weights, rows)
        if not isinstance(self.variant, tuple):
            return self
        d, e = (
            scope.trace(self.variant[0], "variant: d"),
            scope.trace(self.variant[1], "variant: e"),
        )
        if (output_size(d), output_size(e)) != (1, scope.layout.size):
            raise ValueError("variant: d must return a scalar, and e something shaped like x.")
        return self.replace(variant=None, _pair=(d, e))

    def direction(self, cuts: Cuts, state: PyTree) -> tuple[Array, PyTree]:
        if self.variant == 1:
            return cuts.projection(cuts.most_violated()), state
        d, e = self._own_pair(cuts) if self._pair else self._summed_pair(cuts)
        normal, length = unit(e)
        return divide(jnp.where(d > 0, d, 0), length) * normal, state

    def _own_pair(self, cuts: Cuts) -> tuple[Array, Array]:
        scope = Scope(cuts.problem.call.layout, cuts.problem.call.args)
        d, e = (as_vector(function, scope).values(cuts.x) for function in self._pair)
        return d[0], e

    def _summed_pair(self, cuts: Cuts) -> tuple[Array, Array]:
        depths, combine, _ = cuts.sweep()
        values = cuts.values()
        values = jnp.where((depths > 0) & (values > 0) & jnp.isfinite(values), values, 0)
        weights = 1.0 if self.weights is None else jnp.asarray(self.weights, values.dtype)
        weights = values if self.variant == 3 else weights
        # value / depth is L for a Lipschitz function, and stands in for it for any other.
        return jnp.sum(weights * values), combine(weights * divide(values, depths))
