"""Give a finished answer a derivative, at no cost to a call that is not differentiated."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from qfpjax._core.compiling import own_settings
from qfpjax._core.node import Node, static
from qfpjax._core.numerics import finite, where
from qfpjax._core.precision import in_type
from qfpjax._core.seal import Sealed
from qfpjax._loop.stage import Outcome
from qfpjax._problem.call import Call
from qfpjax._problem.problem import Problem
from qfpjax._solution import Status


class Answer(NamedTuple):
    """What has a derivative. Second derivatives need that of the kinks' shares."""

    x: Array
    value: Array
    multipliers: Any
    shares: Any
    soft_multipliers: Any = None


class Tangents(Node):
    """Those of the call's leaves that vary. Leaving out the others keeps their 0 * NaN away."""

    places: tuple[int, ...] = static()
    values: list[Array]

    def along(self, function: Callable[..., Any], call: Call, *others: tuple[Any, Any]) -> Any:
        """The derivative of `function(call, ...)`; `others` are further inputs, with tangents."""
        return self.with_value(function, call, *others)[1]

    def with_value(self, function: Callable[..., Any], call: Call, *others: tuple[Any, Any]) -> Any:
        structure: Any
        leaves, structure = jax.tree.flatten(call)

        def of_moving(moving: list[Array], *rest: Any) -> Any:
            changed = dict(zip(self.places, moving, strict=True))
            return function(
                structure.unflatten([changed.get(k, leaf) for k, leaf in enumerate(leaves)]), *rest
            )

        primals = [[leaves[place] for place in self.places], *(pair[0] for pair in others)]
        return jax.jvp(of_moving, primals, [self.values, *(pair[1] for pair in others)])


Rule = Callable[[Call, Tangents, Outcome, Answer], Answer]  # gives the answer's tangent


@dataclasses.dataclass(frozen=True)
class Derivative(Sealed):
    """A rule, sealed. `static` are its first arguments."""

    rule: Callable[..., Answer]
    static: tuple[Any, ...] = ()
    is_wide: bool = True  # or else it only multiplies, or runs stages that choose for themselves
    exists: Any = (
        None  # from the places of the leaves that move, a test of the call and its outcome
    )

    def member(self, call: Call, tangents: Tangents, outcome: Outcome, answer: Answer) -> Answer:
        dtype = call.layout.dtype
        if self.is_wide and not call.layout.is_double:
            call, outcome = call.widened(), outcome.widened()
            # The answer's own derivative gives the higher ones.
            moves = jax.tree.map(lambda a: finite(a) - lax.stop_gradient(finite(a)), answer)
            answer = jax.tree.map(jnp.add, _answer_of(outcome), moves)
        if not (self.is_wide and call.reading.in_logs):
            return in_type(self.rule(*self.static, call, tangents, outcome, answer), dtype)
        logs = Problem(call.frozen()).coordinates
        outcome, answer = (a._replace(x=logs.inward(a.x)) for a in (outcome, answer))  # type: ignore[assignment,attr-defined]
        change = self.rule(*self.static, call, tangents, outcome, answer)
        return in_type(change._replace(x=finite(logs.slopes(answer.x)) * change.x), dtype)


def differentiated(rule: Derivative, call: Call, outcome: Outcome) -> Outcome:
    answer, exists = attach(rule, call, outcome)
    return outcome._replace(
        x=answer.x,
        value=answer.value,
        multipliers=answer.multipliers,
        soft_multipliers=answer.soft_multipliers,
        differentiable=exists > 0,
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def attach(rule: Derivative, call: Call, outcome: Outcome) -> tuple[Answer, Array]:
    """The answer, and whether its derivative can be trusted: as a number, which has a tangent."""
    # Reverse mode replaces a custom_jvp in a scan by its body, whose derivative would be zero.
    # So the body has the rule again, in a checkpoint, where JAX leaves it alone.
    return jax.checkpoint(functools.partial(_answer, rule), prevent_cse=False)(call, outcome)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _answer(rule: Derivative, call: Call, outcome: Outcome) -> tuple[Answer, Array]:
    return _answer_of(outcome), jnp.asarray(outcome.differentiable, outcome.x.dtype)


def _answer_of(outcome: Outcome) -> Answer:
    own = outcome.multipliers, outcome.conditions, outcome.soft_multipliers
    return Answer(outcome.x, outcome.value, *own)


@own_settings()
def _attach_jvp(rule: Derivative, primals: Any, tangents: Any) -> tuple[Any, Any]:
    call, outcome = primals
    answer, exists = attach(rule, call, outcome)
    still = jnp.zeros_like(exists)
    moving = {
        place: tangent
        for place, tangent in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(tangent, SymbolicZero) and jax.typeof(tangent).dtype != jax.dtypes.float0
    }
    if not moving:
        return (answer, exists), (jax.tree.map(jnp.zeros_like, answer), still)
    if rule.exists:
        exists *= rule.exists(tuple(moving))(call.frozen(), outcome)
    change = rule(call, Tangents(tuple(moving), list(moving.values())), outcome, answer)
    if rule.exists:  # the multipliers of ties that part would change without bound
        rest = masked(lax.stop_gradient(exists) > 0, change[2:])
        change = Answer(change.x, change.value, *rest)
    return (answer, exists), (change, still)


attach.defjvp(_attach_jvp, symbolic_zeros=True)
_answer.defjvp(_attach_jvp, symbolic_zeros=True)


def masked(flag: Array, tree: Any) -> Any:
    """Zero unless the flag is set. On tangents, this stops NaN in either mode."""
    return jax.tree.map(lambda leaf: where(flag, leaf, jnp.zeros_like(leaf)), tree)


def has_derivative(outcome: Outcome) -> Array:
    """A member that ran out of steps gets that of the rows which held it by then."""
    spent = (outcome.status == Status.MAX_STEPS) & (outcome.violation <= jnp.inf)  # not NaN
    return (outcome.status == Status.SUCCESS) | spent


def where_it_exists(rule: Rule) -> Rule:
    """The rule compiled, and zero for a member that has no derivative."""
    compiled = jax.jit(own_settings()(rule))

    @functools.wraps(rule)
    def guarded(call: Call, tangents: Tangents, outcome: Outcome, answer: Answer) -> Answer:
        kept = has_derivative(outcome)
        return masked(kept, compiled(call, masked(kept, tangents), outcome, answer))

    return guarded
