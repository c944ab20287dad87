"""The stationary point of the samples' quadratic model, on the rows and the kinks that hold x.

`_kkt/conditions.py` finds the same, but would take five times as many operations to compile here.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.factors import eigh
from qfpjax._core.numerics import added_up, argmax, divide, dot, joined, length, take, where
from qfpjax._core.tolerances import tolerances
from qfpjax._cuts.polish.ties import Survey, Unknowns


def stationary(
    seen: Survey, is_cost: np.ndarray, gradient: Array, values: Array, ties: Array
) -> tuple[Unknowns, Array]:
    """The change that would cause these residuals; and what it leaves of the gradient, scaled."""
    problem, general, size = seen.problem, seen.general, gradient.size
    values, fixed = jnp.split(where(seen.active, values, 0), [general])
    normals, active, multipliers = (
        seen.gradients,
        seen.active[:general],
        seen.at.multipliers[:general],
    )
    lengths, is_cost = length(normals * seen.scale), is_cost[:general]
    if problem.objective is not None:
        # The objective's rows tie with its weightiest, which takes the rest of the weight.
        lead = np.arange(general) == argmax(where(is_cost, multipliers, -1))
        normals -= is_cost[:, None] * dot(normals.T, lead)
        values -= is_cost * dot(values, lead)
        lengths, active = jnp.maximum(lengths, is_cost * dot(lengths, lead)), active & ~lead
    lengths, most, chosen = where(active, lengths, 0), 2 * size + 2, None
    if general > most:
        chosen = lax.top_k(where(active, 1 + lengths * jnp.abs(multipliers), 0), most)[1]
        normals, lengths, values = (take(a, chosen) for a in (normals, lengths, values))

    normals, right = joined([normals, seen.normals]), joined([gradient, values, ties])
    if problem.bounded:
        right -= joined([seen.hessian @ fixed, normals @ fixed])
    factors = joined([seen.scale, divide(1, joined([lengths, seen.lengths]))])
    change, left = _least_squares(seen.hessian, normals, factors, right)
    x, forces = jnp.split(change, [size])
    weights, prices = jnp.split(forces, [values.size])
    weights = weights if chosen is None else added_up(weights, chosen, general)
    if problem.objective is not None:
        weights -= lead * dot(weights, is_cost)
    if problem.bounded:
        x += fixed
        pushes = gradient - seen.hessian @ x - forces @ normals
        weights = joined([weights, where(seen.active[general:], pushes, 0)])
    return Unknowns(x, weights, seen.ties @ prices), left


def _least_squares(hessian: Array, normals: Array, factors: Array, right: Array) -> Any:
    """Rows may repeat, and minimisers may tie. `factors` scale the unknowns."""
    corner, size = jnp.zeros((len(normals),) * 2, normals.dtype), len(hessian)
    matrix = jnp.block([[hessian, normals.T], [normals, corner]])
    sizes, axes = eigh(matrix * factors * factors[:, None])
    counts = jnp.abs(sizes) > tolerances(sizes).cutoff * jnp.abs(sizes).max()
    right = where(factors > 0, right, 0) * factors
    change = axes @ (where(counts, 1 / sizes, 0) * (right @ axes))
    return change * factors, (right[:size] @ axes[:size]) * ~counts
