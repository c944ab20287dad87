"""Decision-focused portfolios in float32: a forecast is trained through its own weights.

The layer projects a score for each asset onto the long-only weights within a cap on variance.
"""

from __future__ import annotations

import math
from argparse import Namespace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import qfpjax as qfp
from benchmarks import fresh, portfolios
from benchmarks.datasets import Portfolio
from benchmarks.harness import Race, Targets, Timing, installed, measure, start, wanted
from benchmarks.peers import portfolio_layer as peers
from benchmarks.pipelines import Outcome, report, train
from benchmarks.workloads import Array

FEATURES = 8
SIGNAL = 0.3  # the part of a return that the features foretell, in standard deviations
ERROR = 1e-3  # in the worst weight


def risk_matrix(assets: Portfolio) -> Array:
    """R such that the cap is w'Rw <= 1: no more variance than equal weights have."""
    return assets.covariance / assets.covariance.mean()


def excess_risk(weights: jax.Array, risk: jax.Array) -> jax.Array:
    return weights @ risk @ weights - 1


def layer(risk: Array, scores: jax.Array, **options: Any) -> qfp.Solution:
    budget = qfp.Linear(np.ones_like(risk[0], scores.dtype), 1, 1)
    rows = [budget, qfp.Convex(excess_risk)]
    return qfp.project(rows, scores, (risk.astype(scores.dtype),), bounds=(0, None), **options)


def violation(risk: Array, weights: Any) -> Array:
    w = np.asarray(weights, float)
    return np.max([np.sum(w @ risk * w, -1) - 1, abs(w.sum(-1) - 1), -w.min(-1)], axis=0)


def markets(assets: Portfolio, shape: tuple[int, int], seed: int) -> tuple[Array, Array]:
    """Features, and returns in per cent: the real means and covariances, plus a signal."""
    rng, n = np.random.default_rng(seed), len(assets.mean)
    features = rng.normal(size=(*shape, FEATURES))
    foretold = np.tanh(features @ rng.normal(size=(FEATURES, n)) / np.sqrt(FEATURES))
    returns = rng.multivariate_normal(assets.mean, assets.covariance, shape)
    returns += SIGNAL * np.sqrt(np.diag(assets.covariance)) * foretold
    return features.astype(np.float32), (100 * returns).astype(np.float32)


def scores_of(model: Any, features: Any) -> Any:
    return features @ model[0] + model[1]


def loss(risk: Array, model: Any, market: Any) -> tuple[jax.Array, Any]:
    features, returns = market
    found = jax.vmap(partial(layer, risk))(scores_of(model, features))
    return -jnp.mean(jnp.sum(found.x * returns, axis=1)), (found.success, found.x)


def pipeline(assets: Portfolio, options: Namespace) -> tuple[Outcome, Array]:
    """How training went, and the trained model's scores on a held-out batch."""
    risk, n = risk_matrix(assets), len(assets.mean)
    batches = markets(assets, (options.steps + options.held_out, options.batch), options.seed)
    slopes = 0.01 * np.random.default_rng(options.seed + 1).normal(size=(FEATURES, n))
    first = slopes.astype(np.float32), np.zeros(n, np.float32)
    run = train(partial(loss, risk), first, batches, options.held_out, rate=0.01)
    success, weights = run.outputs
    outcome = Outcome(run.before, run.after, success, violation(risk, weights))
    return outcome, np.asarray(scores_of(run.model, batches[0][-1]))


def time_with_gradient(project: Any, scores: Array) -> Timing:
    """The weights of a batch, timed together with the gradient of a loss in the scores."""

    def concentration(scores: jax.Array) -> tuple[jax.Array, jax.Array]:
        weights = project(scores)
        return jnp.sum(weights**2), weights

    timing = measure(jax.jit(jax.grad(concentration, has_aux=True)), jnp.asarray(scores))
    return timing._replace(result=np.asarray(timing.result[1]))


def time_layer(risk: Array, scores: Array) -> Timing:
    with jax.enable_x64(False):
        return time_with_gradient(jax.vmap(lambda y: layer(risk, y).x), scores)


def compare(risk: Array, scores: Array, options: Namespace) -> Race:
    race = Race(f"The layer with its gradient, {len(scores)} members, error at most {ERROR:g}")
    exact = peers.clarabel(risk, scores, 1e-10)

    def add(name: str, timing: Timing) -> None:
        race.add(name, timing, np.abs(timing.result - exact).max(1) <= ERROR)

    def add_tuned(name: str, solve: Any) -> None:
        add(name, measure(solve, peers.loosest_tolerance(solve, exact, ERROR)))

    add("qfpjax", fresh.call(time_layer, risk, scores))
    if wanted(options, "clarabel"):
        add_tuned("Clarabel, forward only", partial(peers.clarabel, risk, scores))
    if wanted(options, "cvxpylayers.jax", "diffcp"):
        add_tuned("cvxpylayers", peers.cvxpylayers(risk, scores))
    return race


def main() -> None:
    options = start(__doc__, assets="port1", steps=100, batch=64, held_out=16, seed=0)
    assets, source = portfolios.real_or_seeded(options, options.assets)
    what, targets = f"Portfolio weights under a risk cap, {source}", Targets()
    with jax.enable_x64(False):
        outcome, scores = pipeline(assets, options)
    report(what, outcome, targets)
    if installed("clarabel"):  # it gives the reference too
        race = compare(risk_matrix(assets), scores, options)
        race.show()
        race.publish(f"{what}, with gradient, float32", "qfpjax", "cvxpylayers", "Clarabel")
        peer = "Clarabel, forward only" if math.isnan(race["cvxpylayers"]) else "cvxpylayers"
        targets.all_of("timed members within the error", race.solved["qfpjax"])
        targets.at_least(f"speed over {peer}", race[peer] / race["qfpjax"], 10)
    targets.show()


if __name__ == "__main__":
    main()
