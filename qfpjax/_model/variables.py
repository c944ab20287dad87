"""The user's variable, an array or a pytree, as one flat vector of reals."""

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
from qfpjax._core.precision import wide
from qfpjax._model.members import Ragged, map_values
from qfpjax._model.pairs import from_parts, interleaved, is_complex, real_dtype
from qfpjax._model.validate import (
    as_array,
    is_known,
    is_traced,
    lists_to_arrays,
    require_both_parts,
    require_ordered,
)


@dataclasses.dataclass(frozen=True)
class Layout:
    """Structure, shapes and dtypes of the variable."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    given_dtypes: tuple[np.dtype, ...]
    is_wide: bool = False  # it is held in float64, though it was given in less

    @property
    def dtypes(self) -> tuple[np.dtype, ...]:
        return tuple(map(self.held, self.given_dtypes))

    def held(self, dtype: Any) -> Any:
        """The type of an array that x enters, given the one that it was traced with."""
        return wide(dtype) if self.is_wide else dtype

    def widened(self, is_wide: bool = True) -> "Layout":
        return dataclasses.replace(self, is_wide=is_wide and not self.is_double)

    @property
    def size(self) -> int:
        return sum(map(_reals_in, self.shapes, self.dtypes))

    @property
    def is_complex(self) -> bool:
        return any(dtype.kind == "c" for dtype in self.dtypes)

    @property
    def is_double(self) -> bool:
        """As it was given."""
        return all(real_dtype(dtype) == np.float64 for dtype in self.given_dtypes)

    def complex_entries(self) -> np.ndarray:
        """For each entry of the variable, whether it takes two places in the flat vector."""
        flags = [dtype.kind == "c" for dtype in self.dtypes]
        return np.repeat(flags, list(map(math.prod, self.shapes)))

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*map(real_dtype, self.dtypes))

    def template(self) -> PyTree:
        return self.structure.unflatten(map(jax.ShapeDtypeStruct, self.shapes, self.dtypes))

    def flatten(self, leaves: Sequence[Any]) -> Array:
        """Join leaves, each broadcast to its shape."""
        pieces = [
            jnp.broadcast_to(jnp.asarray(leaf, dtype), shape).ravel()
            for leaf, shape, dtype in zip(leaves, self.shapes, self.dtypes, strict=True)
        ]
        pieces = [interleaved(a.real, a.imag) if is_complex(a) else a for a in pieces]
        return joined([jnp.asarray(piece, self.dtype) for piece in pieces])

    def unflatten(self, flat: Any) -> PyTree:
        """Split the last axis of a JAX or NumPy array back into the variable."""
        leaves, start = [], 0
        flat = flat if flat.shape[-1] == self.size else flat[..., : self.size]  # without slacks
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            stop = start + _reals_in(shape, dtype)
            leaf = flat if len(self.shapes) == 1 else flat[..., start:stop]
            if dtype.kind == "c":
                pairs = leaf.reshape(*flat.shape[:-1], math.prod(shape), 2)
                leaf = from_parts(pairs[..., 0], pairs[..., 1])
            leaf = leaf.reshape(flat.shape[:-1] + shape)
            leaves.append(leaf if leaf.dtype == dtype else leaf.astype(dtype))
            start = stop
        return self.structure.unflatten(leaves)


def _reals_in(shape: tuple[int, ...], dtype: np.dtype) -> int:
    return math.prod(shape) * (2 if dtype.kind == "c" else 1)


def read_variable(x: PyTree, name: str) -> tuple[list[Any], Layout]:
    """The leaves and layout of a start. Integers become the default float."""
    leaves, structure = jax.tree.flatten(lists_to_arrays(x))
    leaves = [as_array(leaf, name, real=False) for leaf in leaves]
    dtypes = tuple(
        jax.dtypes.canonicalize_dtype(
            leaf.dtype if jnp.issubdtype(leaf.dtype, jnp.inexact) else float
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
        dtype = layout.dtypes[index]
        narrowed = _narrowed_parts if dtype.kind == "c" else _narrowed
        lower[index], upper[index] = narrowed(low, high, dtype)
    return lower, upper


def _narrowed(low: Any, high: Any, dtype: np.dtype) -> tuple[Any, Any]:
    low, high = as_array(low, "bounds"), as_array(high, "bounds")
    require_ordered(low, high, "bounds")
    fixed = np.asarray(low) == np.asarray(high) if is_known(low, high) else False
    return _round_towards(low, np.inf, dtype, fixed), _round_towards(high, -np.inf, dtype, fixed)


def _narrowed_parts(low: Any, high: Any, dtype: np.dtype) -> tuple[Any, Any]:
    """Complex bounds make a rectangle."""

    def parts(side: Any) -> tuple[Any, Any]:
        require_both_parts(side, "bounds")
        imaginary = map_values(lambda a: a.imag, side) if is_complex(side) else side
        return map_values(lambda a: a.real, side), imaginary

    def rejoined(real: Any, imaginary: Any) -> Any:
        return map_values(lambda a: from_parts(a, getattr(imaginary, "values", imaginary)), real)

    by_part = [
        _narrowed(*sides, real_dtype(dtype)) for sides in zip(parts(low), parts(high), strict=True)
    ]
    low, high = map(rejoined, *by_part)
    return low, high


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
    leaves = [as_array(open_end if leaf is None else leaf, "bounds", False) for leaf in leaves]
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
