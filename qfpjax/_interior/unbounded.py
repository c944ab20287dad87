"""How the interior-point method proves that a convex objective has no minimum within reach."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qfpjax._core.control import select
from qfpjax._core.numerics import dot, where
from qfpjax._core.tolerances import tolerances
from qfpjax._optimality.rounds import Rounds
from qfpjax._problem.problem import Problem


def reach(problem: Problem) -> Array:
    """By variable, how far an objective is followed."""
    rounds = Rounds(problem, boxes=True)
    return rounds.last_radius * (rounds.unit if problem.radius is None else rounds.least_unit)


class Ray(NamedTuple):
    """Iterates that run away may leave the set. Most of the way back to a point of it is inside."""

    origin: Array  # the first point well inside the set, or else the least-violating
    violation: Array  # there
    end: Array
    is_endless: Any  # the end is feasible, and by its tangent all within reach is worse

    def towards(self, problem: Problem, x: Array) -> "Ray":
        far, slopes = reach(problem), jax.grad(problem.value)(x)
        needed = dot(jnp.abs(slopes), 2 * far + jnp.abs(self.origin - problem.start))
        fall = dot(slopes, self.origin - x)
        end = where(fall > needed, self.origin + needed / fall * (x - self.origin), x)
        slopes, (violation, holds) = jax.grad(problem.value)(end), problem.assess(end)
        way = problem.clip(problem.start - where(slopes > 0, far, -far)) - end
        beyond = dot(slopes, way) > tolerances(x).noise * dot(jnp.abs(slopes), jnp.abs(way))
        better = (violation < self.violation) & (self.violation > -problem.tol)
        return Ray(*select(better, (end, violation), self[:2]), end, holds & beyond)
