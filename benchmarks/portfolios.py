"""The long-only portfolio with the best mean return over deviation, on real stock returns."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import qfpjax as qfp
from benchmarks import workloads
from benchmarks.datasets import Portfolio, read_portfolio
from benchmarks.harness import Race, Targets, Timing, data_files, installed, measure, start, wanted
from benchmarks.peers import portfolios as peers

ACCURACY = 1e-6


def gain(x: jax.Array, assets: Portfolio) -> Any:
    return assets.mean @ x


def deviation(x: jax.Array, assets: Portfolio) -> jax.Array:
    return jnp.sqrt(x @ assets.covariance @ x)


def best_ratio(assets: Portfolio) -> qfp.Solution:
    n = len(assets.mean)
    budget = qfp.Linear(np.ones((1, n)), np.ones(1), np.ones(1))
    ratio, even = qfp.Ratio(gain, deviation), jnp.full(n, 1 / n)
    return qfp.maximize(ratio, even, (assets,), constraints=budget, bounds=(0.0, 1.0))


@jax.jit
def best_weights(assets: Portfolio) -> jax.Array:
    return best_ratio(assets).x


def real_or_seeded(options: Namespace, name: str) -> tuple[Portfolio, str]:
    """An OR-Library file if --data is given, or else seeded assets; and words that say which."""
    if options.data:
        assets = read_portfolio(options.data / "portfolio" / f"{name}.txt")
        return assets, f"{len(assets.mean)} real assets"
    assets = Portfolio(*workloads.assets(seed=options.seed))
    return assets, f"{len(assets.mean)} seeded assets"


def run(path: Path, options: Namespace, publish: bool) -> bool:
    """Race on one file, and say whether qfpjax found the optimum."""
    assets = read_portfolio(path)
    race = Race(f"{path.stem}, {len(assets.mean)} assets", "Ratio", "Relative error")

    def ratio(x: Any) -> float:
        return float(assets.mean @ x / np.sqrt(x @ assets.covariance @ x))

    def add(name: str, timing: Timing) -> bool:
        x = np.asarray(timing.result)
        error = abs(ratio(x) / optimum - 1)
        passed = np.max([error, abs(x.sum() - 1), -x.min()]) <= ACCURACY
        race.add(name, timing, np.array(passed), f"{ratio(x):.8f}", f"{error:.0e}")
        return bool(passed)

    optimum = ratio(peers.nnls(assets))
    passed = add("qfpjax", measure(best_weights, assets))
    if wanted(options, "scipy.optimize"):
        add("SciPy NNLS", measure(peers.nnls, assets))
    if wanted(options, "clarabel"):
        add("Clarabel QP", measure(peers.quadratic_programme, assets))
    if wanted(options, "cvxpy", "scs"):
        add("CVXPY DQCP on SCS", measure(peers.dqcp, assets, once=True))
    race.show()
    if publish:
        what = f"Best ratio of one portfolio, {len(assets.mean)} real assets"
        race.publish(what, "qfpjax", "SciPy", "Clarabel", "CVXPY")
    return passed


def main() -> None:
    options = start(__doc__)
    if installed("scipy.optimize") and (paths := data_files(options, "portfolio/port*.txt")):
        targets, chosen = Targets(), paths[-1:] if options.alone else paths
        found = [run(path, options, publish=path == paths[-1]) for path in chosen]
        targets.all_of(f"best ratios found to {ACCURACY:g}", np.array(found))
        targets.show()


if __name__ == "__main__":
    main()
