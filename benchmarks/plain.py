"""Plain functions beside the best declared forms of the same rows, in CPU time."""

from __future__ import annotations

import time
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

import qfpjax as qfp
from benchmarks import workloads
from benchmarks.balls import NORMS, ball
from benchmarks.harness import Targets, measure, number, seconds, share, start, table
from benchmarks.workloads import DESCRIPTIONS

# A name, the plain calls by their spelling, and the declared ones
Contest = tuple[str, Mapping[str, Callable[[], Any]], list[Callable[[], Any]]]


def ratios(options: Namespace) -> Iterator[Contest]:
    A, b, C, d, upper, x0, _ = workloads.ratios(starts=4 * options.starts, seed=options.seed)
    solve = partial(qfp.solve_batch, x0=x0, bounds=(-1, 1))
    plain = partial(solve, lambda x: (A @ x + b) / (C @ x + d) - upper)
    yield "ratios", {"": plain}, [partial(solve, qfp.LinearFractional(A, b, C, d, upper))]


def balls(options: Namespace) -> Iterator[Contest]:
    for name, norm in NORMS.items():
        problem = workloads.balls(norm, starts=options.starts, seed=options.seed)
        solve, data = partial(qfp.solve_batch, x0=problem.x0), problem[:3]
        plain = {how: partial(solve, partial(ball(norm, how), data=data)) for how in DESCRIPTIONS}
        linear = ball(norm, "linear")
        forms = qfp.Rows(linear, data), partial(linear, data=data)
        yield f"balls, {name}", plain, [partial(solve, qfp.Convex(form)) for form in forms]


def instances(options: Namespace) -> Iterator[Contest]:
    problem = workloads.instances(count=options.instances, seed=options.seed)
    A, b, *cones = map(qfp.PerMember, problem)
    solve = partial(qfp.solve_batch, x0=np.zeros(problem.A[:, 0].shape))

    def norms(x: Any, B: Any, c: Any, r: Any) -> Any:
        return jnp.linalg.norm(B @ x - c, axis=-1) - r

    def rows(x: Any, A: Any, b: Any, *cones: Any) -> Any:
        return jnp.concatenate([A @ x - b, norms(x, *cones)])

    declared = partial(solve, [qfp.Linear(A, upper=b), qfp.Convex(norms)], args=tuple(cones))
    yield "instances", {"": partial(solve, rows, args=(A, b, *cones))}, [declared]


def reading_share(options: Namespace) -> float:
    """Of a repeated small call whose data changes, over the rest of it."""
    from qfpjax import _prepare

    rng, spent, read = np.random.default_rng(options.seed), [0.0], _prepare.read

    def timed(*given: Any, **named: Any) -> Any:
        began = time.perf_counter()
        found = read(*given, **named)
        spent[0] += time.perf_counter() - began
        return found

    def rows(x: Any, A: Any, radius: Any) -> Any:
        return jnp.append(A @ x - 1, jnp.linalg.norm(x) / radius - 1)

    def call() -> None:
        qfp.solve(
            rows, np.full(3, 3.0), (rng.normal(size=(4, 3)), rng.uniform(1, 2))
        ).x.block_until_ready()

    call()
    _prepare.read, began = timed, time.perf_counter()
    for _ in range(200):
        call()
    _prepare.read = read
    return spent[0] / (time.perf_counter() - began - spent[0])


def main() -> None:
    options = start(__doc__, starts=1024, instances=5000, seed=0, only="")
    targets, rows = Targets(), []
    timed = partial(measure, clock=time.process_time)
    for workload in ratios, balls, instances:
        for name, plain, declared in workload(options) if options.only in workload.__name__ else ():
            best = min(map(timed, declared), key=lambda timing: timing.steady)
            ends = {how: timed(call) for how, call in plain.items()}
            for how, timing in ends.items():
                same = timing.result.status == best.result.status
                times = map(seconds, (timing.steady, best.steady))
                solved = share(timing.result.success)
                rows.append([name, how, solved, *times, number(timing.steady / best.steady)])
                targets.all_of(f"{name} {how}: endings as declared", same)
            slowest = max(timing.steady for timing in ends.values())
            targets.at_most(f"{name}: plain over declared", slowest / best.steady, 1.5)
    table("CPU time of a call", ["Workload", "Form", "Solved", "Plain", "Declared", "Ratio"], rows)
    targets.at_most("what reading adds to a repeated small call", reading_share(options), 0.2)
    targets.show()


if __name__ == "__main__":
    main()
