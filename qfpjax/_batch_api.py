"""The `_batch` calls: many members from the host, with results as NumPy arrays."""

import inspect
import os
from collections.abc import Sequence
from typing import Any

from qfpjax._bulk.batch import mark_args, mark_starts
from qfpjax._bulk.job import Job, Resources
from qfpjax._core.node import PyTree
from qfpjax._methods.base import Method
from qfpjax._optimisers import Ellipsoid, Level
from qfpjax._prepare import make_call, plan_feasibility, plan_minimum
from qfpjax._solution import Solution

Folder = str | os.PathLike[str]


def solve_batch(
    constraints: Any,
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    in_axes: Any = None,
    bounds: Any = None,
    method: Method | None = None,
    tol: Any = None,
    max_steps: int | None = None,
    radius: Any = None,
    history: bool | int = False,
    memory: int | None = None,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
    out: Folder | None = None,
) -> Solution:
    """`solve` for every member of a batch. Members that have finished stop costing anything.

    Args:
        x0: Starts with a leading batch axis, such as a memory-mapped array, or `RandomStarts`.
        in_axes: As for `jax.vmap`, which of `args` differ by member. By default none does. Other
            arrays that differ by member are wrapped in `PerMember` or `Ragged`.
        memory: Roughly how many bytes of working memory to use. The default is 1 GiB.
        chunk_size: Members per chunk, the unit that is saved. The default follows from `memory`.
        devices: The devices to use. The default is all of this process's.
        progress: Show a progress bar, if standard error is a terminal.
        out: A folder to save each chunk in. Repeating the call resumes it.

    The other arguments are `solve`'s.
    """
    return make_job(**locals()).solution()


def minimize_batch(
    objective: Any,
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    in_axes: Any = None,
    constraints: Any = (),
    bounds: Any = None,
    method: Ellipsoid | Level | None = None,
    tol: Any = None,
    gap: Any = None,
    polish: bool = True,
    max_steps: int | None = None,
    radius: Any = None,
    history: bool | int = False,
    memory: int | None = None,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
    out: Folder | None = None,
) -> Solution:
    """`minimize` for every member of a batch; see `solve_batch`.

    `polish=False` skips the Newton refinement of x that follows `Ellipsoid` and `Level`. The value
    is then still within `gap` of the optimum.
    """
    return make_job(**locals()).solution()


def maximize_batch(
    objective: Any, x0: PyTree, args: tuple[Any, ...] = (), **keywords: Any
) -> Solution:
    """`maximize` for every member of a batch. It takes the keywords of `minimize_batch`."""
    inspect.signature(minimize_batch).bind(objective, x0, args, **keywords)
    return make_job(x0, args, objective=objective, maximizing=True, **keywords).solution()


def make_job(
    x0: PyTree,
    args: Any = (),
    in_axes: Any = None,
    method: Any = None,
    polish: bool = True,
    **keywords: Any,
) -> Job:
    resources = Resources(
        **{name: keywords.pop(name) for name in Resources._fields if name in keywords}
    )
    call = make_call(mark_starts(x0), mark_args(args, in_axes), **keywords)
    if call.objective is None:
        return Job(*plan_feasibility(call, method), resources)
    return Job(call, plan_minimum(call, method, polish), resources)
