"""The long-only portfolio with the best mean return over deviation, on real stock returns."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import qfpjax as qfp
from benchmarks.datasets import Portfolio, read_portfolio
from benchmarks.harness import Race, Targets, Timing, data_files, installed, measure, start
from benchmarks.peers import portfolios as peers

ACCURACY = 1e-6


def gain(x: jax.Array, assets: Portfolio) -> Any:
    return assets.mean @ x


def deviation(x: jax.Array, assets: Portfolio) -> jax.Array:
    return jnp.sqrt(x @ assets.covariance @ x)


@jax.jit
def best_weights(assets: Portfolio) -> jax.Array:
    n = len(assets.mean)
    budget = qfp.Linear(np.ones((1, n)), np.ones(1), np.ones(1))
    ratio, even = qfp.Ratio(gain, deviation), jnp.full(n, 1 / n)
    return qfp.maximize(ratio, even, (assets,), constraints=budget, bounds=(0.0, 1.0)).x


def run(path: Path) -> bool:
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
    add("SciPy NNLS (the reference)", measure(peers.nnls, assets))
    if installed("clarabel"):
        add("quadratic programme on Clarabel", measure(peers.quadratic_programme, assets))
    if installed("cvxpy", "scs"):
        add("CVXPY DQCP on SCS", measure(peers.dqcp, assets, once=True))
    race.show()
    return passed


def main() -> None:
    options = start(__doc__)
    if installed("scipy.optimize") and (paths := data_files(options, "portfolio/port*.txt")):
        targets = Targets()
        targets.all_of(f"best ratios found to {ACCURACY:g}", np.array(list(map(run, paths))))
        targets.show()


if __name__ == "__main__":
    main()
