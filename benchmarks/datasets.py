"""Readers for the public data sets. The files are not part of this project."""

from __future__ import annotations

import bz2
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.workloads import Array


class LinearSystem(NamedTuple):
    """row_lower <= Ax <= row_upper and lower <= x <= upper; open sides are infinite."""

    A: Array
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array

    def violation(self, x: Array) -> Array:
        """The worst excess over any side, for each row of x."""
        rows = x @ self.A.T
        excess = [self.row_lower - rows, rows - self.row_upper, self.lower - x, x - self.upper]
        return np.concatenate(excess, -1).max(-1)


class QuadraticProgramme(NamedTuple):
    """The least x'Px / 2 + q'x + r within a linear system."""

    P: Array
    q: Array
    r: float
    system: LinearSystem


class Tracks(NamedTuple):
    """Points seen by several cameras.

    `views` holds a 3 x 4 matrix V for each observation, sorted by point, and `counts` says how
    many each point has. With h = V @ [X, 1], the error in pixels is hypot(h[0], h[1]) / h[2],
    and h[2] > 0 in front of the camera.
    """

    views: Array
    counts: Array
    starts: Array
    optima: Array

    def worst_error(self, points: Array) -> Array:
        """Each point's largest error in pixels; infinite behind any of its cameras."""
        homogeneous = np.repeat(np.c_[points, np.ones(len(points))], self.counts, axis=0)
        h = np.einsum("kij,kj->ik", self.views, homogeneous)
        errors = np.divide(np.hypot(h[0], h[1]), h[2], np.full(h.shape[1], np.inf), where=h[2] > 0)
        return np.maximum.reduceat(errors, np.cumsum(self.counts) - self.counts)

    def by_point(self) -> list[Array]:
        """The views of each point."""
        return np.split(self.views, np.cumsum(self.counts)[:-1])

    def sample(self, size: int, seed: int = 0) -> Tracks:
        """At most `size` of the points, drawn at random."""
        return self.subset(np.random.default_rng(seed).permutation(len(self.counts)) < size)

    def subset(self, keep: Array) -> Tracks:
        """The points that a mask keeps."""
        views = self.views[np.repeat(keep, self.counts)]
        return Tracks(views, self.counts[keep], self.starts[keep], self.optima[keep])


class Schools(NamedTuple):
    """One row a school, with its published efficiency under constant returns to scale."""

    inputs: Array
    outputs: Array
    efficiency: Array


class Portfolio(NamedTuple):
    """The moments of the assets' returns."""

    mean: Array
    covariance: Array


def read_mps(path: str | Path) -> LinearSystem:
    """The constraints of a linear programme, without its objective."""
    import highspy
    from scipy.sparse import csc_array

    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    if highs.readModel(str(path)) == highspy.HighsStatus.kError:
        raise ValueError(f"{path} is not a readable MPS file")
    lp = highs.getLp()
    stored = lp.a_matrix_
    A = csc_array((stored.value_, stored.index_, stored.start_), (lp.num_row_, lp.num_col_))
    sides = lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_
    return LinearSystem(A.toarray(), *map(np.array, sides))


def read_tracks(path: str | Path) -> Tracks:
    """A "Bundle Adjustment in the Large" file NAME-pre.txt.bz2, and NAME-optima.csv beside it."""
    from scipy.spatial.transform import Rotation

    path = Path(path)
    numbers = np.array(bz2.decompress(path.read_bytes()).split(), dtype=float)
    n_cameras, n_points, n_seen = numbers[:3].astype(int)
    seen, cameras, points = np.split(numbers[3:], np.cumsum([4 * n_seen, 9 * n_cameras]))
    seen = seen.reshape(-1, 4)
    seen = seen[np.argsort(seen[:, 1], kind="stable")]
    cameras = cameras.reshape(-1, 9)[seen[:, 0].astype(int)]
    focal, k1, k2 = cameras[:, 6:].T

    ray = _undistort(seen[:, 2:] / focal[:, None], k1, k2)
    pose = np.dstack([Rotation.from_rotvec(cameras[:, :3]).as_matrix(), cameras[:, 3:6]])
    depth = -pose[:, 2:]  # these cameras look down their negative z axis
    offset = focal[:, None, None] * (pose[:, :2] - ray[:, :, None] * depth)

    optima = path.with_name(path.name.removesuffix("-pre.txt.bz2") + "-optima.csv")
    return Tracks(
        np.concatenate([offset, depth], axis=1),
        np.bincount(seen[:, 1].astype(int), minlength=n_points),
        points.reshape(-1, 3),
        np.loadtxt(optima, delimiter=",", skiprows=1, usecols=0),
    )


def _undistort(seen: Array, k1: Array, k2: Array) -> Array:
    """The p with (1 + k1 |p|^2 + k2 |p|^4) p = seen, by Newton's method on p = s * seen."""
    r2, s = (seen**2).sum(1), np.ones(len(seen))
    for _ in range(20):
        p2 = s**2 * r2
        s -= (s * (1 + k1 * p2 + k2 * p2**2) - 1) / (1 + 3 * k1 * p2 + 5 * k2 * p2**2)
    return s[:, None] * seen


def read_schools(folder: str | Path) -> Schools:
    """The data of Charnes, Cooper and Rhodes: charnes1981.csv and scores.csv in `folder`."""
    folder = Path(folder)
    table = np.loadtxt(folder / "charnes1981.csv", delimiter=";", skiprows=1, usecols=range(1, 9))
    expansion = np.loadtxt(folder / "scores.csv", delimiter=",", skiprows=1, usecols=1)
    return Schools(table[:, :5], table[:, 5:], 1 / expansion)


def read_portfolio(path: str | Path) -> Portfolio:
    """A portfolio file of Beasley's OR-Library."""
    numbers = np.array(Path(path).read_text().split(), dtype=float)
    n = int(numbers[0])
    mean, deviation = numbers[1 : 1 + 2 * n].reshape(n, 2).T
    pairs = numbers[1 + 2 * n :].reshape(-1, 3)
    i, j = pairs[:, :2].astype(int).T - 1
    correlation = np.eye(n)
    correlation[i, j] = correlation[j, i] = pairs[:, 2]
    return Portfolio(mean.copy(), correlation * np.outer(deviation, deviation))


def read_quadratic(path: str | Path) -> QuadraticProgramme:
    """A MATLAB file whose last rows are the bounds, and in which 1e20 stands for no side."""
    from scipy.io import loadmat

    data = loadmat(path)
    P, A = (data[name].toarray().astype(float) for name in "PA")
    q, r, *sides = (data[name].astype(float).ravel() for name in "qrlu")
    lower, upper = (np.where(np.abs(a) < 9e19, a, np.copysign(np.inf, a)) for a in sides)
    m = len(A) - len(q)
    system = LinearSystem(A[:m], lower[:m], upper[:m], lower[m:], upper[m:])
    return QuadraticProgramme(P, q, float(r[0]), system)
