"""What a method is, and the cuts that it is given."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from qfpjax._constraints.block import Sweep
from qfpjax._core.control import when
from qfpjax._core.node import Node, PyTree
from qfpjax._core.numerics import argmax, nan_to_inf
from qfpjax._model.functions import Scope
from qfpjax._model.validate import as_array, as_scalar, is_traced, require
from qfpjax._problem import Part, Problem

Relaxation = float | Array | optax.Schedule


class Cuts:
    """The cuts on offer at `x`. Only those that a method asks for are computed."""

    def __init__(
        self, problem: Problem, parts: list[Part], x: Array, step: Array, memories: list[PyTree]
    ) -> None:
        self.problem, self.x, self.step = problem, x, step
        self.memories = list(memories)
        self._parts = parts
        self._starts = np.cumsum([0, *(part.block.size for part in parts)]).tolist()
        self.size: int = self._starts[-1]

    def values(self) -> Array:
        """f_i(x) for every row."""
        return jnp.concatenate([part.block.values(self.x) for part in self._parts])

    def most_violated(self) -> Array:
        return argmax(nan_to_inf(self.values()))

    def projection(self, index: Array) -> Array:
        """depth * normal of one row's cut; zero if the row holds."""
        found = jnp.zeros_like(self.x)
        for k, part in enumerate(self._parts):
            local = index - self._starts[k]

            def cut(state: Any, part: Part = part, local: Array = local) -> Any:
                rows = jnp.clip(local, 0, part.block.size - 1)[None]
                cuts, memory = part.block.cuts(self.x, rows, state[1], self._request(part, True))
                return jnp.maximum(cuts.depth[0], 0) * cuts.normal[0], memory

            mine = (local >= 0) & (local < part.block.size)
            found, self.memories[k] = when(mine, cut, (found, self.memories[k]))
        return found

    def normal(self, index: Array) -> Array:
        """One row's unit star-subgradient at x."""
        found = jnp.zeros_like(self.x)
        for start, (block, _, _) in zip(self._starts, self._parts, strict=False):
            normal, _ = block.normal(self.x, jnp.clip(index - start, 0, block.size - 1))
            found = jnp.where(index >= start, normal, found)
        return found

    def sweep(self, exact: bool = True) -> Sweep:
        """Cuts for all rows. Unless `exact`, blocks may skip rows and scale normals."""
        sweeps = []
        for k, part in enumerate(self._parts):
            request = self._request(part, exact)
            sweep, self.memories[k] = part.block.sweep(self.x, self.memories[k], request)
            sweeps.append(sweep)

        def combine(weights: Array) -> Array:
            pieces = jnp.split(weights, self._starts[1:-1])
            sums = [sweep.combine(piece) for sweep, piece in zip(sweeps, pieces, strict=True)]
            return sum(sums[1:], sums[0])

        return Sweep(jnp.concatenate([sweep.depths for sweep in sweeps]), combine)

    def _request(self, part: Part, exact: bool) -> Any:
        # Aiming at tol / 2 gives a set without interior one that a search can find.
        level = self.problem.tol / 2 if part.block.searches else 0 * self.problem.tol
        return self.problem.request(part, level, turn=self.step, exact=exact)


class Method(Node):
    """A rule for x <- x - step_size * v.

    For a Fejér method, v leads from x to a half-space that holds every solution, and the step size
    is a relaxation in (0, 2).
    """

    fejer: ClassVar[bool] = True
    hands_over: ClassVar[bool] = False  # lets the cutting-plane solver finish a slow run

    def __post_init__(self) -> None:
        relaxation = getattr(self, "relaxation", None)
        if callable(relaxation):
            with jax.ensure_compile_time_eval():
                samples = [relaxation(np.int32(step)) for step in (0, 1, 10, 100, 1000, 100_000)]
            if not is_traced(samples):
                require(samples[0], "relaxation", lambda a: (a > 0) & (a < 2), "in (0, 2)")
                # A decaying schedule may underflow to zero.
                require(np.array(samples), "relaxation", lambda a: (a >= 0) & (a < 2), "in (0, 2)")
        elif relaxation is not None:
            number = as_scalar(relaxation, "relaxation", lambda a: (a > 0) & (a < 2), "in (0, 2)")
            object.__setattr__(self, "relaxation", number)

    def prepare(self, scope: Scope, rows: int) -> "Method":
        """Check it against the number of constraint rows, before any solving."""
        return self

    def for_searches(self) -> "Method":
        """The method to use where cuts come from searches, and so fall short of the sets."""
        return self

    def cycle(self, rows: int) -> int:
        """The number of steps in which every row has had its turn."""
        return 1

    def init(self, x: Array) -> PyTree:
        return ()

    def step_size(self, step: Array) -> Any:
        relaxation = getattr(self, "relaxation", 1.0)
        return relaxation(step) if callable(relaxation) else relaxation

    def direction(self, cuts: Cuts, state: PyTree) -> tuple[Array, PyTree]:
        """v, and the method's next state."""
        raise NotImplementedError


def read_weights(weights: Any) -> Any:
    if weights is None:
        return None
    weights = as_array(weights, "weights")
    if weights.ndim != 1:
        raise ValueError("weights must be a vector, with one entry per constraint row.")
    require(weights, "weights", lambda a: (a > 0) & np.isfinite(a), "positive")
    return weights


def require_weight_count(weights: Any, rows: int) -> None:
    if weights is not None and weights.shape != (rows,):
        raise ValueError(
            f"weights has {weights.shape[0]} entries; give one per row, {rows} in all."
        )
