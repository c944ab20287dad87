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
