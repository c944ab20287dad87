"""User functions as maps from the flat variable to a vector of rows."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.node import Node, PyTree
from qfpjax._core.numerics import joined
from qfpjax._model.coordinates import Coordinates
from qfpjax._model.members import Ragged
from qfpjax._model.tracing import Traced, trace
from qfpjax._model.validate import as_array, lists_to_arrays
from qfpjax._model.variables import Layout


class Rows(Node):
    """One small function applied to each row of data: `f(x, row, *args)`.

    `data` is an array, or a pytree of arrays, with one leading axis. Use it wherever a function
    goes. The solver can then evaluate a single row without paying for the others.
    """

    f: Callable[..., Any]
    data: PyTree

    def __post_init__(self) -> None:
        data = jax.tree.map(
            lambda leaf: as_array(leaf, "data", real=False), lists_to_arrays(self.data)
        )
        object.__setattr__(self, "data", data)

    def __call__(self, x: PyTree, *args: Any) -> Any:
        return jax.vmap(lambda row: self.f(x, row, *args))(self.data)


class Scope(NamedTuple):
    """What the functions of one call are applied to."""

    layout: Layout
    args: tuple[PyTree, ...]
    coordinates: Coordinates = Coordinates()
    means: tuple[Any, ...] = ()  # of the reading

    def variable(self, point: Array) -> PyTree:
        return self.layout.unflatten(self.coordinates.x(point))

    def trace(self, function: Any, name: str, real: bool = True) -> Traced | Rows:
        """Check a user's function, and turn it into a pytree."""
        x = self.layout.template()
        if not isinstance(function, Rows):
            return trace(function, (x, *self.args), name, real)
        leaves = jax.tree.leaves(function.data)
        lengths = {leaf.shape[:1] for leaf in leaves}
        if len(lengths) != 1 or lengths == {()} or len({isinstance(a, Ragged) for a in leaves}) > 1:
            raise ValueError(
                f"{name}: the arrays in the data of Rows need one leading axis of one length, "
                f"but have shapes {[leaf.shape for leaf in leaves]}."
            )
        row = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), function.data)
        return function.replace(f=trace(function.f, (x, row, *self.args), name, real))


def output_size(function: Any) -> int:
    """The number of entries that a traced function returns."""
    if isinstance(function, Rows):
        return jax.tree.leaves(function.data)[0].shape[0] * output_size(function.f)
    return sum(math.prod(shape) for shape in function.program.shapes)


class Vector:
    """A function from the flat variable to `size` rows, with derivatives by row."""

    def __init__(
        self,
        size: int,
        values: Callable[[Array], Array],
        at: Callable[[Array], Callable[[Array], Array]] | None = None,
        has_forward_mode: bool = True,
    ) -> None:
        self.size, self.values, self.has_forward_mode = size, values, has_forward_mode
        self.by_row = at is not None
        # One row as a function of x. Its data is looked up once, however often it is called.
        self.at = at or (lambda index: lambda x: pick(values(x), index))
        self.direction: Callable[[Array, Array], Array] | None = None
        self._rows: tuple[Callable[[Array, PyTree], Array], PyTree] | None = None

    def with_rows(
        self, row: Callable[[Array, PyTree], Array], data: PyTree, wide: bool
    ) -> "Vector":
        """The same function, whose rows are `row(x, a slice of data)`.

        Unless they are `wide`, matrix products serve all rows far better than their gradients do.
        """

        def at(index: Array) -> Callable[[Array], Array]:
            own = jax.tree.map(lambda array: pick(array, index), data)
            return lambda x: row(x, own)

        twin = Vector(self.size, self.values, at, self.has_forward_mode)
        twin.by_row, twin._rows = wide, (row, data)
        return twin

    def row(self, x: Array, index: Array) -> Array:
        return self.at(index)(x)

    def directed(self, direction: Callable[[Array, Array], Array]) -> "Vector":
        """The same function, with the user's star-subgradients standing in for its gradients."""
        twin = copy.copy(self)
        twin.direction = direction
        return twin

    def tangent(self, x: Array, index: Any) -> tuple[Array, Array]:
        """One row's value and gradient."""
        if self.direction:
            return self.row(x, index), self.direction(x, index)
        return jax.value_and_grad(self.at(index))(x)

    def gradient(self, x: Array, index: Array) -> Array:
        return self.tangent(x, index)[1]

    def tangents(self, x: Array) -> tuple[Array, Array]:
        """The values and gradients of all rows."""
        if self._rows and not self.direction:
            row, data = self._rows
            return jax.vmap(jax.value_and_grad(row), (None, 0), axis_size=self.size)(x, data)
        return jax.vmap(self.tangent, (None, 0))(x, np.arange(self.size, dtype=np.int32))

    def negated(self) -> "Vector":
        negative, direction = combine(jnp.negative, self), self.direction
        return negative.directed(lambda x, index: -direction(x, index)) if direction else negative


def pick(rows: Any, index: Array) -> Array:
    """`rows[index]` for an index that is known to be in range."""
    if len(rows) == 1:
        return rows.reshape(rows.shape[1:])
    return jax.lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)


def combine(operation: Callable[..., Array], *parts: Vector) -> Vector:
    """Apply an entrywise operation to vectors of one size, or of size one."""

    def at(index: Array) -> Callable[[Array], Array]:
        rows = [part.at(index if part.size > 1 else 0 * index) for part in parts]
        return lambda x: operation(*(row(x) for row in rows))

    return Vector(
        max(part.size for part in parts),
        lambda x: operation(*(part.values(x) for part in parts)),
        at if all(part.by_row or part.size == 1 for part in parts) else None,
        all(part.has_forward_mode for part in parts),
    )


def constant(values: Array) -> Vector:
    values = jnp.ravel(values)
    return Vector(values.size, lambda x: values, lambda index: lambda x: pick(values, index))


def as_vector(function: Any, scope: Scope, evaluate: Any = None) -> Vector:
    """Bind a traced function to its arguments. `evaluate(x, row)` may stand in for its steps."""
    layout, size = scope.layout, output_size(function)
    traced: Any = function.f if isinstance(function, Rows) else function

    def apply(x: Array, *row: PyTree) -> Array:
        outputs = evaluate(x, *row) if evaluate else traced(scope.variable(x), *row, *scope.args)
        return joined([jnp.ravel(out).astype(layout.dtype) for out in outputs])

    if not isinstance(function, Rows):
        return Vector(size, apply, None, traced.program.has_forward_mode)
    width = output_size(traced)

    def values(x: Array) -> Array:
        return jax.vmap(lambda row: apply(x, row))(function.data).ravel()

    def at(index: Array) -> Callable[[Array], Array]:
        outer, inner = jnp.divmod(index, width)
        row = jax.tree.map(lambda data: pick(data, outer), function.data)
        return lambda x: pick(apply(x, row), inner)

    vector = Vector(size, values, at, traced.program.has_forward_mode)
    if width > 1:
        return vector
    return vector.with_rows(lambda x, row: apply(x, row).reshape(()), function.data, True)


def as_direction(given: Any, scope: Scope, rows: int) -> Callable[[Array, Array], Array]:
    """Bind a traced function, or constant leaves, that give each row a direction shaped like x."""

    def direction(x: Array, index: Array) -> Array:
        leaves = given(scope.layout.unflatten(x), *scope.args) if callable(given) else given
        if sum(jnp.size(leaf) for leaf in leaves) == rows * x.size:
            leaves = [pick(jnp.reshape(leaf, (rows, -1)), index) for leaf in leaves]
        flat = jnp.concatenate([jnp.ravel(leaf) for leaf in leaves])
        return jnp.broadcast_to(flat.astype(x.dtype), x.shape)

    return direction
