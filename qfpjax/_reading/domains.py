"""Where the atoms of a function have a value: as bounds on x if possible, and else as rows."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.numerics import joined
from qfpjax._core.tolerances import tolerances
from qfpjax._reading import host
from qfpjax._reading.graph import Value, ancestors
from qfpjax._reading.links import Pick, moved
from qfpjax._reading.reader import Reader
from qfpjax._reading.source import Source


class Domain(NamedTuple):
    variables: tuple[int, ...] = ()  # that must not be negative, by their places in the flat x
    arrays: tuple[Value, ...] = ()  # others that must not be
    matrices: tuple[Value, ...] = ()  # that must be positive definite

    @property
    def size(self) -> int:
        """Of its rows."""
        return sum(a.size for a in self.arrays) + sum(
            math.prod(a.shape[:-1]) for a in self.matrices
        )

    def rows(self, source: Source, x: Array) -> Array:
        """Negative inside it, and on the edge of the arrays' part."""

        def of_row(row: Any) -> Array:
            found = source.evaluate([*self.arrays, *self.matrices], x, row)
            arrays = [a + tolerances(x).tiny for a in found[: len(self.arrays)]]
            sizes = map(jnp.linalg.eigvalsh, found[len(self.arrays) :])
            return -joined([a.ravel().astype(x.dtype) for a in (*arrays, *sizes)])

        return source.each(of_row)


def domain_of(reader: Reader, rows: Sequence[Value]) -> Domain:
    """That of the steps which lead to some rows."""
    steps, of_x = set(ancestors(rows)), reader.graph.of_x
    starts = dict(
        zip(of_x, np.cumsum([0, *(a.size * (2 - a.is_real) for a in of_x)]), strict=False)
    )
    variables, arrays = set[int](), []
    for operand in (a for step, own in reader.positive.items() if step in steps for a in own):
        pick = Pick(operand, np.arange(operand.size))
        while pick.value.op in host.MOVES and len(parts := moved(reader, pick) or []) == 1:
            pick = parts[0][1]
        if pick.value in starts:
            variables.update((starts[pick.value] + pick.places).tolist())
        else:
            arrays.append(operand)
    matrices = [a for step, a in reader.definite.items() if step in steps]
    return Domain(tuple(sorted(variables)), *(tuple(dict.fromkeys(a)) for a in (arrays, matrices)))
