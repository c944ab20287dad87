"""Projection onto a polytope as a layer: forward, and forward with the gradient in y."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import jax
import numpy as np

import qfpjax as qfp
from benchmarks import workloads
from benchmarks.harness import Race, Targets, installed, measure, start, wanted
from benchmarks.peers import layer as peers
from benchmarks.workloads import Array, Layer

ERRORS = {"float64": 1e-6, "float32": 1e-3}  # in the worst entry of a projection
GRADIENT_ERROR = 1e-4  # in the worst entry of 99% of the gradients
AS_ACCURATE = "equally accurate pinet"


def project(problem: Layer, y: jax.Array, b: jax.Array, **options: Any) -> qfp.Solution:
    A, G, h = problem[:3]
    return qfp.project([qfp.Linear(A, b, b), qfp.Linear(G, upper=h)], y, **options)


def projection(problem: Layer) -> peers.Projection:
    return jax.vmap(lambda y, b: project(problem, y, b).x)


def run(
    problem: Layer, cotangent: Array, answer: tuple[Array, Array], options: Namespace
) -> tuple[Race, Race, Array]:
    """Both races in the problem's precision, and the members that qfpjax solved."""
    dtype = problem.y.dtype.name
    error = ERRORS[dtype]
    forward = Race(f"{dtype}, forward, error at most {error:g}", "Worst error", "Settings")
    backward = Race(f"{dtype}, forward with gradient", "Median gradient error")

    def add(name: str, layer: peers.Projection, settings: str = "-", size: Any = None) -> Any:
        """Returns the errors of x and of the gradient, by member."""

        def with_gradient(y: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
            x, pull_back = jax.vjp(lambda y: layer(y, b), y)
            return x, pull_back(cotangent[:size])[0]

        def distance(found: jax.Array, truth: Array) -> Array:
            return np.abs(np.asarray(found) - truth[:size]).max(1)

        inputs = jax.device_put((problem.y[:size], problem.b[:size]))
        timing = measure(jax.jit(with_gradient), *inputs)
        errors, gradients = map(distance, timing.result, answer)
        backward.add(name, timing, errors <= error, f"{np.median(gradients):.0e}")
        if not options.alone:
            timing = measure(jax.jit(layer), *inputs)
            errors = distance(timing.result, answer[0])
            forward.add(name, timing, errors <= error, f"{errors.max():.0e}", settings)
        return errors, gradients

    errors, gradients = add("qfpjax", projection(problem))
    if wanted(options, "pinet"):
        add("pinet", *peers.pinet(problem, cotangent, answer, error, max(error, GRADIENT_ERROR)))
        if dtype == "float64":  # qfpjax ends far below the error asked
            reached = errors.max(), np.quantile(gradients, 0.99)
            add(AS_ACCURATE, *peers.pinet(problem, cotangent, answer, *reached))
    if wanted(options, "qpax"):
        add("qpax", *peers.qpax(problem, answer[0][: options.sample], error), options.sample)
    forward.show()
    backward.show()
    what = f"Projection onto a polytope, {options.n} variables, with gradient, {dtype}"
    backward.publish(what, "qfpjax", "pinet", AS_ACCURATE, "qpax")
    return forward, backward, errors <= error


def main() -> None:
    options = start(__doc__, n=100, equalities=50, inequalities=50, batch=1024, sample=64, seed=0)
    if not installed("scipy.optimize"):
        return
    sizes = options.n, options.equalities, options.inequalities, options.batch
    problem = workloads.layer(*sizes, options.seed)
    cotangent = np.random.default_rng(options.seed + 1).normal(size=problem.y.shape)
    answer = peers.exact(problem, cotangent)

    forward, backward, solved = run(problem, cotangent, answer, options)
    with jax.enable_x64(False):  # or the peers would promote to float64
        single = Layer(*(array.astype(np.float32) for array in problem))
        run(single, cotangent.astype(np.float32), answer, options)

    targets = Targets()
    targets.all_of("float64 projections within the error", solved)
    for mode, race in ("forward", forward), ("with gradient", backward):
        for peer, goal in ("pinet", 5), (AS_ACCURATE, 5), ("qpax", 20):
            targets.at_least(f"{mode}: speed over {peer}", race[peer] / race["qfpjax"], goal)
    targets.show()


if __name__ == "__main__":
    main()
