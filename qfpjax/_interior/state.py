"""What the interior-point method carries from turn to turn, and what it knows within one."""

from typing import Any, NamedTuple

from jax import Array

from qfpjax._core.progress import Progress
from qfpjax._kkt.system import Step, System


class Point(NamedTuple):
    """Also a change of one. Slacks and duals are by side, in the coordinates of the frames."""

    variables: Array
    slacks: Array
    duals: Array
    frames: Any = None  # by group of cones


class Scales(NamedTuple):
    """The sizes that the start has shown."""

    energy: Array  # the change of the cost on the way to the answer
    reaches: Any  # by side, its change across one unit of x
    origin: Array  # the variables, which a weak proximal term keeps near here
    widths: Array  # by variable, of that term
    idle_prices: Any  # by outer kink and for a product of one; they keep its level from drifting
    balance: Any  # by side, a usual slack over a usual dual
    compliances: Any  # by side, while the rows are relaxed


class Prediction(NamedTuple):
    """Where the predictor ends: the answer, if the sides that seem active are those that hold x."""

    variables: Array
    duals: Array
    is_active: Array
    is_identified: Array  # beyond doubt
    is_regular: Array  # or the only doubt is whether a kink that is not tied has a price


class Accepted(NamedTuple):
    """An iterate that has lowered the merit, and the steps that lead on from it."""

    point: Point
    direction: Point
    prediction: Prediction
    terms: Any  # by side, the size of the terms of its value; see `Path._terms`
    gives: Any  # by side, the least compliance that conjugate gradients can bear; or None
    axes: Any  # that whiten Newton's matrix; or None
    penalties: Array  # of violations, in the merit of a trial
    merit_bound: Array  # on that merit; infinite at a start
    evidence: Any  # the goal's


class Phases(NamedTuple):
    now: Any  # a `Phase`
    first: Point  # the cold start
    first_gap: Any  # or None, if the rows are never relaxed
    first_evidence: Any  # for a cold start that follows a warm one; or None


class State(NamedTuple):
    last: Accepted
    step_length: Array  # for the next trial
    shift: Array  # of Newton's matrix, in units of the last one
    began: Any  # the step at which this phase did
    progress: Progress
    scales: Scales
    phases: Phases | None


class Sides(NamedTuple):
    """The first fields are as in `Trial`."""

    point: Point
    cost: Array
    values: Array
    noise: Array
    weights: Array
    is_paired: Any
    infeasibility: Array
    give: Any  # by side, its compliance; or None
    pieces: Array  # of the outer kinks
    levels: Any  # of those; or None
    raised: Any  # the change of the other sides with the levels


class Trial(NamedTuple):
    """What is known at a trial point."""

    point: Point
    x: Array
    cost: Array  # with that of the soft rows
    values: Array  # by side
    terms: Any  # the sizes of those terms of the values that are kinks
    noise: Array  # of the values
    weights: Array  # the duals, but zero for the sides that play no part in this phase
    is_paired: Any  # the inequalities among those that do
    gap: Array
    infeasibility: Array  # weighted
    imbalance: Array  # the dual residual times the predictor
    local: Any  # the expansion
    proximal: Array  # its stiffness, by variable
    system: System
    predictor: Step  # towards no gap
    decrement: Array  # its square in the system's norm, but for the equalities' terms
    prediction: Prediction
