"""Public data sets, on samples; benchmarks/ runs them whole."""

import numpy as np
import pytest

import qfpjax as qfp
from benchmarks import datasets, tracks


@pytest.mark.slow
@pytest.mark.parametrize("name", ["netlib/afiro", "netlib/share2b", "netlib-infeasible/klein1"])
def test_netlib(data, name):
    system = datasets.read_mps(data / f"{name}.mps")
    starts = 10 * np.random.default_rng(0).normal(size=(2, system.A.shape[1]))
    rows = qfp.Linear(system.A, system.row_lower, system.row_upper)
    for start in starts:
        result = qfp.solve(rows, start, bounds=(system.lower, system.upper))
        if "infeasible" in name:
            assert result.status == qfp.Status.INFEASIBLE
        else:
            assert result.success and system.violation(np.asarray(result.x)[None]) <= 1e-6


def test_triangulation(data):
    whole = datasets.read_tracks(data / tracks.FILES["Ladybug"])
    sample = whole.subset(whole.counts == 2).sample(400)
    result = qfp.minimize_batch(tracks.errors(sample), sample.starts, polish=False)
    right = sample.worst_error(result.x) <= sample.optima + 1e-4
    assert right.mean() >= 0.99 and right[result.success].all()
