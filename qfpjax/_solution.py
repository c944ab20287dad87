"""What every call returns."""

import enum
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from qfpjax._core.node import Node, PyTree
from qfpjax._model.validate import is_traced

if TYPE_CHECKING:
    import pandas

Values: TypeAlias = jax.Array | np.ndarray  # NumPy's from the _batch calls


class Status(enum.IntEnum):
    """How a run ended. The numbers are stored on disk, and never change."""

    SUCCESS = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    MAX_STEPS = 3
    STALLED = 4
    ZERO_GRADIENT = 5
    NON_FINITE = 6

    @property
    def message(self) -> str:
        """What happened, and what to do next."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.SUCCESS: "The point meets every constraint to `tol`, and is optimal if that was asked.",
    Status.INFEASIBLE: (
        "No solution lies within the bounds and within `radius` of the start. Relax one of the "
        "constraints marked in `conflict`, or run `check` to see whether they are quasiconvex."
    ),
    Status.UNBOUNDED: (
        "The objective was still improving at `radius` from the start: it is unbounded, or its "
        "optimum is not attained. Add bounds or constraints, or raise `radius`."
    ),
    Status.MAX_STEPS: "The steps ran out. Raise `max_steps`, or call again from the returned x.",
    Status.STALLED: (
        "Progress stopped without an answer or a proof. Raise `tol`, which must exceed the "
        "rounding of each row (1e-7 of its terms in float32), use the default method, "
        "rescale the variables, or run `check` on the functions: they may not be quasiconvex. "
        "Give an objective that has jumps by its `Sublevels`."
    ),
    Status.ZERO_GRADIENT: (
        "A function is flat here, so it shows no way to go. Start elsewhere, describe the set by "
        "a function that does not saturate, or pass `direction=` to Quasiconvex."
    ),
    Status.NON_FINITE: (
        "A value or gradient was NaN or infinite. Check the start and the data, and say where "
        "the function is defined with `bounds=` or `Quasiconvex(f, domain=...)`."
    ),
}


class History(Node):
    """The start and each step's iterate, along an axis after any batch axes.

    Entries past the end of a run repeat its result. `x` is None for `history="violation"`.
    """

    x: PyTree
    violation: Values


class Solution(Node):
    """The result of a call. For a batch, every field has the batch axes first.

    Attributes:
        x: The point, with the structure and dtype of the start.
        status: A `Status`, as an integer array.
        violation: The largest constraint value at `x`; infinite outside a domain.
        steps: The number of steps taken.
        radius: For `INFEASIBLE`, the distance from the start that the proof covers. For an
            optimum or `UNBOUNDED`, the distance that was searched. Otherwise 0.
        conflict: One flag per constraint row, set for those that `INFEASIBLE` rests on.
        value: The objective at `x`, if there is one.
        bound: A bound on the optimum from the other side, if there is an objective.
        history: A `History`, if asked for.
        multipliers: One for each row, from `project`, `minimize` and `maximize`: positive where an
            upper side binds, and negative where a lower side does.
        bound_multipliers: The same for the bounds, shaped like x.
        differentiable: Whether derivatives of this member can be trusted. None for a batch call.
    """

    x: PyTree
    status: Values
    violation: Values
    steps: Values
    radius: Values
    conflict: Values
    value: Values | None = None
    bound: Values | None = None
    history: History | None = None
    multipliers: Values | None = None
    bound_multipliers: PyTree = None
    differentiable: Values | None = None

    @property
    def success(self) -> Values:
        return self.status == int(Status.SUCCESS)

    def take(self, members: Any) -> Self:
        """Some members of a batch: by an index, a slice, a sequence of indices or a mask."""
        batch = np.shape(self.status)
        if not batch:
            raise TypeError("take chooses members of a batch, and this solution is a single one.")
        if is_traced(members):
            return jax.tree.map(lambda leaf: jnp.asarray(leaf)[jnp.asarray(members)], self)
        if not isinstance(members, slice):
            members = np.asarray(members) if np.size(members) else np.zeros(0, int)
            np.broadcast_to(False, batch)[members]  # raises where JAX would clamp an index
        return jax.tree.map(lambda leaf: leaf[members], self)

    def to_frame(self) -> "pandas.DataFrame":
        """A pandas DataFrame with a row a member, and a column for each number but the history's.

        `status` holds names, and `conflict` the numbers of the rows, with spaces between them.
        """
        try:
            import pandas
        except ModuleNotFoundError as error:
            raise ModuleNotFoundError("Solution.to_frame needs pandas: install it.") from error
        frame, batch = pandas.DataFrame(columns_of(self)), np.shape(self.status)
        if len(batch) < 2:
            return frame.rename_axis("member")
        return frame.set_axis(pandas.MultiIndex.from_product(list(map(range, batch))))

    def __repr__(self) -> str:
        if is_traced(self) or getattr(getattr(self.status, "dtype", None), "kind", "") != "i":
            return f"Solution(x={self.x!r}, status={self.status!r}, ...)"
        return _describe_batch(self) if np.ndim(self.status) else _describe_member(self)


def columns_of(solution: Solution) -> dict[str, np.ndarray]:
    """A table with a row a member. Columns are named as one would index them, such as x['w'][0]."""
    axes, count = np.ndim(solution.status), np.size(solution.status)

    def numbers(*names: str) -> dict[str, np.ndarray]:
        columns = {}
        for name in names:
            for path, leaf in jax.tree.leaves_with_path(getattr(solution, name)):
                shape, label = np.shape(leaf)[axes:], name + jax.tree_util.keystr(path)
                entries = np.asarray(leaf).reshape(count, *shape)
                for place in np.ndindex(shape):
                    columns[label + "".join(f"[{k}]" for k in place)] = entries[:, *place]
        return columns

    flags = np.asarray(solution.conflict).reshape(count, np.shape(solution.conflict)[-1])
    conflict = np.full(count, "", object)
    for member in np.flatnonzero(flags.any(axis=1)):
        conflict[member] = " ".join(map(str, np.flatnonzero(flags[member])))
    return {
        "status": np.array([status.name for status in Status], object)[np.ravel(solution.status)],
        **numbers("success", "violation", "steps", "value", "bound", "radius", "differentiable"),
        "conflict": conflict,
        **numbers("x", "multipliers", "bound_multipliers"),
    }


def _describe_member(solution: Solution) -> str:
    status = Status(int(solution.status))
    lines = [f"Solution: {status.name} after {int(solution.steps)} steps"]
    with np.printoptions(precision=6, threshold=8, edgeitems=3):
        lines.append(f"  x          {solution.x}".replace("\n", "\n" + " " * 13))
        lines.append(f"  violation  {float(solution.violation):.3g}")
        if solution.value is not None and solution.bound is not None:
            value, bound = float(solution.value), float(solution.bound)
            lines.append(f"  value      {value:.9g} (bound {bound:.9g})")
        if status == Status.INFEASIBLE:
            lines.append(f"  conflict   rows {np.flatnonzero(solution.conflict)}")
            lines.append(f"  radius     {float(solution.radius):.3g}")
    if status != Status.SUCCESS:
        lines.append(f"  {status.message}")
    return "\n".join(lines)


def _describe_batch(solution: Solution) -> str:
    statuses, steps = np.ravel(solution.status), np.ravel(solution.steps)
    lines = [f"Solution: {statuses.size:,} members"]
    for code, count in zip(*np.unique(statuses, return_counts=True), strict=True):
        lines.append(f"  {Status(code).name:<14}{count:,} ({count / statuses.size:.1%})")
    if steps.size:
        lines.append(f"  steps         median {np.median(steps):g}, most {steps.max()}")
    solved = statuses == Status.SUCCESS
    if solved.any():
        worst = np.ravel(solution.violation)[solved].max()
        lines.append(f"  violation     at most {worst:.3g} where solved")
        if solution.value is not None:
            values = np.ravel(solution.value)[solved]
            lines.append(f"  value         {values.min():.6g} to {values.max():.6g} where solved")
    return "\n".join(lines)
