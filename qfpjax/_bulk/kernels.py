"""The compiled functions that the host calls on a slice: begin a stage, and advance it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from qfpjax._bulk.batch import Form
from qfpjax._bulk.compiling import compiled
from qfpjax._core.control import any_member, select
from qfpjax._core.node import cached
from qfpjax._loop import driver
from qfpjax._loop.driver import Recorded
from qfpjax._loop.stage import RUNNING, Outcome, Stage, code
from qfpjax._problem import Problem
from qfpjax._report import extras_of
from qfpjax._solution import Status

_MOST_TURNS = 2048  # then the host gets to show progress, and to be interrupted
# On a CPU, XLA hands sums to a library, which is slower on short axes than fused loops.
_SHORT_AXES = ("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT")


@cached
def beginning(kind: type[Stage], form: Form, mesh: Mesh | None) -> Callable[..., Any]:
    def begin(shared: list[Any], members: tuple[list[Array], Outcome | None]) -> Any:
        def member(own: list[Array], outcome: Outcome | None) -> Recorded:
            problem = Problem(form.join(shared, own))
            return driver.begin(kind(problem), outcome)

        return jax.vmap(member)(*members)

    return compiled(begin, mesh)


@cached
def advancing(kind: type[Stage], form: Form, mesh: Mesh | None, short: bool) -> Callable[..., Any]:
    """`short` says that the problem is made of user functions of small arrays."""

    def advance(common: tuple[list[Any], Array, Array], members: tuple[Any, ...]) -> Any:
        """Go on until only `quota` members are running, one of them past `patience` steps."""
        shared, quota, patience = common

        def member(own: list[Array], state: Recorded, outcome: Outcome | None, real: Array) -> Any:
            stage = kind(Problem(form.join(shared, own)))
            status = jnp.where(real, state.run.status, code(Status.STALLED))
            state = state._replace(run=state.run._replace(status=status))

            def busy(carry: tuple[Array, Recorded]) -> Array:
                turns, state = carry
                running = state.run.status == RUNNING
                count = lax.psum(running.astype(jnp.int32), "members")
                slow = (turns > 0) & any_member(running & (state.run.steps >= patience))
                return (count > jnp.where(slow, quota, 0)) & (turns < _MOST_TURNS)

            turn = lambda carry: (
                carry[0] + 1,
                select(driver.is_running(carry[1]), driver.turn(stage, carry[1]), carry[1]),
            )
            state = lax.while_loop(busy, turn, (jnp.int32(0), state))[1]
            return state, driver.end(stage, state, outcome)

        return jax.vmap(member, axis_name="members")(*members)

    return compiled(advance, mesh, *[_SHORT_AXES] * short)


@cached
def completing(form: Form) -> Callable[..., Any]:
    def complete(shared: list[Any], members: tuple[list[Array], Outcome]) -> Any:
        return lax.map(lambda member: extras_of(form.join(shared, member[0]), member[1]), members)

    return compiled(complete, None)
