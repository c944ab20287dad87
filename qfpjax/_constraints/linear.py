"""Linear and linear-fractional constraints, as matrix products."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._constraints.base import Constraint
from qfpjax._constraints.block import Block, Cut, Request, Sweep
from qfpjax._constraints.objectives import Objective, RatioObjective
from qfpjax._core.node import PyTree, static
from qfpjax._core.numerics import dot, epsilon, norm
from qfpjax._model.functions import Scope, Vector, combine, pick
from qfpjax._model.matrices import Dense, Sparse, read_matrix, row_norms
from qfpjax._model.members import Ragged
from qfpjax._model.validate import as_array, is_known, require_by_row, require_ordered


class LinearBlock(Block):
    """lower <= A x <= upper. `matrix`, `lower` and `upper` are scaled to rows of length one."""

    def __init__(
        self,
        matrix: Dense | Sparse,
        lower: Array | None,
        upper: Array,
        equalities: tuple[int, ...] | None = (),
    ) -> None:
        super().__init__(Vector(matrix.shape[0], self._excess))
        self._given = matrix, lower, upper
        self.equalities = equalities  # the rows known to be equalities; None if any might be
        lengths = row_norms(matrix, jnp.ones(matrix.shape[1], upper.dtype))
        self.lengths = jnp.where(lengths > 0, lengths, 1)
        self.matrix = matrix.scale_rows(1 / self.lengths)
        self.two_sided = lower is not None
        self.lower = self._rescale(jnp.full_like(upper, -jnp.inf) if lower is None else lower)
        self.upper = self._rescale(upper)

    def _rescale(self, side: Array) -> Array:
        finite = jnp.isfinite(side)
        return jnp.where(finite, jnp.where(finite, side, 0) / self.lengths, side)

    def _excess(self, x: Array) -> Array:
        matrix, lower, upper = self._given
        product = matrix.times(x)
        return product - upper if lower is None else jnp.maximum(product - upper, lower - product)

    def _overshoot(self, x: Array) -> Array:
        """Signed distance past each row's nearer side."""
        product = self.matrix.times(x)
        below = jnp.where(product < self.lower, product - self.lower, 0) if self.two_sided else 0
        return jnp.where(product > self.upper, product - self.upper, below)

    def rounding(self, x: Array) -> Array:
        return epsilon(x) * self._given[0].map(jnp.abs).times(jnp.abs(x))

    def give(self, tol: Array) -> Array:
        """The distance by which each row may be exceeded and still hold to `tol`."""
        return tol / self.lengths

    def may_hold(self, x: Array, tol: Array, radius: Array) -> Array:
        return jnp.max(jnp.abs(self._overshoot(x)) * self.lengths) <= 1.001 * tol

    def gradient(self, x: Array, index: Array) -> Array:
        row = self.matrix.row(index)
        above = 2 * dot(row, x) >= pick(self.upper, index) + pick(self.lower, index)
        return jnp.where(above, row, -row) * pick(self.lengths, index)

    def cut(self, x: Array, index: Array, memory: PyTree, request: Request) -> Cut:
        row = self.matrix.row(index)
        over, under = dot(row, x) - pick(self.upper, index), pick(self.lower, index) - dot(row, x)
        normal = jnp.where(over >= under, row, -row)
        return Cut(normal, jnp.maximum(over, under), x, pick(self.lengths, index))

    def sweep(self, x: Array, memory: PyTree, request: Request) -> tuple[Sweep, PyTree]:
        overshoot = self._overshoot(x)
        if not self.two_sided:
            return Sweep(overshoot, self.matrix.combine), memory
        signs = jnp.sign(overshoot)
        return Sweep(signs * overshoot, lambda w: self.matrix.combine(signs * w)), memory


class FractionalBlock(LinearBlock):
    """(A x + b) / (C x + d) <= upper, cut as the linear (A - upper C) x <= upper d - b."""

    def __init__(self, A: Array, b: Array, C: Array, d: Array, upper: Array) -> None:
        limit = jnp.where(jnp.isinf(upper), 0, upper)
        side = jnp.where(jnp.isinf(upper), upper, limit * d - b)
        super().__init__(Dense(A - limit[:, None] * C), None, side)
        self._top, self._bottom, self._limit = (Dense(A), b), (Dense(C), d), upper
        self.function = combine(jnp.divide, _affine(A, b), _affine(C, d))

    def values(self, x: Array) -> Array:
        return self.function.values(x) - self._limit

    def rounding(self, x: Array) -> Array:
        # A bound from lengths would be cheaper, but is far too large for scaled variables.
        (A, b), (C, d) = self._top, self._bottom
        limit = jnp.where(jnp.isinf(self._limit), 0, jnp.abs(self._limit))
        sizes = Dense(jnp.abs(A.entries) + limit[:, None] * jnp.abs(C.entries)).times(jnp.abs(x))
        return epsilon(x) * (sizes + jnp.abs(b) + limit * jnp.abs(d)) / jnp.abs(C.times(x) + d)

    def give(self, tol: Array) -> Array:
        return jnp.zeros_like(self.upper)

    def may_hold(self, x: Array, tol: Array, radius: Array) -> Array:
        # Bounding the denominators spares the loop a third matrix product.
        C, d = self._bottom
        limits = tol * (norm(C.entries) + jnp.abs(d)) / self.lengths
        overshoot = self._overshoot(x)
        allowed = jnp.where(radius > 0, radius * norm(limits), jnp.min(limits) / 2)
        return dot(overshoot, overshoot) <= allowed**2


def _affine(matrix: Array, shift: Array) -> Vector:
    def at(index: Array) -> Callable[[Array], Array]:
        row, constant = pick(matrix, index), pick(shift, index)
        return lambda x: dot(row, x) + constant

    return Vector(len(matrix), lambda x: Dense(matrix).times(x) + shift, at)


def _count_rows(matrix: Any, scope: Scope, name: str) -> int:
    if len(matrix.shape) not in (1, 2) or matrix.shape[-1] != scope.layout.size:
        raise ValueError(
            f"{name} has shape {matrix.shape}, but x has {scope.layout.size} entries; give it "
            f"shape (rows, {scope.layout.size}). In a _batch call, x0 needs a leading batch axis, "
            "and a matrix that differs by member goes in PerMember."
        )
    return matrix.shape[0] if len(matrix.shape) == 2 else 1


def _require_ragged_together(name: str, *arrays: Any) -> None:
    by_row = [isinstance(array, Ragged) for array in arrays if array is not None and array.shape]
    if any(by_row) and not all(by_row):
        raise ValueError(f"{name}: if one array is Ragged, the others must be Ragged or scalars.")


class Linear(Constraint):
    """lower <= A x <= upper, by row. Equal sides make an equality.

    `A` is dense, or a SciPy or JAX sparse matrix, and acts on x flattened.
    """

    A: Any
    lower: Any = None
    upper: Any = None
    _equalities: tuple[int, ...] | None = static(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        if self.lower is None and self.upper is None:
            raise ValueError("Linear needs `lower`, `upper` or both.")
        sides = {"lower": self.lower, "upper": self.upper}
        arrays = {name: as_array(side, name) for name, side in sides.items() if side is not None}
        vars(self).update(arrays, A=read_matrix(self.A, "A"))

    def prepare(self, scope: Scope, name: str) -> "Linear":
        rows = _count_rows(self.A, scope, f"{name}: A")
        require_by_row(self.lower, f"{name}: lower", rows)
        require_by_row(self.upper, f"{name}: upper", rows)
        _require_ragged_together(name, self.A, self.lower, self.upper)
        if self.lower is None or self.upper is None:
            return self.replace(_equalities=())
        require_ordered(self.lower, self.upper, name)
        if isinstance(self.A, Ragged | Sparse):
            return self.replace(_equalities=None)
        if self.lower is self.upper:
            return self.replace(_equalities=tuple(range(rows)))
        if not is_known(self.lower, self.upper):
            return self.replace(_equalities=None)
        equal = np.broadcast_to(np.asarray(self.lower) == np.asarray(self.upper), rows)
        return self.replace(_equalities=tuple(np.flatnonzero(equal).tolist()))

    def block(self, scope: Scope) -> Block:
        dtype = scope.layout.dtype
        given = self.A if isinstance(self.A, Sparse) else Dense(jnp.atleast_2d(self.A))
        matrix = given.map(lambda entries: jnp.asarray(entries, dtype))

        def by_row(side: Any) -> Array:
            return jnp.broadcast_to(jnp.asarray(side, dtype), matrix.shape[:1])

        lower = None if self.lower is None else by_row(self.lower)
        upper = by_row(jnp.inf if self.upper is None else self.upper)
        return LinearBlock(matrix, lower, upper, self._equalities)


class LinearFractional(Constraint):
    """(A x + b) / (C x + d) <= upper, by row, with positive denominators.

    As an objective it is the ratios themselves, and `upper` plays no part.
    """

    A: Any
    b: Any
    C: Any
    d: Any
    upper: Any = 0.0

    def __post_init__(self) -> None:
        vars(self).update({name: as_array(value, name) for name, value in vars(self).items()})

    def prepare(self, scope: Scope, name: str) -> "LinearFractional":
        rows = _count_rows(self.A, scope, f"{name}: A")
        if _count_rows(self.C, scope, f"{name}: C") not in (1, rows):
            raise ValueError(f"{name}: C has shape {self.C.shape}, but A has {self.A.shape}.")
        for field in ("b", "d", "upper"):
            require_by_row(getattr(self, field), f"{name}: {field}", rows)
        _require_ragged_together(name, self.A, self.b, self.C, self.d, self.upper)
        return self

    def _arrays(self, scope: Scope) -> list[Array]:
        rows, size = jnp.atleast_2d(self.A).shape
        shapes = [(rows, size), (rows,), (rows, size), (rows,), (rows,)]
        return [
            jnp.broadcast_to(jnp.asarray(array, scope.layout.dtype), shape)
            for array, shape in zip(
                (self.A, self.b, self.C, self.d, self.upper), shapes, strict=True
            )
        ]

    def block(self, scope: Scope) -> Block:
        return FractionalBlock(*self._arrays(scope))

    def domain_block(self, scope: Scope) -> Block:
        _, _, C, d, _ = self._arrays(scope)
        return LinearBlock(Dense(-C), None, d)

    def objective(self, scope: Scope, maximizing: bool) -> Objective:
        A, b, C, d, _ = self._arrays(scope)
        return RatioObjective(_affine(A, b), _affine(C, d), maximizing, affine=True)
