"""What a stage is, and what passes from one to the next."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.numerics import NO, where
from qfpjax._core.precision import from_bits, in_type
from qfpjax._problem.call import Call
from qfpjax._problem.constraints.sublevels import Sublevels
from qfpjax._problem.problem import Problem
from qfpjax._problem.standard.form import Standard, at_samples
from qfpjax._problem.standard.samples import Kinks
from qfpjax._solution import Status

RUNNING = -1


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
    is_provisional: Array  # a minimum waits for its polish, or a failure for the search for a proof
    differentiable: Array
    trail: Array | None  # a row for each step: see `trail_row`
    multipliers: Array | None  # by row, in the order of `Problem`; positive at an upper side
    kinks: Kinks | None
    soft_multipliers: Array | None = None
    # All else that the optimality conditions need; beside `kinks`, just room for its derivative
    conditions: Array | None = None
    stages: Any = np.int32(0)  # that have worked on it
    exact: Array | None = None  # the bits of `unknowns` in float64, if those are in less

    def unknowns(self) -> dict[str, Any]:
        """What an optimum's derivative starts from."""
        names = "x", "multipliers", "kinks", "soft_multipliers", "conditions"
        return {name: getattr(self, name) for name in names}

    def widened(self) -> "Outcome":
        if self.exact is None:
            return self
        return in_type(self, np.float64)._replace(**from_bits(self.exact, self.unknowns()))


class Run(NamedTuple):
    """The state of a stage's loop."""

    x: Array
    steps: Array
    status: Array
    own: Any


class Stage:
    """A solver as pure functions over a `Run`. A turn evaluates the problem at x, and moves on."""

    records_iterates: ClassVar[bool] = True
    suits_lanes: ClassVar[bool] = True  # a turn takes small members all the same way
    factorises: ClassVar[bool] = False  # so a member that is too large for lanes runs alone
    is_wide: ClassVar[bool] = True  # it works in float64; a loop that only multiplies need not

    def __init__(self, problem: Problem, differentiable: bool = False) -> None:
        self.problem, self.differentiable = problem, differentiable
        self.max_steps = problem.call.max_steps

    @staticmethod
    def takes(outcome: Outcome) -> Array:
        """Whether it works on a member that an earlier stage left. The arrays may be NumPy's."""
        return (outcome.status >= int(Status.STALLED)) | outcome.is_provisional

    def start(self, outcome: Outcome) -> Run:
        raise NotImplementedError

    def turn(self, run: Run) -> Run:
        raise NotImplementedError

    def finish(self, run: Run, outcome: Outcome) -> Outcome:
        raise NotImplementedError

    def constant(self, tree: Any) -> Any:
        """Kept out of a derivative through the iterations."""
        return lax.stop_gradient(tree) if self.differentiable else tree

    def failures(self, last: bool) -> tuple[Status, ...]:
        """The endings that it `compromises` on. Before the `last` stage, most are passed on."""
        return (Status.INFEASIBLE, Status.STALLED) if last else ()

    def compromises(self) -> bool:
        """Whether a failed run returns the least-violating point seen, which has no derivative."""
        problem, call = self.problem, self.problem.call
        # The rows of `Sublevels` change with the level, so their violations cannot be compared.
        comparable = bool(problem.blocks or problem.domains) and not isinstance(
            call.objective, Sublevels
        )
        return comparable and call.method is None and not self.differentiable

    def seen(self, run: Run) -> list[tuple[Array, Array]]:
        """Points that a failed run may return in place of its last, with their violations."""
        return [(self.problem.start, self.problem.violation(self.problem.start))]

    def most_turns(self, max_steps: int) -> int:
        """A limit that reverse mode needs."""
        return max_steps + 1

    def entries(self) -> int:
        """Of one member's Jacobian."""
        return self.problem.start.size * max(1, self.problem.smooth_size + self.problem.linear_size)

    def numbers_held(self) -> int:
        """Roughly how many numbers one member keeps or makes in a turn."""
        return 16 * self.problem.start.size + 4 * self.problem.size


def code(status: Any) -> Any:
    return status if isinstance(status, Array) else np.int32(status)


def first_status(*cases: tuple[Any, Any], default: Any = RUNNING) -> Array:
    """The status of the first case whose condition holds."""
    status = code(default)
    for condition, value in reversed(cases):
        status = where(condition, code(value), status)
    return jnp.asarray(status)


def unless(doubt: Any, outcome: Outcome) -> Outcome:
    """The outcome, but `STALLED` in place of a `SUCCESS` that is in doubt."""
    if doubt is NO:
        return outcome
    status = where(doubt & (outcome.status == Status.SUCCESS), code(Status.STALLED), outcome.status)
    return outcome._replace(status=status, differentiable=outcome.differentiable & ~doubt)


def begin_run(outcome: Outcome, own: Any, status: Any = RUNNING) -> Run:
    return Run(outcome.x, outcome.steps, code(status), own)


def trail_row(problem: Problem, x: Array) -> Array:
    """What a history keeps of an iterate."""
    return problem.coordinates.outward(x) if problem.call.records_x else problem.violation(x)[None]


def trail_size(call: Call) -> int:
    return call.history * (call.layout.size if call.records_x else 1)


def no_multipliers(problem: Problem) -> Array:
    return jnp.zeros(problem.smooth_size + problem.polyhedron_size, problem.start.dtype)


def first_outcome(problem: Problem) -> Outcome:
    """Nothing is decided yet. Between stages, x is the user's."""
    x, call = problem.start, problem.call
    fields: Any = {
        "x": problem.coordinates.outward(x),
        "status": code(Status.STALLED),
        "violation": problem.infinity,
        "steps": np.int32(0),
        "radius": problem.zero,
        "conflict": tuple(np.zeros(count, bool) for count in problem.counts),
        "value": problem.infinity,
        "bound": -problem.infinity,
        "is_provisional": NO,
        "differentiable": NO,
        "trail": lax.broadcast(trail_row(problem, x), (call.history,)) if call.history else None,
        "multipliers": no_multipliers(problem) if call.multipliers else None,
        "kinks": None,
    }
    if problem.soft and call.multipliers:
        fields["soft_multipliers"] = jnp.zeros(problem.soft.size, x.dtype)
    if call.keeps_kinks and call.has_conditions:
        fields["conditions"] = jnp.zeros(sum(Standard(problem).answer_sizes()), x.dtype)
    elif call.keeps_kinks:
        fields["kinks"] = no_kinks(x, kink_samples(problem))
        form = at_samples(problem, fields["kinks"], no_multipliers(problem))
        fields["conditions"] = jnp.zeros(sum(form.answer_sizes()), x.dtype)
    outcome = Outcome(**fields)
    if call.keeps_kinks and not call.layout.is_double:
        count = sum(a.size for a in jax.tree.leaves(outcome.unknowns()))
        outcome = outcome._replace(exact=jnp.zeros((count, 2), np.uint32))
    return outcome


_MOST_KINKED_VARIABLES = 256  # beyond this, a Hessian for each sample costs too much
_SPARE_SAMPLES = 8


def kink_samples(problem: Problem) -> int:
    """One for each cut that can be active, and enough at random to meet n kinks, in each scale."""
    size = problem.start.size
    may_kink = problem.smooth and not problem.call.is_read
    sampled = may_kink and problem.call.fallback and size <= _MOST_KINKED_VARIABLES
    scales = 1 if problem.objective is None else 2
    return size + 1 + scales * (size + _SPARE_SAMPLES) if sampled else 1


def no_kinks(x: Array, samples: int = 1) -> Kinks:
    offsets, ties = (np.zeros((samples, k), x.dtype) for k in (x.size, x.size * (samples > 1)))
    fields: Any = offsets, np.eye(1, samples, dtype=x.dtype)[0], ties
    return Kinks(*fields)
