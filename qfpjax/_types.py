"""Names for what the public calls take."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeAlias

from jax.typing import ArrayLike

from qfpjax._core.node import PyTree
from qfpjax._cuts.optimisers import Ellipsoid, Level
from qfpjax._model.members import PerMember
from qfpjax._problem.constraints.base import Constraint

Function: TypeAlias = Callable[..., Any]  # f(x, *args), which returns arrays
Constraints: TypeAlias = Function | Constraint | Sequence[Function | Constraint]
Objective: TypeAlias = Constraints
Bounds: TypeAlias = tuple[PyTree, PyTree] | list[PyTree]  # each side None, a scalar, or like x
Number: TypeAlias = ArrayLike | PerMember  # one number; in a _batch call, it may differ by member
Metric: TypeAlias = ArrayLike | Sequence[float] | Sequence[Sequence[float]] | PerMember
Optimiser: TypeAlias = Ellipsoid | Level
Recording: TypeAlias = bool | int | Literal["violation"]
Axes: TypeAlias = int | Sequence[PyTree] | None
