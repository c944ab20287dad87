"""Solve a family of planted problems, with a derivative for each."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import qfpjax as qfp
from benchmarks.planted import problems
from benchmarks.planted.problems import PRECISIONS, PROJECTIONS, Problem, Truth
from benchmarks.workloads import Array

METHODS = {"default": None, "Ellipsoid": qfp.Ellipsoid(), "Level": qfp.Level()}
WIDTH = 16  # members in one vmapped call, which lasts as long as its slowest


class Family(NamedTuple):
    """Problems that share a compiled program."""

    form: str
    method: str = "default"
    precision: str = "float64"
    kinks: str = "read"  # or "hidden" from the reader, so that only samples find them


FAMILIES = [
    Family(form, method, precision)
    for precision in PRECISIONS
    for form in problems.FORMS
    for method in (["default"] if form in PROJECTIONS else METHODS)
]
HIDDEN = [
    family._replace(kinks="hidden")
    for family in FAMILIES
    if family.method == "default" and family.form != "polytope"
]


class Answers(NamedTuple):
    """What the library returned. A projection has NaN for `value` and `bound`."""

    x: Array
    status: Array
    steps: Array
    radius: Array
    value: Array
    bound: Array
    differentiable: Array
    gradient: Array


@jax.custom_jvp
def unread(value: jax.Array) -> jax.Array:
    """An identity that the reader cannot see through."""
    return value


unread.defjvp(lambda primals, tangents: (unread(primals[0]), tangents[0]))


@cache  # the same object each time, so that it compiles once
def _in_jax(function: Callable[..., Any], kinks: str) -> Callable[..., jax.Array]:
    def of_problem(x: jax.Array, problem: Problem) -> jax.Array:
        value = function(x, problem, jnp)
        return unread(value) if kinks == "hidden" else value

    return of_problem


def call(family: Family, problem: Problem, **options: Any) -> qfp.Solution:
    """The library's call on one problem. `options` go to it unchanged."""
    matrix, sides = problem.matrix, problem.sides
    level = sides[-1:]  # one array for both sides marks an equality
    rows: list[Any] = [qfp.Linear(matrix[:-1], upper=sides[:-1])]
    rows.append(qfp.Linear(matrix[-1:], level, level))
    if family.form != "polytope":
        rows.insert(0, _in_jax(problems.curved_row, family.kinks))
    if family.form != "free":
        options |= {"bounds": (problem.lower, problem.upper), "tol": problem.tol}
    if family.form in PROJECTIONS:
        return qfp.project(rows, problem.start, (problem,), **options)
    if family.form == "constrained":
        options |= {"constraints": rows, "gap": PRECISIONS[family.precision].gap}
    method: Any = METHODS[family.method]
    objective = _in_jax(problems.objective, family.kinks)
    return qfp.minimize(objective, problem.start, (problem,), method=method, **options)


def _nudged(family: Family, problem: Problem, nudge: jax.Array) -> Problem:
    """The problem with its parameters moved, in units that are alike for every member."""
    if family.form in PROJECTIONS:
        problem = problem._replace(start=problem.start + problem.unit * nudge[problems.TILT])
    return problem._replace(
        shift=problem.shift + problem.unit * nudge[problems.SHIFT],
        tilt=problem.tilt + nudge[problems.TILT],
        level=problem.level + nudge[problems.LEVEL],
        sides=problem.sides + problem.row_factor * nudge[problems.SIDES],
        lower=problem.lower + problem.unit * nudge[problems.BOUNDS],
        upper=problem.upper + problem.unit * nudge[problems.BOUNDS],
    )


def _answer(family: Family, problem: Problem, eager: bool = False) -> Answers:
    def loss(nudge: jax.Array) -> tuple[jax.Array, qfp.Solution]:
        found = call(family, _nudged(family, problem, nudge))
        return problem.cotangent @ (found.x / problem.unit), found

    gradient, found = jax.grad(loss, has_aux=True)(jnp.zeros(problems.PARAMETERS))
    differentiable: Any = found.differentiable
    if eager:  # a call on plain arrays may take another path than a differentiated one
        found = call(family, problem)
    value, bound = (np.nan if a is None else a for a in (found.value, found.bound))
    ending = found.x, found.status, found.steps, found.radius
    return Answers(*ending, value, bound, differentiable, gradient)  # type: ignore[arg-type]


@cache
def _mapped(family: Family, jit: Any) -> Any:
    return jit(jax.vmap(partial(_answer, family)))


def stack(members: Iterable[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *members)


def pick(batch: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], batch)


def draw(family: Family, members: Iterable[int], seed: int = 0) -> tuple[Problem, Truth]:
    """These members, stacked, with the problems rounded to the family's precision."""
    batch, truth = stack(problems.draw(family.form, family.precision, k, seed) for k in members)
    return jax.tree.map(lambda leaf: leaf.astype(family.precision), batch), truth


def solve(family: Family, batch: Problem, eager: bool = False, jit: Any = jax.jit) -> Answers:
    """Answers under `jit(vmap(grad(...)))`, or one at a time with no `jit`."""
    count = len(batch.start)
    with jax.enable_x64(family.precision == "float64"):
        if eager:
            return stack(_answer(family, pick(batch, k), eager) for k in range(count))
        # The last call is filled with repeats, so that every call has one shape.
        width = min(WIDTH, count)
        indices = np.resize(np.arange(count), (-(-count // width), width))
        parts = [_mapped(family, jit)(pick(batch, index)) for index in indices]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)
