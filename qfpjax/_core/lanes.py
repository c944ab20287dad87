"""A `vmap` that keeps the members along the last axis, so that every step fills the vector lanes.

JAX's own rules put the members first, and a CPU then loops over axes of three or four entries. This
has a rule for each primitive that would move the axis, and leaves the rest to `jax.vmap`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal

from qfpjax._core.control import across_members, combined
from qfpjax._core.jaxprs import bind, evaluate, opened, scan_parts

_ENTRYWISE = {
    *("add", "add_any", "sub", "mul", "div", "rem", "max", "min", "pow", "clamp", "select_n"),
    *("lt", "le", "gt", "ge", "eq", "ne", "and", "or", "xor", "shift_right_arithmetic", "atan2"),
}
# These leave a last axis alone, as they are.
_UNCHANGED = {
    *("neg", "abs", "sign", "not", "sqrt", "rsqrt", "exp", "exp2", "log", "integer_pow", "square"),
    *("is_finite", "convert_element_type", "stop_gradient", "squeeze", "rev", "split", "cumsum"),
    *("reduce_max", "reduce_min", "reduce_and", "reduce_or", "argmax", "argmin"),
}
_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr"}
_CALLS |= {"custom_jvp_call": "call_jaxpr"}
_MOST_UNROLLED = 4  # terms of a product; XLA would work out the factors of a fused sum many times
_LONGEST_SUM = 32  # XLA stores the terms of a longer sum before it adds them
_MOST_FUSED = 256  # entries of a shared factor; a larger one is worth a library's product


class Lanes(NamedTuple):
    array: Array  # its last axis is the members'


def _varies(value: Any) -> bool:
    return isinstance(value, Lanes)


def in_lanes(
    traced: Any, inputs: Sequence[Any], varies: Sequence[bool], width: int, spread: int
) -> list[Any]:
    """Evaluate a jaxpr. Inputs that vary have a last axis, as the first `spread` results do."""
    interpreter = _Interpreter(width)
    results = interpreter.run(traced, _marked(inputs, varies))
    return interpreter.bare(results, [k < spread for k in range(len(results))])


def _varying(traced: Any, flags: Sequence[bool]) -> list[bool]:
    """Which results differ by member, given which inputs do."""
    jaxpr = opened(traced)[0]
    found = {a for a, flag in zip(jaxpr.invars, flags, strict=True) if flag}

    def read(atoms: Sequence[Any]) -> list[bool]:
        return [not isinstance(a, Literal) and a in found for a in atoms]

    for step in jaxpr.eqns:
        if any(own := read(step.invars)):
            flow = zip(step.outvars, _results_vary(step, own), strict=True)
            found.update(a for a, flag in flow if flag)
    return read(jaxpr.outvars)


def _results_vary(step: JaxprEqn, flags: list[bool]) -> list[bool]:
    name, params = step.primitive.name, step.params
    if name in _CALLS:
        return _varying(params[_CALLS[name]], flags)
    if name == "while":
        return _carry_varies(step, flags)[0]
    if name == "scan":
        return _scan_varies(step, flags)[1]
    if name == "cond" and not flags[0]:
        by_branch = (_varying(body, flags[1:]) for body in params["branches"])
        return list(map(any, zip(*by_branch, strict=True)))
    return [step.primitive is not across_members] * len(step.outvars)


def _while_parts(step: JaxprEqn, inputs: Sequence[Any]) -> tuple[list[Any], ...]:
    """What the test reads, what the body reads, and the carry."""
    first = step.params["cond_nconsts"]
    second = first + step.params["body_nconsts"]
    return list(inputs[:first]), list(inputs[first:second]), list(inputs[second:])


def _carry_varies(step: JaxprEqn, flags: list[bool]) -> tuple[list[bool], bool]:
    """Of a `while`; and whether its test does."""
    (of_test, of_body, carry), before = _while_parts(step, flags), None
    while carry != before:
        before, after = carry, _varying(step.params["body_jaxpr"], [*of_body, *carry])
        (test,) = _varying(step.params["cond_jaxpr"], [*of_test, *carry])
        carry = [a or b or test for a, b in zip(before, after, strict=True)]
    return carry, test


def _scan_varies(step: JaxprEqn, flags: list[bool]) -> tuple[list[bool], list[bool]]:
    """The inputs of its body, and its results."""
    (fixed, carried), flags, before = scan_parts(step), list(flags), None
    while flags != before:
        before, after = list(flags), _varying(step.params["jaxpr"], flags)
        for k in range(carried):
            after[k] = flags[fixed + k] = flags[fixed + k] or after[k]
    return flags, after


class _Interpreter:
    def __init__(self, width: int) -> None:
        self.width = width

    def run(self, traced: Any, inputs: Sequence[Any]) -> list[Any]:
        return evaluate(traced, inputs, self._apply)

    def _spread(self, value: Any) -> Array:
        if _varies(value):
            return value.array
        shape = np.shape(value)
        return lax.broadcast_in_dim(value, (*shape, self.width), range(len(shape)))

    def bare(self, values: Sequence[Any], flags: Sequence[bool]) -> list[Any]:
        return [self._spread(a) if flag else a for a, flag in zip(values, flags, strict=True)]

    def _apply(self, step: JaxprEqn, inputs: list[Any]) -> list[Any]:
        name, flags = step.primitive.name, list(map(_varies, inputs))
        if not any(flags):
            return bind(step, inputs)
        if name in _CALLS:
            return self.run(step.params[_CALLS[name]], inputs)
        if step.primitive is across_members:
            return [combined(inputs[0].array)]
        if name in ("while", "scan") or (name == "cond" and not flags[0]):
            return getattr(self, f"_{name}")(step, inputs, flags)
        results = self._in_place(step, inputs, flags)
        if results is None:
            axes = tuple(-1 if flag else None for flag in flags)
            results = jax.vmap(lambda *a: bind(step, a), axes, -1)(*self.bare(inputs, flags))
        return list(map(Lanes, results))

    def _in_place(self, step: JaxprEqn, inputs: list[Any], flags: list[bool]) -> Any:
        """The results of a step that has a rule here, or else None."""
        name, params, spread = step.primitive.name, step.params, self._spread
        kind: Any = step.outvars[0].aval if step.outvars else None
        shape = (*getattr(kind, "shape", ()), self.width)

        def changed(*arrays: Any, **changes: Any) -> list[Any]:
            return bind(step.replace(params=params | changes), arrays)

        if name == "reduce_sum":
            return [_fused_sum(inputs[0].array, params["axes"])]
        if name in _UNCHANGED:
            return bind(step, [inputs[0].array])
        if name in _ENTRYWISE:
            return bind(step, [self._fitted(a, shape) for a in inputs])
        if name in ("concatenate", "optimization_barrier"):
            return bind(step, list(map(spread, inputs)))
        if name == "stack":
            return [jnp.stack(list(map(spread, inputs)), params["axis"])]
        if name == "reshape" and params["dimensions"] is None:
            return [lax.reshape(inputs[0].array, shape)]
        if name == "broadcast_in_dim":
            axes = (*params["broadcast_dimensions"], len(shape) - 1)
            return [lax.broadcast_in_dim(inputs[0].array, shape, axes)]
        if name == "transpose":
            return [lax.transpose(inputs[0].array, (*params["permutation"], len(shape) - 1))]
        if name == "slice":
            strides = params["strides"] and (*params["strides"], 1)
            ends = (*params["start_indices"], 0), (*params["limit_indices"], self.width)
            return [lax.slice(inputs[0].array, *ends, strides)]
        if name == "pad" and not flags[1]:
            config = (*params["padding_config"], (0, 0, 0))
            return changed(inputs[0].array, inputs[1], padding_config=config)
        if name == "dynamic_slice" and not any(flags[1:]):
            zero = np.zeros((), jax.typeof(inputs[1]).dtype)
            return changed(inputs[0].array, *inputs[1:], zero, slice_sizes=shape)
        if name == "dynamic_update_slice" and inputs[2:] and not any(flags[2:]):
            zero = np.zeros((), jax.typeof(inputs[2]).dtype)
            return changed(*map(spread, inputs[:2]), *inputs[2:], zero)
        if name == "reduce" and not any(flags[len(flags) // 2 :]):
            return changed(*map(spread, inputs[: len(flags) // 2]), *inputs[len(flags) // 2 :])
        if name == "dot_general" and all(_varies(a) or a.size <= _MOST_FUSED for a in inputs):
            left, right = (spread(a).astype(kind.dtype) for a in inputs)
            return [_product(left, right, params["dimension_numbers"])]
        return None

    def _fitted(self, value: Any, shape: tuple[int, ...]) -> Any:
        array = value.array if _varies(value) else value
        own = np.shape(array)
        if own == shape:
            return array
        last = [len(shape) - 1] * _varies(value)
        return lax.broadcast_in_dim(array, shape, [*range(len(own) - len(last)), *last])

    def _through(
        self, body: Any, inputs: Sequence[Any], flags: Sequence[bool]
    ) -> Callable[[Sequence[Any]], list[Any]]:
        """A body as a function of bare arrays, which follow the inputs."""
        return lambda arrays: self.run(body, [*inputs, *_marked(arrays, flags)])

    def _while(self, step: JaxprEqn, inputs: list[Any], flags: list[bool]) -> list[Any]:
        of_test, of_body, first = _while_parts(step, inputs)
        flags, test_varies = _carry_varies(step, flags)
        test = self._through(step.params["cond_jaxpr"], of_test, flags)
        body = self._through(step.params["body_jaxpr"], of_body, flags)

        def turn(carry: list[Any]) -> list[Any]:
            return self.bare(body(carry), flags)

        def masked(both: tuple[Array, list[Any]]) -> tuple[Array, list[Any]]:
            running, old = both
            pairs = zip(turn(old), old, strict=True)
            new = [lax.select(self._fitted(Lanes(running), a.shape), a, b) for a, b in pairs]
            return test(new)[0].array, new

        first = self.bare(first, flags)
        if test_varies:
            both = test(first)[0].array, first
            return _marked(lax.while_loop(lambda both: both[0].any(), masked, both)[1], flags)
        return _marked(lax.while_loop(lambda carry: test(carry)[0], turn, first), flags)

    def _scan(self, step: JaxprEqn, inputs: list[Any], flags: list[bool]) -> list[Any]:
        (fixed, carried), (flags, of_results) = scan_parts(step), _scan_varies(step, flags)
        body = self._through(step.params["jaxpr"], inputs[:fixed], flags[fixed:])

        def turn(carry: list[Any], own: list[Any]) -> tuple[list[Any], list[Any]]:
            results = self.bare(body([*carry, *own]), of_results)
            return results[:carried], results[carried:]

        rest = self.bare(inputs[fixed:], flags[fixed:])
        options = {key: step.params[key] for key in ("length", "reverse", "unroll")}
        last, stacked = lax.scan(turn, rest[:carried], rest[carried:], **options)
        return _marked([*last, *stacked], of_results)

    def _cond(self, step: JaxprEqn, inputs: list[Any], flags: list[bool]) -> list[Any]:
        of_results, branches = _results_vary(step, flags), step.params["branches"]

        def branch(body: Any) -> list[Any]:
            return self.bare(self.run(body, inputs[1:]), of_results)

        if platforms := step.params.get("branches_platforms"):  # lanes are for a CPU
            own = next(k for k, names in enumerate(platforms) if names is None or "cpu" in names)
            return _marked(branch(branches[own]), of_results)
        results = lax.switch(inputs[0], [functools.partial(branch, body) for body in branches])
        return _marked(results, of_results)


def _marked(arrays: Sequence[Any], flags: Sequence[bool]) -> list[Any]:
    return [Lanes(a) if flag else a for a, flag in zip(arrays, flags, strict=True)]


def _product(a: Array, b: Array, dimensions: Any) -> Array:
    """`dot_general` as a sum of entrywise products, which XLA fuses."""
    (a_summed, b_summed), (a_both, b_both) = dimensions
    lead = len(a_summed) + len(a_both)
    a = jnp.moveaxis(a, (*a_summed, *a_both), range(lead))
    b = jnp.moveaxis(b, (*b_summed, *b_both), range(lead))
    a, b = (
        lax.expand_dims(a, range(a.ndim - 1, a.ndim + b.ndim - lead - 2)),
        lax.expand_dims(b, range(lead, a.ndim - 1)),
    )
    axes = tuple(range(len(a_summed)))
    if 0 < np.prod(a.shape[: len(axes)]) <= _MOST_UNROLLED:
        return functools.reduce(lax.add, map(lax.mul, _parts(a, axes), _parts(b, axes)))
    if len(axes) == 1 and _LONGEST_SUM < len(a) <= _MOST_UNROLLED * _LONGEST_SUM:
        firsts = range(0, len(a), _LONGEST_SUM)
        chunks = (a[k : k + _LONGEST_SUM] * b[k : k + _LONGEST_SUM] for k in firsts)
        return functools.reduce(lax.add, (_fused_sum(chunk, axes) for chunk in chunks))
    return _fused_sum(a * b, axes)


def _fused_sum(terms: Array, axes: tuple[int, ...]) -> Array:
    """XLA hands a plain sum to a library, which takes several times as long over short axes."""
    if not jnp.issubdtype(terms.dtype, jnp.floating):
        return jnp.sum(terms, axes, terms.dtype)
    return lax.reduce(terms, terms.dtype.type(0), lambda a, b: a - lax.neg(b), axes)


def _parts(array: Array, axes: tuple[int, ...]) -> list[Array]:
    parts = [array]
    for axis in sorted(axes, reverse=True):
        parts = [lax.index_in_dim(a, k, axis, False) for a in parts for k in range(a.shape[axis])]
    return parts
