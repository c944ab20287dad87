"""The `_batch` calls: many members from the host, with results as NumPy arrays."""

import os
from collections.abc import Sequence
from typing import Any

import jax

from qfpjax._bulk.batch import mark_args, mark_starts, require_one_count
from qfpjax._bulk.job import Job, Resources
from qfpjax._core.node import PyTree
from qfpjax._prepare import make_call
from qfpjax._projections.methods.base import Method
from qfpjax._solution import Solution
from qfpjax._types import Axes, Bounds, Constraints, Metric, Number, Objective, Optimiser, Recording

Folder = str | os.PathLike[str]


def solve_batch(
    constraints: Constraints,
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    in_axes: Axes = None,
    bounds: Bounds | None = None,
    method: Method | None = None,
    tol: Number | None = None,
    max_steps: int | None = None,
    radius: Number | None = None,
    history: Recording = False,
    fallback: bool = True,
    memory: int | None = None,
    chunk_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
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
    resources = Resources(memory, chunk_size, devices, progress, out)
    return make_job(
        x0,
        args,
        in_axes,
        resources,
        constraints=constraints,
        bounds=bounds,
        method=method,
        tol=tol,
        max_steps=max_steps,
        radius=radius,
        history=history,
        fallback=fallback,
    ).solution()


def project_batch(
    constraints: Constraints,
    y: PyTree,
    args: tuple[Any, ...] = (),
    *,
    in_axes: Axes = None,
    bounds: Bounds | None = None,
    metric: Metric | None = None,
    tol: Number | None = None,
    multipliers: bool = False,
    max_steps: int | None = None,
    radius: Number | None = None,
    history: Recording = False,
    fallback: bool = True,
    memory: int | None = None,
    chunk_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool = False,
    out: Folder | None = None,
) -> Solution:
    """`project` for every member of a batch; see `solve_batch`.

    `multipliers=True` fills the solution's `multipliers` and `bound_multipliers`.
    """
    resources = Resources(memory, chunk_size, devices, progress, out)
    return make_job(
        y,
        args,
        in_axes,
        resources,
        constraints=constraints,
        bounds=bounds,
        projecting=True,
        metric=metric,
        multipliers=multipliers,
        tol=tol,
        max_steps=max_steps,
        radius=radius,
        history=history,
        fallback=fallback,
    ).solution()


def minimize_batch(
    objective: Objective,
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    in_axes: Axes = None,
    constraints: Constraints = (),
    bounds: Bounds | None = None,
    method: Optimiser | None = None,
    tol: Number | None = None,
    gap: Number | None = None,
    polish: bool = True,
    multipliers: bool = False,
    max_steps: int | None = None,
    radius: Number | None = None,
    history: Recording = False,
    fallback: bool = True,
    memory: int | None = None,
    chunk_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool = False,
    out: Folder | None = None,
) -> Solution:
    """`minimize` for every member of a batch; see `solve_batch` and `project_batch`.

    `polish=False` skips the last Newton steps, which refine x. The value is then still within `gap`
    of the optimum.
    """
    resources = Resources(memory, chunk_size, devices, progress, out)
    return make_job(
        x0,
        args,
        in_axes,
        resources,
        constraints=constraints,
        bounds=bounds,
        method=method,
        objective=objective,
        gap=gap,
        polish=polish,
        multipliers=multipliers,
        tol=tol,
        max_steps=max_steps,
        radius=radius,
        history=history,
        fallback=fallback,
    ).solution()


def maximize_batch(
    objective: Objective,
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    in_axes: Axes = None,
    constraints: Constraints = (),
    bounds: Bounds | None = None,
    method: Optimiser | None = None,
    tol: Number | None = None,
    gap: Number | None = None,
    polish: bool = True,
    multipliers: bool = False,
    max_steps: int | None = None,
    radius: Number | None = None,
    history: Recording = False,
    fallback: bool = True,
    memory: int | None = None,
    chunk_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool = False,
    out: Folder | None = None,
) -> Solution:
    """`maximize` for every member of a batch; see `minimize_batch`."""
    resources = Resources(memory, chunk_size, devices, progress, out)
    return make_job(
        x0,
        args,
        in_axes,
        resources,
        constraints=constraints,
        bounds=bounds,
        method=method,
        objective=objective,
        maximizing=True,
        gap=gap,
        polish=polish,
        multipliers=multipliers,
        tol=tol,
        max_steps=max_steps,
        radius=radius,
        history=history,
        fallback=fallback,
    ).solution()


def make_job(
    x0: PyTree,
    args: Any = (),
    in_axes: Any = None,
    resources: Resources | None = None,
    **keywords: Any,
) -> Job:
    """`keywords` are those of `make_call`."""
    starts, args = mark_starts(x0), mark_args(args, in_axes)
    require_one_count(starts, {"args": args, **keywords})
    return Job(make_call(starts, args, **keywords), resources or Resources())
