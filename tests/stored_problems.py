"""The calls behind tests/stored. Each takes `k`, a number of its own, and more keywords.

A `k` of 1 + 1e-12 changes the problem by less than the values at a few points can show.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse

import qfpjax as qfp

STARTS = np.arange(12.0).reshape(6, 2) / 2
MATRIX = np.array([[1.0, 2.0], [-1.0, 0.5], [0.0, -1.0]])


def ball(x, k):
    return jnp.sum((x - 1) ** 2) - k


def solving(constraints, **fixed):
    return lambda k, **more: qfp.solve_batch(constraints(k), STARTS, **fixed, **more)


def minimizing(size, **fixed):
    starts = np.arange(6.0 * size).reshape(6, size) / size
    return lambda k, **more: qfp.minimize_batch(ball, starts, (k,), **fixed | more)


def maximizing(k, **more):
    ratio = qfp.Ratio(lambda x: x @ np.array([k, 2.0]), lambda x: 1 + x @ x)
    return qfp.maximize_batch(ratio, STARTS, bounds=(0, 9), gap=1e-5, **more)


def ragged(k, **more):
    points = qfp.Ragged(np.sin(np.arange(28.0)).reshape(14, 2), [2, 3, 2, 2, 3, 2])
    distances = qfp.Rows(lambda x, point: k * jnp.linalg.norm(x - point), points)
    return qfp.minimize_batch(distances, STARTS, **more)


def by_member(k, **more):
    rows = [
        qfp.Convex(lambda x, r: ball(x, k) - r),
        qfp.Linear([1, 1], qfp.PerMember(STARTS[:, 0])),
    ]
    starts = qfp.RandomStarts(6, 2, seed=3)
    return qfp.solve_batch(rows, starts, (np.arange(6.0),), in_axes=0, radius=50, **more)


def in_float32(k, **more):
    with jax.enable_x64(False):
        return qfp.solve_batch(ball, STARTS, (k,), max_steps=500, history=3, **more)


def plain(k):
    return lambda x: ball(x, k)


def linear(k):
    return qfp.Linear(MATRIX, upper=k)


def own_pair(k, **more):
    method = qfp.Eremin((lambda x: jnp.maximum(ball(x, k), 0), lambda x: 2 * (x - 1)))
    return qfp.solve_batch(plain(1.0), STARTS, method=method, **more)


def nearest(k, **more):
    """Behind the folder in format 2."""
    return qfp.project_batch(linear(k), STARTS, bounds=(0, 4), multipliers=True, **more)


CALLS = {
    "solve": solving(plain),
    "float32": in_float32,
    "by member": by_member,
    "nested": solving(lambda k: jax.jit(lambda x: jnp.max(jnp.abs(x) - MATRIX[0]) - k)),
    "sparse": solving(lambda k: qfp.Linear(scipy.sparse.csr_array(MATRIX), -3, k)),
    "fractional": solving(lambda k: qfp.LinearFractional(MATRIX, k, MATRIX**2, 1.0, upper=2)),
    "domain": solving(
        lambda k: qfp.Quasiconvex(
            lambda x: k - jnp.log(x[0]), domain=lambda x: -x[0], holder=(1, 1), direction=[-1, 0]
        )
    ),
    "extrapolated": solving(linear, method=qfp.Extrapolated(1.2)),
    "parallel": solving(linear, method=qfp.Parallel(weights=[0.2, 0.3, 0.5])),
    "cyclic": solving(linear, method=qfp.Cyclic(order=[2, 0, 1])),
    "schedule": solving(linear, method=qfp.MostViolated(optax.linear_schedule(1.5, 1, 50))),
    "eremin": solving(linear, method=qfp.Eremin(2)),
    "own pair": own_pair,
    "divergent": solving(linear, method=qfp.DivergentSeries()),
    "minimize": minimizing(2, constraints=qfp.Linear([1, 1], upper=1)),
    "minimize 12": minimizing(12),
    "minimize 13": minimizing(13),
    "unpolished": minimizing(2, polish=False),
    "ellipsoid": minimizing(13, method=qfp.Ellipsoid()),
    "level": minimizing(2, method=qfp.Level()),
    "level unpolished": minimizing(2, method=qfp.Level(), polish=False),
    "maximize": maximizing,
    "ragged": ragged,
}


def soft_calls(power):
    """With rows of each kind that give way."""

    def rows(k):
        walls = qfp.Linear(MATRIX, -3, k)
        return [
            qfp.Soft(walls, np.array([2, 0, 0.5]), power),
            plain(9.0),
            qfp.Soft(plain(k), 3, power),
        ]

    def kinked(k):
        return qfp.Soft(lambda x: jnp.abs(x).sum() - k, power=power)

    return {
        "solve": lambda k, **more: qfp.solve_batch(rows(k), STARTS, **more),
        "project": lambda k, **more: qfp.project_batch(rows(k), STARTS, bounds=(-4, 4), **more),
        "kinked": lambda k, **more: qfp.project_batch(kinked(k), STARTS, metric=[1, 2], **more),
        "maximize": lambda k, **more: qfp.maximize_batch(
            jnp.sum, STARTS, constraints=rows(k), **more
        ),
    }
