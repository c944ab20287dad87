"""Peers on `layer`, as functions from the batch's y and b to its projections."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.workloads import Array, Layer

Projection = Callable[[Any, Any], Any]

# Likely values first: each trial stops at the best count so far.
SIGMAS = 8 * 2.0 ** (np.array(sorted(range(-12, 13), key=abs)) / 4)
OMEGAS = (1.7, 1.6, 1.8)
# The best of the equilibrations tried. With none, its default, it needs several times the steps.
EQUILIBRATION = {"max_iter": 2, "update_mode": "Jacobi"}
MAX_ITERATIONS = 1000
BACKWARD_ITERATIONS = (8, 12, 15, 18, 22, 27, 33, 40, 50, 60)


def exact(problem: Layer, cotangent: Array) -> tuple[Array, Array]:
    """The projections, and the gradient of sum(cotangent * x) in y, by an active-set method."""
    from scipy.optimize import nnls

    A, G, h, b, y = problem
    inverse = np.linalg.pinv(A)
    P = np.eye(A.shape[1]) - inverse @ A
    on_plane, normals = y @ P + b @ inverse.T, G @ P
    # The nearest point under inequalities is the residual of a non-negative least squares.
    last = np.eye(len(P) + 1)[-1]
    points, gradients = [], []
    for x, c in zip(on_plane, cotangent @ P, strict=True):
        system = np.vstack([-normals.T, G @ x - h])
        weights = nnls(system, last)[0]
        residual = system @ weights - last
        points.append(x - residual[:-1] / residual[-1])
        active = normals[weights > 0].T
        gradients.append(c - active @ np.linalg.lstsq(active, c)[0])
    return np.array(points), np.array(gradients)


def qpax(problem: Layer, points: Array, error: float) -> tuple[Projection, str]:
    """qpax at the loosest tolerance that finds the first members' `points`, and that setting."""
    from qpax import solve_qp_primal

    A, G, h = map(jnp.asarray, problem[:3])
    Q = jnp.eye(A.shape[1], dtype=A.dtype)

    def build(tol: float) -> Projection:
        settings = {"solver_tol": tol, "target_kappa": tol}
        return jax.vmap(lambda y, b: solve_qp_primal(Q, -y, A, b, G, h, **settings))

    run = jax.jit(lambda tol, y, b: build(tol)(y, b))
    inputs = problem.y[: len(points)], problem.b[: len(points)]
    for tol in (error * np.logspace(2, -4, 13)).tolist():
        if np.abs(run(tol, *inputs) - points).max() <= error:
            break
    return build(tol), f"tolerance {tol:.0e}"


def pinet(
    problem: Layer, cotangent: Array, answer: tuple[Array, Array], error: float, of_gradient: float
) -> tuple[Projection, str]:
    """pinet tuned against the known answer to errors in x and in the gradient; its settings."""
    import pinet as pn

    A, G, h, b, y = problem
    upper = jnp.asarray(h)[None, :, None]
    layer = pn.Project(
        pn.EqualityConstraint(jnp.asarray(A)[None], jnp.asarray(b)[:1, :, None], "pinv", True),
        pn.AffineInequalityConstraint(jnp.asarray(G)[None], jnp.full_like(upper, -np.inf), upper),
        equilibration_params=pn.EquilibrationParams(**EQUILIBRATION),
    )

    def instance(y: Any, b: Any) -> Any:
        sides = pn.EqualityConstraintsSpecification(b=jnp.asarray(b)[..., None])
        return pn.ProjectionInstance(x=jnp.asarray(y)[..., None], eq=sides)

    @jax.jit
    def iterations(y: Any, b: Any, points: Any, sigma: float, omega: float, limit: int) -> Any:
        raw = instance(y, b)

        def step(carry: Any) -> Any:
            x, state = layer.call(y_raw=raw, s0=carry[1], sigma=sigma, omega=omega, n_iter=1)
            return carry[0] + 1, state, jnp.abs(x.x[..., 0] - points).max() <= error

        carry = 0, layer.initialize(raw), False
        return jax.lax.while_loop(lambda c: (c[0] < limit) & ~c[2], step, carry)[0]

    fewest, best = MAX_ITERATIONS, (1.0, 1.7)
    for pair in itertools.product(SIGMAS.tolist(), OMEGAS):
        count = int(iterations(y[:64], b[:64], answer[0][:64], *pair, fewest))
        if count < fewest:
            fewest, best = count, pair
    forward = int(iterations(y, b, answer[0], *best, MAX_ITERATIONS))

    def build(backward: int) -> Projection:
        settings = {"sigma": best[0], "omega": best[1], "n_iter": forward, "n_iter_bwd": backward}
        return lambda y, b: layer.call(y_raw=instance(y, b), **settings)[0].x[..., 0]

    for backward in BACKWARD_ITERATIONS:
        gradient = jax.vjp(build(backward), y, b)[1](cotangent)[0]
        wrong = np.abs(gradient - answer[1]).max(1) > of_gradient
        if wrong.mean() <= 0.01:  # members at a tie have no single right gradient
            break
    return build(backward), f"sigma {best[0]:.2g}, omega {best[1]}, {forward} + {backward} steps"
