"""Run a solver under a mesh of devices as if there were none.

Solvers ask whether any member of a `vmap` is still at work, and across devices that would be an
all-reduce in every turn. Their loops would also have to spell out how each array is sharded. So
under a mesh a solver is traced without it, and is held by a primitive. The primitive gives the
results their types, and under `vmap` it gives each device a batch of its own. Unlike `custom_vmap`,
it can be transposed, so the same holds for gradients; no public transformation does both.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from qfpjax._core.compiling import own_settings
from qfpjax._core.node import PyTree

_NO_MESH = AbstractMesh((), ())
_local = Primitive("local")
_local.multiple_results = True


@dataclasses.dataclass(frozen=True, eq=False)
class _Program:
    """A function, since JAX would look into a jaxpr and ask for rules about what it finds there."""

    run: Callable[..., list[Array]]
    inputs: Sequence[Any]  # their types
    results: Sequence[Any]


def without_mesh() -> Any:
    """A context in which new arrays belong to no mesh."""
    return jax.sharding.use_abstract_mesh(_NO_MESH)


def for_tracing() -> Any:
    """`without_mesh`, except in a `shard_map`, whose arrays a user's function may close over."""
    manual = jax.sharding.get_abstract_mesh().manual_axes
    return contextlib.nullcontext() if manual else without_mesh()


def mesh_of(tree: PyTree) -> AbstractMesh:
    """The mesh in force, or else that of the arrays. It is empty if there is none."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array)]
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)]
    return next((mesh for mesh in meshes if not mesh.empty), _NO_MESH)


@functools.partial(jax.jit, static_argnums=(0, 1))
def locally(function: Callable[..., Any], static: tuple[Hashable, ...], *inputs: PyTree) -> Any:
    """`function(*static, *inputs)`, for a function that closes over no traced array."""
    return _apply(functools.partial(function, *static), *inputs)


def _apply(function: Callable[..., Any], *inputs: PyTree) -> Any:
    with without_mesh(), own_settings():
        specs = jax.tree.map(lambda leaf: _plain(jax.typeof(leaf)), inputs)
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*specs)
    program = _Program(jaxpr_as_fun(traced), traced.in_avals, traced.out_avals)
    leaves = jax.tree.leaves(inputs)
    varying = frozenset().union(*(_varying(jax.typeof(leaf)) for leaf in leaves))
    results = _local.bind(*(_whole(leaf, varying) for leaf in leaves), program=program)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _plain(kind: Any) -> Any:
    return jax.core.ShapedArray(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _varying(kind: Any) -> frozenset[Hashable]:
    """The axes of an enclosing `shard_map` along which an array differs."""
    return kind.manual_axis_type.varying


def _whole(array: Array, varying: frozenset[Hashable]) -> Array:
    """Give every input one type. The transposes of these casts add up the devices' gradients."""
    array = _placed(array, PartitionSpec())
    missing = tuple(varying - _varying(jax.typeof(array)))
    return lax.pcast(array, missing, to="varying") if missing else array


def _placed(array: Array, spec: PartitionSpec) -> Array:
    """Move an array along the explicit axes of its mesh."""
    sharding = jax.typeof(array).sharding
    if not any(sharding.spec) and not any(spec):
        return array
    return jax.sharding.reshard(array, NamedSharding(mesh_of(array), spec))


@_local.def_abstract_eval
def _result_types(*kinds: Any, program: _Program) -> list[Any]:
    like = max(kinds, key=lambda kind: not kind.sharding.mesh.empty)
    sharding = NamedSharding(like.sharding.mesh, PartitionSpec())
    return [
        like.update(shape=a.shape, dtype=a.dtype, weak_type=a.weak_type, sharding=sharding)
        for a in map(_plain, program.results)
    ]


@_local.def_impl
def _run_now(*arrays: Array, program: _Program) -> list[Array]:
    return jax.jit(functools.partial(_local.bind, program=program))(*arrays)


def _lower(context: Any, *operands: Any, program: _Program) -> Any:
    context = context.replace(avals_in=program.inputs, avals_out=program.results)
    with without_mesh():
        return mlir.lower_fun(program.run)(context, *operands)


def _batch(_: Any, arrays: Sequence[Array], axes: Sequence[int | None], program: _Program) -> Any:
    if all(axis is None for axis in axes):
        return _local.bind(*arrays, program=program), [None] * len(program.results)
    arrays = [a if k is None else jnp.moveaxis(a, k, 0) for a, k in zip(arrays, axes, strict=True)]
    in_axes = tuple(None if axis is None else 0 for axis in axes)
    run = functools.partial(_apply, jax.vmap(program.run, in_axes))
    mesh = mesh_of(arrays)
    names = _member_axes(mesh, [a for a, axis in zip(arrays, in_axes, strict=True) if axis == 0])
    if names:
        spread = PartitionSpec(names)
        specs = tuple(PartitionSpec() if axis is None else spread for axis in in_axes)
        if names[0] in mesh.explicit_axes:
            arrays = list(map(_placed, arrays, specs))
        run = jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=spread, axis_names={*names})
    results = run(*arrays)
    return results, [0] * len(results)


def _member_axes(mesh: AbstractMesh, batched: list[Array]) -> tuple[Hashable, ...]:
    """The axes that the batch's type names, or else all automatic ones that divide it."""
    for array in batched:
        if named := jax.typeof(array).sharding.spec[0]:
            return named if isinstance(named, tuple) else (named,)
    names: tuple[Hashable, ...] = ()
    for name in mesh.auto_axes:
        if batched[0].shape[0] % math.prod(mesh.shape[axis] for axis in (*names, name)) == 0:
            names += (name,)
    return names


def _of_some(program: _Program, arrays: Sequence[Any], places: list[int]) -> Callable[..., Any]:
    """The program as a function of the inputs at some places."""

    def function(*some: Array) -> list[Array]:
        given = dict(enumerate(arrays)) | dict(zip(places, some, strict=True))
        return program.run(*given.values())

    return function


def _differentiate(arrays: Sequence[Array], tangents: Sequence[Any], program: _Program) -> Any:
    moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def push(arrays: list[Array], tangents: list[Array]) -> list[Array | None]:
        pushed = jax.jvp(_of_some(program, arrays, moving), [arrays[k] for k in moving], tangents)
        return [None if a.dtype == jax.dtypes.float0 else a for a in pushed[1]]

    results = _local.bind(*arrays, program=program)
    changes = _apply(push, list(arrays), [tangents[k] for k in moving])
    return results, [
        ad.Zero(jax.typeof(result).to_tangent_aval()) if change is None else change
        for result, change in zip(results, changes, strict=True)
    ]


def _transpose(cotangents: Sequence[Any], *arrays: Any, program: _Program) -> list[Any]:
    linear = [k for k, array in enumerate(arrays) if ad.is_undefined_primal(array)]
    wanted = [k for k, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]

    def pull(known: list[Array | None], cotangents: list[Array]) -> tuple[Array, ...]:
        def forward(*some: Array) -> list[Array]:
            results = _of_some(program, known, linear)(*some)
            return [results[k] for k in wanted]

        return jax.linear_transpose(forward, *(program.inputs[k] for k in linear))(cotangents)

    known = [None if k in linear else array for k, array in enumerate(arrays)]
    pulled = dict(zip(linear, _apply(pull, known, [cotangents[k] for k in wanted]), strict=True))
    return [pulled.get(k) for k in range(len(arrays))]


mlir.register_lowering(_local, _lower)
batching.fancy_primitive_batchers[_local] = _batch
ad.primitive_jvps[_local] = _differentiate
ad.primitive_transposes[_local] = _transpose
