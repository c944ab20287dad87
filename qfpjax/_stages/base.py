"""What a stage is, and what passes from one to the next."""

import functools
import operator
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from qfpjax._core.node import PyTree
from qfpjax._core.numerics import argmax, nan_to_inf
from qfpjax._problem import Problem
from qfpjax._solution import Status

RUNNING = -1
UNDECIDED = (Status.STALLED, Status.ZERO_GRADIENT, Status.NON_FINITE)


class Outcome(NamedTuple):
    """A member's result so far. `value` and `bound` are those of a minimisation."""

    x: Array
    status: Array
    violation: Array
    steps: Array
    radius: Array
    conflict: tuple[Array, ...]  # by constraint
    value: Array
    bound: Array
    settled: Array  # a minimum needs no polish
    trail: Array | None  # the recorded iterates
    active: PyTree = None  # the constraints that hold x in place, for derivatives


class Run(NamedTuple):
    """The state of a stage's loop."""

    x: Array
    steps: Array
    status: Array
    paused: Array  # waiting for a review
    own: Any


class Stage:
    """A solver as pure functions over a `Run`: cheap steps, with a review whenever one pauses."""

    moves: ClassVar[bool] = True  # its steps count, and enter the history
    label: ClassVar[str] = ""  # for a stage that the user chose: its name in stored fingerprints

    def __init__(self, problem: Problem, differentiable: bool = False) -> None:
        self.problem, self.differentiable = problem, differentiable
        self.max_steps = problem.call.max_steps

    @staticmethod
    def takes(outcome: Outcome) -> Array:
        """Whether the stage works on a member. The arrays may be NumPy's."""
        return has_status(outcome, *UNDECIDED)

    def start(self, outcome: Outcome) -> Run:
        raise NotImplementedError

    def step(self, run: Run) -> Run:
        raise NotImplementedError

    def review(self, run: Run) -> Run:
        raise NotImplementedError

    def finish(self, run: Run, outcome: Outcome) -> Outcome:
        raise NotImplementedError

    def most_steps(self) -> int | None:
        """A limit of the stage's own, which lets reverse mode store less."""
        return None

    def numbers_held(self) -> int:
        """Roughly how many numbers one member keeps or makes in a step."""
        return 16 * self.problem.start.size + 4 * self.problem.size


def has_status(outcome: Outcome, *statuses: Status) -> Array:
    return functools.reduce(operator.or_, (outcome.status == int(one) for one in statuses))


def code(status: Any) -> Array:
    return jnp.asarray(status, jnp.int32)


def first_status(*cases: tuple[Array | bool, Any], default: Any = RUNNING) -> Array:
    """The status of the first case whose condition holds."""
    status = code(default)
    for condition, value in reversed(cases):
        status = jnp.where(condition, code(value), status)
    return status


def begin_run(outcome: Outcome, own: Any, paused: Any = False, status: Any = RUNNING) -> Run:
    return Run(outcome.x, outcome.steps, code(status), jnp.asarray(paused), own)


def first_outcome(problem: Problem) -> Outcome:
    """Nothing is decided yet."""
    x, history = problem.start, problem.call.history
    unknown = jnp.asarray(jnp.inf, x.dtype)
    return Outcome(
        x=x,
        status=code(Status.STALLED),
        violation=unknown,
        steps=jnp.zeros((), jnp.int32),
        radius=jnp.zeros((), x.dtype),
        conflict=tuple(jnp.zeros(part.block.size, bool) for part in problem.parts),
        value=unknown,
        bound=-unknown,
        settled=jnp.asarray(False),
        trail=jnp.broadcast_to(x, (history, x.size)) if history else None,
    )


def why_stuck(problem: Problem, x: Array) -> Array:
    """The status of a run that cannot go on from x."""
    broken, flat = ~jnp.all(jnp.isfinite(x)), jnp.asarray(False)
    inside = problem.in_domain(x)
    for block, _, _ in problem.parts + problem.domains:
        values = block.values(x)
        row = argmax(nan_to_inf(values))
        gradient = block.gradient(x, row)
        counts = block.violated(values[row], problem.tol) & (inside | block.strict)
        broken |= counts & ~(jnp.isfinite(values[row]) & jnp.all(jnp.isfinite(gradient)))
        flat |= counts & jnp.all(gradient == 0)
    return first_status(
        (broken, Status.NON_FINITE), (flat, Status.ZERO_GRADIENT), default=Status.STALLED
    )
