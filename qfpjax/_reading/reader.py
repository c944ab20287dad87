"""One pass over a graph, with a table of rules. Data is looked at only where a rule needs it."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from qfpjax._reading import host
from qfpjax._reading.data import Data, Inputs, is_number
from qfpjax._reading.facts import (
    AFFINE,
    ANYWHERE,
    FALSE,
    NO_ORDERS,
    TRUE,
    UNKNOWN,
    Curvature,
    Orders,
    Span,
    squashed,
)
from qfpjax._reading.graph import Graph, Value, ancestors
from qfpjax._reading.polynomials import Polynomials

_MAY_CANCEL = ("add", "add_any", "sub", "reduce_sum", *host.PRODUCTS[1:])

# Steps that may leave out some entries of what they are given
_SELECTING = ("slice", "split", "unstack", "gather", "dynamic_slice", "select_n", "scatter", "pad")
_SELECTING += ("dynamic_update_slice", "stop_gradient", "cond", "scan", "opaque")  # type: ignore[assignment]


class Rule(NamedTuple):
    """Each part takes the reader and the step's value. One that is missing knows nothing."""

    curvature: Callable[["Reader", Value], Curvature] | None = None
    span: Callable[["Reader", Value], Span] | None = None
    degree: Callable[["Reader", Value], Any] | None = None
    orders: Callable[["Reader", Value], Orders] | None = None


class Reader(Data):
    def __init__(
        self,
        graph: Graph,
        inputs: Inputs,
        rules: Mapping[str, Rule],
        thorough: bool,
        given: Mapping[Value, Curvature] | None = None,
        in_logs: bool = False,
    ) -> None:
        """Unless `thorough`, x may be anywhere, and of an array's numbers only their signs count.

        `given` is for the inputs of a loop's body. With `in_logs`, all is a function of log x.
        """
        super().__init__(inputs)
        self.graph, self.rules, self.thorough = graph, rules, thorough
        self.assumed: list[Value] = []  # data that a run must find not negative
        self.assumes, self.in_logs = given is None, in_logs
        self.means: list[Value] = []  # that are concave only by their orders
        self.positive: dict[Value, list[Value]] = {}  # operands that a step needs not negative
        self.definite: dict[Value, Value] = {}  # and matrices that it needs positive definite
        self.has_entropy = False
        self._orders: dict[Value, Orders] = {}
        self._curvatures = dict(given or {})
        self._spans: dict[Value, Span] = {}
        self._degrees: dict[Value, Any] = {}
        self._polynomials = Polynomials(self, self.span)
        for value in graph.values:
            if value not in self._curvatures:
                self._curvatures[value] = Curvature(*map(squashed, self._read(value)))

    def _read(self, value: Value) -> Curvature:
        if value.op == "input" or not value.moves:
            return Curvature(FALSE, TRUE, FALSE) if value.moves and self.in_logs else AFFINE
        rule = self.rules.get(value.op, Rule()).curvature
        if rule is None or not jnp.issubdtype(value.dtype, jnp.inexact):
            return UNKNOWN
        found = rule(self, value)
        return found if value.is_real else Curvature(*[found.affine] * 3)

    def curvature(self, value: Value) -> Curvature:
        return self._curvatures[value]

    def span(self, value: Value) -> Span:
        if value not in self._spans:
            low, high = self._span(value)
            if np.isnan(low).any() or np.isnan(high).any():
                low, high = np.fmax(low, -np.inf), np.fmin(high, np.inf)
            self._spans[value] = Span(np.asarray(low), np.asarray(high))
        return self._spans[value]

    def _span(self, value: Value) -> Span:
        if not is_number(value) or jnp.issubdtype(value.dtype, jnp.complexfloating):
            return ANYWHERE
        if self.is_exact(value):
            if self._looks_closely_at(value):
                return Span(*[self.array(value).astype(float, copy=False)] * 2)
            return self.inputs.ask(functools.partial(_signs, value))
        if value.dtype == bool:
            return Span(np.float64(0), np.float64(1))
        if value.moves and not self.thorough and self.curvature(value).is_affine:
            return ANYWHERE
        if value.op == "input":
            return self.inputs.span(value.place)
        rule = self.rules.get(value.op, Rule()).span
        low, high = rule(self, value) if rule and value.is_real else ANYWHERE
        has_sign = np.all((low > 0) | (high < 0))
        may_gain = self.thorough and value.moves and value.op in _MAY_CANCEL and not has_sign
        if may_gain and (whole := self._polynomials.span(value)):
            return Span(np.fmax(low, whole.low), np.fmin(high, whole.high))
        return Span(low, high)

    def _looks_closely_at(self, data: Value) -> bool:
        return self.thorough or not data.is_real or all(a.op != "input" for a in ancestors([data]))

    def weight(self, value: Value) -> Span:
        """The span of data that scales a curved array. Where its sign is open, it is assumed."""
        span = self.span(value)
        is_open = np.any((span.low < 0) & (span.high > 0))
        if is_open and self.assumes and value.is_real and np.all(span.high >= 0):
            self.assumed.append(value)
            self._spans[value] = span = Span(np.maximum(span.low, 0), span.high)
        return span

    def degree(self, value: Value) -> Any:
        """The largest p for which an entry is the p-th power of a convex one that is not negative.

        It is zero if there is none. It is infinite for data, and where the logarithm is convex.
        """
        if value not in self._degrees:
            rule = self.rules.get(value.op, Rule()).degree
            plain = self.curvature(value).convex & (self.span(value).low >= 0)
            if self.is_exact(value) and value.is_real and self._looks_closely_at(value):
                plain = ~(self.array(value) < 0)  # a NaN spoils a row whatever is read
            found = np.where(plain, 1.0 if value.moves else np.inf, 0.0)
            if rule and value.moves and value.is_real:
                found = np.maximum(found, rule(self, value))
            self._degrees[value] = found
        return self._degrees[value]

    def orders(self, value: Value) -> Orders:
        if value not in self._orders:
            self._orders[value] = self._read_orders(value).settled()
        return self._orders[value]

    def _read_orders(self, value: Value) -> Orders:
        if not value.is_real:
            return NO_ORDERS
        if value.op == "input" and value.moves and self.in_logs:
            return Orders(np.inf, np.inf, 1.0)
        (low, high), found = (
            (self.span if value.moves else self.weight)(value),
            self.curvature(value),
        )
        sign = np.select([found.concave & (low >= 0), found.convex & (high <= 0)], [1, -1], np.nan)
        if not value.moves:
            return Orders(0.0, 0.0, sign)
        own, inverse, known = NO_ORDERS if found.is_affine else self.by_rule(value)
        return Orders(np.fmin(own, np.abs(sign)), inverse, np.where(np.isnan(known), sign, known))

    def by_rule(self, value: Value) -> Orders:
        """The orders that follow from those of a step's inputs."""
        rule = self.rules.get(value.op, Rule()).orders
        return rule(self, value).settled() if rule and value.is_real and self.assumes else NO_ORDERS

    @functools.cached_property
    def whole(self) -> set[Value]:
        """The values of which every entry goes into a result."""
        return set(
            ancestors(self.graph.outputs, {a for a in self.graph.values if a.op in _SELECTING})
        )

    def require(self, value: Value, operand: Value) -> None:
        """Note that a step has no value where a concave operand is negative."""
        if operand.moves and value in self.whole and not np.all(self.span(operand).low >= 0):
            self.positive.setdefault(value, []).append(operand)

    def throughout(self, value: Value, flags: list[Any]) -> Any:
        """Whether all entries that go into an entry have a flag. There is one for each input."""
        if all(map(np.all, flags)):
            return TRUE
        if not any(map(np.any, flags)):
            return FALSE
        if value.op in host.ENTRYWISE:  # even a choice, so that its mask need not be read
            return np.logical_and.reduce(np.broadcast_arrays(*flags))
        sign = -1.0 if value.op in ("reduce_min", "cummin") else 1.0
        lacking = self.passed_on(value, [sign * ~flag for flag in flags], 0.0)
        return FALSE if lacking is None else lacking == 0


def _signs(value: Value, data: Data) -> Span:
    array = data.array(value)
    return Span(array.min(initial=np.inf), array.max(initial=-np.inf)).rounded_outward()
