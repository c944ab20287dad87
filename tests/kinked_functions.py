"""Convex functions with kinks, each in JAX and in CVXPY. All are small at zero."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

N = 12
_draws = np.random.default_rng(7)
A, B = _draws.normal(size=(18, N)) / 3, 0.1 * _draws.normal(size=18)
W = _draws.uniform(0.5, 2, 18)
C = A[:9] + 1j * A[9:]
DRIFT = np.array([[0.9, 0.2], [-0.1, 0.8]])


def _mixed(x):
    return A @ x - B


def _rollout(x):
    def step(state, push):
        state = DRIFT @ state + push
        return state, jnp.abs(state).sum() + jnp.linalg.norm(push)

    return lax.scan(step, jnp.zeros(2, x.dtype), x.reshape(-1, 2))[1].sum() / 4


def _rollout_for_cvxpy(x):
    state, total = np.zeros(2), 0
    for k in range(0, N, 2):
        state = DRIFT @ state + x[k : k + 2]
        total += cp.norm1(state) + cp.norm(x[k : k + 2])
    return total / 4


def _running_maximum(x):
    def step(carry, entry):
        return jnp.maximum(0.5 * carry + entry, 0), carry

    last, earlier = lax.scan(step, jnp.zeros((), x.dtype), x)
    return last + earlier.sum()


def _running_maximum_for_cvxpy(x):
    carry, total = 0, 0
    for k in range(N):
        carry = cp.pos(0.5 * carry + x[k])
        total += carry
    return total


def _symmetric(x):
    square = (A[:16] @ x).reshape((4, 4), order="C")
    return square + square.T


def _wide(x):
    return x.reshape((3, 4), order="C")


FUNCTIONS = {
    "1-norm": (lambda x: jnp.linalg.norm(x, 1), cp.norm1),
    "weighted sizes": (lambda x: W @ jnp.abs(_mixed(x)) / 4, lambda x: W @ cp.abs(_mixed(x)) / 4),
    "complex sizes": (
        lambda x: jnp.abs(C @ x).sum(),
        lambda x: cp.sum(cp.norm(cp.vstack([C.real @ x, C.imag @ x]), axis=0)),
    ),
    "hinges": (lambda x: jax.nn.relu(_mixed(x)).sum(), lambda x: cp.sum(cp.pos(_mixed(x)))),
    "clip": (
        lambda x: jnp.clip(_mixed(x), min=-0.1).sum() + 1,
        lambda x: cp.sum(cp.maximum(_mixed(x), -0.1)) + 1,
    ),
    "minimum": (
        lambda x: -jnp.minimum(x[:6], 2 * x[6:]).sum() + x @ x,
        lambda x: -cp.sum(cp.minimum(x[:6], 2 * x[6:])) + cp.sum_squares(x),
    ),
    "where": (
        lambda x: jnp.where(x[:6] > x[6:], x[:6], x[6:]).sum() + jnp.where(x > 0, x, -2 * x).sum(),
        lambda x: cp.sum(cp.maximum(x[:6], x[6:])) + cp.sum(cp.maximum(x, -2 * x)),
    ),
    "maxima over an axis": (
        lambda x: _mixed(x).reshape(3, 6).max(0).sum(),
        lambda x: cp.sum(cp.max(_mixed(x).reshape((3, 6), order="C"), axis=0)),
    ),
    "max-norm and 2-norm": (
        lambda x: jnp.linalg.norm(x, np.inf) + jnp.linalg.norm(x[:4]),
        lambda x: cp.norm_inf(x) + cp.norm(x[:4]),
    ),
    "hypot": (
        lambda x: jnp.hypot(x[:6], x[6:]).sum(),
        lambda x: cp.sum(cp.norm(cp.vstack([x[:6], x[6:]]), axis=0)),
    ),
    "sorted": (lambda x: jnp.sort(_mixed(x))[-4:].sum(), lambda x: cp.sum_largest(_mixed(x), 4)),
    "top_k": (
        lambda x: lax.top_k(jnp.abs(x), 3)[0].sum(),
        lambda x: cp.sum_largest(cp.abs(x), 3),
    ),
    "squared 1-norm": (
        lambda x: jnp.abs(x).sum() ** 2 + x @ x,
        lambda x: cp.square(cp.norm1(x)) + cp.sum_squares(x),
    ),
    "norm of hinges": (
        lambda x: jnp.linalg.norm(jnp.maximum(_mixed(x), 0)) + jnp.abs(x).max(),
        lambda x: cp.norm(cp.pos(_mixed(x))) + cp.norm_inf(x),
    ),
    "soft maximum of sizes": (
        lambda x: jax.nn.logsumexp(jnp.abs(x)) - 2,
        lambda x: cp.log_sum_exp(cp.abs(x)) - 2,
    ),
    "eigenvalue": (
        lambda x: jnp.linalg.eigvalsh(_symmetric(x))[-1],
        lambda x: cp.lambda_max(_symmetric(x)),
    ),
    "spectral norm": (lambda x: jnp.linalg.norm(_wide(x), 2), lambda x: cp.sigma_max(_wide(x))),
    "nuclear norm": (lambda x: jnp.linalg.norm(_wide(x), "nuc"), lambda x: cp.normNuc(_wide(x))),
    "rollout": (_rollout, _rollout_for_cvxpy),
    "nested in a scan": (_running_maximum, _running_maximum_for_cvxpy),
}
