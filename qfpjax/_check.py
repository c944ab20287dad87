"""Look for evidence that a function is not what its constraint says it is."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.compiling import own_settings
from qfpjax._core.node import PyTree
from qfpjax._core.numerics import divide, dot, norm, unit
from qfpjax._core.tolerances import tolerances
from qfpjax._loop.plans import compiled, options_for
from qfpjax._model.validate import as_count
from qfpjax._prepare import make_call
from qfpjax._problem.call import Call
from qfpjax._problem.constraints.block import Block
from qfpjax._problem.constraints.quasiconvex import HolderBlock
from qfpjax._problem.constraints.soft import hardened
from qfpjax._problem.problem import Problem

_CLAIMS = {
    "quasiconvex": "is not quasiconvex: it is higher at the middle of a segment than at both ends",
    "convex": "is not convex: at the middle of a segment it is above the mean of the ends",
    "holder": "changes faster between the ends of a segment than its Hölder constants allow",
}


@dataclasses.dataclass(frozen=True)
class Counterexample:
    """Three points on a segment, in order, and one row's values at them.

    Attributes:
        claim: What they refute: "quasiconvex", "convex" or "holder".
        constraint: The position in the list of constraints.
        row: The entry of that constraint, or of its domain if `in_domain`. For a `Ratio` the
            function is numerator - upper * denominator, and its domain's is -denominator.
    """

    claim: str
    constraint: int
    row: int
    in_domain: bool
    points: tuple[PyTree, PyTree, PyTree]
    values: tuple[float, float, float]


@dataclasses.dataclass(frozen=True, repr=False)
class CheckReport:
    """The result of `check`: the clearest counterexample, if any, and the segments tried."""

    counterexample: Counterexample | None
    segments: int

    def __repr__(self) -> str:
        found = self.counterexample
        if found is None and not self.segments:
            return "Nothing was checked: every constraint is linear, or no sample had a value."
        if found is None:
            return f"No counterexample on {self.segments:,} segments. That proves nothing."
        where = (
            f"Row {found.row} of {'the domain of ' * found.in_domain}constraint {found.constraint}"
        )
        lines = [
            f"  {value:.9g} at {point}"
            for value, point in zip(found.values, found.points, strict=True)
        ]
        return "\n".join([f"{where} {_CLAIMS[found.claim]}.", *lines])


class _Trials(NamedTuple):
    row: Array
    points: Array
    values: Array
    counted: Array
    excess: dict[str, Array]  # by claim, in units of the rounding that is allowed


def check(
    constraints: Any,
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    samples: int = 4096,
    seed: int = 0,
) -> CheckReport:
    """Test on random segments that functions are quasiconvex, convex or Hölder as stated.

    The segments lie within the bounds and domains, at distances from x0 over several orders of
    magnitude. Finding no counterexample proves nothing. To check an objective, pass it as a
    constraint; negate one that is maximised.
    """
    call = make_call(x0, args, hardened(constraints), bounds).unread()
    keys = jax.random.split(jax.random.key(as_count(seed, "seed")), as_count(samples, "samples", 1))
    segments, clearest, found = 0, 1.0, None
    sampled = compiled(_sample, options_for(call))(call, keys)
    for (owner, in_domain), trials in jax.device_get(sampled).items():
        segments += int(trials.counted.sum())
        for claim, excess in trials.excess.items():
            k = int(np.argmax(excess))
            if excess[k] > clearest:
                first, middle, last = map(call.layout.unflatten, trials.points[k])
                values = tuple(trials.values[k].tolist())
                found = Counterexample(
                    claim, owner, int(trials.row[k]), in_domain, (first, middle, last), values
                )
                clearest = excess[k]
    return CheckReport(found, segments)


@own_settings()
def _sample(call: Call, keys: Array) -> dict[tuple[Any, bool], _Trials]:
    problem, results = Problem(call), {}
    for block in problem.curved:
        trials = jax.lax.map(functools.partial(_segment, problem, block), keys, batch_size=64)
        results[block.owner, block.strict] = _judge(block, *trials)
    return results


def _segment(problem: Problem, block: Block, key: Array) -> tuple[Array, ...]:
    x, function = problem.start, block.function
    keys = jax.random.split(key, 4)
    row = jax.random.randint(keys[0], (), 0, function.size, jnp.int32)
    place, reach, length, style = jax.random.uniform(keys[1], (4,), x.dtype)
    offset, heading = jax.random.normal(keys[2], (2, x.size), x.dtype)
    width = problem.upper - problem.lower
    spread = jnp.minimum(jnp.maximum(jnp.abs(x), 1) * 10 ** (4 * reach - 2), width)
    anywhere = problem.lower + width * jax.random.uniform(keys[3], x.shape, x.dtype)
    middle = jnp.where(
        jnp.isfinite(width) & (place < 0.5), anywhere, problem.clip(x + spread * offset)
    )
    # Quasiconvexity fails along a level set, and a Hölder bound across it. A random segment in
    # many dimensions is neither, so two in three are aimed.
    normal = unit(function.gradient(middle, row) * spread)[0]
    along = _most_concave(
        lambda u: function.gradient(middle + u * spread, row) * spread, normal, heading
    )
    heading = jnp.where(style < 1 / 3, along, jnp.where(style < 2 / 3, normal, heading))
    half = unit(heading)[0] * spread * 10 ** (-3 * length**2)
    first, last = problem.clip(middle - half), problem.clip(middle + half)
    points = jnp.stack([first, (first + last) / 2, last])
    values = jax.vmap(function.at(row))(points)
    allowed = jax.vmap(block.allows)(points)
    gradient = jnp.nan_to_num(function.gradient(points[1], row))
    slack = dot(jnp.abs(gradient), jnp.abs(points).max(0)) + jnp.abs(values).max()
    return row, points, values, jnp.all(allowed) & jnp.all(jnp.isfinite(values)), slack


def _most_concave(gradient: Callable[[Array], Array], normal: Array, heading: Array) -> Array:
    """Turn a heading, within the tangent plane, towards the least curvature."""

    def tangent(vector: Array) -> Array:
        return vector - dot(vector, normal) * normal

    def turn(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        heading, strongest = state
        bend = tangent(jnp.nan_to_num(gradient(1e-3 * heading) - gradient(-1e-3 * heading)))
        strongest = jnp.maximum(strongest, norm(bend))
        return unit(heading - divide(0.9 * bend, strongest))[0], strongest

    along = jax.lax.fori_loop(0, 24, turn, (unit(tangent(heading))[0], 0 * normal[0]))[0]
    return jnp.where(jnp.any(along != 0), along, heading)


def _judge(
    block: Block, row: Array, points: Array, values: Array, counted: Array, size: Array
) -> _Trials:
    # A value near zero may be the difference of numbers as large as the row's usual ones.
    logs = jnp.where(counted & (size > 0) & (size < jnp.inf), jnp.log(size), 0)
    usual = jnp.exp(
        jnp.zeros(block.size, size.dtype).at[row].add(logs)
        / jnp.maximum(jnp.bincount(row, counted * 1, length=block.size), 1)
    )
    rounding = tolerances(values).fine * (size + usual[row])
    first, middle, last = values.T
    if block.convex:
        excess = {"convex": middle - (first + last) / 2}
    else:
        excess = {"quasiconvex": middle - jnp.maximum(first, last)}
    if isinstance(block, HolderBlock):
        allowed = block.constants[row] * norm(points[:, 2] - points[:, 0]) ** block.degrees[row]
        excess["holder"] = jnp.abs(last - first) - allowed
    excess = {
        claim: jnp.nan_to_num(jnp.where(counted, by / rounding, 0)) for claim, by in excess.items()
    }
    return _Trials(row, points, values, counted, excess)
