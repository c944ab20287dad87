"""Seeded problems. No JAX and no qfpjax here, so that NumPy can judge any solver's answer."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# Six functions of u >= 0 that are at most zero exactly where u <= 1; xp is numpy or jax.numpy.
DESCRIPTIONS: dict[str, Callable[[Any, Any], Any]] = {
    "linear": lambda u, xp: u - 1,
    "sqrt": lambda u, xp: xp.sqrt(u) - 1,
    "cubic": lambda u, xp: u**3 - 1,
    "log": lambda u, xp: xp.log(u),
    "saturating": lambda u, xp: u**2 / (1 + u**2) - 0.5,
    "exp": lambda u, xp: xp.exp(u) - xp.e,
}


class Ratios(NamedTuple):
    """Find x in [-1, 1]^n with (Ax + b) / (Cx + d) <= upper."""

    A: Array
    b: Array
    C: Array
    d: Array
    upper: Array
    x0: Array
    hidden: Array

    def violation(self, x: Array) -> Array:
        """The worst excess over a ratio's limit or the box, for each row of x."""
        excess = (x @ self.A.T + self.b) / (x @ self.C.T + self.d) - self.upper
        return np.maximum(excess.max(-1), np.abs(x).max(-1) - 1)

    def linearised(self) -> tuple[Array, Array]:
        """G and h of the same set as Gx <= h. Denominators exceed 1, so tolerances carry over."""
        return self.A - self.upper[:, None] * self.C, self.upper * self.d - self.b


class Balls(NamedTuple):
    """Find x with ||scales[i] * (x - centres[i])|| / radii[i] <= 1."""

    centres: Array
    scales: Array
    radii: Array
    x0: Array
    hidden: Array

    def gauges(self, x: Array, norm: float) -> Array:
        """The left-hand sides, for each row of x."""
        return np.linalg.norm(self.scales * (x[..., None, :] - self.centres), norm, -1) / self.radii


class Layer(NamedTuple):
    """Project y[k] onto Ax = b[k], Gx <= h."""

    A: Array
    G: Array
    h: Array
    b: Array
    y: Array


class Sparse(NamedTuple):
    """Find x with Ax <= upper, for a SciPy CSR array A."""

    A: Any
    upper: Array
    hidden: Array


class Wedges(NamedTuple):
    """Find x with Ax <= 0; `slow` marks the starts that take long."""

    A: Array
    x0: Array
    slow: Array


def ratios(n: int = 50, m: int = 200, starts: int = 4096, seed: int = 0) -> Ratios:
    """Linear-fractional constraints that a hidden point meets with little room."""
    rng = np.random.default_rng(seed)
    A, b, C = rng.normal(size=(m, n)), rng.normal(size=m), rng.normal(size=(m, n))
    d = 1 + np.abs(C).sum(1)
    hidden = rng.uniform(-0.5, 0.5, n)
    room = 0.01 * np.sqrt(n) * rng.uniform(0.5, 1.5, m)
    upper = (A @ hidden + b + room) / (C @ hidden + d)
    return Ratios(A, b, C, d, upper, rng.uniform(-1, 1, (starts, n)), hidden)


def balls(norm: float = 2, n: int = 20, m: int = 50, starts: int = 1024, seed: int = 0) -> Balls:
    """Stretched balls of a norm (1, 2 or inf) that only just contain a hidden point."""
    rng = np.random.default_rng(seed)
    hidden = rng.normal(size=n)
    centres = hidden + 3 * rng.normal(size=(m, n))
    scales = np.exp(rng.uniform(-1, 1, (m, n)))
    radii = 1.001 * np.linalg.norm(scales * (hidden - centres), norm, axis=1)
    return Balls(centres, scales, radii, 30 * rng.normal(size=(starts, n)), hidden)


def curved(n: int = 20, m: int = 40, points: int = 256, seed: int = 0) -> Balls:
    """2-norm balls with more room, and as `x0` points near them to project."""
    tight = balls(2, n, m, points, seed)
    return tight._replace(radii=tight.radii * 1.05 / 1.001, x0=tight.hidden + tight.x0 / 10)


def assets(n: int = 31, seed: int = 0) -> tuple[Array, Array]:
    """The mean and covariance of returns that follow a market and two lesser factors."""
    rng = np.random.default_rng(seed)
    loads = np.c_[rng.uniform(0.02, 0.045, n), 0.01 * rng.normal(size=(n, 2))]
    return rng.uniform(0, 0.008, n), loads @ loads.T + np.diag(rng.uniform(0.02, 0.04, n) ** 2)


def layer(
    n: int = 100, equalities: int = 50, inequalities: int = 50, batch: int = 1024, seed: int = 0
) -> Layer:
    """Polytopes that share their matrices; h makes pinv(A) @ b feasible for every member."""
    rng = np.random.default_rng(seed)
    A, G = rng.normal(size=(equalities, n)), rng.normal(size=(inequalities, n))
    h = np.abs(G @ np.linalg.pinv(A)).sum(1)
    return Layer(A, G, h, rng.uniform(-1, 1, (batch, equalities)), rng.normal(size=(batch, n)))


def sparse(n: int = 100_000, m: int = 200_000, per_row: int = 10, seed: int = 0) -> Sparse:
    """A large system of inequalities with `per_row` entries in each row."""
    from scipy.sparse import csr_array  # the other workloads need NumPy alone

    rng = np.random.default_rng(seed)
    # Adding 0, 1, 2, ... to sorted draws makes a row's columns distinct.
    columns = np.sort(rng.integers(n - per_row + 1, size=(m, per_row))) + np.arange(per_row)
    pointers = per_row * np.arange(m + 1, dtype=np.int32)
    entries = rng.normal(size=m * per_row)
    A = csr_array((entries, columns.ravel().astype(np.int32), pointers), shape=(m, n))
    hidden = rng.normal(size=n)
    return Sparse(A, A @ hidden + rng.uniform(0, 1, m), hidden)


def wedges(
    n: int = 50, starts: int = 4096, every: int = 100, factor: float = 100, seed: int = 0
) -> Wedges:
    """Two thin wedges; under equal weights, one start in `every` needs `factor` times the steps.

    Beside one wall, a step shrinks the violation by 1 - 1/m. Behind the tip, the two walls pull
    almost against each other and it shrinks by 1 - 2 sin^2 / m, which sets the angle.
    """
    rng = np.random.default_rng(seed)
    m = 4
    sin = np.sqrt(m / 2 * (1 - (1 - 1 / m) ** (1 / factor)))
    cos = np.sqrt(1 - sin**2)
    walls = np.kron(np.eye(2), [[cos, sin], [-cos, sin]])
    slow = np.arange(starts) % every == every // 2
    beside, behind = np.array([cos + sin, sin - cos]), np.array([0, 1 / sin])
    planes = np.where(slow[:, None, None], behind, beside) * rng.uniform(0.5, 1.5, (starts, 2, 1))
    x0 = np.c_[planes.reshape(starts, m), rng.normal(size=(starts, n - m))]
    rotation = np.linalg.qr(rng.normal(size=(n, n)))[0]
    return Wedges(walls @ rotation[:m], x0 @ rotation, slow)


class Instances(NamedTuple):
    """For each member, find x with A x <= b and ||B[i] x - c[i]|| <= r[i]."""

    A: Array
    b: Array
    B: Array
    c: Array
    r: Array

    def violation(self, x: Array) -> Array:
        linear = np.einsum("kmn,kn->km", self.A, x) - self.b
        curved = np.linalg.norm(np.einsum("kijn,kn->kij", self.B, x) - self.c, axis=-1) - self.r
        return np.maximum(linear.max(1), curved.max(1))


def instances(n: int = 15, m: int = 30, count: int = 5000, seed: int = 0) -> Instances:
    """Affine rows and three norms of five terms. About a third of the members have no solution."""
    rng = np.random.default_rng(seed)
    A, b = rng.normal(size=(count, m, n)), rng.normal(0.6, 1, (count, m))
    B, c = rng.normal(size=(count, 3, 5, n)), rng.normal(size=(count, 3, 5))
    return Instances(A, b, B, c, rng.uniform(2, 4, (count, 3)))


class Dose(NamedTuple):
    """A radiotherapy phantom: beamlet weights x >= 0 give the dose `matrix @ x`."""

    matrix: Any
    voxels: Array
    target: Array
    organ: Array
    other: Array

    def sides(self, cap: float) -> tuple[Array, Array]:
        upper = np.where(self.target, 64.0, np.where(self.organ, cap, 62.0))
        return np.where(self.target, 57.0, -np.inf), upper

    def rows(self, dose: Any, cap: float, xp: Any, sigmoid: Callable[[Any], Any]) -> Any:
        """The limits of each voxel, a uniform dose to the organ, and a risk of harm to another."""

        def uniform(part: Array, power: float) -> Any:
            return xp.mean(dose[part] ** power) ** (1 / power)

        harm = sigmoid((uniform(self.other, 3.0) - 40) * 1.7 / 6)
        curved = xp.stack([uniform(self.organ, 8.0) - 24, harm - 0.05])
        return xp.concatenate([57 - dose[self.target], dose - self.sides(cap)[1], curved])

    def violation(self, x: Array, cap: float) -> float:
        rows = self.rows(self.matrix @ x, cap, np, lambda u: 1 / (1 + np.exp(-u)))
        return max(rows.max(), -x.min())


def dose(side: int = 88, beams: int = 10, beamlets: int = 50) -> Dose:
    """A target around an organ. At the default size, the least cap that has a plan is 11.973."""
    from scipy.sparse import csr_array, hstack

    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, side)] * 2), -1).reshape(-1, 2)
    voxels = grid[(grid**2).sum(1) <= 1]

    def beam(angle: float) -> Any:
        along = voxels @ [np.cos(angle), np.sin(angle)]
        across = voxels @ [-np.sin(angle), np.cos(angle)]
        depth = along + np.sqrt(np.maximum(1 - across**2, 0))
        offsets = (across[:, None] - np.linspace(-0.55, 0.55, beamlets)) * beamlets
        doses = np.exp(-0.6 * depth[:, None] - 0.5 * offsets**2)
        return csr_array(np.where(doses < 2e-3, 0, doses))

    def within(centre: tuple[float, float], radius: float) -> Array:
        return np.linalg.norm(voxels - centre, axis=1) < radius

    matrix = hstack([beam(0.1 + 2 * k * np.pi / beams) for k in range(beams)]).tocsr()
    target = within((0, 0), 0.38) & ~within((0, -0.2), 0.22)
    return Dose(matrix, voxels, target, within((0, -0.2), 0.13), within((0.6, 0.1), 0.2))
