"""One row of an array as a function of its own slice of the data, where the steps keep rows apart.

The rows' axis is followed back to where x is broadcast or multiplied. It stays, with length one.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from qfpjax._core.numerics import short_sum
from qfpjax._reading import host
from qfpjax._reading.graph import Value, computed, evaluate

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
        self._outputs = [(a, a.shape.index(self.count)) for a in outputs]
        self._steps: dict[tuple[Value, int], Sequence[Axis]] = {}
        self._sliced: list[tuple[Value, int]] = []
        self._shared: list[Value] = []
        waiting: list[tuple[Value, Any]] = list(self._outputs)
        while waiting:
            value, axis = item = waiting.pop()
            if axis is None:
                self._shared.append(value)
            elif not value.moves:
                self._sliced += [item] * (item not in self._sliced)
            elif item not in self._steps:
                if value.op == "input" or (axes := _axes(value, axis)) is None:
                    raise NotImplementedError
                self._steps[item] = axes
                waiting += zip(value.inputs, axes, strict=True)
        # Where each row is one number throughout, matrix products serve all rows far better.
        self.is_wide = any(value.size > self.count for value, _ in self._steps)

    def data(self, inputs: Any) -> list[Any]:
        """The arrays that have a slice for each row, along their first axis."""
        arrays = evaluate([value for value, _ in self._sliced], inputs)
        return [jnp.moveaxis(a, axis, 0) for a, (_, axis) in zip(arrays, self._sliced, strict=True)]

    def row(self, inputs: Any, data: list[Any]) -> list[Any]:
        """The outputs' entries for one slice of `data`."""
        shared = zip(self._shared, evaluate(self._shared, inputs), strict=True)
        known: dict[Any, Any] = {(value, None): array for value, array in shared}
        known |= {
            (v, k): jnp.expand_dims(a, k) for (v, k), a in zip(self._sliced, data, strict=True)
        }
        for value, axis in sorted(self._steps, key=lambda item: item[0].index):
            changes = {}
            if name := _SHAPES.get(value.op):
                shape = value.params[name]
                changes[name] = (*shape[:axis], 1, *shape[axis + 1 :])
            own = [known[item] for item in zip(value.inputs, self._steps[value, axis], strict=True)]
            if _is_short_sum(value):
                known[value, axis] = short_sum(jnp.moveaxis(own[0], value.params["axes"][0], -1))
            else:
                known[value, axis] = computed(value, own, **changes)[0]
        return [jnp.reshape(known[item], ()) for item in self._outputs]


def _is_short_sum(value: Value) -> bool:
    if value.op != "reduce_sum" or len(value.params["axes"]) != 1 or not value.is_real:
        return False
    return 2 * value.size <= value.inputs[0].size <= _LONGEST_SHORT_SUM * value.size


def by_row(outputs: Sequence[Value]) -> ByRow | None:
    try:
        return ByRow(outputs)
    except NotImplementedError:
        return None
