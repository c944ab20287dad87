"""A user's function with its inputs: as the reader sees them, and as a solver applies it."""

import functools
import hashlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qfpjax._core.numerics import YES, joined
from qfpjax._model.functions import Rows, Scope, Vector, as_vector, output_size
from qfpjax._model.members import PerMember, Ragged, Varying
from qfpjax._reading.by_row import by_row
from qfpjax._reading.data import Data
from qfpjax._reading.facts import ANYWHERE, Span
from qfpjax._reading.graph import Value, evaluate, graph_of

_LONGEST_KEPT = 1 << 12  # bytes of an array that are compared as they are, not by their hash


class Evidence(NamedTuple):
    digests: dict[int, Any]  # by place, of the inputs that were read whole
    answers: list[tuple[Callable[[Data], Any], Any]]


class Source:
    def __init__(self, function: Any, scope: Scope, bounds: Any = None) -> None:
        self.function, self.scope, self._bounds = function, scope, bounds
        self.is_bounded = bounds is not None
        self.data = function.data if isinstance(function, Rows) else None
        self.traced: Any = function if self.data is None else function.f
        self._row = jax.tree.leaves(self.data)
        self._args = jax.tree.leaves(scope.args)
        first = len(self.traced.captured)
        self.of_x = range(first, first + len(scope.layout.shapes))
        self.graph = graph_of(self.traced.program, self.of_x)
        self.copies = self._row[0].shape[0] if self._row else 1
        self.width = output_size(self.traced)
        self.is_readable = self.copies > 0 and not self.graph.has_state
        self.leaves = [*self.traced.captured, *[None] * len(self.of_x), *self._row, *self._args]
        self.at_hand = tuple(map(self._is_exact, range(len(self.leaves))))
        self.evidence: Evidence | None = None  # what the reading under way has looked at

    def inputs(self, x: Any, row: Any = None) -> list[Any]:
        """For a flat x, or None if only data is wanted."""
        of_x = [None] * len(self.of_x) if x is None else self.scope.variable(x)
        leaves = of_x if x is None else jax.tree.leaves(of_x)
        return [*self.traced.captured, *leaves, *jax.tree.leaves(row), *self._args]

    def evaluate(self, values: Sequence[Value], x: Any, row: Any = None, given: Any = None) -> Any:
        return evaluate(values, self.inputs(x, row), given, self.scope.means)

    def each(self, function: Callable[..., Any], *others: Any) -> Any:
        """`function(row, *others)` for each row of `Rows`, with the first two axes merged."""
        if self.data is None:
            return function(None, *others)
        others = jax.tree.map(lambda a: a.reshape(self.copies, -1, *a.shape[1:]), others)
        results = jax.vmap(function)(self.data, *others)
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), results)

    def are_not_negative(self, data: Sequence[Value]) -> Any:
        """Tested when the call runs. Dividing by a negative zero would turn a row over."""

        def of_row(row: Any) -> list[Any]:
            arrays = evaluate(data, self.inputs(None, row))
            return [jnp.ravel((a >= 0) & ~jnp.signbit(a)) for a in arrays]

        return jnp.all(joined(self.each(of_row))) if data else YES

    def rows(self, own: np.ndarray) -> np.ndarray:
        """The places of some of the function's rows among the constraint's."""
        return (np.arange(self.copies)[:, None] * self.width + own).ravel()

    def _is_row(self, place: int) -> bool:
        return 0 <= place - self.of_x.stop < len(self._row)

    def _is_exact(self, place: int) -> bool:
        leaf = self.leaves[place]
        if leaf is None or isinstance(leaf, Varying) or self._is_row(place):
            return False
        return _is_at_hand(leaf)

    def name(self, place: int) -> Any:
        """The same for an input in every function of a call."""
        return ("x", place - self.of_x.start) if place in self.of_x else id(self.leaves[place])

    def is_exact(self, place: int) -> bool:
        return self.at_hand[place]

    def exact(self, place: int) -> np.ndarray:
        self._note(place)
        return _on_host(self.leaves[place])

    def span(self, place: int) -> Span:
        self._note(place)
        return self._span(place)

    def ask(self, question: Callable[[Data], Any]) -> Any:
        evidence, self.evidence = self.evidence, None
        answer, self.evidence = question(Data(self)), evidence
        if evidence is not None:
            evidence.answers.append((question, answer))
        return answer

    def bears_out(self, evidence: Evidence) -> bool:
        self.evidence, data = None, Data(self)
        same = all(self._digest(place) == digest for place, digest in evidence.digests.items())
        return same and all(question(data) == answer for question, answer in evidence.answers)

    def _note(self, place: int) -> None:
        if self.evidence is not None and place not in self.evidence.digests:
            self.evidence.digests[place] = self._digest(place)

    def _digest(self, place: int) -> Any:
        if self.is_exact(place):
            return _digest(_on_host(self.leaves[place]))
        return tuple(map(_digest, self._span(place)))

    def _span(self, place: int) -> Span:
        if place not in self.of_x:
            return _hull(self.leaves[place], self._is_row(place))
        if self._bounds is None:
            return ANYWHERE
        lower, upper = (_hull(side[place - self.of_x.start], False) for side in self._bounds)
        return Span(lower.low, upper.high)


def _is_at_hand(leaf: Any) -> bool:
    if isinstance(leaf, jax.core.Tracer | jax.ShapeDtypeStruct):
        return False
    if isinstance(leaf, jax.Array):
        return leaf.is_fully_addressable and not jnp.issubdtype(leaf.dtype, jax.dtypes.extended)
    return True


def _on_host(leaf: Any) -> np.ndarray:
    return np.asarray(jax.device_get(leaf) if isinstance(leaf, jax.Array) else leaf)


def _hull(leaf: Any, by_row: bool) -> Span:
    """Over the members of a batch, and over the rows of `Rows`."""
    array = leaf.values if isinstance(leaf, PerMember | Ragged) else leaf
    if isinstance(array, Varying) or not _is_at_hand(array) or np.iscomplexobj(array):
        return ANYWHERE
    array, axes = _on_host(array), range(isinstance(leaf, PerMember) + by_row)
    if not array.size:
        return ANYWHERE
    dtype = jax.dtypes.canonicalize_dtype(array.dtype)  # in which a small number may be zero
    if dtype != array.dtype and dtype.kind != "f":  # and a large integer wraps around
        array = array.astype(dtype)
    return Span(*(end(array, tuple(axes)).astype(dtype).astype(float) for end in (np.min, np.max)))


def _digest(array: Any) -> Any:
    array = np.ascontiguousarray(array)
    data = array.reshape(-1).view(np.uint8)
    content = data.tobytes() if data.size <= _LONGEST_KEPT else hashlib.sha256(data).digest()
    return array.dtype, array.shape, content


def vector_of(function: Any, scope: Scope) -> Vector:
    """`as_vector`, with its atoms' slopes, or with a function for each row if there is one."""
    source = Source(function, scope)
    graph, outputs = source.graph, source.graph.outputs
    if source.is_readable and (graph.has_atoms or not set(scope.means).isdisjoint(graph.values)):
        return as_vector(function, scope, functools.partial(source.evaluate, outputs))
    vector = as_vector(function, scope)
    if isinstance(function, Rows) or vector.size < 2:
        return vector
    if len(outputs) > 1 or not source.is_readable or (rows := by_row(outputs)) is None:
        return vector
    return vector.with_rows(
        lambda x, row: rows.row(source.inputs(x), row)[0].astype(scope.layout.dtype),
        rows.data(source.inputs(None)),
        rows.is_wide,
    )
