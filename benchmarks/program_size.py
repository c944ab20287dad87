"""What XLA is handed under `jit(vmap(...))`. Compile time follows these counts on any machine."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxprs_in_params

import qfpjax as qfp
from benchmarks.harness import Targets, start, table
from qfpjax._core.seal import Members, inside

CENTRES = np.random.default_rng(0).normal(size=(6, 4))
MOST_COPIES_IN_SOLVE = 8
Call = Callable[[jax.Array], jax.Array]


class Size(NamedTuple):
    operations: int
    loops: int
    copies: int  # of the user's function


def rows(x: jax.Array) -> jax.Array:
    """The library has no arctan of its own, so each one marks a copy of this function."""
    centres = CENTRES.astype(x.dtype)  # JAX 0.10 would reuse its cast from the other precision
    return jnp.arctan(jnp.linalg.norm(x - centres, axis=1) - 4)


def as_printed(method: Any, **options: Any) -> Call:
    """One of the paper's algorithms, with the Hölder constants that give its own steps."""
    return lambda x: qfp.solve(qfp.Quasiconvex(rows, holder=(1, 1)), x, method=method, **options).x


CALLS: dict[str, Call] = {
    "solve": lambda x: qfp.solve(rows, x).x,
    "Algorithm 17": as_printed(qfp.Parallel()),
    "project": lambda x: qfp.project(rows, x).x,
    "minimize": lambda x: qfp.minimize(rows, x).x,
    "grad of solve": jax.grad(lambda x: qfp.solve(rows, x).x.sum()),
    "grad of project": jax.grad(lambda x: qfp.project(rows, x).x.sum()),
}
PAPER_METHODS = {
    "MostViolated": qfp.MostViolated(),
    "Cyclic": qfp.Cyclic(),
    "Parallel": qfp.Parallel(),
    **{f"Eremin({variant})": qfp.Eremin(variant) for variant in (1, 2, 3)},
    "DivergentSeries": qfp.DivergentSeries(),
}


def _primitives(jaxpr: Any) -> Counter[str]:
    inner = (_primitives(part) for step in jaxpr.eqns for part in _parts(step))
    return sum(inner, Counter(step.primitive.name for step in jaxpr.eqns))


def _parts(step: Any) -> Any:
    """A sealed call counts as it is laid out for an accelerator, which is by plain `vmap`."""
    if step.primitive.name != "sealed":
        return jaxprs_in_params(step.params)
    with inside():
        run = partial(step.params["program"].run, Members(step.params["levels"], False))
        return [jax.make_jaxpr(run)(*(atom.aval for atom in step.invars))]


def size(call: Call, precision: str = "float32") -> Size:
    with jax.enable_x64(precision == "float64"):
        found = _primitives(jax.make_jaxpr(jax.vmap(call))(jnp.ones((8, 4))))
    return Size(found.total(), found["while"] + found["scan"], found["atan"])


def sizes() -> dict[str, Size]:
    return {name: size(call) for name, call in CALLS.items()}


def main() -> None:
    start(__doc__)
    ours, targets = sizes(), Targets()
    header = ["Call", "Operations", "Loops", "Copies of the function"]
    table("In float32", header, [[name, *found] for name, found in ours.items()])
    targets.at_most("solve: copies of the function", ours["solve"].copies, MOST_COPIES_IN_SOLVE)
    for name, method in PAPER_METHODS.items():
        loops = size(as_printed(method, fallback=False)).loops
        targets.at_most(f"{name} with fallback=False: loops", loops, 1)
    targets.show()


if __name__ == "__main__":
    main()
