"""How the matrix of affine rows is kept, and the dense one as a function of the data."""

import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qfpjax._core.numerics import joined
from qfpjax._model.limits import LARGEST_DENSE
from qfpjax._model.variables import Layout
from qfpjax._reading import host
from qfpjax._reading.graph import Value, ancestors, evaluate
from qfpjax._reading.matrices import matrix_of
from qfpjax._reading.reader import Reader

SMALL = 1 << 12  # entries of a matrix whose product costs no more than the rest of a step
_MOST_GROWTH = 4  # of a dense matrix, over the weights that the function holds anyway
_FEW_ROWS = 16
_RESHAPES = ("reshape", "convert_element_type", "slice", "transpose")


class Storage(enum.Enum):
    DENSE = enum.auto()
    TRACED = enum.auto()  # dense, from data that may differ by member, so not joined with the first
    STORED = enum.auto()  # worked out once, from data that is at hand; it may be sparse


def storage_of(reader: Reader, values: list[Value], optimum: bool, copies: int) -> Storage | None:
    """None for an operator whose matrix would cost much more than its steps do."""
    of_x = reader.graph.of_x
    size, rows = sum(a.size * (2 - a.is_real) for a in of_x), max(a.size for a in values)
    parts = [a for a in ancestors(values) if a.moves]
    weights = {
        data
        for part in parts
        if part.op not in ("add", "sub", "concatenate", "stack")
        for data in part.inputs
        if not data.moves
    }
    dense = Storage.DENSE if all(map(reader.is_exact, weights)) else Storage.TRACED
    held = sum(
        a.size
        for part in parts
        if part.op in ("mul", "dot_general")
        for a in part.inputs
        if not a.moves
    )
    # Each row, or each variable, takes one pass through the steps.
    work = min(rows, size) * max((a.size for a in parts), default=0) // _FEW_ROWS
    entries = copies * max(rows * size, work)
    is_sparse = any(part.op in host.PRODUCTS and part.op.startswith("bc") for part in parts)
    small = LARGEST_DENSE if optimum and not is_sparse else SMALL
    if entries <= max(small, _MOST_GROWTH * copies * held, _FEW_ROWS * size):
        return dense
    is_real = all(a.is_real for a in of_x)
    if copies == 1 and is_real and all(matrix_of(reader, value, of_x) for value in values):
        return Storage.STORED
    return dense if optimum and entries <= LARGEST_DENSE else None


def linearised(
    values: list[Value], inputs_at: Any, given: dict[Value, Any], layout: Layout, dense: bool
) -> tuple[Any, Any]:
    """The matrix, if it is wanted, and the offset of affine arrays laid end to end.

    `inputs_at` gives the inputs for a flat x. The `given` arrays play no part, and may have no
    derivative at zero.
    """
    zero, size = jnp.zeros(layout.size, layout.dtype), sum(value.size for value in values)
    # The matrix of A @ x is A, with no product to pay for.
    direct = [a for a in ancestors(values, given) if _is_product_with_x(a, layout)]
    origin = [jnp.zeros(a.shape, layout.held(a.dtype)) for a in direct]

    def flat(x: Any, products: list[Any] | None = None) -> Any:
        arrays = evaluate(
            values, inputs_at(x), given | dict(zip(direct, products or (), strict=False))
        )
        return joined([jnp.ravel(array).astype(layout.dtype) for array in arrays])

    uses_x = any(a.op == "input" and a.moves for a in ancestors(values, {*direct, *given}))
    if not dense or not (uses_x or direct):
        offsets = at_zero(values, inputs_at(zero), layout)
        offset = joined([jnp.ravel(a).astype(layout.dtype) for a in offsets])
        return jnp.zeros((size, layout.size), layout.dtype) if dense else None, offset
    if uses_x and size < layout.size:
        offset, pull = jax.vjp(flat, zero)
        return jax.vmap(pull)(jnp.eye(size, dtype=layout.dtype))[0], offset
    data = evaluate([a.inputs[a.inputs[0].moves] for a in direct], inputs_at(zero))
    columns = [
        jnp.moveaxis(jnp.asarray(matrix, layout.held(a.dtype)), _contracted(a), -1)
        for a, matrix in zip(direct, data, strict=True)
    ]
    axes = jnp.eye(layout.size, dtype=layout.dtype) if uses_x else None

    def along(axis: Any, column: list[Any]) -> Any:
        return jax.jvp(flat, (zero, origin), (zero if axis is None else axis, column))

    offset, matrix = jax.vmap(along, -1, (None, -1))(axes, columns)
    return matrix, offset


def at_zero(values: list[Value], inputs: list[Any], layout: Layout) -> list[Any]:
    """Affine arrays where x is zero, without the products that are then zero too."""
    zeros: dict[Value, Any] = {}
    for value in ancestors(values):
        moving = [a for a in value.inputs if a.moves]
        keeps_zero = value.op in host.PRODUCTS or (value.op in _RESHAPES and moving)
        if value.moves and (value.op == "input" or (keeps_zero and zeros.keys() >= set(moving))):
            zeros[value] = np.zeros(value.shape, layout.held(value.dtype))
    return evaluate(values, inputs, zeros)


def _is_product_with_x(value: Value, layout: Layout) -> bool:
    if value.op != "dot_general" or sum(a.moves for a in value.inputs) != 1 or not value.is_real:
        return False
    x, (contracted, batch) = value.inputs[value.inputs[1].moves], value.params["dimension_numbers"]
    is_all_of_x = x.op == "input" and x.shape == (layout.size,)
    return is_all_of_x and len(contracted[0]) == 1 and not batch[0]


def _contracted(product: Value) -> int:
    """The axis of the data."""
    return product.params["dimension_numbers"][0][product.inputs[0].moves][0]
