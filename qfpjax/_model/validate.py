"""Conversions and checks that name the argument at fault."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qfpjax._core.node import PyTree
from qfpjax._model.members import Varying
from qfpjax._model.pairs import is_complex


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_known(*arrays: Any) -> bool:
    """Whether the values can be checked now: neither traced nor different by member."""
    return not any(isinstance(array, jax.core.Tracer | Varying) for array in arrays)


def is_table(value: Any) -> bool:
    """Whether it is a pandas object, or another library's that converts as those do."""
    return hasattr(value, "to_numpy") and hasattr(value, "__array__")


def as_array(value: Any, name: str, real: bool = True) -> Any:
    """An array of numbers, by default real ones. JAX arrays and batch markers pass through."""
    try:
        if is_table(value):  # columns of several kinds, or with missing entries, come as objects
            value = np.asarray(value)
            value = value.astype(float) if value.dtype == object else value
        elif not isinstance(value, jax.Array | Varying):
            value = jnp.asarray(value) if is_traced(value) else np.asanyarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of real numbers: {error}") from None
    kinds = jnp.floating if real else jnp.inexact, jnp.integer, bool
    if not any(jnp.issubdtype(value.dtype, kind) for kind in kinds):
        raise TypeError(f"{name} must be an array of real numbers, not of {value.dtype}.")
    return value


def lists_to_arrays(tree: PyTree) -> PyTree:
    """Turn lists of numbers into arrays, and leave lists of arrays as pytrees."""

    def is_numbers(node: Any) -> bool:
        return (
            isinstance(node, list)
            and len(node) > 0
            and all(isinstance(a, int | float | complex | np.number) or is_numbers(a) for a in node)
        )

    def convert(node: Any) -> Any:
        try:
            return np.asarray(node) if is_numbers(node) else node
        except ValueError:  # rows of different lengths
            return [convert(item) for item in node]

    return jax.tree.map(convert, tree, is_leaf=is_numbers)


def require(value: Any, name: str, test: Callable[[np.ndarray], Any], expected: str) -> None:
    """Raise unless every entry passes the test. Values that are not known yet pass."""
    if is_known(value):
        entries = np.asarray(value)
        failing = entries[~np.asarray(test(entries))]
        if failing.size:
            raise ValueError(f"{name} must be {expected}, but has {failing.flat[0]}.")


def as_scalar(value: Any, name: str, test: Callable[[np.ndarray], Any], expected: str) -> Any:
    value = as_array(value, name)
    if value.shape:
        raise ValueError(f"{name} must be a single number, not of shape {value.shape}.")
    require(value, name, test, expected)
    return float(value) if is_known(value) else value


def as_count(value: Any, name: str, least: int = 0) -> int:
    """A whole number that is known when compiling. 1e4 counts as one."""
    try:
        whole = isinstance(value, float) and value.is_integer()
        count = int(value) if whole else operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a Python integer, not {value!r}.") from None
    if count < least:
        raise ValueError(f"{name} must be at least {least}, not {count}.")
    return count


def require_by_row(array: Any, name: str, rows: int) -> None:
    if array is not None and array.shape not in ((), (1,), (rows,)):
        raise ValueError(
            f"{name} has shape {array.shape}; give a scalar or one entry for each of the {rows} "
            "rows. In a _batch call, wrap an array that differs by member in PerMember."
        )


def require_both_parts(side: Any, name: str) -> None:
    """A real limit on a complex number could mean several things, unless it is no limit."""
    if not is_complex(side) and not (is_known(side) and np.isinf(side).all()):
        raise TypeError(
            f"{name} must be complex, since it limits the real and the imaginary part of complex "
            "numbers. Write 1 + 0j, or complex(1, inf) to leave a part open."
        )


def require_ordered(lower: Any, upper: Any, name: str) -> None:
    if is_known(lower, upper) and np.any(np.asarray(lower) > np.asarray(upper)):
        raise ValueError(f"{name}: lower is above upper. Swap them, or correct the entry.")
