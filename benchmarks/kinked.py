"""Layers whose answers lie on kinks, beside conic solvers; large ones; and warm starts."""

from __future__ import annotations

import argparse
import statistics
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import qfpjax as qfp
from benchmarks import kinked_sets
from benchmarks.harness import Race, Targets, cpu_time, measure, seconds, start, table, wanted
from benchmarks.kinked_sets import Kinked
from benchmarks.peers import kinked as peers

ACCURACY = 1e-3  # of x; the conic solvers stop at a gap of 1e-8, and x is known to its root
timed = partial(measure, clock=cpu_time)


def layer(kinked: Kinked, weights: Any) -> Any:
    def loss(y: Any) -> tuple[Any, qfp.Solution]:
        found = qfp.project(kinked.rows, y)
        return found.x @ weights, found

    return jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))


def layers(options: argparse.Namespace, targets: Targets) -> None:
    leads = []
    for make in kinked_sets.SETS:
        rng, name = np.random.default_rng(options.seed), make.__name__
        kinked = make(rng, options.members)
        weights: Any = rng.normal(size=kinked.points.shape[1])
        race, ours = Race(f"{name}, in CPU time"), timed(layer(kinked, weights), kinked.points)
        found = ours.result[1]
        right = np.asarray(found.success & found.differentiable)
        if wanted(options, "clarabel", "cvxpy"):
            theirs = timed(peers.by_clarabel(kinked))
            agrees = np.abs(theirs.result - found.x).max(1) < ACCURACY
            race.add("Clarabel, forward only", theirs, agrees)
            right = right & agrees
        if wanted(options, "moreau", "cvxpy"):
            theirs = timed(peers.by_moreau(kinked, weights))
            race.add("Moreau", theirs, np.abs(theirs.result[0] - found.x).max(1) < ACCURACY)
        race.add("qfpjax", ours, right)
        race.show()
        race.publish(f"Kinks: `{name}`, with gradient (CPU time)", "qfpjax", "Moreau", "Clarabel")
        leads.append(race["Moreau"] / race["qfpjax"])
        targets.all_of(f"{name}: solved and differentiable", right, 0.99)
        if make is kinked_sets.leverage:
            lead = race.fastest("Clarabel") / race["qfpjax"]
            targets.at_least("leverage: lead over Clarabel's forward time", lead, 1)
    if not np.isnan(leads).any():
        targets.at_least("lead over Moreau, geometric mean", statistics.geometric_mean(leads), 2.5)
        targets.at_least("lead over Moreau, least", min(leads), 1)


def _cvar(weights: Any, returns: Any) -> Any:
    return jax.lax.top_k(-returns @ weights, len(returns) // 20)[0].mean()


def cvar(options: argparse.Namespace, targets: Targets) -> None:
    returns = kinked_sets.scenario_returns(np.random.default_rng(options.seed), 5000, 50)
    budget, race = qfp.Linear(np.ones(50), 1, 1), Race("CVaR")
    given: dict[str, Any] = {"constraints": budget, "bounds": (0, None)}
    ours = measure(qfp.minimize, _cvar, np.full(50, 0.02), (returns,), **given)
    right = np.asarray(ours.result.success)
    if wanted(options, "clarabel", "cvxpy"):
        value, spent = peers.least_cvar(returns, len(returns) // 20)
        right = right & np.isclose(ours.result.value, value, rtol=1e-6)
        race.add("Clarabel", ours._replace(first=np.nan, steady=spent), right)
    race.add("qfpjax", ours, right)
    race.show()
    race.publish("Least CVaR, 5,000 scenarios, 50 assets", "qfpjax", "Clarabel")
    targets.at_most("CVaR: time over Clarabel's", race["qfpjax"] / race["Clarabel"], 1)


def large(options: argparse.Namespace, targets: Targets) -> None:
    rng, rows = np.random.default_rng(options.seed), []
    clean, noisy = kinked_sets.noisy_image(rng, 64)
    cap = float(kinked_sets.total_variation(clean))
    cases = {
        "1-norm ball, 20,000 variables": (lambda x: jnp.abs(x).sum() - 100, rng.normal(size=20000)),
        "total variation, 64 x 64": (lambda x: kinked_sets.total_variation(x) - cap, noisy),
    }
    for name, case in cases.items():
        found, first, steady = measure(qfp.project, *case)
        rows.append([name, int(found.steps), seconds(first), seconds(steady)])
        targets.all_of(name, np.asarray(found.success))
    table("Large projections", ["Set", "Steps", "First call", "Later calls"], rows)


def warm_starts(options: argparse.Namespace, targets: Targets) -> None:
    rng = np.random.default_rng(options.seed)
    wish, state = rng.normal(size=(10, 2)) + 1, np.zeros((2, 2))
    earlier = qfp.project(kinked_sets.rollout_rows, wish, (state,))
    steps: list[Any] = []
    for _ in range(30):
        state = state + 0.02 * np.stack([state[1], earlier.x[0]])
        wish = wish + 0.02 * rng.normal(size=wish.shape)
        project = partial(qfp.project, kinked_sets.rollout_rows, wish, (state,))
        cold, earlier = project(), project(warm=earlier)
        steps.append([earlier.steps, cold.steps] if earlier.success else [np.inf, 0])
    targets.at_most("rollout: warm steps over cold ones", np.divide(*np.sum(steps, 0)), 1 / 3)


def main() -> None:
    options, targets = start(__doc__, members=128, seed=0, only=""), Targets()
    for part in (layers, cvar) if options.alone else (layers, cvar, large, warm_starts):
        if options.only in part.__name__:
            part(options, targets)
    targets.show()


if __name__ == "__main__":
    main()
