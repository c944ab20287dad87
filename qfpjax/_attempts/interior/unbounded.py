"""How the interior-point method proves that a convex objective has no minimum within reach."""

import jax
import jax.numpy as jnp
from jax import Array

from qfpjax._core.numerics import dot, where
from qfpjax._core.tolerances import tolerances
from qfpjax._optimality.rounds import Rounds
from qfpjax._problem import Problem


def reach(problem: Problem) -> Array:
    """By variable, how far an objective is followed."""
    rounds = Rounds(problem, boxes=True)
    return rounds.last_radius * (rounds.unit if problem.call.radius is None else rounds.least_unit)


def is_unbounded(problem: Problem, x: Array) -> Array:
    """Whether x is feasible, and the tangent there shows all points within reach to be worse."""
    gradient, far = jax.grad(problem.value)(x), reach(problem)
    lowest = problem.clip(problem.start - where(gradient > 0, far, -far))
    rise, terms = dot(gradient, lowest - x), dot(jnp.abs(gradient), jnp.abs(lowest - x))
    return problem.assess(x)[1] & (rise > tolerances(x).noise * terms)
