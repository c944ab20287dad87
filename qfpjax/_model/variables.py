"""The user's variable, an array or a pytree, as one flat vector."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.node import PyTree
from qfpjax._core.numerics import joined
from qfpjax._model.members import Ragged, map_values
from qfpjax._model.validate import as_array, is_known, is_traced, lists_to_arrays, require_ordered


@dataclasses.dataclass(frozen=True)
class Layout:
    """Structure, shapes and dtypes of the variable."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*self.dtypes)

    def template(self) -> PyTree:
        return self.structure.unflatten(map(jax.ShapeDtypeStruct, self.shapes, self.dtypes))

    def flatten(self, leaves: Sequence[Any]) -> Array:
        """Join leaves, each broadcast to its shape."""
        pieces = [
            jnp.broadcast_to(jnp.asarray(leaf, dtype), shape).ravel().astype(self.dtype)
            for leaf, shape, dtype in zip(leaves, self.shapes, self.dtypes, strict=True)
        ]
        return joined(pieces)

    def unflatten(self, flat: Any) -> PyTree:
        """Split the last axis of a JAX or NumPy array back into the variable."""
        leaves, start = [], 0
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            stop = start + math.prod(shape)
            leaf = flat if len(self.shapes) == 1 else flat[..., start:stop]
            leaf = leaf.reshape(flat.shape[:-1] + shape)
            leaves.append(leaf if leaf.dtype == dtype else leaf.astype(dtype))
            start = stop
        return self.structure.unflatten(leaves)


def read_variable(x: PyTree, name: str) -> tuple[list[Any], Layout]:
    """The leaves and layout of a start. Integers become the default float."""
    leaves, structure = jax.tree.flatten(lists_to_arrays(x))
    leaves = [as_array(leaf, name) for leaf in leaves]
    dtypes = tuple(
        jax.dtypes.canonicalize_dtype(
            leaf.dtype if jnp.issubdtype(leaf.dtype, jnp.floating) else float
        )
        for leaf in leaves
    )
    if any(dtype.itemsize < 4 for dtype in dtypes):
        raise TypeError(f"{name} must be float32 or float64; half precision is too coarse.")
    layout = Layout(structure, tuple(tuple(leaf.shape) for leaf in leaves), dtypes)
    if layout.size == 0:
        raise ValueError(f"{name} is empty; it needs at least one number.")
    return leaves, layout


def read_bounds(bounds: Any, layout: Layout) -> tuple[list[Any], list[Any]]:
    """Lower and upper bounds, leaf by leaf, in the variable's dtypes."""
    by_variable = isinstance(bounds, list) and all(
        isinstance(item, tuple) and len(item) == 2 for item in bounds
    )
    if by_variable and layout.shapes == ((len(bounds),),):
        raise TypeError(
            "bounds must be a pair (lower, upper), not SciPy's list of a pair for each variable. "
            "Convert that with tuple(zip(*bounds))."
        )
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError("bounds must be a pair (lower, upper); use None or inf for an open side.")
    lower, upper = _read_side(bounds[0], -np.inf, layout), _read_side(bounds[1], np.inf, layout)
    for index, (low, high) in enumerate(zip(lower, upper, strict=True)):
        require_ordered(low, high, "bounds")
        fixed = np.asarray(low) == np.asarray(high) if is_known(low, high) else False
        lower[index] = _round_towards(low, np.inf, layout.dtypes[index], fixed)
        upper[index] = _round_towards(high, -np.inf, layout.dtypes[index], fixed)
    return lower, upper


def _is_none(leaf: Any) -> bool:
    return leaf is None


def _read_side(side: Any, open_end: float, layout: Layout) -> list[Any]:
    structure: Any
    leaves, structure = jax.tree.flatten(lists_to_arrays(side), is_leaf=_is_none)
    if structure.num_nodes == 1:
        leaves = leaves * len(layout.shapes)
    elif layout.structure.num_nodes == 1:
        leaves = [jax.tree.map(lambda a: open_end if a is None else a, side, is_leaf=_is_none)]
    elif structure != layout.structure:
        raise ValueError(f"bounds must be scalars or have the structure of x, {layout.structure}.")
    leaves = [as_array(open_end if leaf is None else leaf, "bounds") for leaf in leaves]
    for leaf, shape in zip(leaves, layout.shapes, strict=True):
        fits = all(a in (1, b) for a, b in zip(leaf.shape[::-1], shape[::-1], strict=False))
        if isinstance(leaf, Ragged) or leaf.ndim > len(shape) or not fits:
            raise ValueError(
                f"bounds has shape {leaf.shape} where x has {shape}; give a scalar or that shape. "
                "In a _batch call, wrap bounds that differ by member in PerMember."
            )
    return leaves


def _round_towards(bound: Any, inside: float, dtype: np.dtype, fixed: Any) -> Any:
    """Narrow a bound so that it still holds in the precision that the user gave it in."""

    def narrow(exact: Any) -> Any:
        if exact.dtype == dtype:
            return exact
        xp: Any = jnp if is_traced(exact) else np
        with np.errstate(over="ignore"):
            near = xp.asarray(exact).astype(dtype)
        if xp is jnp:
            still = jax.lax.stop_gradient(near)
            step = jnp.where(jnp.isfinite(still), jnp.nextafter(still, inside) - still, 0)
            inner = near + step
        else:
            exact, inner = np.asarray(exact), np.nextafter(near, dtype.type(inside))
        outside = near < exact if inside > 0 else near > exact
        return xp.where(outside & ~np.asarray(fixed), inner, near)

    return map_values(narrow, bound)
