"""Superiorization: a feasibility method, nudged downhill on an objective before each sweep."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.node import PyTree, static
from qfpjax._core.numerics import divide, unit, where
from qfpjax._core.tolerances import tolerances
from qfpjax._model.functions import Scope, as_vector, output_size
from qfpjax._model.validate import as_count, as_scalar
from qfpjax._problem.problem import Problem
from qfpjax._projections.methods.base import Method
from qfpjax._projections.methods.cuts import Cuts
from qfpjax._projections.methods.extrapolated import Extrapolated


class Perturbations(NamedTuple):
    method: PyTree
    tried: Array  # how many terms of the series of lengths are used up


class Superiorized(Method):
    """Perturb a method by summable steps that lower an objective (Herman et al., 2012).

    The result is feasible, and usually has a lower objective than the method's own. It is not a
    minimum: the run ends at the first feasible point.

    Args:
        objective: A scalar function of (x, *args). It need not be quasiconvex.
        method: The method to perturb. The default is `Extrapolated()`.
        step_length: The first perturbation's length.
        decay: Each length tried is this share of the one before. One that would raise the
            objective or leave a domain is passed over.
        perturbations: How many are made before each sweep.
    """

    objective: Callable[..., Any]
    method: Any = None
    _: dataclasses.KW_ONLY
    step_length: Any = 1.0
    decay: Any = 0.99
    perturbations: int = static(default=1)
    fejer: ClassVar[bool] = False

    def __post_init__(self) -> None:
        method = Extrapolated() if self.method is None else self.method
        if not isinstance(method, Method):
            raise TypeError(f"method must be a method such as qfp.Cyclic(), not {method!r}.")
        vars(self).update(
            method=method,
            step_length=as_scalar(
                self.step_length, "step_length", lambda a: (a > 0) & np.isfinite(a), "positive"
            ),
            decay=as_scalar(self.decay, "decay", lambda a: (a > 0) & (a < 1), "in (0, 1)"),
            perturbations=as_count(self.perturbations, "perturbations", 1),
        )

    @property
    def guesses(self) -> bool:  # type: ignore[override]
        return self.method.guesses

    def prepare(self, scope: Scope, rows: int) -> "Superiorized":
        objective = scope.trace(self.objective, "Superiorized: objective")
        if output_size(objective) != 1:
            raise ValueError("Superiorized: objective must return a scalar.")
        return self.replace(objective=objective, method=self.method.prepare(scope, rows))

    def cycle(self, rows: int) -> int:
        return self.method.cycle(rows)

    def init(self, x: Array) -> Perturbations:
        return Perturbations(self.method.init(x), jnp.zeros((), jnp.int32))

    def step_size(self, step: Array) -> Any:
        return self.method.step_size(step)

    def direction(self, cuts: Cuts, state: Perturbations) -> tuple[Array, Perturbations]:
        problem, due = cuts.problem, cuts.step % self.cycle(cuts.size) == 0
        # While searches are pending the state stays, so each of their turns finds this point again.
        point, tried = lax.fori_loop(
            0,
            self.perturbations,
            lambda _, carry: self._perturbed(problem, carry[0], carry[1], due),
            (cuts.x, state.tried),
        )
        there = Cuts(problem, cuts.blocks, point, cuts.step, cuts.memories, cuts._slopes)
        direction, method = self.method.direction(there, state.method)
        cuts.memories, cuts.pending, cuts.flat = there.memories, there.pending, there.flat
        size = jnp.asarray(self.step_size(cuts.step), point.dtype)
        return direction + divide(cuts.x - point, size), Perturbations(method, tried)

    def _perturbed(
        self, problem: Problem, x: Array, tried: Array, due: Array
    ) -> tuple[Array, Array]:
        objective = as_vector(self.objective, Scope(problem.call.layout, problem.call.args))
        value, gradient = objective.tangent(problem.inside(x), jnp.int32(0))
        normal, slope = unit(gradient)
        first, decay = (jnp.asarray(a, x.dtype) for a in (self.step_length, self.decay))

        def trial(term: Array) -> Array:
            return problem.clip(x - first * decay ** term.astype(x.dtype) * normal)

        def is_worthwhile(term: Array) -> Array:
            in_all, here = (decay ** count.astype(x.dtype) for count in (term, term - tried))
            return (
                due & (slope > 0) & (in_all > tolerances(x).machine) & (here > tolerances(x).root)
            )

        def is_refused(term: Array) -> Array:
            point = trial(term)
            lower = (objective.values(point)[0] <= value) & problem.in_domain(point)
            return is_worthwhile(term) & ~lower

        term = lax.while_loop(is_refused, lambda term: term + 1, tried)
        taken = is_worthwhile(term)
        # At a kink the gradient may not lead downhill at all, which must not use up the series.
        return where(taken, trial(term), x), where(taken, term + 1, tried)
