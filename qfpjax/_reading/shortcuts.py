"""A curved row that uses a few entries of a large product gets a small matrix of its own."""

import numpy as np

from qfpjax._model.matrices import SPARSE_COST
from qfpjax._reading import host
from qfpjax._reading.data import Data
from qfpjax._reading.graph import Value, ancestors
from qfpjax._reading.matrices import matrix_of
from qfpjax._reading.reader import Reader
from qfpjax._reading.storage import SMALL

_LEAST_SAVING = 4


def candidates(reader: Reader, tops: list[Value]) -> tuple[Value, ...]:
    """The affine arrays that the rows are made from, if matrices would give them much sooner."""
    parts = [a for a in ancestors(tops) if a.moves]
    affine = {a for a in parts if reader.curvature(a).is_affine}
    edge = {a for part in parts if part not in affine for a in part.inputs if a in affine}
    found = tuple(a for a in parts if a in edge and a.is_real and _work([a]))
    size = sum(a.size for a in reader.graph.of_x)
    entries = _LEAST_SAVING * size * sum(a.size for a in found)
    return found if found and _work(list(found)) > max(entries, SMALL) else ()


def _work(values: list[Value]) -> int:
    """Of the matrix products behind some arrays, in entries of a dense matrix."""
    products = (a for a in ancestors(values) if a.moves and a.op in host.PRODUCTS and a.op != "mul")
    return sum(
        SPARSE_COST * a.inputs[0].size if a.op.startswith("bc") else max(b.size for b in a.inputs)
        for a in products
    )


def matrices(data: Data, of_x: list[Value], values: tuple[Value, ...]) -> list[np.ndarray] | None:
    """None unless all can be had from data that is at hand."""
    found = [matrix_of(data, value, of_x) for value in values]
    if None in found or not all(a.is_real for a in of_x):
        return None
    return [own[0].toarray().astype(a.dtype) for own, a in zip(found, values, strict=True) if own]
