"""Apply a step that was traced in float32 to inputs of which some have been widened to float64.

Wideness spreads from x. Steps on data alone keep the user's precision, since their rounding may
decide a mask, an index or a number of turns. A step that cannot be widened runs as it was traced.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from qfpjax._core.jaxprs import bind, opened, scan_parts
from qfpjax._core.precision import wide

Evaluate = Callable[..., list[Any]]  # of a jaxpr with its constants, and its arguments

_OF_THE_BITS = ("bitcast_convert_type", "nextafter")


def has_wide_input(step: JaxprEqn, inputs: Sequence[Any]) -> bool:
    return any(map(_is_widened, inputs, _types(step.invars)))


def widened(step: JaxprEqn, inputs: Sequence[Any], evaluate: Evaluate) -> list[Any]:
    name, params = step.primitive.name, step.params
    if name == "while":
        return _while(step, inputs, evaluate)
    if name == "scan":
        return scan(step, functools.partial(evaluate, params["jaxpr"]), inputs)
    if name in ("closed_call", "custom_vmap_call"):
        return evaluate(params.get("call_jaxpr") or params["call"], *inputs)
    wider = step.replace(params={key: _retyped(a, evaluate) for key, a in params.items()})
    if name not in _OF_THE_BITS and _takes_wide_types(wider):
        return bind(wider, all_wide(step.invars, inputs))
    return all_wide(step.outvars, bind(step, list(map(_cast, inputs, _types(step.invars)))))


def all_wide(atoms: Sequence[Any], arrays: Sequence[Any]) -> list[Any]:
    """A number that is not wide yet is first rounded to its atom's type, as the user's is."""
    return [
        a if _is_widened(a, dtype) else _cast(_cast(a, dtype), wide(dtype))
        for a, dtype in zip(arrays, _types(atoms), strict=True)
    ]


def _types(atoms: Sequence[Any]) -> list[Any]:
    return [atom.aval.dtype if _is_array(atom.aval) else None for atom in atoms]


def _is_array(kind: Any) -> bool:
    return isinstance(kind, jax.core.ShapedArray)


def _is_widened(array: Any, dtype: Any) -> bool:
    own = getattr(array, "dtype", dtype)
    return own != dtype and own == wide(dtype) and jax.typeof(array).dtype == own


def _cast(array: Any, dtype: Any) -> Any:
    if dtype is None or not jnp.issubdtype(dtype, jnp.inexact):
        return array
    if isinstance(array, jax.Array):
        return array if array.dtype == dtype else lax.convert_element_type(array, dtype)
    return np.array(np.asarray(array), dtype)


def _wide_kind(kind: Any) -> Any:
    return jax.core.ShapedArray(kind.shape, wide(kind.dtype))


def _takes_wide_types(step: JaxprEqn) -> bool:
    """A callback or a foreign kernel has results of a fixed type."""
    before: list[Any] = [atom.aval for atom in (*step.invars, *step.outvars)]
    if not all(map(_is_array, before)):
        return False
    kinds = list(map(_wide_kind, before))
    try:
        found = step.primitive.abstract_eval(*kinds[: len(step.invars)], **step.params)[0]
    except (TypeError, ValueError, NotImplementedError, AssertionError):
        return False
    found = found if step.primitive.multiple_results else [found]
    return [a.dtype for a in found] == [a.dtype for a in kinds[len(step.invars) :]]


def _retyped(param: Any, evaluate: Evaluate) -> Any:
    if isinstance(param, np.dtype):
        return wide(param)
    if isinstance(param, tuple) and any(isinstance(a, ClosedJaxpr | Jaxpr) for a in param):
        return getattr(type(param), "_make", tuple)(_retyped(a, evaluate) for a in param)
    if not isinstance(param, ClosedJaxpr | Jaxpr):
        return param
    jaxpr = opened(param)[0]
    kinds = [atom.aval for atom in jaxpr.invars]
    if not all(map(_is_array, kinds)):
        return param
    traced = jax.make_jaxpr(lambda *a: all_wide(jaxpr.outvars, evaluate(param, *a)))(
        *map(_wide_kind, kinds)
    )
    return opened(traced)[0] if isinstance(param, Jaxpr) else traced


def _settled(turn: Callable[[list[Any]], list[Any]], carry: Sequence[Any]) -> Callable[..., Any]:
    """The cast that makes a loop's carry wide wherever any turn would."""
    kinds, before = [jax.ShapeDtypeStruct(np.shape(a), jax.typeof(a).dtype) for a in carry], None
    while kinds != before:
        before, after = kinds, jax.eval_shape(lambda carry: turn(carry), kinds)
        kinds = [
            a.update(dtype=b.dtype) if b.dtype == wide(a.dtype) else a
            for a, b in zip(before, after, strict=True)
        ]
    return lambda arrays: [_cast(a, kind.dtype) for a, kind in zip(arrays, kinds, strict=True)]


def _while(step: JaxprEqn, inputs: Sequence[Any], evaluate: Evaluate) -> list[Any]:
    params = step.params
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def turn(carry: list[Any]) -> list[Any]:
        return evaluate(params["body_jaxpr"], *inputs[first:second], *carry)

    def goes_on(carry: list[Any]) -> Any:
        return evaluate(params["cond_jaxpr"], *inputs[:first], *carry)[0]

    cast = _settled(turn, inputs[second:])
    return lax.while_loop(goes_on, lambda carry: cast(turn(carry)), cast(inputs[second:]))


def scan(step: JaxprEqn, body: Callable[..., list[Any]], inputs: Sequence[Any]) -> list[Any]:
    """The step's loop around another body, whose results begin with the carry."""
    (fixed, carried), params = scan_parts(step), step.params
    first, each = list(inputs[fixed : fixed + carried]), list(inputs[fixed + carried :])

    def through(carry: list[Any], own: list[Any]) -> list[Any]:
        return body(*inputs[:fixed], *carry, *own)

    def turn(carry: list[Any], own: list[Any]) -> tuple[list[Any], list[Any]]:
        results = through(carry, own)
        return cast(results[:carried]), results[carried:]

    def any_turn(carry: list[Any]) -> list[Any]:
        return through(carry, [jnp.zeros_like(a, shape=a.shape[1:]) for a in each])[:carried]

    cast = _settled(any_turn, first)
    options = {key: params[key] for key in ("length", "reverse", "unroll")}
    last, stacked = lax.scan(turn, cast(first), each, **options)
    return [*last, *stacked]


def with_custom_rule(step: JaxprEqn, inputs: Sequence[Any], evaluate: Evaluate) -> list[Any]:
    """The user's rule is Python, so it is traced as it was meant to be, and widened after that."""
    is_wide = has_wide_input(step, inputs)
    kinds = [atom.aval for atom in step.invars]

    def results_of(atoms: Sequence[Any], arrays: Sequence[Any]) -> list[Any]:
        return all_wide(atoms, arrays) if is_wide else list(arrays)

    def function(*inputs: Any) -> list[Any]:
        return results_of(step.outvars, evaluate(step.params["call_jaxpr"], *inputs))

    def rule(derivative: Any, inputs: Sequence[Any], places: list[int], changes: list[Any]) -> Any:
        """`derivative(f, some, changes)`, for the step as a function of some of its inputs."""

        def as_traced(inputs: list[Any], changes: list[Any]) -> Any:
            def of_some(*some: Any) -> list[Any]:
                given = dict(enumerate(inputs)) | dict(zip(places, some, strict=True))
                results = bind(step, list(given.values()))
                return [a for a in results if jnp.issubdtype(a.dtype, jnp.inexact)]

            return derivative(of_some, [inputs[k] for k in places], changes)

        like = [kinds[k] for k in places] if derivative is _forward else _reals(step.outvars)
        with jax.enable_x64(_has_64_bits(step)):
            traced = jax.make_jaxpr(as_traced)(kinds, like)
        return results_of(opened(traced)[0].outvars, evaluate(traced, *inputs, *changes))

    def is_real(array: Any) -> bool:
        return jnp.issubdtype(array.dtype, jnp.inexact)

    if step.primitive.name == "custom_jvp_call":

        def push(inputs: Sequence[Any], tangents: Sequence[Any]) -> tuple[list[Any], list[Any]]:
            places = [
                k for k, a in enumerate(tangents) if not isinstance(a, SymbolicZero) and is_real(a)
            ]
            results = pushed(*inputs)
            changes = iter(rule(_forward, inputs, places, [tangents[k] for k in places]))
            none = functools.partial(np.zeros, dtype=jax.dtypes.float0)
            return results, [next(changes) if is_real(a) else none(a.shape) for a in results]

        pushed = jax.custom_jvp(function)
        pushed.defjvp(push, symbolic_zeros=True)
        return pushed(*inputs)

    def keep(*given: Any) -> tuple[list[Any], list[tuple[Any, Any]]]:
        arrays = [a.value for a in given]
        # The rule's own values, since a Hessian takes their derivative in forward mode
        results, places = function(*arrays), [k for k, a in enumerate(given) if a.perturbed]
        own = iter(rule(_values, arrays, places, list(filter(is_real, results))))
        results = [next(own) if is_real(a) else a for a in results]
        return results, [(a.value, () if a.perturbed else None) for a in given]

    def pull(kept: list[tuple[Any, Any]], cotangents: list[Any]) -> tuple[Any, ...]:
        inputs = [array for array, _ in kept]
        places = [k for k, (a, mark) in enumerate(kept) if mark is not None and is_real(a)]
        changes = [
            jnp.zeros(a.shape, a.dtype) if isinstance(a, SymbolicZero) else a
            for a in filter(is_real, cotangents)
        ]
        found = dict(zip(places, rule(_backward, inputs, places, changes), strict=True))
        return tuple(_cast(found[k], a.dtype) if k in found else None for k, a in enumerate(inputs))

    pulled = jax.custom_vjp(function)
    pulled.defvjp(keep, pull, symbolic_zeros=True)
    return pulled(*map(jnp.asarray, inputs))


def _forward(function: Callable[..., Any], some: list[Any], changes: list[Any]) -> Any:
    return jax.jvp(function, some, changes)[1]


def _values(function: Callable[..., Any], some: list[Any], _: list[Any]) -> Any:
    return jax.vjp(function, *some)[0]


def _backward(function: Callable[..., Any], some: list[Any], changes: list[Any]) -> Any:
    return jax.vjp(function, *some)[1](changes)


def _reals(atoms: Sequence[Any]) -> list[Any]:
    return [atom.aval for atom in atoms if jnp.issubdtype(atom.aval.dtype, jnp.inexact)]


def _has_64_bits(step: JaxprEqn) -> bool:
    """Whether it was traced with them, as far as its types tell."""
    with jax.enable_x64(False):
        types = _types([*step.invars, *step.outvars])
        return any(a != jax.dtypes.canonicalize_dtype(a) for a in types if isinstance(a, np.dtype))
