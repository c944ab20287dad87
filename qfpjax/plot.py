"""Pictures of runs that were made with a `history`. Needs the `plot` extra, matplotlib."""

from typing import Any

import jax
import numpy as np

from qfpjax._prepare import make_call
from qfpjax._problem.constraints.soft import hardened
from qfpjax._problem.problem import Problem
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

_DOUBLE_TOL, _SINGLE_TOL = 1e-6, 1e-4  # the defaults of `solve`
_TOLERANCE_ID = "tolerance"
_BANDS = ((0.05, 0.13, "middle 90%"), (0.25, 0.36, "middle 50%"))  # share left out, opacity, name
_GRID = 301
_MOST_PATHS = 64


def violations(
    solution: Solution,
    *,
    tol: float | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Violation against steps. For a batch: the median, in bands of the middle 50% and 90%.

    `tol` is that of the run, by default 1e-6, or 1e-4 in float32. It is drawn as a dashed line.
    Violations within it, and solved runs from their last step on, lie on a floor a decade below.
    """
    recorded = np.asarray(_history(solution).violation, float)
    recorded = recorded.reshape(-1, recorded.shape[-1])[:, : int(np.max(solution.steps)) + 1]
    if tol is None:
        double = all(np.finfo(leaf.dtype).bits == 64 for leaf in jax.tree.leaves(solution.x))
        tol = _DOUBLE_TOL if double else _SINGLE_TOL
    if not 0 <= tol < np.inf:
        raise ValueError(f"tol must be zero or positive, and finite, but is {tol}.")
    steps = np.arange(recorded.shape[1])
    solved = np.reshape(solution.success, (-1, 1)) & (steps >= np.reshape(solution.steps, (-1, 1)))
    recorded = _on_a_floor(np.where(solved, 0, recorded), tol)
    ax = ax or plt.subplots(layout="constrained")[1]

    def quantile(share: float) -> np.ndarray:  # of a real member: none lies just above the floor
        return np.quantile(recorded, share, axis=0, method="inverted_cdf")

    several = len(recorded) > 1
    (line,) = ax.semilogy(steps, quantile(0.5), label=label or ("median" if several else None))
    for share, opacity, name in _BANDS if several else ():
        ax.fill_between(
            steps,
            quantile(share),
            quantile(1 - share),
            facecolor=(line.get_color(), opacity),
            edgecolor=(line.get_color(), 0.6),
            linewidth=0.5,
            label=None if label else name,
        )
    _draw_tolerance(ax, tol)
    ax.set(xlabel="step", ylabel="violation")
    if ax.get_xscale() == "linear":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def _on_a_floor(violations: np.ndarray, tol: float) -> np.ndarray:
    """Values for a logarithmic axis: met ones at the bottom, undefined ones at the top."""
    unmet = violations[np.isfinite(violations) & (violations > tol)]
    floor = (tol or unmet.min(initial=_DOUBLE_TOL)) / 10
    top = unmet.max() if unmet.size else max(1.0, 10 * tol)
    return np.where(violations <= tol, floor, np.fmin(violations, top))


def _draw_tolerance(ax: Axes, tol: float) -> None:
    """Once, however many runs share the axes."""
    drawn = [np.ravel(line.get_ydata())[0] for line in ax.lines if line.get_gid() == _TOLERANCE_ID]
    if tol > 0 and tol not in drawn:
        style: dict[str, Any] = {"color": "0.3", "linestyle": "--", "linewidth": 1}
        ax.axhline(tol, gid=_TOLERANCE_ID, label=f"tolerance {tol:g}", **style)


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
    if not leaves:
        raise ValueError('paths needs the iterates; solve with history=True, not "violation".')
    length = leaves[0].shape[len(batch)]
    trails = np.concatenate(
        [np.reshape(a, (int(np.prod(batch)), length, -1)) for a in leaves], axis=-1
    )
    if np.iscomplexobj(trails):  # one complex variable is drawn in its plane
        trails = np.concatenate([trails.real, trails.imag], axis=-1)
    if trails.shape[-1] != 2:
        raise ValueError(f"paths draws problems in two variables, and x has {trails.shape[-1]}.")
    trails = trails[:_MOST_PATHS, : int(np.max(solution.steps)) + 1]
    if window is None:
        low, high = np.nanmin(trails, axis=(0, 1)), np.nanmax(trails, axis=(0, 1))
        reach = 0.75 * (np.max(high - low) or 1.0)
        window = [(centre - reach, centre + reach) for centre in (low + high) / 2]
    grid = np.meshgrid(*(np.linspace(first, last, _GRID) for first, last in window))
    member = jax.tree.map(lambda leaf: leaf[(0,) * len(batch)], solution.x)
    problem = Problem(make_call(member, args, hardened(constraints)).unread())

    @jax.default_matmul_precision("highest")
    def rows(x: jax.Array) -> jax.Array:
        return jax.numpy.concatenate(
            [jax.numpy.where(block.allows(x), block.values(x), np.nan) for block in problem.blocks]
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
