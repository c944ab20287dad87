"""The sparse matrix of an affine array, from data that is at hand."""

from typing import Any

import numpy as np
import scipy.sparse

from qfpjax._reading import host
from qfpjax._reading.data import Data
from qfpjax._reading.graph import Value, ancestors

MOST_FILL = 16  # entries of a matrix, for each entry of the largest array that went into it


def sources(known: Data, value: Value) -> np.ndarray | None:
    """For a step that moves entries: their places in its inputs laid end to end, or -1."""
    parts = host.carried(value)
    starts = np.cumsum([0, *(a.size for a in parts)])
    places = [
        np.arange(k, k + a.size).reshape(a.shape) for k, a in zip(starts, parts, strict=False)
    ]
    found = known.passed_on(value, places, -1.0)
    return None if found is None else found.astype(int).ravel()


def spread(value: Value, operand: Value) -> np.ndarray:
    """For an entrywise step: the place in an operand of each entry."""
    return np.broadcast_to(_places(operand), value.shape).ravel()


def summed(value: Value) -> np.ndarray:
    """For a reduction: a line for each entry, with the places that go into it."""
    axes = value.params["axes"]
    moved = np.moveaxis(_places(value.inputs[0]), axes, range(-len(axes), 0))
    return moved.reshape(value.size, value.inputs[0].size // max(value.size, 1))


def paired(value: Value) -> tuple[np.ndarray, np.ndarray]:
    """For a `dot_general`: a line for each entry, with the places that it multiplies."""
    first, second = host.grouped(value, *map(_places, value.inputs))
    if value.size * first.shape[-1] > MOST_FILL * (first.size + second.size):
        raise NotImplementedError
    first, second = np.broadcast_arrays(first[:, :, None], second[:, None])
    return first.reshape(value.size, -1), second.reshape(value.size, -1)


def _places(value: Value) -> np.ndarray:
    return np.arange(value.size).reshape(value.shape)


def _lines(places: np.ndarray, weights: Any, width: int) -> Any:
    """A matrix with a row for each line of places. Negative ones are left out."""
    places = places[:, None] if places.ndim == 1 else places
    rows, weights = np.indices(places.shape)[0], np.broadcast_to(weights, places.shape)
    kept = (places >= 0) & (weights != 0)
    return scipy.sparse.csr_array((weights[kept], (rows[kept], places[kept])), (len(places), width))


def linear_steps(known: Data, value: Value) -> list[tuple[Value, Any]]:
    """The value as a sum of matrices times inputs. Data among those is an offset."""
    op, inputs = value.op, value.inputs
    if op in host.MOVES:
        if (places := sources(known, value)) is None:
            raise NotImplementedError
        steps = []
        for part in host.carried(value):
            steps.append((part, _lines(np.where(places < part.size, places, -1), 1.0, part.size)))
            places = places - part.size
        return steps
    if op in ("add", "add_any", "sub", "neg"):
        signs = {"sub": (1.0, -1.0), "neg": (-1.0,)}.get(op, (1.0, 1.0))
        return [
            (a, _lines(spread(value, a), w, a.size)) for a, w in zip(inputs, signs, strict=True)
        ]
    if op == "reduce_sum":
        return [(inputs[0], _lines(summed(value), 1.0, inputs[0].size))]
    is_last = known.is_exact(inputs[0])
    operand, data = (inputs[-1], inputs[:-1]) if is_last else (inputs[0], inputs[1:])
    if not data or not all(map(known.is_exact, data)):
        raise NotImplementedError
    weights = known.array(data[0]).astype(float)
    if op in ("mul", "div"):
        weights = np.broadcast_to(weights if op == "mul" else 1 / weights, value.shape)
        return [(operand, _lines(spread(value, operand), weights.reshape(-1, 1), operand.size))]
    if op == "dot_general":
        own, other = paired(value)[:: 1 if operand is inputs[0] else -1]
        return [(operand, _lines(own, weights.ravel()[other], operand.size))]
    if op in ("bcoo_dot_general", "bcsr_dot_general") and operand is inputs[-1]:
        matrix = host.sparse_factor(value, weights, *map(known.array, data[1:]))
        axis = value.params["dimension_numbers"][0][1][0]
        order = np.moveaxis(_places(operand), axis, 0).ravel()
        each = scipy.sparse.eye_array(operand.size // operand.shape[axis])
        return [
            (operand, scipy.sparse.kron(matrix, each, "csr") @ _lines(order, 1.0, operand.size))
        ]
    raise NotImplementedError


def matrix_of(known: Data, value: Value, bases: list[Value]) -> tuple[Any, bool] | None:
    """The matrix on the bases laid end to end, and whether there is an offset besides.

    None if a step has no rule, data is not at hand, or the matrix would fill up.
    """
    width, first, offset = sum(base.size for base in bases), 0, False
    matrices = {}
    for base in bases:
        matrices[base] = scipy.sparse.eye_array(base.size, width, k=first, format="csr")
        first += base.size
    parts = ancestors([value], matrices)
    most = MOST_FILL * max(part.size for part in parts)
    for part in parts:
        if part in matrices or not part.moves:
            continue
        try:
            if part.op == "input" or not part.is_real:
                raise NotImplementedError
            steps = linear_steps(known, part)
        except NotImplementedError:
            return None
        offset |= not all(a.moves for a, _ in steps) or part.op == "gather"
        factors = [(matrices[a], step) for a, step in steps if a.moves]
        if sum(np.diff(inner.indptr)[step.indices].sum() for inner, step in factors) > most:
            return None
        products = [step @ inner for inner, step in factors]
        matrices[part] = sum(products[1:], products[0]).tocsr()
    return matrices[value], offset
