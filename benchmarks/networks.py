"""Radio networks: can every link reach its signal-to-interference ratio? All is in watts."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.workloads import Array

NOISE, MOST, DECIBELS = 4e-14, 0.2, 14.0
TARGET = 10 ** (DECIBELS / 10)
START, BOUNDS = 0.1, (0.0, MOST)


def gains(seed: int, count: int, links: int = 8) -> Array:
    """By network, receiver and sender: shadowed links of 10 to 50 m in a square kilometre."""
    rng, shape = np.random.default_rng(seed), (count, links)
    senders = rng.uniform(0, 1000, shape) + 1j * rng.uniform(0, 1000, shape)
    receivers = senders + rng.uniform(10, 50, shape) * np.exp(2j * np.pi * rng.random(shape))
    metres = np.maximum(np.abs(receivers[:, :, None] - senders[:, None]), 5)
    loss = 128.1 + 37.6 * np.log10(metres / 1000) - rng.normal(0, 4, metres.shape)
    return (10 ** (-loss / 10)).astype(np.float32).astype(float)


def linear_system(g: Array) -> tuple[Array, Array]:
    """A and b, with A p >= b where the targets are met. A's diagonal is one."""
    own, eye = np.einsum("...ii->...i", g), np.eye(g.shape[-1])
    return eye - TARGET * (g / own[..., None] - eye), TARGET * NOISE / own


def feasible(g: Array) -> Array:
    """The least powers that reach the target solve that system."""
    A, b = linear_system(g)
    least = np.linalg.solve(A, b[..., None])
    return np.asarray(((least > 0) & (least <= MOST)).all((1, 2)))


def ratio(p: jax.Array, g: jax.Array) -> jax.Array:
    signal = jnp.diag(g) * p
    return TARGET - signal / (g @ p - signal + NOISE)


def decibels(p: jax.Array, g: jax.Array) -> jax.Array:
    return DECIBELS - 10 * jnp.log10(TARGET - ratio(p, g))


def watts(p: jax.Array, g: jax.Array) -> jax.Array:
    signal = jnp.diag(g) * p
    return TARGET * (g @ p - signal + NOISE) - signal


SPELLINGS = ratio, decibels, watts
