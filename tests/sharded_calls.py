"""The pure calls under a mesh. test_sharding.py runs this file with four CPU devices."""

import contextlib
import re
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import qfpjax as qfp

jax.config.update("jax_enable_x64", True)

POINTS = np.random.default_rng(0).normal(size=(4096, 2)) * 3
SCALES = np.array([1.0, 2.0])
COLLECTIVE = re.compile(r" (all-reduce|all-gather|all-to-all|collective-permute)(-start)?\(")


def ellipse(x, scales):
    return jnp.sum(scales * x**2) - 1


def closing_over(scales, y):
    def rows(x):
        return jnp.stack([jnp.sum(scales * x**2) - 1, jax.nn.softplus(x[0]) - 2 - y[1] ** 2])

    return qfp.solve(qfp.Convex(rows), y, history=2, max_steps=50, fallback=False)


CALLS = {
    "solve": lambda scales, y: qfp.solve(ellipse, y, (scales,), max_steps=200),
    "closure": closing_over,
    "polyhedron": lambda scales, y: qfp.project(qfp.Linear(jnp.diag(scales) + 1, upper=1), y),
    "curved": lambda scales, y: qfp.project(ellipse, y, (scales,)),
    "minimize": lambda scales, y: qfp.minimize(
        lambda x, scales, y: ellipse(x - y, scales), jnp.zeros(2), (scales, y), bounds=(-1, 1)
    ),
}


def with_gradients(layer):
    def loss(scales, points):
        x = layer(scales, points)
        return jnp.sum(jnp.sin(x)), x

    return jax.jit(jax.grad(loss, (0, 1), has_aux=True))


def check_collectives(program):
    """Only the sum of the shared gradient passes between devices, and outside every loop."""
    inner, _, entry = program.as_text().partition("\nENTRY")
    assert not COLLECTIVE.search(inner)
    assert 1 <= len(COLLECTIVE.findall(entry)) <= 2


def solve_alone():
    """Without a gradient or a comparison, which take long to compile."""
    mesh = jax.make_mesh((4,), ("members",), axis_types=(AxisType.Auto,))
    points = jax.device_put(POINTS, NamedSharding(mesh, P("members")))
    found = jax.jit(jax.vmap(lambda y: CALLS["solve"](SCALES, y)))(points)
    assert found.success.all() and np.max(np.asarray(found.x) ** 2 @ SCALES) <= 1 + 1e-6


def main(name, modes):
    layer = jax.vmap(lambda scales, y: CALLS[name](scales, y).x, (None, 0))
    expected = with_gradients(layer)(SCALES, POINTS)
    for mode in modes:
        kind = AxisType.Explicit if mode == "explicit" else AxisType.Auto
        mesh = jax.make_mesh((4,), ("members",), axis_types=(kind,))
        specs, function = (P(), P("members")), layer
        if mode == "manual":
            function = jax.shard_map(layer, mesh=mesh, in_specs=specs, out_specs=specs[1])
        inputs = jax.device_put((SCALES, POINTS), tuple(NamedSharding(mesh, s) for s in specs))
        with jax.set_mesh(mesh) if mode == "explicit" else contextlib.nullcontext():
            program = with_gradients(function).lower(*inputs).compile()
            found = program(*inputs)
        check_collectives(program)
        assert found[1].sharding.shard_shape(POINTS.shape) == (1024, 2)
        chex.assert_trees_all_close(*jax.device_get((found, expected)), rtol=1e-7, atol=1e-8)
        print(mode)


if __name__ == "__main__":
    if sys.argv[1:]:
        main(sys.argv[1], sys.argv[2:])
    else:
        solve_alone()
