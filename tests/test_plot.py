import numpy as np
import pytest

import qfpjax as qfp
from qfpjax import plot


def test_pictures_show_the_history():
    wedge = qfp.Linear([[1, 3], [1, -3]], upper=0)
    result = qfp.solve_batch(wedge, [[4, 1], [5, -1], [6, 0.5]], method=qfp.Cyclic(), history=40)
    shown = result.steps.max() + 1
    median = plot.violations(result, label="cyclic").lines[0].get_ydata()
    assert len(median) == min(shown, 41) and median[0] == 7.5
    path = plot.paths(wedge, result).lines[0].get_xydata()
    np.testing.assert_array_equal(path, result.history.x[0, :shown])
    with pytest.raises(ValueError, match="history=True"):
        plot.violations(result.replace(history=None))
    bare = result.replace(history=result.history.replace(x=None))
    np.testing.assert_array_equal(plot.violations(bare).lines[0].get_ydata(), median)
    with pytest.raises(ValueError, match="needs the iterates"):
        plot.paths(wedge, bare)


def finished_runs(violations, steps, dtype=np.float64):
    violations, count = np.array(violations), len(steps)
    history = qfp.History(np.zeros((*violations.shape, 2), dtype), violations)
    zeros = np.zeros(count, np.int32)
    x = history.x[:, -1]
    return qfp.Solution(x, zeros, violations[:, -1], np.array(steps), zeros, zeros, history=history)


@pytest.mark.parametrize(
    ("dtype", "given", "tol"),
    [(np.float64, None, 1e-6), (np.float32, None, 1e-4), (np.float64, 1e-3, 1e-3)],
)
def test_solved_runs_end_on_one_floor_below_the_tolerance(dtype, given, tol):
    runs = finished_runs([[1, 0.1, 9e-7], [2, 1e-15, 1e-15], [np.inf, 3, -1]], [2, 1, 2], dtype)
    axes = plot.violations(runs, tol=given)
    median, tolerance = (line.get_ydata() for line in axes.lines)
    assert list(median) == [2, 0.1, tol / 10] and list(tolerance) == [tol, tol]
    for band in axes.collections:
        corners = band.get_paths()[0].vertices
        assert set(corners[corners[:, 0] == 2, 1]) == {tol / 10}
    outer, inner = (band.get_facecolor()[0, 3] for band in axes.collections)
    assert inner > 2 * outer and len(axes.get_legend().get_texts()) == 4


def test_the_tolerance_is_drawn_once_and_not_at_zero():
    runs = finished_runs([[1, 1e-9, 0]], [2])
    axes = plot.violations(runs, label="b", ax=plot.violations(runs, label="a"))
    assert [line.get_label() for line in axes.lines] == ["a", "tolerance 1e-06", "b"]
    (line,) = plot.violations(runs, tol=0).lines
    np.testing.assert_allclose(line.get_ydata(), [1, 1e-9, 1e-10])
