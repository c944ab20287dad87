"""Pictures of runs that were made with `history=True`. Needs the `plot` extra, matplotlib."""

from typing import Any

import jax
import numpy as np

from qfpjax._prepare import make_call
from qfpjax._problem import Problem
from qfpjax._solution import History, Solution

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'qfpjax.plot needs matplotlib: install it, or the project with its "plot" extra.'
    ) from error

__all__ = ["paths", "violations"]

_FLOOR = 1e-8
_GRID = 301
_MOST_PATHS = 64


def violations(solution: Solution, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """Violation against steps. For a batch: the median, in bands of the middle 50% and 90%.

    A violation that is not positive is drawn at the bottom: at 1e-8, or below all that are.
    """
    recorded = np.asarray(_history(solution).violation, float)
    recorded = recorded.reshape(-1, recorded.shape[-1])[:, : int(np.max(solution.steps)) + 1]
    shown = recorded[np.isfinite(recorded) & (recorded > 0)]
    low, high = (min(shown.min() / 10, _FLOOR), shown.max()) if shown.size else (_FLOOR, 1.0)
    recorded = np.clip(np.nan_to_num(recorded, nan=high), low, high)
    steps = np.arange(recorded.shape[1])
    ax = ax or plt.subplots(layout="constrained")[1]
    (line,) = ax.semilogy(steps, np.median(recorded, axis=0), label=label)
    for share in (0.05, 0.25) if len(recorded) > 1 else ():
        band = np.quantile(recorded, [share, 1 - share], axis=0)
        ax.fill_between(steps, *band, color=line.get_color(), alpha=0.18, linewidth=0)
    ax.set(xlabel="step", ylabel="violation")
    if ax.get_xscale() == "linear":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if label:
        ax.legend()
    return ax


def paths(
    constraints: Any,
    solution: Solution,
    args: tuple[Any, ...] = (),
    *,
    window: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """For two variables: each constraint's set, their intersection, and up to 64 members' paths.

    `window` is ((left, right), (bottom, top)). By default it holds the paths.
    """
    batch = np.shape(solution.steps)
    leaves = jax.tree.leaves(_history(solution).x)
    length = leaves[0].shape[len(batch)]
    trails = np.concatenate(
        [np.reshape(a, (int(np.prod(batch)), length, -1)) for a in leaves], axis=-1
    )
    if trails.shape[-1] != 2:
        raise ValueError(f"paths draws problems in two variables, and x has {trails.shape[-1]}.")
    trails = trails[:_MOST_PATHS, : int(np.max(solution.steps)) + 1]
    if window is None:
        low, high = np.nanmin(trails, axis=(0, 1)), np.nanmax(trails, axis=(0, 1))
        reach = 0.75 * (np.max(high - low) or 1.0)
        window = [(centre - reach, centre + reach) for centre in (low + high) / 2]
    grid = np.meshgrid(*(np.linspace(first, last, _GRID) for first, last in window))
    member = jax.tree.map(lambda leaf: leaf[(0,) * len(batch)], solution.x)
    problem = Problem(make_call(member, args, constraints))

    def rows(x: jax.Array) -> jax.Array:
        return jax.numpy.concatenate(
            [
                jax.numpy.where(
                    problem.request(part, problem.tol).allows(x), part.block.values(x), np.nan
                )
                for part in problem.parts
            ]
        )

    points = np.stack(grid, axis=-1).reshape(-1, 2).astype(problem.start.dtype)
    values = np.asarray(jax.jit(jax.vmap(rows))(points)).T.reshape(-1, _GRID, _GRID)
    ax = ax or plt.subplots(layout="constrained")[1]
    for k, row in enumerate(values):
        if (row <= 0).any():
            ax.contourf(
                *grid, row <= 0, [0.5, 1], colors=[f"C{k}"], alpha=0.3 / max(3, len(values))
            )
            if (row > 0).any():
                ax.contour(*grid, row, [0], colors=[f"C{k}"], linewidths=1)
    if (feasible := (values <= 0).all(axis=0)).any():
        ax.contourf(*grid, feasible, [0.5, 1], colors=["gold"], alpha=0.8)
    for trail in trails:
        ax.plot(*trail.T, ".-", color="0.2", linewidth=0.8, markersize=3)
    ax.plot(*trails[:, 0].T, "o", color="0.2", markerfacecolor="white")
    ax.plot(*trails[:, -1].T, "*", color="crimson", markersize=9)
    ax.set(xlim=window[0], ylim=window[1], aspect="equal")
    return ax


def _history(solution: Solution) -> History:
    if solution.history is None:
        raise ValueError("solution has no history; solve with history=True.")
    return solution.history
