"""The logarithm of a product as a sum, which neither underflows nor loses its slopes."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.numerics import finite, total, where
from qfpjax._model.interpreter import logarithm
from qfpjax._reading.atoms import ATOMS
from qfpjax._reading.graph import Value, ancestors, computed
from qfpjax._reading.reader import Reader
from qfpjax._reading.summands import Summand

_EXTREMES = "max", "min", "reduce_max", "reduce_min"
_MOVES = "reshape", "transpose", "broadcast_in_dim", "squeeze", "slice", "rev", "split", "unstack"
_PASSING = *_MOVES, *_EXTREMES, "concatenate", "stack"  # which a logarithm passes through
_POWERS = {"neg": 1, "abs": 1, "square": 2, "sqrt": 0.5, "rsqrt": -0.5, "cbrt": 1 / 3}


def _log_erfc(u: Array) -> Array:
    return math.log(2) + ATOMS["log_ndtr"](-math.sqrt(2) * u)


class _Step(NamedTuple):
    """Given a value, the logarithms of its first `logs` inputs, and the others themselves."""

    function: Callable[..., Array]
    logs: int | None = None


_STEPS = {
    **dict.fromkeys(_PASSING, _Step(lambda value, *logs: computed(value, [*logs])[value.place])),
    **dict.fromkeys(_POWERS, _Step(lambda value, log: _POWERS[value.op] * log)),
    "mul": _Step(lambda value, first, second: first + second),
    "div": _Step(lambda value, first, second: first - second),
    "integer_pow": _Step(lambda value, log: value.params["y"] * log),
    "pow": _Step(lambda value, log, power: power * where(power == 0, finite(log), log), 1),
    "reduce_prod": _Step(lambda value, logs: jnp.sum(logs, value.params["axes"])),
    "cumprod": _Step(lambda value, logs: lax.cumsum(logs, **value.params)),
    "exp": _Step(lambda value, u: u, 0),
    "exp2": _Step(lambda value, u: math.log(2) * u, 0),
    "logistic": _Step(lambda value, u: -jnp.logaddexp(0.0, -u), 0),
    "ndtr": _Step(lambda value, u: ATOMS["log_ndtr"](u), 0),
    "erfc": _Step(lambda value, u: _log_erfc(u), 0),
}


class Factors(NamedTuple):
    """How the logarithms of some values' sizes are worked out."""

    products: frozenset[Value]  # from those of their inputs
    negative: frozenset[Value]  # among the others that move


def factors_in(reader: Reader, values: Iterable[Value]) -> Factors | None:
    """None if the entries of one factor differ in what is known of their signs."""
    products, negative, waiting = set(), set(), [a for a in values if a.moves]
    while waiting:
        if (value := waiting.pop()) in products:
            continue
        signs = reader.orders(value).sign
        if _is_product(reader, value):
            products.add(value)
            parts = [a for a in value.inputs[: _STEPS[value.op].logs] if a.moves]
            # A root may have a base of no known sign, whose own logarithm must then say where.
            is_root = value.op in ("pow", "sqrt", "rsqrt")
            if is_root and any(_is_product(reader, a) and _has_gaps(reader, a) for a in parts):
                return None
            waiting += parts
        elif np.any(signs < 0):
            if not np.all(signs < 0):
                return None
            negative.add(value)
    return Factors(frozenset(products), frozenset(negative))


def _has_gaps(reader: Reader, value: Value) -> bool:
    return bool(np.isnan(reader.orders(value).sign).any())


def _is_product(reader: Reader, value: Value) -> bool:
    """Whether the orders that it has all follow from its inputs'."""
    signs = reader.orders(value).sign
    if value.op not in _STEPS or reader.curvature(value).is_affine:
        return False
    is_unknown = np.isnan(reader.by_rule(value).sign)
    is_turned = value.op in _EXTREMES and np.any(signs < 0)
    return not (is_turned or is_unknown.all() or np.any(is_unknown & ~np.isnan(signs)))


def monomials_in(values: Iterable[Value]) -> dict[Value, Factors]:
    """Those spelt `prod(x ** data)`, whose Hessians cost far more than their logarithms' do."""
    found = {}
    for value in ancestors(values):
        if value.op == "reduce_prod" and (power := value.inputs[0]).op == "pow":
            steps, (base, exponent) = {value, power}, power.inputs
            while base.op in _MOVES:
                steps.add(base)
                base = base.inputs[0]
            if base.op == "input" and base.moves and not exponent.moves:
                found[value] = Factors(frozenset(steps), frozenset())
    return found


class Logarithms:
    """At one point. `plain` gives a value's array, and some logarithms may be `known`."""

    def __init__(
        self, factors: Factors, plain: Callable[[Value], Any], dtype: Any, known: dict[Value, Array]
    ) -> None:
        self._factors, self._dtype = factors, dtype
        self._plain = lambda value: jnp.asarray(plain(value), dtype)
        self._known = dict(known)

    def of_sum(self, summands: tuple[Summand, ...]) -> Array:
        """Several are added up as they are, so that a weight of zero keeps its derivative."""
        if len(summands) == 1:
            picks = (summands[0].pick, 1), *summands[0].factors
            return total([power * pick.taken(self.of(pick.value)) for pick, power in picks])
        return logarithm(total(list(map(self._size, summands))))

    def _size(self, summand: Summand) -> Array:
        found = summand.sign * summand.pick.taken(self._plain(summand.pick.value))
        for pick, power in summand.factors:
            found *= pick.taken(self._plain(pick.value)) ** power
        return found

    def of(self, value: Value) -> Array:
        if value not in self._known:
            self._known[value] = self._worked_out(value)
        return self._known[value]

    def _worked_out(self, value: Value) -> Array:
        if value in self._factors.products:
            function, count = _STEPS[value.op]
            logs = list(map(self.of, value.inputs[:count]))
            return function(value, *logs, *map(self._plain, value.inputs[len(logs) :]))
        array = self._plain(value)
        if not value.moves:
            return jnp.log(jnp.abs(array) + (array == 0) * least_number(array))
        return logarithm(-array if value in self._factors.negative else array)


def least_number(like: Any) -> float:
    """Stands in for data that is zero."""
    return max(1e13 * float(jnp.finfo(like.dtype).tiny), 1e-80)
