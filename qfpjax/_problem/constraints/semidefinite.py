"""Matrix inequalities, as one convex row for each matrix: minus its least eigenvalue."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core import factors
from qfpjax._core.compiling import own_settings
from qfpjax._core.numerics import divide, dot, finite, scattered, where
from qfpjax._core.tolerances import tolerances
from qfpjax._model.functions import Scope, Vector, output_size, pick
from qfpjax._model.interpreter import is_verbatim
from qfpjax._model.pairs import is_complex
from qfpjax._problem.constraints.base import Constraint
from qfpjax._problem.constraints.block import Block
from qfpjax._problem.constraints.convex import ConvexBlock
from qfpjax._problem.constraints.objectives import Objective

_LEAST_SIZE = 1e-2  # of a variable that is near zero


def _ties(values: Array, size: Array) -> Array:
    return jnp.abs(values - values[:, None]) <= tolerances(values).cutoff * size


@jax.custom_jvp
def _eigh(matrix: Array, size: Array) -> tuple[Array, Array]:
    """JAX's own derivative divides by the gaps between eigenvalues, and is NaN where they tie."""
    return factors.eigh(matrix)


@_eigh.defjvp
@own_settings()
def _eigh_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    values, vectors = _eigh(*primals)
    change, tied = vectors.conj().T @ tangents[0] @ vectors, _ties(values, primals[1])
    # Turning the vectors of one eigenvalue among themselves changes nothing that is used.
    turn = change * where(tied, 0, 1 / where(tied, 1, values - values[:, None]))
    return (values, vectors), (jnp.diagonal(change).real, vectors @ turn)


def _size(matrix: Array) -> Array:
    return lax.stop_gradient(jnp.max(jnp.sum(jnp.abs(matrix), axis=-1), axis=-1))


def _size_of_terms(matrix_at: Callable[[Array], Array], x: Array) -> Array:
    """They may cancel, as those of X - I do at the identity, so it is also sought nearby."""
    x = lax.stop_gradient(x)
    return jnp.maximum(_size(matrix_at(x)), finite(_size(matrix_at(x * (1 + scattered(0, x))))))


def least_eigenvalue(matrix_at: Callable[[Array], Array], x: Array) -> Array:
    """Of the Hermitian part. Where it repeats, the gradient is that of the copies' mean.

    That is a supergradient which does not depend on the choice of eigenvectors. Whatever would part
    the copies meets a kink, for which a very large curvature stands in.
    """
    given, fixed = matrix_at(x), lax.stop_gradient(x)
    matrix = (given + given.conj().T) / 2
    size = _size_of_terms(matrix_at, x)
    span = size + finite(_size(matrix_at(fixed + _LEAST_SIZE * scattered(0, x))))
    values, vectors = _eigh(matrix, size)
    copies = _ties(values, size)[0].astype(values.dtype)
    count = jnp.sum(copies)
    mean = dot(values, copies) / count

    among = vectors.conj().T @ matrix @ vectors - mean * np.eye(len(matrix), dtype=values.dtype)
    parting = (among - lax.stop_gradient(among)) * (copies * copies[:, None] * (count > 1))
    kink = divide(jnp.sum((parting * parting.conj()).real), count * tolerances(x).root * span)
    least = mean - kink + lax.stop_gradient(values[0] - mean + kink)
    return least + where(jnp.all(jnp.isfinite(given)), jnp.zeros_like(least), np.nan)


class SemidefiniteBlock(ConvexBlock):
    """Values include their rounding, so that a huge x cannot pass by that alone."""

    def __init__(self, function: Vector, matrices: Callable[[Array], Array]) -> None:
        super().__init__(function)
        self._matrices = matrices

    def _rounding(self, x: Array) -> Array:
        return tolerances(x).machine * _size_of_terms(self._matrices, x)

    def values(self, x: Array) -> Array:
        return super().values(x) + self._rounding(x)

    def from_cut(self, values: Array, x: Array) -> Array:
        return values + self._rounding(x)


class Semidefinite(Constraint):
    """The symmetric or Hermitian matrix f(x, *args), affine in x, is positive semidefinite.

    f may return a stack of matrices. Each is one row, whose value is minus its least eigenvalue.
    Only the symmetric part of a matrix counts.
    """

    f: Callable[..., Any]

    def prepare(self, scope: Scope, name: str) -> "Semidefinite":
        f: Any = scope.trace(self.f, name, real=False)
        shapes = getattr(f, "f", f).program.shapes
        if len(shapes) != 1 or len(shapes[0]) < 2 or not shapes[0][-1] == shapes[0][-2] > 0:
            raise ValueError(
                f"{name}: Semidefinite needs a function that returns one square matrix, or a stack "
                f"of them, but it returns shapes {shapes}."
            )
        return self.replace(f=f)

    @property
    def order(self) -> int:
        """Of its matrices, once it is prepared."""
        traced: Any = getattr(self.f, "f", self.f)
        return traced.program.shapes[0][-1]

    def has_rows(self) -> bool:
        return output_size(self.f) > 0

    def block(self, scope: Scope) -> Block:
        layout = scope.layout

        def matrices(x: Array) -> Array:
            (stack,) = self.f(layout.unflatten(x), *scope.args)
            dtype = np.result_type(layout.dtype, np.complex64 if is_complex(stack) else np.float32)
            return stack.reshape(-1, *stack.shape[-2:]).astype(dtype)

        def at(index: Array) -> Callable[[Array], Array]:
            return lambda x: -least_eigenvalue(lambda y: pick(matrices(y), index), x)

        def values(x: Array) -> Array:
            if is_verbatim.get():
                return -jnp.linalg.eigvalsh(matrices(x))[:, 0]
            return jax.vmap(lambda index: at(index)(x))(np.arange(count, dtype=np.int32))

        count = len(jax.eval_shape(matrices, jax.ShapeDtypeStruct((layout.size,), layout.dtype)))
        traced: Any = getattr(self.f, "f", self.f)
        rows = Vector(count, values, at, traced.program.has_forward_mode)
        return SemidefiniteBlock(rows, matrices)

    def objective(self, scope: Scope, maximizing: bool) -> Objective:
        raise TypeError(
            "objective: Semidefinite is a constraint. To lower an eigenvalue, add a variable t and "
            "require t I - f(x) to be semidefinite."
        )
