"""Steps on NumPy arrays. JAX would compile each one, which costs more than the whole reading."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.special
from jax import lax

from qfpjax._core.sharding import without_mesh
from qfpjax._model.pairs import from_parts
from qfpjax._reading.graph import Value, computed

# Steps that only move entries, and steps that add them up. Each has the inputs whose entries
# it takes; the others are indices.
ALL, FIRST, UPDATED = slice(None), slice(1), slice(0, 3, 2)
MOVES = {
    **dict.fromkeys(("reshape", "transpose", "broadcast_in_dim", "squeeze", "slice", "rev"), FIRST),
    **dict.fromkeys(("split", "unstack", "tile", "gather", "dynamic_slice"), FIRST),
    **dict.fromkeys(("concatenate", "stack", "pad"), ALL),
    "convert_element_type": FIRST,
    "dynamic_update_slice": slice(2),
    "scatter": UPDATED,
    "select_n": slice(1, None),
}
SUMS = {
    **dict.fromkeys(("add", "add_any", "reduce_sum", "cumsum", "reduce_window_sum"), ALL),
    "scatter-add": UPDATED,
}
PRODUCTS = ("mul", "dot_general", "bcoo_dot_general", "bcsr_dot_general", "conv_general_dilated")
ENTRYWISE = {
    **{name: getattr(np, name) for name in ("abs", "add", "ceil", "cbrt", "conj", "cos", "cosh")},
    **{name: getattr(np, name) for name in ("exp", "exp2", "expm1", "floor", "hypot", "imag")},
    **{name: getattr(np, name) for name in ("log", "log1p", "log2", "logaddexp", "real", "sign")},
    **{name: getattr(np, name) for name in ("sin", "sinh", "sqrt", "square", "tan", "tanh")},
    **{"a" + name: getattr(np, "arc" + name) for name in ("sin", "cos", "tan", "sinh", "tanh")},
    **{"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal, "gt": np.greater},
    **{"ge": np.greater_equal, "and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert},
    **{"sub": np.subtract, "mul": np.multiply, "neg": np.negative, "pow": np.power},
    **{"max": np.maximum, "min": np.minimum, "add_any": np.add, "is_finite": np.isfinite},
    **{name: getattr(scipy.special, name) for name in ("entr", "kl_div", "rel_entr", "xlogy")},
    **{name: getattr(scipy.special, name) for name in ("erf", "erfc", "log_ndtr", "ndtr")},
    "div": np.divide,
    "logistic": lambda a: 1 / (1 + np.exp(-a)),
    "rsqrt": lambda a: 1 / np.sqrt(a),
    "complex": lambda a, b: from_parts(*np.broadcast_arrays(a, b)),
    "select_n": lambda which, *cases: _chosen(which, cases),
    **dict.fromkeys(("convert_element_type", "stop_gradient"), lambda a: a),
}


def carried(value: Value) -> tuple[Value, ...]:
    """The inputs of a step whose entries it takes."""
    return value.inputs[(MOVES | SUMS).get(value.op, ALL)]


def _chosen(which: np.ndarray, cases: tuple[np.ndarray, ...]) -> np.ndarray:
    if np.any((which < 0) | (which >= len(cases))):
        raise NotImplementedError
    return np.select([which == k for k in range(len(cases))], cases, cases[0])


def _broadcast(value: Value, a: np.ndarray) -> np.ndarray:
    shape = np.ones(len(value.shape), int)
    shape[list(value.params["broadcast_dimensions"])] = a.shape
    return np.broadcast_to(a.reshape(shape), value.shape)


def _slice(value: Value, a: np.ndarray) -> np.ndarray:
    start, limit, strides = map(value.params.get, ("start_indices", "limit_indices", "strides"))
    return a[tuple(map(slice, start, limit, strides or [1] * a.ndim))]  # type: ignore[arg-type]


def _window(starts: Any, sizes: Any, shape: Any) -> tuple[slice, ...]:
    starts = np.clip(np.array(starts, int), 0, np.subtract(shape, sizes))
    return tuple(map(slice, starts, starts + sizes))


def _updated(value: Value, a: np.ndarray, update: np.ndarray, *starts: Any) -> np.ndarray:
    result = np.array(a, np.result_type(a, update))
    result[_window(starts, update.shape, a.shape)] = update
    return result


def _pad(value: Value, a: np.ndarray, filling: np.ndarray) -> np.ndarray:
    config = value.params["padding_config"]
    if any(low < 0 or high < 0 for low, high, _ in config):
        raise NotImplementedError
    result = np.full(value.shape, filling, np.result_type(a, filling))
    ends = zip(config, value.shape, strict=True)
    result[*(slice(low, size - high, gap + 1) for (low, high, gap), size in ends)] = a
    return result


def _gather(value: Value, a: np.ndarray, starts: np.ndarray, fill: Any = None) -> np.ndarray:
    numbers, sizes = value.params["dimension_numbers"], value.params["slice_sizes"]
    mapped = list(numbers.start_index_map)
    if numbers.operand_batching_dims or not a.size or not np.can_cast(starts.dtype, int):
        raise NotImplementedError
    starts = np.expand_dims(starts.astype(int), numbers.offset_dims)
    room = np.subtract(a.shape, sizes)[mapped]
    grid = np.indices(value.shape, sparse=True)
    kept = [axis for axis in range(a.ndim) if axis not in numbers.collapsed_slice_dims]
    index: list[Any] = [np.zeros(value.shape, int)] * a.ndim
    for axis, offset in zip(kept, numbers.offset_dims, strict=True):
        index[axis] = index[axis] + grid[offset]
    for k, axis in enumerate(mapped):
        index[axis] = index[axis] + np.clip(starts[..., k], 0, room[k])
    outside = np.any((starts < 0) | (starts > room), axis=-1)
    if value.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP and outside.any():
        return np.where(outside, value.params["fill_value"] if fill is None else fill, a[*index])
    return a[*index]


def _dot(value: Value, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    a, b = grouped(value, a, b)
    return (a @ b.mT).reshape(value.shape)


def grouped(value: Value, a: np.ndarray, b: np.ndarray) -> list[np.ndarray]:
    """The factors of a `dot_general`, each with the axes (batch, free, contracted)."""
    results = []
    for array, contracted, batch in zip((a, b), *value.params["dimension_numbers"], strict=True):
        free = [axis for axis in range(array.ndim) if axis not in (*contracted, *batch)]
        sizes = [math.prod(array.shape[k] for k in axes) for axes in (batch, free, contracted)]
        results.append(array.transpose(*batch, *free, *contracted).reshape(sizes))
    return results


def sparse_factor(value: Value, entries: np.ndarray, *indices: np.ndarray) -> Any:
    """The matrix of a sparse product, as it acts on the contracted axis of the other factor."""
    (contracted, other), batch = value.params["dimension_numbers"]
    shape = value.params["lhs_spinfo"].shape
    if len(shape) != 2 or entries.ndim != 1 or len(other) != 1 or batch[0]:
        raise NotImplementedError
    if len(indices) == 2:
        rows, columns = (
            np.searchsorted(indices[1], np.arange(entries.size), "right") - 1,
            indices[0],
        )
    else:
        rows, columns = indices[0].T
    if min(rows.min(initial=0), columns.min(initial=0)) < 0:
        raise NotImplementedError
    stored = (rows < shape[0]) & (columns < shape[1])  # the rest is padding
    matrix = scipy.sparse.csr_array((entries[stored], (rows[stored], columns[stored])), shape)
    return matrix if contracted[0] == 1 else matrix.T


def _sparse_dot(value: Value, *inputs: np.ndarray) -> np.ndarray:
    matrix = sparse_factor(value, *inputs[:-1])
    other = np.moveaxis(inputs[-1], value.params["dimension_numbers"][0][1][0], 0)
    return (matrix @ other.reshape(len(other), -1)).reshape(value.shape)


def running(function: Any, value: Value, a: np.ndarray) -> np.ndarray:
    axis = value.params["axis"]
    flip = functools.partial(np.flip, axis=axis) if value.params["reverse"] else np.asarray
    return flip(function.accumulate(flip(a), axis))


_STEPS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "gather": _gather,
    "pad": _pad,
    "dynamic_update_slice": _updated,
    "dynamic_slice": lambda v, a, *starts: a[_window(starts, v.shape, a.shape)],
    "reshape": lambda v, a: a.transpose(v.params["dimensions"] or range(a.ndim)).reshape(v.shape),
    "squeeze": lambda v, a: a.reshape(v.shape),
    "transpose": lambda v, a: a.transpose(v.params["permutation"]),
    "rev": lambda v, a: np.flip(a, v.params["dimensions"]),
    "tile": lambda v, a: np.tile(a, v.params["reps"]),
    "concatenate": lambda v, *parts: np.concatenate(parts, v.params["dimension"]),
    "stack": lambda v, *parts: np.stack(parts, v.params["axis"]),
    "unstack": lambda v, a: a.take(v.place, v.params["axis"]),
    "split": lambda v, a: np.split(a, np.cumsum(v.params["sizes"]), v.params["axis"])[v.place],
    "iota": lambda v: np.indices(v.shape, sparse=True)[v.params["dimension"]],
    "integer_pow": lambda v, a: a ** v.params["y"],
    "reduce_sum": lambda v, a: a.sum(tuple(v.params["axes"])),
    "reduce_max": lambda v, a: a.max(tuple(v.params["axes"]), initial=_least(a)),
    "reduce_min": lambda v, a: a.min(tuple(v.params["axes"]), initial=-_least(a)),
    "cumsum": functools.partial(running, np.add),
    "cummax": functools.partial(running, np.maximum),
    "cummin": functools.partial(running, np.minimum),
    "dot_general": _dot,
    "bcoo_dot_general": _sparse_dot,
    "bcsr_dot_general": _sparse_dot,
}


KNOWN = {*ENTRYWISE, *_STEPS}  # any other step is left to JAX
# All twins agree with JAX on floats of one dtype. By kind of dtype, these do on others too.
_ANY_KIND = ("eq", "ne", "iota", "stop_gradient")
_ORDERED = ("lt", "le", "gt", "ge", "max", "min", "and", "or", "not", *_ANY_KIND)
_RING = ("add", "add_any", "sub", "mul", "neg", "reduce_sum", "cumsum")
_SURE = {
    "f": KNOWN,
    "b": _ORDERED,
    **dict.fromkeys("iu", (*_ORDERED, *_RING, "abs", "sign")),
    "c": (*_ANY_KIND, *_RING, "abs", "conj", "real", "imag", "dot_general"),
}


def _least(a: np.ndarray) -> float:
    if a.dtype.kind != "f":
        raise NotImplementedError
    return -np.inf


def _twin(value: Value, inputs: list[Any], fill: Any = None) -> np.ndarray:
    if value.op in ENTRYWISE:
        return ENTRYWISE[value.op](*inputs)
    if value.op in _STEPS:
        return _STEPS[value.op](value, *inputs, *[fill] * (value.op == "gather"))
    raise NotImplementedError


def _has_sure_twin(value: Value) -> bool:
    """NumPy has rules of its own for mixed dtypes, for casts, and for dividing integers."""
    dtypes = {a.dtype for a in value.inputs} or {value.dtype}
    if value.op.startswith("bc"):  # beside its indices
        dtypes = {value.inputs[0].dtype, value.inputs[-1].dtype}
    if value.op in PRODUCTS:
        dtypes.add(value.dtype)
    kinds = "".join(getattr(dtype, "kind", "V") for dtype in (*dtypes, value.dtype))
    if "V" in kinds:
        return False
    if value.op == "convert_element_type":  # JAX saturates where a float does not fit an integer
        return kinds[0] in "biu" or kinds in ("ff", "fb", "fc", "cc")
    return value.op in MOVES or (len(dtypes) == 1 and value.op in _SURE[kinds[0]])


def exactly(value: Value, inputs: list[np.ndarray]) -> np.ndarray:
    """The value as JAX computes it, from its inputs in their own dtypes."""
    if _has_sure_twin(value):
        with contextlib.suppress(NotImplementedError):
            return np.broadcast_to(_twin(value, inputs), value.shape)
    with _eagerly():
        return np.asarray(computed(value, list(map(jnp.asarray, inputs)))[value.place])


def apply(value: Value, inputs: list[Any], fill: Any = None) -> np.ndarray:
    """A move, sum or product of stand-ins in float64. `fill` is for what a gather does not find."""
    inputs = list(map(np.asarray, inputs))
    try:
        result = _twin(value, inputs, fill)
    except NotImplementedError:
        result = _by_jax(value, inputs, fill)
    return np.broadcast_to(result, value.shape)


@contextlib.contextmanager
def _eagerly() -> Iterator[None]:
    with jax.ensure_compile_time_eval(), jax.enable_x64(True), without_mesh():
        yield


def _by_jax(value: Value, inputs: list[Any], fill: Any) -> np.ndarray:
    changes = {"fill_value": fill} if value.op == "gather" and fill is not None else {}
    with _eagerly():
        arrays = list(map(jnp.asarray, inputs))
        return np.asarray(computed(value, arrays, **changes)[value.place])
