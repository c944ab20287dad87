"""The two compiled functions that the host calls: begin a stage, and advance it."""

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from qfpjax._bulk.batch import Form
from qfpjax._core.control import any_member, select
from qfpjax._core.node import cached
from qfpjax._problem import Problem
from qfpjax._report import completed
from qfpjax._solution import Status
from qfpjax._stages import loop
from qfpjax._stages.base import RUNNING, Outcome, Stage, code, first_outcome
from qfpjax._stages.loop import Recorded, full_precision

_MOST_TURNS = 64  # then the host gets to show progress, and to be interrupted


@functools.cache
def _short_axis_options() -> dict[str, str]:
    """On a CPU, XLA hands sums to a library, which is slower on short axes than fused loops."""
    options = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
    try:
        jax.jit(lambda: 0).lower().compile(options)  # type: ignore[arg-type]
    except jax.errors.JaxRuntimeError:  # a release without that setting
        return {}
    return options


def _compiled(
    function: Callable[..., Any], mesh: Mesh | None, short: bool = False
) -> Callable[..., Any]:
    """`function(shared, members)`, with the members spread over the mesh. It has no collective."""
    if mesh is not None:
        spread = PartitionSpec(*mesh.axis_names)
        specs = PartitionSpec(), spread
        function = jax.shard_map(
            function, mesh=mesh, in_specs=specs, out_specs=spread, check_vma=False
        )
    options = _short_axis_options() if short else None
    jitted = jax.jit(full_precision(function), compiler_options=options)
    compiling, known = threading.Lock(), set()

    def call(*inputs: Any) -> Any:
        # Threads that meet new shapes together would each compile them.
        shapes = tuple(
            (np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in jax.tree.leaves(inputs)
        )
        with contextlib.nullcontext() if shapes in known else compiling:
            results = jitted(*inputs)
            known.add(shapes)
        return results

    return call


@cached
def beginning(kind: type[Stage], form: Form, mesh: Mesh | None) -> Callable[..., Any]:
    def begin(shared: list[Any], members: tuple[list[Array], Outcome | None]) -> Any:
        def member(own: list[Array], outcome: Outcome | None) -> tuple[Recorded, Outcome]:
            problem = Problem(form.join(shared, own))
            outcome = first_outcome(problem) if outcome is None else outcome
            return loop.begin(kind(problem), outcome), outcome

        return jax.vmap(member)(*members)

    return _compiled(begin, mesh)


@cached
def advancing(kind: type[Stage], form: Form, mesh: Mesh | None, short: bool) -> Callable[..., Any]:
    """`short` says that the problem is made of user functions of small arrays."""

    def advance(common: tuple[list[Any], Array, Array], members: tuple[Any, ...]) -> Any:
        """Go on until only `quota` members are running, one of them past `patience` steps."""
        shared, quota, patience = common

        def member(own: list[Array], state: Recorded, outcome: Outcome, real: Array) -> Any:
            stage = kind(Problem(form.join(shared, own)))
            status = jnp.where(real, state.run.status, code(Status.STALLED))
            state = state._replace(run=state.run._replace(status=status))

            def busy(carry: tuple[Array, Recorded]) -> Array:
                turns, state = carry
                running = state.run.status == RUNNING
                count = lax.psum(running.astype(jnp.int32), "members")
                slow = (turns > 0) & any_member(running & (state.run.steps >= patience))
                return (count > jnp.where(slow, quota, 0)) & (turns < _MOST_TURNS)

            turn = lambda carry: (carry[0] + 1, loop.turn(stage, carry[1]))  # noqa: E731
            state = lax.while_loop(busy, turn, (jnp.int32(0), state))[1]
            return state, select(
                state.run.status == RUNNING, outcome, loop.end(stage, state, outcome)
            )

        return jax.vmap(member, axis_name="members")(*members)

    return _compiled(advance, mesh, short)


@cached
def completing(form: Form) -> Callable[..., Any]:
    def complete(shared: list[Any], members: tuple[list[Array], Outcome]) -> Any:
        return lax.map(lambda member: completed(form.join(shared, member[0]), member[1]), members)

    return _compiled(complete, None)
