"""One row of an array as a function of its own slice of the data, where the steps keep rows apart.

The rows' axis is followed back to where x is broadcast or multiplied. It stays, with length one.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from qfpjax._core.numerics import short_sum
from qfpjax._reading import host
from qfpjax._reading.graph import Known, Value, computed, evaluate, evaluated

_ENTRYWISE = {*host.ENTRYWISE, "integer_pow", "erf_inv", "lgamma", "atan2", "clamp"}
_REDUCTIONS = ("reduce_sum", "reduce_max", "reduce_min", "reduce_prod")
_SHAPES = {"broadcast_in_dim": "shape", "reshape": "new_sizes", "slice": "limit_indices"}
_LONGEST_SHORT_SUM = 64
Axis = int | None  # None for an array that all rows share


def _axes(value: Value, axis: int) -> Sequence[Axis] | None:
    """The rows' axis in each input; None if the step mixes rows."""
    op, params, rows, first = value.op, value.params, value.shape[axis], value.inputs[0]
    if op in _ENTRYWISE:
        places = ((a.shape, axis - len(value.shape) + len(a.shape)) for a in value.inputs)
        return [k if k >= 0 and shape[k] == rows else None for shape, k in places]
    if op in _REDUCTIONS or op == "squeeze":
        gone = params["dimensions" if op == "squeeze" else "axes"]
        return [[k for k in range(len(first.shape)) if k not in gone][axis]]
    if op == "broadcast_in_dim":
        kept = list(params["broadcast_dimensions"])
        own = kept.index(axis) if axis in kept else None
        return [own if own is not None and first.shape[own] == rows else None]
    if op == "transpose":
        return [params["permutation"][axis]]
    if op == "reshape" and params["dimensions"] is None:
        before = math.prod(value.shape[:axis])
        alike = [
            k
            for k, n in enumerate(first.shape)
            if (math.prod(first.shape[:k]), n) == (before, rows)
        ]
        return alike[:1] or None
    if op == "slice":
        return [axis] if first.shape[axis] == rows else None
    if op in ("concatenate", "cumsum") and params.get("dimension", params.get("axis")) != axis:
        return [axis] * len(value.inputs)
    if op == "stack" and params["axis"] != axis:
        return [axis - (axis > params["axis"])] * len(value.inputs)
    if op == "dot_general":
        contracted, batch = params["dimension_numbers"]
        left, right = (
            [k for k in range(len(a.shape)) if k not in (*contracted[side], *batch[side])]
            for side, a in enumerate(value.inputs)
        )
        return [*zip(*batch, strict=True), *((k, None) for k in left), *((None, k) for k in right)][
            axis
        ]
    return None


class ByRow:
    """Arrays that each have one entry a row."""

    def __init__(self, outputs: Sequence[Value]) -> None:
        """Raises `NotImplementedError` if a step mixes rows."""
        self.count = outputs[0].size
        if self.count < 2 or any(
            not a.size == max(a.shape, default=0) == self.count for a in outputs
        ):
            raise NotImplementedError
        self._outputs, self._shared = list(outputs), list[Value]()
        self._axis: dict[Value, int] = {}
        self._steps: dict[Value, Sequence[Axis]] = {}
        waiting: list[tuple[Value, Any]] = [(a, a.shape.index(self.count)) for a in outputs]
        while waiting:
            value, axis = waiting.pop()
            if axis is None:
                self._shared.append(value)
            elif self._axis.setdefault(value, axis) != axis:
                raise NotImplementedError
            elif value.moves and value not in self._steps:
                if value.op == "input" or (axes := _axes(value, axis)) is None:
                    raise NotImplementedError
                self._steps[value] = axes
                waiting += zip(value.inputs, axes, strict=True)
        self._sliced = [value for value in self._axis if not value.moves]
        # Where each row is one number throughout, matrix products serve all rows far better.
        self.is_wide = any(value.size > self.count for value in self._steps)

    def data(self, inputs: Any) -> list[Any]:
        """The arrays that have a slice for each row, along their first axis."""
        arrays = zip(self._sliced, evaluate(self._sliced, inputs), strict=True)
        return [jnp.moveaxis(array, self._axis[value], 0) for value, array in arrays]

    def row(self, inputs: Any, data: list[Any]) -> list[Any]:
        """The outputs' entries for one slice of `data`."""
        shared = dict(zip(self._shared, evaluate(self._shared, inputs), strict=True))

        def step(value: Value, known: Known) -> Any:
            pairs = zip(value.inputs, self._steps[value], strict=True)
            arrays, changes = [shared[a] if k is None else known[a] for a, k in pairs], {}
            if _is_short_sum(value):
                return short_sum(jnp.moveaxis(arrays[0], value.params["axes"][0], -1))
            if name := _SHAPES.get(value.op):
                shape, axis = value.params[name], self._axis[value]
                changes[name] = (*shape[:axis], 1, *shape[axis + 1 :])
            return computed(value, arrays, **changes)[0]

        slices = zip(self._sliced, data, strict=True)
        known = {value: jnp.expand_dims(array, self._axis[value]) for value, array in slices}
        evaluated(sorted(self._steps, key=lambda value: value.index), known, step)
        return [jnp.reshape(known[value], ()) for value in self._outputs]


def _is_short_sum(value: Value) -> bool:
    if value.op != "reduce_sum" or len(value.params["axes"]) != 1 or not value.is_real:
        return False
    return 2 * value.size <= value.inputs[0].size <= _LONGEST_SHORT_SUM * value.size


def by_row(outputs: Sequence[Value]) -> ByRow | None:
    try:
        return ByRow(outputs)
    except NotImplementedError:
        return None
