"""A call whose arrays differ by member, and the groups of equal shape that it falls into."""

import itertools
from typing import Any

import jax
import numpy as np

from qfpjax._core.node import PyTree
from qfpjax._core.seal import as_given
from qfpjax._loop.forms import Form
from qfpjax._loop.stage import Outcome
from qfpjax._model.limits import require_members
from qfpjax._model.members import PerMember, Ragged, Varying
from qfpjax._model.tracing import spec_of
from qfpjax._model.validate import is_traced, lists_to_arrays
from qfpjax._planning import member_shapes, outline
from qfpjax._problem.call import Call

_FEW, _COMMON_ROWS = 128, 32  # to pad so many members to so many rows costs less than to compile
_REPEAT_THE_START = (
    "x0 needs a leading batch axis, with one start for each member. To give all the same start, "
    "repeat it: np.broadcast_to(x0, (members, *x0.shape))."
)


class Batch:
    def __init__(self, call: Call) -> None:
        if is_traced(call):
            raise TypeError(
                "The _batch calls run on the host and cannot be traced. Inside jit, vmap or grad, "
                "use jax.vmap of the call for one member."
            )
        leaves, structure = jax.tree.flatten(call)
        self.call = call
        self.form = Form(structure, tuple(isinstance(leaf, Varying) for leaf in leaves))
        self.shared = [as_given(leaf) for leaf in leaves if not isinstance(leaf, Varying)]
        self.varying = [leaf for leaf in leaves if isinstance(leaf, Varying)]
        # The engine runs with float64 at hand, so the user's setting is applied here.
        self._dtypes = {leaf: spec_of(leaf).dtype for leaf in self.varying}
        self.ragged = [leaf for leaf in self.varying if isinstance(leaf, Ragged)]
        self.longest = max((leaf.shape[0] for leaf in self.ragged), default=0)
        self._shapes: dict[int, Any] = {}
        self.size = len(call.start[0])
        require_one_count(call.start, vars(call))
        for item in (*call.constraints, call.objective):
            counts = [leaf.counts for leaf in _ragged_rows(item)]
            if any(not np.array_equal(other, counts[0]) for other in counts):
                raise ValueError("counts must be the same for the Ragged arrays of one constraint.")
        self.rows = outline(call).rows

    def groups(self, members: np.ndarray, remainder: bool = False) -> list[tuple[np.ndarray, int]]:
        """Places in `members` by number of ragged rows, rounded to a power of two to compile less.

        For the same reason, the small groups of a `remainder` of an earlier stage become one.
        """
        if not (self.ragged and members.size):
            return [(np.arange(members.size), 0)] if members.size else []
        counts = np.max([leaf.counts[members] for leaf in self.ragged], axis=0)
        powers = np.ceil(np.log2(counts)).astype(int)
        rows = 1 << powers
        if remainder:
            rows = np.where(
                np.bincount(powers)[powers] <= _FEW, np.maximum(rows, _COMMON_ROWS), rows
            )
        rows = np.minimum(rows, self.longest)
        return [(np.flatnonzero(rows == size), size) for size in np.unique(rows)[::-1].tolist()]

    def take(self, members: np.ndarray, rows: int) -> list[np.ndarray]:
        taken = {a: np.asarray(a.take(members, rows), dtype) for a, dtype in self._dtypes.items()}
        return [taken[leaf] for leaf in self.varying]

    def member(self, own: list[np.ndarray]) -> Call:
        """The call of the first of some members."""
        return self.form.join(self.shared, [array[0, ...] for array in own])

    def shapes(self, rows: int) -> tuple[Any, tuple[jax.ShapeDtypeStruct, ...]]:
        """The structure and shapes of the call of one member with so many ragged rows."""
        if rows not in self._shapes:
            self._shapes[rows] = member_shapes(self.member(self.take(np.arange(1), rows)))
        return self._shapes[rows]

    def own_bytes(self, rows: int) -> int:
        leaves = itertools.compress(self.shapes(rows)[1], self.form.varies)
        return sum(leaf.size * leaf.dtype.itemsize for leaf in leaves)

    def refitted(self, outcome: Outcome, members: np.ndarray, rows: int | None = None) -> Outcome:
        """`conflict` for so many ragged rows, or the most; a copy's flag goes to its original."""
        results: list[Any] = []
        flags: Any
        for item, flags, most in zip(
            self.call.constraints, outcome.conflict, self.rows, strict=True
        ):
            if ragged := _ragged_rows(item):
                width = most // ragged[0].shape[0]  # entries for each row of data
                member, entry = np.nonzero(flags)
                flags = np.zeros((len(members), most if rows is None else width * rows), bool)
                flags[member, entry % (width * ragged[0].counts[members[member]])] = True
            results.append(flags)
        return outcome._replace(conflict=tuple(results))

    def folded(self, multipliers: np.ndarray, members: np.ndarray, rows: int) -> np.ndarray:
        """From so many ragged rows to the most; a copy's multiplier is added to its original's."""
        results, first = [multipliers[:, :0]], 0
        for item, most in zip(self.call.constraints, self.rows, strict=True):
            ragged = _ragged_rows(item)
            width = most // ragged[0].shape[0] if ragged else 0  # entries for each row of data
            part = multipliers[:, first : first + (width * rows or most)]
            first += part.shape[1]
            if ragged:
                originals = np.arange(part.shape[1]) % (width * ragged[0].counts[members, None])
                copies, part = part, np.zeros((len(members), most), part.dtype)
                np.add.at(part, (np.arange(len(members))[:, None], originals), copies)
            results.append(part)
        return np.concatenate(results, axis=1)


def _ragged_rows(constraint: Any) -> list[Ragged]:
    """The ragged arrays that set a constraint's number of rows; a domain's do not."""
    leaves = jax.tree.leaves(getattr(constraint, "f", constraint))
    return [leaf for leaf in leaves if isinstance(leaf, Ragged)]


def mark_starts(x0: PyTree) -> PyTree:
    def mark(leaf: Any) -> Varying:
        if isinstance(leaf, Varying):
            return leaf
        if np.ndim(leaf) == 0:
            raise ValueError(_REPEAT_THE_START)
        return PerMember(leaf)

    return jax.tree.map(mark, lists_to_arrays(x0))


def require_one_count(starts: PyTree, others: PyTree) -> None:
    """Before any tracing, which a lone start would fail with a message about shapes."""
    counts = [len(leaf) for leaf in jax.tree.leaves(starts)]
    if counts:
        require_members(counts[0])
    for path, leaf in jax.tree.leaves_with_path({"x0": starts, **others}):
        if counts and isinstance(leaf, Varying) and len(leaf) != counts[0]:
            name = path[0].key + jax.tree_util.keystr(path[1:])
            raise ValueError(
                f"{name} has {len(leaf)} members, but x0 has {counts[0]}. {_REPEAT_THE_START}"
            )


def mark_args(args: Any, in_axes: Any) -> Any:
    """Wrap what `in_axes` says differs by member."""
    if in_axes is None or not isinstance(args, tuple | list):
        return args
    in_axes = (in_axes,) * len(args) if isinstance(in_axes, int) else in_axes
    if not isinstance(in_axes, tuple | list) or len(in_axes) != len(args):
        raise ValueError(
            f"in_axes must be a tuple with one entry for each of the {len(args)} args."
        )

    def mark(axis: Any, subtree: PyTree) -> PyTree:
        def mark_leaf(leaf: Any) -> Any:
            if isinstance(leaf, Varying):
                return leaf
            if not isinstance(axis, int) or not -np.ndim(leaf) <= axis < np.ndim(leaf):
                raise ValueError(f"in_axes has {axis!r} for an argument of shape {np.shape(leaf)}.")
            return PerMember(np.moveaxis(PerMember(leaf).values, axis, 0))

        return subtree if axis is None else jax.tree.map(mark_leaf, subtree)

    try:
        return tuple(
            jax.tree.map(mark, axes, lists_to_arrays(arg), is_leaf=lambda axis: axis is None)
            for axes, arg in zip(in_axes, args, strict=True)
        )
    except ValueError as error:
        raise ValueError(f"in_axes does not fit args: {error}") from None
