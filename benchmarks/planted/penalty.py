"""One convex function whose data decides which kind of kink, if any, passes through a point.

All kinds share the function, so that one compilation serves them all.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from benchmarks.workloads import Array

N = 6  # variables; kinks along the axes use the first two, and an active bound the last
SHAPES = ("smooth", "1-norm", "max", "groups", "ReLU network", "where")
LEFT_SLOPE = 0.3  # of the loss that is written with `where`

# margins(what, count) gives positive distances from degeneracy.
Margins = Callable[[str, int], Array]


class Penalty(NamedTuple):
    """A weight for each of SHAPES, and each one's data."""

    weights: Array
    smooth: tuple[Array, ...]
    corner: tuple[Array, ...]
    planes: tuple[Array, ...]
    tips: tuple[Array, ...]
    network: tuple[Array, ...]
    hinges: tuple[Array, ...]


class Local(NamedTuple):
    """A function at the chosen point."""

    subgradient: Array  # strictly inside the subdifferential, so small changes stay on the kink
    hessian: Array  # along the kink
    across: Array  # rows that span the directions which leave the kink


def evaluate(z: Any, penalty: Penalty, xp: Any) -> Any:
    """The function's value; xp is numpy or jax.numpy."""
    weights, (frame, centre), (corner,), (planes, heights), (axes, tips), network, hinges = penalty
    first, first_bias, second, skip, second_bias = network
    hidden = xp.maximum(first @ z + first_bias, 0)
    sides = hinges[0] @ z + hinges[1]
    terms = (
        xp.sum((frame @ (z - centre)) ** 2) / 2 + xp.sum(xp.logaddexp(0, z)),
        xp.sum(xp.abs(z - corner)),
        xp.max(planes @ z + heights),
        xp.sum(xp.linalg.norm((axes @ z - tips).reshape(-1, 2), axis=1)),
        xp.sum(xp.maximum(second @ hidden + skip @ z + second_bias, 0)),
        xp.sum(xp.where(sides > 0, sides, -LEFT_SLOPE * sides)),
    )
    return sum(weights[k] * term for k, term in enumerate(terms))


def draw(
    rng: np.random.Generator, z: Array, shape: str, margins: Margins, curved: bool
) -> tuple[Penalty, Local]:
    """A penalty of this shape with its kink at z. `curved` adds the smooth term to a kinked one."""
    weights, data, parts = np.zeros(len(SHAPES)), [], []
    for k, (name, build) in enumerate(zip(SHAPES, _BUILDERS, strict=True)):
        if name == shape or (curved and name == "smooth"):
            weights[k] = rng.uniform(0.3, 1)
            arrays, local = build(rng, z, margins)
            parts.append(Local(weights[k] * local[0], weights[k] * local[1], local.across))
        else:  # an unused term has its kinks elsewhere
            arrays, _ = build(rng, z + 10 * rng.normal(size=N), margins)
        data.append(arrays)
    subgradients, hessians, across = zip(*parts, strict=True)
    local = Local(np.sum(subgradients, 0), np.sum(hessians, 0), np.vstack(across))
    return Penalty(weights, *data), local


_Term = tuple[tuple[Array, ...], Local]
_FLAT = np.zeros((N, N))


def _offsets(rng: np.random.Generator, margins: Margins, count: int, kinks: int) -> Array:
    """Signed distances from `count` kinks, of which the first few are zero."""
    return np.r_[np.zeros(kinks), rng.choice([-1, 1], count - kinks)] * np.roll(
        margins("kink distance", count), kinks
    )


def _shares(rng: np.random.Generator, margins: Margins, offsets: Array) -> Array:
    """How much of its right-hand slope each kink contributes: 0 or 1 off it, a mixture on it."""
    mixture = margins("kink share", len(offsets)) / 2
    mixture = np.where(rng.random(len(offsets)) < 0.5, mixture, 1 - mixture)
    return np.where(offsets == 0, mixture, offsets > 0)


def _smooth(rng: np.random.Generator, z: Array, margins: Margins) -> _Term:
    frame, centre = rng.normal(size=(N, N)) / np.sqrt(N), z + rng.normal(size=N)
    logistic = 1 / (1 + np.exp(-z))
    gradient = frame.T @ frame @ (z - centre) + logistic
    hessian = frame.T @ frame + np.diag(logistic * (1 - logistic))
    return (frame, centre), Local(gradient, hessian, np.zeros((0, N)))


def _one_norm(rng: np.random.Generator, z: Array, margins: Margins) -> _Term:
    offsets = _offsets(rng, margins, N, 2)
    return (z - offsets,), Local(2 * _shares(rng, margins, offsets) - 1, _FLAT, np.eye(N)[:2])


def _maximum(rng: np.random.Generator, z: Array, margins: Margins) -> _Term:
    planes, below = rng.normal(size=(5, N)), np.abs(_offsets(rng, margins, 5, 3))
    shares = margins("kink share", 3)
    local = Local(shares @ planes[:3] / shares.sum(), _FLAT, planes[1:3] - planes[0])
    return (planes, 1 - below - planes @ z), local


def _group_norms(rng: np.random.Generator, z: Array, margins: Margins) -> _Term:
    """Of pairs of variables, or as often of their combinations."""
    angles = rng.uniform(0, 2 * np.pi, N // 2)
    directions = np.c_[np.cos(angles), np.sin(angles)]
    lengths = np.r_[0, rng.uniform(0.5, 2, N // 2 - 1)]
    lengths[1] = min(lengths[1], *margins("tip distance", 1))
    subgradient, hessian = directions.copy(), np.zeros((N, N))
    subgradient[0] *= 1 - margins("kink share", 1)
    for k in range(1, N // 2):
        block = slice(2 * k, 2 * k + 2)
        hessian[block, block] = (np.eye(2) - np.outer(directions[k], directions[k])) / lengths[k]
    (own,) = rng.spawn(1)
    axes = np.linalg.qr(own.normal(size=(N, N)))[0] if own.random() < 0.5 else np.eye(N)
    tips = axes @ z - (lengths[:, None] * directions).ravel()
    return (axes, tips), Local(subgradient.ravel() @ axes, axes.T @ hessian @ axes, axes[:2])


def _relu_network(rng: np.random.Generator, z: Array, margins: Margins) -> _Term:
    """Two input-convex layers, with a unit of each at its kink."""
    first, skip = rng.normal(size=(4, N)) / 2, rng.normal(size=(3, N)) / 2
    second = rng.uniform(0.2, 1, (3, 4))
    inner, outer = _offsets(rng, margins, 4, 1), np.r_[0, rng.uniform(0.2, 1, 2) * [1, -1]]
    jacobian = second * _shares(rng, margins, inner) @ first + skip
    subgradient = _shares(rng, margins, outer) @ jacobian
    second_bias = outer - second @ np.maximum(inner, 0) - skip @ z
    local = Local(subgradient, _FLAT, np.stack([first[0], jacobian[0]]))
    return (first, inner - first @ z, second, skip, second_bias), local


def _hinges(rng: np.random.Generator, z: Array, margins: Margins) -> _Term:
    normals, offsets = rng.normal(size=(5, N)), _offsets(rng, margins, 5, 2)
    slopes = (1 + LEFT_SLOPE) * _shares(rng, margins, offsets) - LEFT_SLOPE
    return (normals, offsets - normals @ z), Local(slopes @ normals, _FLAT, normals[:2])


_BUILDERS = (_smooth, _one_norm, _maximum, _group_norms, _relu_network, _hinges)
