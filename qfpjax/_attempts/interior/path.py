"""What the interior-point method carries from turn to turn, and knows within one."""

from typing import Any, NamedTuple

from jax import Array

from qfpjax._attempts.interior.barrier import Direction
from qfpjax._attempts.interior.cones import ConePoint
from qfpjax._attempts.interior.emptiness import Relaxation
from qfpjax._core.progress import Progress


class Point(NamedTuple):
    """An iterate that was accepted, and the steps that lead on from it."""

    x: Array
    slacks: Array
    duals: Array
    cones: ConePoint
    axes: Any
    direction: Direction
    affine_point: Any
    penalties: Array  # of violations, in the merit of a trial
    merit_bound: Array  # on that merit
    own: Any


class PathState(NamedTuple):
    point: Point
    step_length: Array  # for the next trial
    damping: Array  # in units of the last system
    progress: Progress
    identified: Array  # which rows are active is beyond doubt
    relaxation: Relaxation | None


class Trial(NamedTuple):
    """What is known at a trial point, for a subclass to test."""

    x: Array
    values: Array
    slacks: Array
    duals: Array
    residuals: Array  # by which the slacks exceed the room that their rows really have
    noise: Array  # of the values
    heavy: Array | None  # the sides whose work dwarfs the distance of a soft projection
    closing: Array  # the inequalities whose slacks are still to shrink
    active: Array
    local: Any  # what `expand` gave
    gap: Array
    infeasibility: Array  # weighted
    system: Any
    predictor: Direction  # towards no gap
    decrement: Array
    identified: Array
