"""Products of two affine arrays: quadratic forms, such as x @ P @ x."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from qfpjax._reading.facts import FALSE, TRUE
from qfpjax._reading.graph import Value, ancestors
from qfpjax._reading.matrices import matrix_of, paired, spread, summed
from qfpjax._reading.reader import Reader

_LARGEST_FORM = 2048  # variables of one form; its eigenvalues would take longer than a solve


class QuadraticForm(NamedTuple):
    convex: Any
    concave: Any
    is_square: Any  # of a seminorm of an affine array


_NO_FORM = QuadraticForm(FALSE, FALSE, FALSE)


def factors_of(reader: Reader, value: Value) -> tuple[Value, ...] | None:
    """The affine factors, if the value is a sum of products of their entries."""
    product = value.inputs[0] if value.op == "reduce_sum" else value
    if product.op != "mul" and value.op != "dot_general":
        return None
    moving = all(a.moves and a.is_real and reader.curvature(a).is_affine for a in product.inputs)
    return product.inputs if moving and product.size else None


def is_open_form(reader: Reader, value: Value) -> bool:
    """Whether it is a quadratic form with a matrix that is not at hand, and so may be convex."""
    steps = ancestors(factors_of(reader, value) or ()) if value.moves and value.inputs else ()
    data = (b for a in steps if a.moves and a.op == "dot_general" for b in a.inputs if not b.moves)
    return not all(map(reader.is_exact, data))


def lines_of(value: Value) -> tuple[np.ndarray, np.ndarray]:
    """For each factor, a line for each entry with the places that it multiplies."""
    if value.op == "dot_general":
        return paired(value)
    product = value.inputs[0] if value.op == "reduce_sum" else value
    lines = summed(value) if value.op == "reduce_sum" else np.arange(value.size)[:, None]
    first, second = (spread(product, a)[lines] for a in product.inputs)
    return first, second


def form_of(reader: Reader, value: Value) -> QuadraticForm:
    if (factors := factors_of(reader, value)) is None:
        return _NO_FORM
    try:
        lines = lines_of(value)
    except NotImplementedError:
        return _NO_FORM
    if factors[0] is factors[1] and np.array_equal(*lines):
        return QuadraticForm(TRUE, FALSE, TRUE)
    # Relative to the last array that both come from, (x - c) @ P @ (x - c) has no offset.
    others = set(ancestors(factors[1:]))
    shared = [a for a in ancestors(factors[:1]) if a.moves and a in others]
    of_x = reader.graph.of_x
    for bases in shared[-1:], of_x:
        found = [matrix_of(reader, factor, bases) for factor in factors] if bases else [None]
        if None not in found:
            (first, shifted), (second, also_shifted) = found  # type: ignore[misc]
            convex, concave = _signs(first, second, lines, float(np.finfo(value.dtype).eps))
            convex, concave = convex.reshape(value.shape), concave.reshape(value.shape)
            return QuadraticForm(convex, concave, convex & (not shifted and not also_shifted))
    return _NO_FORM


def _signs(first: Any, second: Any, lines: Any, eps: float) -> np.ndarray:
    """For each line, whether its form is positive, and whether it is negative, semidefinite."""
    left, right = first[lines[0].ravel()], second[lines[1].ravel()]
    count, width = lines[0].shape
    if all(np.all(np.diff(a.indptr) == 1) for a in (left, right)) and np.array_equal(
        left.indices, right.indices
    ):
        weights = (left.data * right.data).reshape(count, width)  # of squares
        return np.stack([np.all(weights >= 0, 1), np.all(weights <= 0, 1)])
    signs = np.zeros((2, count), bool)
    for k in range(count):
        own = slice(k * width, (k + 1) * width)
        signs[:, k] = _definiteness(left[own].T @ right[own], eps)
        if not signs[:, k].any():  # rows that share a step are read together or not at all
            break
    return signs


def _definiteness(matrix: Any, eps: float) -> tuple[bool, bool]:
    matrix = scipy.sparse.csr_array(matrix + matrix.T)
    matrix.eliminate_zeros()
    used = np.flatnonzero(np.diff(matrix.indptr))
    diagonal = matrix.diagonal()[used]
    if used.size > _LARGEST_FORM or not np.isfinite(matrix.data).all() or not diagonal.all():
        return False, False
    # With a unit diagonal, no variable's units can hide another's negative curvature.
    scale = np.abs(diagonal) ** -0.5
    sizes = np.linalg.eigvalsh(matrix[used][:, used].toarray() * scale * scale[:, None])
    rounding = 4 * eps * np.abs(sizes).max(initial=0)
    return bool(np.all(sizes >= -rounding)), bool(np.all(sizes <= rounding))


def is_squared_modulus(reader: Reader, value: Value) -> bool:
    """Whether it is the real part of an affine complex array times its conjugate."""
    product = value.inputs[0]
    if value.op != "real" or product.op != "mul":
        return False
    return any(
        a.op == "conj" and a.inputs[0] is b and reader.curvature(b).is_affine
        for a, b in (product.inputs, product.inputs[::-1])
    )
