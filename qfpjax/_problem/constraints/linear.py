"""Linear and linear-fractional constraints, as matrix products."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.node import static
from qfpjax._core.numerics import dot, finite, length, where
from qfpjax._core.tolerances import tolerances
from qfpjax._model.complex_matrices import real_rows, real_sides
from qfpjax._model.functions import Scope, Vector, combine, pick
from qfpjax._model.matrices import Dense, Sparse, read_matrix
from qfpjax._model.members import Ragged
from qfpjax._model.pairs import is_complex
from qfpjax._model.validate import (
    as_array,
    is_known,
    require_both_parts,
    require_by_row,
    require_ordered,
)
from qfpjax._model.variables import Layout
from qfpjax._problem.constraints.base import Constraint
from qfpjax._problem.constraints.block import Block, Sweep
from qfpjax._problem.constraints.objectives import Objective

_DENOMINATOR_FALL = 8  # by how much a denominator is taken to fall in the course of a run
Box = tuple[Array, Array]  # the bounds


class LinearBlock(Block):
    """lower <= A x <= upper."""

    convex, searches = True, False

    def __init__(
        self,
        matrix: Dense | Sparse,
        lower: Array | None,
        upper: Array,
        equalities: tuple[int, ...] | None = (),
    ) -> None:
        self.matrix, self.upper, self.two_sided = matrix, upper, lower is not None
        self.lower = jnp.full_like(upper, -np.inf) if lower is None else lower
        self.equalities = equalities  # the rows known to be equalities; None if any might be
        self.lengths = _row_lengths(matrix, upper)
        self._shrink = 1 / self.lengths
        super().__init__(Vector(matrix.shape[0], self._excess, self._row))

    def _excess(self, x: Array) -> Array:
        product = self.matrix.times(x)
        over = product - self.upper
        return jnp.maximum(over, self.lower - product) if self.two_sided else over

    def _row(self, index: Array) -> Callable[[Array], Array]:
        row, lower, upper = self.matrix.row(index), pick(self.lower, index), pick(self.upper, index)

        def excess(x: Array) -> Array:
            over, under = dot(row, x) - upper, lower - dot(row, x)
            return where(over >= under, over, under)

        return excess

    def rounding(self, x: Array) -> Array:
        """How far rounding may have moved `values`."""
        return tolerances(x).machine * self.matrix.map(jnp.abs).times(jnp.abs(x))

    def give(self, tol: Array) -> Array:
        return jnp.broadcast_to(tol, self.size)

    def allowance(self, tol: Array, x: Array) -> Array:
        """`give`, at one point."""
        return tol * self.slope_ratio(x)

    def stopping_test(self, tol: Array, limits: Any, near: Any) -> Callable[[Array], Array]:
        """Whether `values` plus `rounding` is at most tol, from the product that a step needs.

        The products must also be within any `limits` of their sides.
        Given a point `near` the iterates, the test may be a guess. It may overlook a NaN.
        """

        def holds(x: Array) -> Array:
            allowed = self.allowance(tol, x)
            rounding = tolerances(x).rounding * length(x) * self.lengths
            allowed -= jnp.minimum(rounding, allowed / 2)
            beyond = self._excess(x) - (allowed if limits is None else jnp.minimum(allowed, limits))
            # For a comparison by row, XLA would compute a sparse product twice.
            return jnp.max(beyond, initial=0) <= 0

        return holds

    def linearised(self, x: Array, turn: Array, slopes: Array | None = None) -> Sweep:
        product, shrink = self.matrix.times(x), self._shrink
        depths = where(product > self.upper, (product - finite(self.upper)) * shrink, 0)
        if self.two_sided:
            under = product < self.lower
            depths = where(under, (finite(self.lower) - product) * shrink, depths)
            shrink = where(under, -shrink, shrink)
        return Sweep(depths, lambda weights: self.matrix.combine(weights * shrink))

    def rough_slopes(self, x: Array) -> None:
        return None


def _row_lengths(matrix: Dense | Sparse, like: Array) -> Array:
    squares = matrix.map(jnp.square).times(jnp.ones(matrix.shape[1], like.dtype))
    return jnp.sqrt(where(squares > 0, squares, 1))


class FractionalBlock(LinearBlock):
    """(A x + b) / (C x + d) <= upper, cut as the linear (A - upper C) x <= upper d - b."""

    is_in_user_units = False
    box: Box | None = None  # bounds within which the denominators are positive
    level_slope: Array | float = 1.0  # of `upper`, as the user's row rises

    def __init__(self, A: Array, b: Array, C: Array, d: Array, upper: Array) -> None:
        limit = where(jnp.isinf(upper), 0, upper)
        side = where(jnp.isinf(upper), upper, limit * d - b)
        super().__init__(Dense(A - limit[:, None] * C), None, side)
        self._top, self._bottom, self._limit = (A, b), (C, d), upper

    def values(self, x: Array) -> Array:
        return _affine(*self._top).values(x) / self.slope_ratio(x) - self._limit

    def slope_ratio(self, x: Array) -> Array:
        return _affine(*self._bottom).values(x) * self.level_slope

    def rounding(self, x: Array) -> Array:
        # A bound from lengths would be cheaper, but is far too large for scaled variables.
        (A, b), (C, d), limit = self._top, self._bottom, jnp.abs(finite(self._limit))
        sizes = Dense(jnp.abs(A) + limit[:, None] * jnp.abs(C)).times(jnp.abs(x))
        return (
            tolerances(x).machine
            * (sizes + jnp.abs(b) + limit * jnp.abs(d))
            / jnp.abs(self.slope_ratio(x))
        )

    def give(self, tol: Array) -> Array:
        return jnp.zeros_like(self.upper)

    def allowance(self, tol: Array, x: Array) -> Array:
        if self.box is None:
            return super().allowance(tol, x)
        # Floors under the denominators spare each step a third matrix product.
        (C, d), in_box = self._bottom, least_within(self.box, *self._bottom)
        return tol * jnp.maximum(in_box, d - length(C) * length(x)) * self.level_slope

    def stopping_test(self, tol: Array, limits: Any, near: Any) -> Callable[[Array], Array]:
        if near is None:
            return super().stopping_test(tol, limits, near)
        # Guessing the denominators spares each step a third matrix product.
        allowed = tol * jnp.abs(self.slope_ratio(near)) / _DENOMINATOR_FALL
        allowed = allowed if limits is None else jnp.minimum(allowed, limits)
        allowed = jnp.min(allowed / self.lengths)

        def seems_to_hold(x: Array) -> Array:
            depths = self.linearised(x, jnp.int32(0)).depths
            return dot(depths, depths) <= allowed**2

        return seems_to_hold


def least_within(box: Box, matrix: Array, shift: Array) -> Array:
    """Of each entry of matrix @ x + shift."""
    return shift + jnp.sum(where(matrix == 0, 0, matrix * where(matrix > 0, *box)), axis=1)


def _affine(matrix: Array, shift: Array) -> Vector:
    def at(index: Array) -> Callable[[Array], Array]:
        row, constant = pick(matrix, index), pick(shift, index)
        return lambda x: dot(row, x) + constant

    return Vector(len(matrix), lambda x: Dense(matrix).times(x) + shift, at)


def _count_rows(matrix: Any, size: int, name: str) -> int:
    if len(matrix.shape) not in (1, 2) or matrix.shape[-1] != size:
        raise ValueError(
            f"{name} has shape {matrix.shape}, but x has {size} entries; give it "
            f"shape (rows, {size}). In a _batch call, x0 needs a leading batch axis, "
            "and a matrix that differs by member goes in PerMember."
        )
    return matrix.shape[0] if len(matrix.shape) == 2 else 1


def _require_ragged_together(name: str, *arrays: Any) -> None:
    by_row = [isinstance(array, Ragged) for array in arrays if array is not None and array.shape]
    if any(by_row) and not all(by_row):
        raise ValueError(f"{name}: if one array is Ragged, the others must be Ragged or scalars.")


class Linear(Constraint):
    """lower <= A x <= upper, by row. Equal sides make an equality.

    `A` is dense, or a SciPy or JAX sparse matrix, and acts on x flattened. If x, A or a side is
    complex, each row makes two: its real and its imaginary part lie between those of the sides.
    """

    A: Any
    lower: Any = None
    upper: Any = None
    _equalities: tuple[int, ...] | None = static(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        if self.lower is None and self.upper is None:
            raise ValueError("Linear needs `lower`, `upper` or both.")
        sides = {"lower": self.lower, "upper": self.upper}
        arrays = {
            name: as_array(side, name, False) for name, side in sides.items() if side is not None
        }
        vars(self).update(arrays, A=read_matrix(self.A, "A"))

    @property
    def has_two_sides(self) -> bool:
        return self.lower is not None and self.upper is not None

    def prepare(self, scope: Scope, name: str) -> "Linear":
        arrays = [array for array in (self.A, self.lower, self.upper) if array is not None]
        on_pairs = self.A.shape[-1:] == (scope.layout.size,)
        if any(map(is_complex, arrays)) or (scope.layout.is_complex and not on_pairs):
            return self._in_reals(scope, name)._checked(scope, name)
        return self._checked(scope, name)

    def _in_reals(self, scope: Scope, name: str) -> "Linear":
        rows = _count_rows(self.A, scope.layout.complex_entries().size, f"{name}: A")
        _require_ragged_together(name, self.A, self.lower, self.upper)

        def paired(side: Any, label: str) -> Any:
            if side is None:
                return None
            require_by_row(side, f"{name}: {label}", rows)
            require_both_parts(side, f"{name}: {label}")
            return real_sides(side, self.A)

        lower = paired(self.lower, "lower")
        upper = lower if self.upper is self.lower else paired(self.upper, "upper")
        return self.replace(A=real_rows(self.A, scope.layout), lower=lower, upper=upper)

    def _checked(self, scope: Scope, name: str) -> "Linear":
        rows = _count_rows(self.A, scope.layout.size, f"{name}: A")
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

    def has_rows(self) -> bool:
        return 0 not in self.A.shape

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
        rows = _count_rows(self.A, scope.layout.size, f"{name}: A")
        if _count_rows(self.C, scope.layout.size, f"{name}: C") not in (1, rows):
            raise ValueError(f"{name}: C has shape {self.C.shape}, but A has {self.A.shape}.")
        for field in ("b", "d", "upper"):
            require_by_row(getattr(self, field), f"{name}: {field}", rows)
        _require_ragged_together(name, self.A, self.b, self.C, self.d, self.upper)
        return self

    def has_rows(self) -> bool:
        return 0 not in self.A.shape

    def is_defined_within(self, bounds: Any, layout: Layout) -> bool:
        """Whether the bounds are known to keep every denominator positive."""
        arrays = [self.C, self.d, *jax.tree.leaves(bounds)]
        if bounds is None or layout.is_complex or not is_known(*arrays):
            return False
        lower, upper = (
            np.concatenate(
                [
                    np.broadcast_to(a, shape).ravel()
                    for a, shape in zip(side, layout.shapes, strict=True)
                ]
            )
            for side in bounds
        )
        C = np.asarray(self.C, float)
        with np.errstate(invalid="ignore"):
            terms = np.where(C == 0, 0, C * np.where(C > 0, lower, upper))
            rounding = np.finfo(layout.dtype).eps * np.abs(terms).sum(-1)
            return bool(np.all(terms.sum(-1) + np.asarray(self.d) > rounding))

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
        return Objective(combine(jnp.divide, _affine(A, b), _affine(C, d)), maximizing)
