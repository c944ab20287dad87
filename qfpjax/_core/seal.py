"""The primitive that holds every solver. It decides the precision, the layout and the devices.

A block of `jax.enable_x64` would not do: JAX applies its rules for `vmap`, `grad` and transposition
later, outside the block. Each rule here enters it again. Unlike `custom_vmap`, a primitive can be
transposed, so the same holds for gradients.
"""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir

from qfpjax._core.compiling import own_settings
from qfpjax._core.jaxprs import needed, pruned, reached
from qfpjax._core.node import PyTree, cached
from qfpjax._core.sharding import alike, by_device, mesh_of, typed_like, without_mesh

seal = Primitive("sealed")
seal.multiple_results = True

Levels = tuple[tuple[bool, ...], ...]  # by `vmap`, from the outermost: the inputs that it maps


class Members(NamedTuple):
    """A batch. An input has an axis in front for each level that maps it; a result, for all."""

    levels: Levels
    on_cpu: bool


def mapped(function: Callable[..., Any], levels: Levels) -> Callable[..., Any]:
    """Plain `vmap`s."""
    for flags in reversed(levels):
        function = jax.vmap(function, tuple(0 if flag else None for flag in flags))
    return function


class Sealed:
    """A function of one member that runs with float64 at hand. It must close over no tracer.

    Subclasses are hashable, and equal ones share their traces.
    """

    member: Callable[..., PyTree]
    results: Any = None  # a function with the same types of results, if one is quicker to trace

    def batch(self, members: Members, *inputs: Any) -> PyTree | None:
        """The results of a batch, if there is a better way than `vmap`."""
        return None

    def __call__(self, *inputs: PyTree) -> Any:
        mesh = mesh_of(inputs)
        # JAX spreads a plain call over automatic axes by itself. All else is one program.
        is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(inputs))
        is_whole = not mesh.empty and (is_traced or not mesh.are_all_axes_auto)
        return (_compiled_call if is_whole else _call)(self, *inputs)


@contextlib.contextmanager
def inside() -> Iterator[None]:
    """The settings within the seal. Also a decorator."""
    with jax.enable_x64(True), without_mesh(), own_settings():
        yield


@dataclasses.dataclass(eq=False)
class Program:
    """Traced only when it is staged: outside `jit`, a stage that no member needs never is."""

    function: Sealed
    structure: Any
    inputs: tuple[jax.ShapeDtypeStruct, ...]
    result_structure: Any = None  # once it has been run or traced

    def _flat(self, function: Callable[..., Any], *arrays: Any) -> list[Array]:
        results = function(*self.structure.unflatten(arrays))
        leaves, self.result_structure = jax.tree.flatten(results)
        return leaves

    @functools.cached_property
    def traced(self) -> Any:
        with inside():
            member = functools.partial(self._flat, self.function.member)
            return pruned(jax.make_jaxpr(member)(*self.inputs))

    @functools.cached_property
    def results(self) -> list[Any]:
        if self.function.results is None:
            return self.traced.out_avals
        with inside():
            quick = functools.partial(self._flat, self.function.results)
            return jax.eval_shape(quick, *self.inputs)

    def run(self, members: Members, *arrays: Array) -> list[Array]:
        member = functools.partial(self._flat, self.function.member)
        if "traced" in vars(self):
            member = jaxpr_as_fun(self.traced)
        with inside():
            if not members.levels:
                return member(*arrays)
            results = self.function.batch(members, *self.structure.unflatten(arrays))
            if results is None:
                return mapped(member, members.levels)(*arrays)
            leaves, self.result_structure = jax.tree.flatten(results)
            return leaves


_program = cached(Program)


def _call(function: Sealed, *inputs: PyTree) -> Any:
    leaves, structure = jax.tree.flatten(inputs)
    leaves = alike(list(map(as_given, leaves)))
    kinds = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in leaves)
    program = _program(function, structure, kinds)
    results = seal.bind(*leaves, program=program, levels=())
    return program.result_structure.unflatten(results)


_compiled_call = jax.jit(_call, static_argnums=0)


def as_given(leaf: Any) -> Any:
    """Inside, NumPy's float64 would keep its digits, and a weak type would gain some."""
    kind = jax.typeof(leaf)
    if not isinstance(leaf, Array):
        return np.asarray(leaf).astype(kind.dtype, copy=False)
    return lax.convert_element_type(leaf, kind.dtype) if kind.weak_type else leaf


def sizes_of(arrays: Sequence[Any], levels: Levels) -> tuple[Any, ...]:
    firsts = [flags.index(True) for flags in levels]
    return tuple(
        arrays[first].shape[sum(flags[first] for flags in levels[:depth])]
        for depth, first in enumerate(firsts)
    )


@seal.def_abstract_eval
def _result_types(*kinds: Any, program: Program, levels: Levels) -> list[Any]:
    sizes = sizes_of(kinds, levels)
    results = [jax.ShapeDtypeStruct((*sizes, *a.shape), a.dtype) for a in program.results]
    return typed_like(kinds, results)


@seal.def_impl
def _run_now(*arrays: Array, program: Program, levels: Levels) -> list[Array]:
    mesh = mesh_of(arrays)
    if not mesh.empty and not mesh.are_all_axes_auto:
        return jax.jit(functools.partial(seal.bind, program=program, levels=levels))(*arrays)
    return program.run(Members(levels, jax.default_backend() == "cpu"), *arrays)


def _lower(on_cpu: bool, context: Any, *operands: Any, program: Program, levels: Levels) -> Any:
    plain = [
        [jax.core.ShapedArray(a.shape, a.dtype) for a in kinds]
        for kinds in (context.avals_in, context.avals_out)
    ]
    # The symbolic sizes and the platform of `jax.export` are integers of the default width.
    integer = ir.RankedTensorType.get((), ir.IntegerType.get_signless(64))
    sizes = [stablehlo.convert(integer, size) for size in context.dim_var_values]
    context = context.replace(avals_in=plain[0], avals_out=plain[1], dim_var_values=sizes)
    with inside():
        run = functools.partial(program.run, Members(levels, on_cpu))
        return mlir.lower_fun(run)(context, *operands)


def _batch(
    _: Any, arrays: Sequence[Array], axes: Sequence[int | None], program: Program, levels: Levels
) -> Any:
    flags = tuple(axis is not None for axis in axes)
    if not any(flags):
        return seal.bind(*arrays, program=program, levels=levels), [None] * len(program.results)
    arrays = [a if k is None else jnp.moveaxis(a, k, 0) for a, k in zip(arrays, axes, strict=True)]

    def run(*arrays: Array) -> list[Array]:
        return seal.bind(*alike(arrays), program=program, levels=(flags, *levels))

    results = by_device(run, arrays, flags)
    return results, [0] * len(results)


@dataclasses.dataclass(frozen=True)
class _Derived(Sealed):
    """A derivative of a whole batch, so that what its members share gets one cotangent."""

    program: Program
    levels: Levels
    places: tuple[int, ...]  # of the inputs that move

    def of_some(self, arrays: Sequence[Any], *some: Array) -> list[Array]:
        given = dict(enumerate(arrays)) | dict(zip(self.places, some, strict=True))
        return mapped(jaxpr_as_fun(self.program.traced), self.levels)(*given.values())

    def member(self, *inputs: PyTree) -> PyTree:
        return _compiled_derivative(self, *inputs)

    def derivative(self, arrays: list[Any], changes: list[Array]) -> Sequence[Array]:
        raise NotImplementedError


@functools.partial(jax.jit, static_argnums=0)
def _compiled_derivative(derived: _Derived, arrays: list[Any], changes: list[Array]) -> PyTree:
    """None for a result that does not move. A zero would turn a NaN that it met into a gradient."""
    traced = jax.make_jaxpr(functools.partial(derived.derivative, arrays))(changes)
    results = zip(needed(traced, changes), reached(traced), strict=True)
    return [a if moves and a.dtype != jax.dtypes.float0 else None for a, moves in results]


class _Pushed(_Derived):
    def derivative(self, arrays: list[Any], changes: list[Array]) -> Sequence[Array]:
        moving = [arrays[k] for k in self.places]
        return jax.jvp(functools.partial(self.of_some, arrays), moving, changes)[1]


@dataclasses.dataclass(frozen=True)
class _Pulled(_Derived):
    kinds: tuple[jax.ShapeDtypeStruct, ...]  # of the inputs that move
    wanted: tuple[bool, ...]  # the results that have a cotangent

    def derivative(self, arrays: list[Any], changes: list[Array]) -> Sequence[Array]:
        def forward(*some: Array) -> list[Array]:
            return list(itertools.compress(self.of_some(arrays, *some), self.wanted))

        return jax.linear_transpose(forward, *self.kinds)(changes)


def _differentiate(
    arrays: Sequence[Array], tangents: Sequence[Any], program: Program, levels: Levels
) -> Any:
    moving = tuple(k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero))
    results = seal.bind(*arrays, program=program, levels=levels)
    changes = _call(_Pushed(program, levels, moving), list(arrays), [tangents[k] for k in moving])
    return results, [
        ad.Zero(jax.typeof(result).to_tangent_aval()) if change is None else change
        for result, change in zip(results, changes, strict=True)
    ]


def _transpose(
    cotangents: Sequence[Any], *arrays: Any, program: Program, levels: Levels
) -> list[Any]:
    linear = tuple(k for k, array in enumerate(arrays) if ad.is_undefined_primal(array))
    wanted = tuple(not isinstance(cotangent, ad.Zero) for cotangent in cotangents)
    if not any(wanted):
        return [None] * len(arrays)
    kinds = tuple(jax.ShapeDtypeStruct(arrays[k].aval.shape, arrays[k].aval.dtype) for k in linear)
    known = [None if k in linear else array for k, array in enumerate(arrays)]
    pull = _Pulled(program, levels, linear, kinds, wanted)
    pulled = _call(pull, known, list(itertools.compress(cotangents, wanted)))
    return list(map(dict(zip(linear, pulled, strict=True)).get, range(len(arrays))))


mlir.register_lowering(seal, functools.partial(_lower, False))
mlir.register_lowering(seal, functools.partial(_lower, True), "cpu")
batching.fancy_primitive_batchers[seal] = _batch
ad.primitive_jvps[seal] = _differentiate
ad.primitive_transposes[seal] = _transpose
