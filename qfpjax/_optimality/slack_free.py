"""Newton's matrix without the slacks of soft rows, whose own block is diagonal.

A slack makes its row give way like a spring in series. That is exact if it has one side; two sides
that share it each give way on their own, and conjugate gradients make up the difference.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.factors import nearly_whitening
from qfpjax._core.krylov import Operator
from qfpjax._core.numerics import dot, inner_products, joined, total, where
from qfpjax._lifted import Lifted


def slack_free_inverse(model: Any, lifted: Lifted, roots: Any, damping: Array) -> Operator:
    """Nearly that of `Model.inverse`, by a factor in the other variables alone."""
    problem, point = lifted.problem, model.point
    assert problem.soft is not None
    first, last, rows = problem.soft.first, problem.start.size, lifted.curved + problem.linear_size
    is_slack = (np.arange(point.size) >= first) & (np.arange(point.size) < last)
    none = jax.tree.map(jnp.zeros_like, model.image)

    def narrow(vector: Array) -> Array:
        return joined([vector[:first], vector[last:]])

    def wide(vector: Array) -> Array:
        return joined([vector[:first], jnp.zeros(last - first, point.dtype), vector[first:]])

    # The rows of the bounds come last, and only add to the diagonal.
    stiffness = roots(none._replace(rows=none.rows + 1)).rows ** 2
    damping += jnp.pad(stiffness[rows:], (0, point.size - stiffness[rows:].size))
    stiffness, slacks = stiffness[:rows], jnp.asarray(is_slack, point.dtype)

    def coupled(step: Array) -> Array:
        pushes = stiffness * model.forward(step).rows[:rows]
        return model.pull(none._replace(rows=jnp.pad(pushes, (0, none.rows.size - rows))))

    own = where(is_slack, model.bend(slacks) + damping, 1)
    gives = model.forward(slacks * lax.rsqrt(own)).rows[:rows] ** 2
    series = stiffness / (1 + stiffness * gives)
    softness = slacks / (own + slacks * coupled(slacks))

    steps = jnp.eye(point.size - last + first, dtype=point.dtype)
    parts = [jnp.diag(narrow(damping)), jax.vmap(lambda a: narrow(model.bend(wide(a))))(steps)]
    for cone in jax.vmap(lambda a: roots(model.forward(wide(a))).slacks)(steps):
        parts.append(inner_products(*[cone.reshape(len(steps), -1).T] * 2))
    curved = np.ones(rows, bool)
    for start, matrix, sides in lifted.linear_parts:
        span = slice(start, start + sides.size)
        weights = jnp.sum(sides * series[span].reshape(sides.shape), 0)
        gram = inner_products(matrix * weights[:, None], matrix)
        parts.append(jnp.pad(gram, (0, len(steps) - first)))
        curved[span] = False
    if (places := np.flatnonzero(curved)).size:
        way: Any = jax.jacrev if places.size < len(steps) else jax.jacfwd
        normals = way(lambda a: model.forward(wide(a)).rows[places])(steps[0])
        parts.append(inner_products(normals * series[places][:, None], normals))
    axes = nearly_whitening(total(parts))[0]

    def solve(right: Array) -> Array:
        step = wide(dot(axes, dot(axes.T, narrow(right - coupled(softness * right)))))
        return step + softness * (right - coupled(step))

    return solve
