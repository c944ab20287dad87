"""Functions that count as one step, since their own steps hide what they are."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special

from qfpjax._core.compiling import own_settings
from qfpjax._core.numerics import where
from qfpjax._core.tolerances import tolerances
from qfpjax._model import interpreter

# JAX's functions with a derivative rule that are part of an atom, or all of it
PARTS = re.compile(r"xlogy|_xlogx|_rel_entr|_?(log_)?ndtr|_(slog)?det(_\w+)?")


class Atom(NamedTuple):
    """An atom with a `sign` is found by its steps, in a graph that has shown that sign of it."""

    function: Callable[..., Array]
    operands: int = 1
    sign: str | None = None  # a primitive's name, or "part" for `PARTS` and `erfc`
    smooth: Callable[..., Array] | None = None  # the same inside its domain, for its derivative
    of_matrices: bool = False

    def __call__(self, *inputs: Any) -> Array:
        dtype = jnp.result_type(*inputs)
        arrays = [a.astype(dtype) for a in jnp.broadcast_arrays(*inputs)]
        if self.smooth is None or interpreter.is_verbatim.get():
            return self.function(*arrays)
        return _with_derivative(self.function, self.smooth)(*arrays)


def _with_derivative(function: Callable[..., Array], smooth: Callable[..., Array]) -> Any:
    """On the edge of their domains, JAX's slopes for these are NaN, or those of no tangent."""
    guarded = jax.custom_jvp(lambda *arrays: function(*arrays))

    @guarded.defjvp
    @own_settings()
    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        return guarded(*primals), jax.jvp(smooth, primals, tangents)[1]

    return guarded


def _inside(u: Array) -> Array:
    return u - lax.stop_gradient(where(u > 0, 0, u)) + (u <= 0) * tolerances(u).tiny


def _relative_entropy(p: Array, q: Array) -> Array:
    return _inside(p) * (jnp.log(_inside(p)) - jnp.log(_inside(q)))


def _huber(u: Array, delta: Array) -> Array:
    """As optax spells it."""
    near = jnp.minimum(jnp.abs(u), delta)
    return 0.5 * near**2 + delta * (jnp.abs(u) - near)


ATOMS = {
    "huber": Atom(_huber, 2, "min"),
    "hypot": Atom(interpreter.hypot, 2),
    "logaddexp": Atom(jnp.logaddexp, 2),
    "kl_div": Atom(special.kl_div, 2, "part", lambda p, q: _relative_entropy(p, q) - p + q),
    "rel_entr": Atom(special.rel_entr, 2, "part", _relative_entropy),
    "entr": Atom(special.entr, 1, "part", lambda u: -_inside(u) * jnp.log(_inside(u))),
    "xlogy": Atom(special.xlogy, 2, "part", lambda u, v: u * jnp.log(_inside(v))),
    "log_ndtr": Atom(special.log_ndtr, 1, "part"),
    "ndtr": Atom(special.ndtr, 1, "part"),
    "slogdet": Atom(lambda a: jnp.linalg.slogdet(a)[1], 1, "log", of_matrices=True),
    "logdet": Atom(lambda a: jnp.log(jnp.linalg.det(a)), 1, "log", of_matrices=True),
}


@jax.custom_jvp
def steep_at_zero(mean: Array) -> Array:
    """Where two factors of a geometric mean are zero, the chain rule gives a slope that cuts."""
    return mean


@steep_at_zero.defjvp
@own_settings()
def _steep_at_zero(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (mean,) = primals
    return steep_at_zero(mean), tangents[0] * where(mean == 0, jnp.nan, jnp.ones_like(mean))
