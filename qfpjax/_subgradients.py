"""The paper's two kinds of subgradient, as function transformations like `jax.grad`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qfpjax._core.node import PyTree
from qfpjax._core.numerics import unit
from qfpjax._model.validate import as_array, lists_to_arrays, require
from qfpjax._model.variables import read_variable


def star_subgradient(f: Callable[..., Any]) -> Callable[..., PyTree]:
    """The function (x, *args) -> grad f / |grad f|, the unit star-subgradient of a quasiconvex f.

    For a vector f there is one for each entry, along a leading axis. Where the gradient is zero or
    NaN, and so gives no direction, the result is zero.
    """
    return lower_subgradient(f, 1.0)


def lower_subgradient(f: Callable[..., Any], lipschitz: Any) -> Callable[..., PyTree]:
    """Plastria's lower subgradient of a quasiconvex f with a Lipschitz constant (Theorem 20).

    It is the unit star-subgradient times that constant, a scalar or one for each entry of f.
    """
    lipschitz = as_array(lipschitz, "lipschitz")
    require(lipschitz, "lipschitz", lambda a: (a > 0) & np.isfinite(a), "positive")

    @jax.default_matmul_precision("highest")  # as in the solvers; a GPU's default is TF32
    def subgradient(x: PyTree, *args: Any) -> PyTree:
        floats = jax.tree.map(lambda leaf: jnp.asarray(leaf) * 1.0, lists_to_arrays(x))
        leaves, layout = read_variable(floats, "x")
        flat, unravel = layout.flatten(leaves), layout.unflatten
        normals = unit(jax.jacrev(lambda flat: jnp.asarray(f(unravel(flat), *args)))(flat))[0]
        found = unravel(jnp.asarray(lipschitz, flat.dtype)[..., None] * normals)
        return jax.tree.map(jnp.conj, found)  # as `jax.grad` does for complex variables

    return subgradient
