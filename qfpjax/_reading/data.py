"""The numbers of those arrays of a graph that x does not enter, where they are at hand."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from qfpjax._reading import host
from qfpjax._reading.facts import Span
from qfpjax._reading.graph import Known, Value, ancestors, evaluated


class Inputs(Protocol):
    """The inputs of a function, by place."""

    def is_exact(self, place: int) -> bool:
        """Whether it is one array that is at hand."""

    def exact(self, place: int) -> np.ndarray: ...

    def span(self, place: int) -> Span:
        """For x, its bounds."""

    def ask(self, question: Any) -> Any:
        """`question(data)`. Other data that gives the same answer needs no new reading."""


class Data:
    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        self._is_exact: dict[Value, bool] = {}
        self._arrays: dict[Value, np.ndarray] = {}

    def is_exact(self, value: Value) -> bool:
        if value.moves:
            return False
        if value not in self._is_exact:
            for part in ancestors([value], self._is_exact):
                if part not in self._is_exact:
                    self._is_exact[part] = self._is_at_hand(part)
        return self._is_exact[value]

    def _is_at_hand(self, value: Value) -> bool:
        if value.op == "input":
            return self.inputs.is_exact(value.place)
        if value.op == "literal":
            return not isinstance(value.literal, jax.core.Tracer) and is_number(value)
        # The platform is not known yet, and a step with effects must not run twice.
        plain = value.name != "platform_index" and not value.step.effects and is_number(value)
        return plain and all(self._is_exact[a] for a in value.inputs)

    def array(self, value: Value) -> np.ndarray:
        """The numbers of data that `is_exact`."""
        return evaluated(ancestors([value], self._arrays), self._arrays, self._exactly)[value]

    def _exactly(self, value: Value, known: Known) -> np.ndarray:
        if value.step is None:
            found = self.inputs.exact(value.place) if value.op == "input" else value.literal
        else:
            found = host.exactly(value, [known[a] for a in value.inputs])
        return np.asarray(found).astype(value.dtype, copy=False)

    def passed_on(self, value: Value, stand_ins: list[Any], fill: Any = None) -> np.ndarray | None:
        """A step applied to stand-ins for the inputs that it carries; None if indices are open."""
        inputs: list[Any] = list(value.inputs)
        inputs[(host.MOVES | host.SUMS).get(value.op, host.ALL)] = [
            np.broadcast_to(np.asarray(found, float), a.shape)
            for found, a in zip(stand_ins, host.carried(value), strict=True)
        ]
        if not all(self.is_exact(a) for a in inputs if isinstance(a, Value)):
            return None
        arrays = [self.array(a) if isinstance(a, Value) else a for a in inputs]
        return host.apply(value, arrays, fill)


def is_number(value: Value) -> bool:
    return jnp.issubdtype(value.dtype, jnp.number) or value.dtype == bool
