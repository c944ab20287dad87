"""Where a function may jump. A bound from slopes says nothing of the far side of a jump.

Rounding, counting and indexing by x jump for sure, and so does a choice among arrays that differ by
data. Any other choice, such as Huber's, may join up. It is tested where it is about to switch.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr

from qfpjax._core.jaxprs import scan_parts
from qfpjax._core.numerics import NO, YES, finite, total
from qfpjax._core.tolerances import tolerances
from qfpjax._model.library import is_from_jax
from qfpjax._model.widening import scan
from qfpjax._reading.choices import choice_of, number_of
from qfpjax._reading.data import Data
from qfpjax._reading.graph import Graph, Value, ancestors, evaluate
from qfpjax._reading.loops import Outer, body_of
from qfpjax._reading.source import Source

_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_ROUNDINGS = ("floor", "ceil", "round", "rem", "sign")
_TO_INTEGERS = ("convert_element_type", "argmax", "argmin", "sort", "top_k")
_SUSPECTS = (*_COMPARISONS, *_ROUNDINGS, *_TO_INTEGERS)
_NESTING = ("custom_jvp_call", "custom_vjp_call", "cond", "scan", "while")
_HEADINGS = 3  # along which the changes within a width are estimated
_NEAR = 4  # widths, within which a comparison counts as tied


class Jumps(Exception):
    """The function jumps, or may do so in a step that cannot be tested."""


class Switch(NamedTuple):
    """It changes its choice where the sides of a comparison meet. No cases means that it jumps."""

    sides: tuple[Value, ...]
    cases: tuple[Value, ...]


class Switches:
    """Those of a graph, and of the loops and calls in it. Raises `Jumps`."""

    def __init__(self, graph: Graph) -> None:
        if graph.has_state:
            raise Jumps
        self._graph, self._own = graph, dict[Value, list[Switch]]()
        self._data = Data(Outer(None, ()))
        self._bodies: list[tuple[Value, Switches]] = []
        for value in graph.values:
            if value.moves and value.step and not (_is_discrete(value) or _is_trusted(value)):
                self._read(value)
                self._read_bodies(value)
        self._switches = [switch for own in self._own.values() for switch in own]
        if any(_differ_by_data(self._data, switch.cases) for switch in self._switches):
            raise Jumps

    def __bool__(self) -> bool:
        return bool(self._switches or self._bodies)

    def _read(self, value: Value) -> None:
        if value.name in ("select_n", "cond") and _is_discrete(value.inputs[0]):
            self._read_choice(value)
        elif _is_mask(value):
            self._read_mask(value)
        elif value.name in _ROUNDINGS or any(map(_is_discrete, value.inputs)):
            raise Jumps

    def _read_choice(self, value: Value) -> None:
        if choice_of(self._data, value):  # a kink
            return
        cases = value.inputs[1:] if value.name == "select_n" else ()
        test = value.inputs[0]
        # An earlier choice by the same test only keeps NaN out of the case that is not taken.
        if guards := [a for a in self._own if a.inputs[0] is test]:
            for guard in set(ancestors(cases)).intersection(guards):
                del self._own[guard]
        self._own[value] = [Switch(sides, cases) for sides in _compared(test)]

    def _read_mask(self, mask: Value) -> None:
        """As a factor of what is zero where it switches, as in (u > 0) * u, it makes a kink."""
        users = [a for a in self._graph.values if mask in a.inputs]
        for sides in [mask.inputs] if mask.name == "sign" else _compared(mask.inputs[0]):
            for user in users:
                others = tuple(a for a in user.inputs if a is not mask and a.moves)
                if user.op != "mul" or not others:
                    raise Jumps
                self._own.setdefault(user, []).append(Switch(sides, others))
            if mask in self._graph.outputs:
                raise Jumps

    def _read_bodies(self, value: Value) -> None:
        if any(value.step is a.step and value.inputs == a.inputs for a, _ in self._bodies):
            return
        for body in jax.tree.leaves(value.params) if value.name in _NESTING else ():
            if not isinstance(body, ClosedJaxpr | Jaxpr):
                continue
            # The turns of such a loop cannot be listed.
            is_open = value.name in ("while", "scan") and value.op != "scan"
            moving = [a.moves for a in _operands(value)]
            if is_open:
                moving = [jnp.issubdtype(kind.dtype, jnp.inexact) for kind in body.in_avals]
            if inner := Switches(body_of(value) if value.op == "scan" else Graph(body, moving)):
                if is_open:
                    raise Jumps
                self._bodies.append((value, inner))

    def differences(self, inputs: Sequence[Any]) -> list[Any]:
        """For each switch: how far it is from switching, and how far apart its cases are."""
        wanted = [a for switch in self._switches for a in (*switch.sides, *switch.cases)]
        wanted += [a for value, _ in self._bodies for a in _operands(value)]
        known = dict(zip(wanted, map(jnp.asarray, evaluate(wanted, inputs)), strict=True))
        found: list[Any] = [
            [_difference([known[a] for a in part]) if part else None for part in switch]
            for switch in self._switches
        ]
        for value, body in self._bodies:
            own = [known[a] for a in _operands(value)]
            found += body._through(value, own) if value.op == "scan" else body.differences(own)
        return found

    def _through(self, loop: Value, inputs: list[Any]) -> list[Any]:
        carried = scan_parts(loop.step)[1]

        def body(*arrays: Any) -> list[Any]:
            return [*evaluate(self._graph.outputs[:carried], arrays), self.differences(arrays)]

        return scan(loop.step, body, inputs)[-1]


def may_jump_near(source: Source, x: Array, widths: Callable[[], Array]) -> Any:
    """Whether the function has a sure jump, or one within `widths()` of x, by variable."""
    try:
        if source.traced.program.operations.isdisjoint(_SUSPECTS):
            return NO
        switches = Switches(source.graph)
    except Jumps:
        return YES
    if not switches:
        return NO

    def differences(x: Array) -> list[Any]:
        return source.each(lambda row: switches.differences(source.inputs(x, row)))

    # By values, since a rule of the user's may have no forward mode. Each case alone is continuous.
    headings = np.kron(np.random.default_rng(0).uniform(-1, 1, (_HEADINGS, x.size)), [[1], [-1]])
    both = jax.vmap(differences)(x + np.pad(headings, ((1, 0), (0, 0))).astype(x.dtype) * widths())

    def is_zero(pair: tuple[Array, Array], reach: int) -> Array:
        difference, terms = pair[0][0], pair[1][0]
        change = jnp.sum(jnp.abs(finite(pair[0][1:] - difference)), axis=0)
        return jnp.abs(difference) <= reach * change + tolerances(terms).noise * terms

    near = NO
    for sides, cases in both:
        tied, apart = is_zero(sides, _NEAR) & jnp.isfinite(sides[0][0]), YES
        if cases is not None:  # an infinite one marks a domain
            apart = ~is_zero(cases, _NEAR**2) & jnp.isfinite(cases[0][0])
        near |= jnp.any(tied & apart) if tied.shape == apart.shape else tied.any() & apart.any()
    return near


def _difference(arrays: list[Array]) -> tuple[Array, Array]:
    """The largest from the first array, or from zero if it is alone; and the size of its terms."""
    first, *others = jnp.broadcast_arrays(*map(jnp.atleast_1d, arrays))
    if len(others) > 1:
        return total([jnp.abs(a - first) for a in others]), jnp.abs(first)
    return first - others[0] if others else first, jnp.abs(first)


def _operands(value: Value) -> tuple[Value, ...]:
    """The inputs of a step's bodies."""
    return value.inputs[value.name == "cond" :]


def _is_discrete(value: Value) -> bool:
    return value.moves and not jnp.issubdtype(value.dtype, jnp.inexact)


def _is_mask(value: Value) -> bool:
    if value.name == "convert_element_type":
        return value.inputs[0].dtype == bool
    return value.name == "sign" and value.is_real


def _is_trusted(value: Value) -> bool:
    """JAX's `interp`, and its special functions, are made of pieces that join up."""
    if value.name == "custom_jvp_call":
        return is_from_jax(value.step)
    return value.call.params.get("name") == "_interp" and is_from_jax(value.call)


def _compared(choice: Value) -> list[tuple[Value, ...]]:
    """The sides of the comparisons that a discrete array follows from."""
    floats = {a for a in ancestors([choice]) if not _is_discrete(a)}
    found = []
    for value in ancestors([choice], floats):
        if value in floats or not any(a.moves and a in floats for a in value.inputs):
            continue
        if value.name not in (*_COMPARISONS, "is_finite"):
            raise Jumps
        if len(set(value.inputs)) > 1:  # which leaves out the tests for NaN and infinity
            found.append(value.inputs)
    return found


def _differ_by_data(known: Data, cases: tuple[Value, ...]) -> bool:
    def base(value: Value) -> Value | None:
        moving = [a for a in value.inputs if a.moves]
        shifts = value.op == "add" or (value.op == "sub" and value.inputs[0].moves)
        return base(moving[0]) if shifts and len(moving) == 1 else value if value.moves else None

    numbers = [number_of(known, case) or 0 for case in cases]  # an infinite one marks a domain
    return (
        bool(np.isfinite(numbers).all()) and len(set(map(base, cases))) == 1 and len(set(cases)) > 1
    )
