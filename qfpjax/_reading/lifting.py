"""Lift a function: each kink becomes a variable, and what is left is smooth.

Lifting is a guess. It is tried unless a kink plainly enters its row the wrong way round, or a step
may hide one. Whether the guess was right shows in the signs of the kinks' prices at the answer.
"""

import enum
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import jaxprs_in_params

from qfpjax._core.cones import Cone, SecondOrder
from qfpjax._core.jaxprs import scan_parts
from qfpjax._model.library import is_from_jax
from qfpjax._reading import host
from qfpjax._reading.atoms import ATOMS
from qfpjax._reading.bands import Band, band_of
from qfpjax._reading.choices import number_of
from qfpjax._reading.curves import curve_of
from qfpjax._reading.graph import Graph, Overrides, Value, ancestors, by_jax, evaluated
from qfpjax._reading.kinks import Kink, is_smoothed, kink_of, passes_entries
from qfpjax._reading.loops import Outer, body_of
from qfpjax._reading.ranks import SORTED
from qfpjax._reading.reader import Reader
from qfpjax._reading.rules import RULES

_ROUGH = (
    *SORTED,
    *("eig", "cummax", "cummin", "clamp", "floor", "ceil", "round", "sign", "rem", "while"),
    *("reduce", "reduce_window_max", "reduce_window_min", "scatter-max", "scatter-min"),
)
_MAY_KINK = {*_ROUGH, "abs", "max", "min", "reduce_max", "reduce_min", "select_n", "sqrt", "cond"}


class Use(enum.Flag):
    """How an array reaches the function's results."""

    RISING = enum.auto()
    FALLING = enum.auto()
    MIXED = enum.auto()  # with other things that move; not just compared with data
    NESTED = enum.auto()  # through a kink
    SHARP = enum.auto()  # by a next step that would not smooth a kink of its own
    ADDED = enum.auto()  # mixed by more than a division or a maximum
    LEAST = enum.auto()  # as the cost, or a function of it alone


_DIRECTION = Use.RISING | Use.FALLING
ROW = Use.RISING | Use.SHARP
COST = ROW | Use.MIXED | Use.LEAST


class Unliftable(Exception):
    pass


class Site(NamedTuple):
    """The kinks of one step, through all turns of the loops around it."""

    kink: Kink
    is_nested: bool
    is_remote: bool  # a norm whose tip is at a ratio of zero, or at the bottom of one of many rows
    loops: tuple[int, ...] = ()

    @property
    def columns(self) -> int:
        return math.prod(self.loops) * self.kink.columns


# Gives the kinks' levels, from their cone, their elements and what was given for them. Where a
# vector is given, that is the levels.
Rule = Callable[[Cone, Array, Any], Array]
Given = tuple[Any, Array | None]  # for the rule, and the extra variables, unless they are wanted


class Found(NamedTuple):
    element: Any  # None if it was not wanted
    level: Array
    extra: Array


def _turned(use: Use, slope: int) -> Use:
    if slope > 0:
        return use
    opposite = (Use.FALLING if Use.RISING in use else Use(0)) | (
        Use.RISING if Use.FALLING in use else Use(0)
    )
    return use & ~_DIRECTION | (opposite if slope else Use(0))


def _slope(reader: Reader, value: Value, place: int) -> int:
    if value.op in host.MOVES or value.op in host.SUMS or value.op == "logaddexp":
        return 1
    if value.op == "sub":
        return -1 if place else 1
    curve = curve_of(reader, value)
    return 0 if curve is None else 1 if np.all(curve.rising) else -int(np.all(curve.falling))


def _is_linear(value: Value) -> bool:
    moving = [a.moves for a in value.inputs]
    if value.op in host.PRODUCTS or value.op == "div":
        return sum(moving) == 1 and (value.op != "div" or moving[0])
    return value.op in host.MOVES or value.op in host.SUMS or value.op in ("sub", "neg")


def _degree(value: Value) -> float:
    """Two for a square, and for a step of a norm or a hinge that is smooth where it stands."""
    if _is_linear(value):
        return 1
    if value.op == "integer_pow":
        return value.params["y"] if value.params["y"] > 0 else math.inf
    plain = ("square", "sqrt", "hypot", "abs", "max", "min")
    return 2 if value.op in host.PRODUCTS or value.op in plain else math.inf


def _is_steady(reader: Reader, index: Value) -> bool:
    """Whether a flag or an index depends on x only by testing for infinity."""
    if not index.moves or index.op == "is_finite":
        return True
    if index.op in ("eq", "ne") and any(
        number_of(reader, a) in (np.inf, -np.inf) for a in index.inputs
    ):
        return True
    exact = not jnp.issubdtype(index.dtype, jnp.inexact) and index.op not in ("input", "scan")
    return exact and all(_is_steady(reader, a) for a in index.inputs)


def _may_hide_a_kink(value: Value) -> bool:
    def names(step: Any) -> Iterator[str]:
        for body in jaxprs_in_params(step.params):
            for inner in body.eqns:
                yield from (inner.primitive.name, *names(inner))

    if value.op in ATOMS or value.op in host.SUMS or value.op in host.MOVES:
        return False
    if value.name == "custom_jvp_call":
        return not is_from_jax(value.step)
    if value.name == "call_hi_primitive":  # whose body is out of sight
        return True
    rough = _MAY_KINK if value.op == "opaque" else _ROUGH
    return value.name in rough or not _MAY_KINK.isdisjoint(names(value.step))


class Lifting:
    """Raises `Unliftable`. `sites` lists the kinks in the order in which `run` takes them."""

    def __init__(self, graph: Graph, uses: Sequence[Use | None]) -> None:
        """`uses` is by result, and None for one that plays no part."""
        if graph.has_state:
            raise Unliftable
        self._graph, self._reader = graph, Reader(graph, Outer(None, ()), RULES, False, {})
        self._steps: dict[Value, Site | _Loop] = {}
        self.uses: dict[Value, Use] = {}
        self.has_tips = False  # there is a root that was not lifted, and may be zero at an answer
        self.degree = 1.0  # the highest among the steps between the kinks
        for output, use in zip(graph.outputs, uses, strict=True):
            self._use(output, use)
        for value in reversed(graph.values):
            if value.op == "scan" and value.moves:
                self._read_loop(value)
            elif value in self.uses and value.op not in ("input", "stop_gradient"):
                self._read(value, self.uses[value])
        self._steps = dict(sorted(self._steps.items(), key=lambda item: item[0].index))
        self.sites: list[Site] = []
        self._firsts: dict[Value, int] = {}  # the place of each step's first site
        for value, step in self._steps.items():
            self._firsts[value] = len(self.sites)
            self.sites += _sites_of(step)

    def _use(self, value: Value, use: Use | None) -> None:
        if use is None or not value.moves:
            return
        if jnp.issubdtype(value.dtype, jnp.inexact):
            self.uses[value] = self.uses.get(value, use) | use
        elif not _is_steady(self._reader, value):
            raise Unliftable

    def _read(self, value: Value, use: Use) -> None:
        reader = self._reader
        kink = kink_of(reader, value) if Use.SHARP in use else None
        is_norm = kink is not None and isinstance(kink.cone, SecondOrder)
        if kink and (Use.MIXED in use or not is_norm):
            if Use.FALLING in _turned(use, kink.sign):
                raise Unliftable
            self._steps[value] = Site(
                kink, Use.NESTED in use, is_norm and not use & (Use.ADDED | Use.LEAST)
            )
            for operand, slope in kink.operands.items():
                self._use(operand, _turned(ROW | Use.MIXED | Use.NESTED, slope))
            return
        if _may_hide_a_kink(value):
            raise Unliftable
        self.degree = max(self.degree, _degree(value))
        is_root = value.op in ("sqrt", "pow", "cbrt") and not is_smoothed(reader, value)
        is_root &= value.op != "pow" or not reader.curvature(value.inputs[0]).is_affine
        self.has_tips |= is_root and Use.SHARP | Use.MIXED in use
        use = use & ~Use.SHARP if is_smoothed(reader, value) else use | Use.SHARP
        if not passes_entries(value):
            use = use & ~Use.LEAST | Use.MIXED | (Use(0) if value.op == "div" else Use.ADDED)
        for place, operand in enumerate(value.inputs):
            self._use(operand, _turned(use, _slope(reader, value, place)))

    def _read_loop(self, value: Value) -> None:
        first = value.index - value.place
        results = [a for a in self._graph.values if a.step and a.index - a.place == first]
        if value is not results[0] or not any(a in self.uses for a in results):
            return
        uses = {a.place: self.uses.get(a) for a in results}
        loop = _Loop(value, [uses.get(k) for k in range(len(value.step.outvars))])
        self.has_tips |= loop.body.has_tips
        self.degree = max(self.degree, loop.body.degree)
        if loop.body.sites:
            self._steps[value] = loop
        for operand, use in zip(value.inputs, loop.input_uses, strict=True):
            self._use(operand, use)

    def run(
        self,
        inputs: Sequence[Any],
        rule: Rule | None,
        given: Sequence[Given],
        changes: Overrides = {},  # noqa: B006
    ) -> tuple[list[Any], list[Found]]:
        """The results. Arrays by site have an axis in front for each loop."""
        known, found = self._evaluate(self._order, inputs, {}, rule, given, changes)
        return [known[value] for value in self._graph.outputs], found

    def elements(
        self, inputs: Sequence[Any], given: Sequence[Given], rule: Rule | None = None
    ) -> tuple[dict[Value, Any], list[Found]]:
        """As `run`, but only as far as the kinks. Also what no outer level enters."""
        known, found = self._evaluate(self._early, inputs, {}, rule, given, {})
        return {a: array for a, array in known.items() if a not in self._late}, found

    def results(
        self,
        inputs: Sequence[Any],
        known: dict[Value, Any],
        given: Sequence[Given],
        changes: Overrides,
    ) -> list[Any]:
        """The rest of `run`, after `elements`."""
        order = [value for value in self._order if value not in known]
        known = self._evaluate(order, inputs, known, None, given, changes, False)[0]
        return [known[value] for value in self._graph.outputs]

    def _evaluate(
        self,
        order: Sequence[Value],
        inputs: Sequence[Any],
        known: dict[Value, Any],
        rule: Rule | None,
        given: Sequence[Given],
        changes: Overrides,
        wants_elements: bool = True,
    ) -> tuple[dict[Value, Any], list[Found]]:
        found: list[Found] = []

        def lift(value: Value, known: dict[Value, Any]) -> list[Any]:
            step, own = self._steps[value], given[self._firsts[value] :]
            if isinstance(step, Site):
                result, one = _lifted(step.kink, value, known, rule, *own[0], wants_elements)
                found.append(one)
                return [result] * (value.place + 1)
            results, inner = step.run(known, rule, own[: len(step.body.sites)])
            found.extend(inner)
            return results

        step = by_jax(inputs, dict.fromkeys(self._steps, lift))
        return evaluated(order, dict(known), step, changes), found

    def has_affine_elements(self) -> bool:
        """Whether every kink is of x itself, through an affine map."""
        steps = list(self._steps.values())
        if not all(isinstance(a, Site) and not (a.is_nested or a.kink.extra) for a in steps):
            return False
        operands = (a for site in self.sites for a in site.kink.operands)
        return all(self._reader.curvature(a).is_affine for a in operands)

    def band(self, widest: int) -> Band:
        """Of Newton's matrix, for a function of x alone whose first result is its rows."""
        graph = self._graph
        curved = [a for a in self.uses if a.op != "input" and not _is_linear(a)]
        x, rows = graph.inputs[0], graph.outputs[0]
        return band_of(self._reader, x, rows, [*self._steps], curved, widest)

    def straightening(self) -> tuple[Value, Overrides]:
        """The number that the last result is a monotone function of, and how to make it affine."""
        found: dict[Value, Any] = {}

        def core(value: Value) -> Value:
            moving = {a for a in value.inputs if a.moves}
            if value in self._steps or any(a.size != 1 or not a.is_real for a in moving):
                return value
            if value.op in host.MOVES:
                before = dict(found)
                if len(cores := set(map(core, moving))) == 1:
                    return cores.pop()
                for other in found.keys() - before:
                    del found[other]
            elif (curve := curve_of(self._reader, value)) and value.op not in ("max", "min"):
                if curve.is_straight:
                    return core(curve.operand)
                if sign := _slope(self._reader, value, 0):
                    found[value] = lambda known: sign * known[curve.operand]
                    return core(curve.operand)
            return value

        return core(self._graph.outputs[-1]), found

    def _ancestors(self, values: Sequence[Value]) -> list[Value]:
        sites = {a: step for a, step in self._steps.items() if isinstance(step, Site)}
        operands = [a for site in sites.values() for a in site.kink.operands]
        return ancestors([*values, *operands, *self._steps], sites)

    @functools.cached_property
    def _order(self) -> list[Value]:
        return self._ancestors(self._graph.outputs)

    @functools.cached_property
    def _early(self) -> list[Value]:
        return self._ancestors([])

    @functools.cached_property
    def _late(self) -> set[Value]:
        """What an outer level may enter. A loop's results are all one step."""
        late: set[Value] = set()
        firsts = set()
        for value in self._order:
            step = self._steps.get(value)
            inputs = step.kink.operands if isinstance(step, Site) else value.inputs
            is_outer = isinstance(step, _Loop) or (step is not None and not step.is_nested)
            first = value.index - value.place if value.step else None
            if is_outer or first in firsts or not late.isdisjoint(inputs):
                late.add(value)
                firsts.add(first)
        return late


def _sites_of(step: "Site | _Loop") -> list[Site]:
    if isinstance(step, Site):
        return [step]
    length = step.value.params["length"]
    return [site._replace(loops=(length, *site.loops)) for site in step.body.sites]


def _lifted(
    kink: Kink,
    value: Value,
    known: dict[Value, Any],
    rule: Rule | None,
    given: Any,
    extra: Any,
    wants_element: bool,
) -> tuple[Array, Found]:
    arrays = {operand: jnp.asarray(known[operand]) for operand in kink.operands}
    extra = kink.first_extra(arrays).astype(value.dtype) if extra is None else extra
    element: Any = None
    if wants_element:
        element = kink.element(arrays, extra).reshape(kink.cone.width, kink.columns)
    level = given if rule is None or np.ndim(given) == 1 else rule(kink.cone, element, given)
    result = kink.value(level, arrays, extra).reshape(value.shape).astype(value.dtype)
    return result, Found(element, level, extra)


class _Loop:
    """A scan. What the carry is used for in one turn, the turn before must allow for."""

    def __init__(self, value: Value, uses: list[Use | None]) -> None:
        self.value, (self._fixed, self._carried) = value, scan_parts(value.step)
        carry, graph = range(self._fixed, self._fixed + self._carried), body_of(value)
        before = None
        while uses != before:
            self.body = Lifting(graph, before := list(uses))
            self.input_uses = [self.body.uses.get(a) for a in graph.inputs]
            for k, place in enumerate(carry):
                if (use := self.input_uses[place]) is not None:
                    uses[k] = (uses[k] or use) | use
        for k, place in enumerate(carry):
            self.input_uses[place] = uses[k]

    def run(
        self, known: dict[Value, Any], rule: Rule | None, given: Sequence[Given]
    ) -> tuple[list[Any], list[Found]]:
        inputs, params = [known[a] for a in self.value.inputs], self.value.params
        fixed, rest = inputs[: self._fixed], inputs[self._fixed :]

        def turn(carry: list[Any], own: Any) -> Any:
            results, found = self.body.run([*fixed, *carry, *own[0]], rule, own[1])
            results = jax.tree.map(jnp.asarray, results)
            return results[: self._carried], (results[self._carried :], found)

        first, each = rest[: self._carried], (rest[self._carried :], given)
        last, (stacked, found) = lax.scan(turn, first, each, params["length"], params["reverse"])
        return [*last, *stacked], found
