"""The pure calls: they work under `jax.jit`, `jax.vmap` and `jax.grad`, in any nesting."""

import functools
from typing import Any

import jax

from qfpjax._core.node import PyTree
from qfpjax._derivatives.attach import Rule, attach
from qfpjax._derivatives.implicit import implicit
from qfpjax._derivatives.kinks import with_all_kinks
from qfpjax._derivatives.unrolled import unrolled
from qfpjax._methods.base import Method
from qfpjax._model.members import Varying
from qfpjax._model.validate import is_traced
from qfpjax._optimisers import Ellipsoid, Level
from qfpjax._prepare import make_call, plan_feasibility, plan_minimum, plan_projection
from qfpjax._problem import Call
from qfpjax._report import blank_outcome, completed, to_solution
from qfpjax._solution import Solution
from qfpjax._stages.loop import Plan, run_plan


def solve(
    constraints: Any,
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    method: Method | None = None,
    tol: Any = None,
    max_steps: int | None = None,
    radius: Any = None,
    history: bool | int = False,
) -> Solution:
    """Find a point at which every constraint holds.

    Args:
        constraints: A function f(x, *args), meaning f <= 0; a constraint; or a list of them.
        x0: The start: an array or a pytree of arrays.
        args: Further arguments of every function.
        bounds: (lower, upper), scalars or shaped like x. They hold exactly in the result.
        method: How to step. The default is `Extrapolated()`.
        tol: The largest constraint value that counts as solved. The default is 1e-6 in float64 and
            1e-4 in float32.
        max_steps: The default is 100,000.
        radius: How far from x0 a proof of infeasibility must reach. The default is, along each
            variable, 1e6 (1e3 in float32) times the larger of 1 and its size at the start.
        history: True, or a number of steps, to record the iterates and their violations.
    """
    call = make_call(x0, args, constraints, bounds, tol, max_steps, radius, history)
    call, plan = plan_feasibility(call, method)
    moving = plan if call.method.hands_over else plan[:1]
    return _run(call, plan, functools.partial(unrolled, moving, int(call.max_steps)))


def project(
    constraints: Any,
    y: PyTree,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    tol: Any = None,
    max_steps: int | None = None,
    radius: Any = None,
    history: bool | int = False,
) -> Solution:
    """Find the feasible point nearest to y, in the Euclidean norm. The options are `solve`'s."""
    call = make_call(y, args, constraints, bounds, tol, max_steps, radius, history, start_name="y")
    return _run(call, plan_projection(call), implicit)


def minimize(
    objective: Any,
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    constraints: Any = (),
    bounds: Any = None,
    method: Ellipsoid | Level | None = None,
    tol: Any = None,
    gap: Any = None,
    max_steps: int | None = None,
    radius: Any = None,
    history: bool | int = False,
) -> Solution:
    """Minimise a quasiconvex objective; of a vector, its largest entry.

    Args:
        objective: A function, a `Quasiconvex` with its domain, a `Ratio` or a `LinearFractional`.
        x0: The start, which need not be feasible.
        method: `Ellipsoid()` or `Level()`. The default tries an interior-point method, and then
            the one of these that suits the number of variables.
        gap: The relative distance between `value` and `bound` that counts as optimal. The default
            is tol / 10.
        radius: As for `solve`, and also how far to follow a falling objective before `UNBOUNDED`.

    The other arguments are `solve`'s.
    """
    call = make_call(x0, args, constraints, bounds, tol, max_steps, radius, history, objective, gap)
    return _run(call, plan_minimum(call, method), implicit)


def maximize(
    objective: Any,
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    constraints: Any = (),
    bounds: Any = None,
    method: Ellipsoid | Level | None = None,
    tol: Any = None,
    gap: Any = None,
    max_steps: int | None = None,
    radius: Any = None,
    history: bool | int = False,
) -> Solution:
    """Maximise a quasiconcave objective; of a vector, its smallest entry. See `minimize`."""
    call = make_call(
        x0,
        args,
        constraints,
        bounds,
        tol,
        max_steps,
        radius,
        history,
        objective,
        gap,
        maximizing=True,
    )
    return _run(call, plan_minimum(call, method), implicit)


def _run(call: Call, plan: Plan, rule: Rule) -> Solution:
    if any(isinstance(leaf, Varying) for leaf in jax.tree.leaves(call)):
        raise TypeError("PerMember and Ragged belong to the _batch calls; here, use jax.vmap.")
    fixed = call.frozen()
    outcome = run_plan(fixed, plan, blank_outcome(fixed) if rule is implicit else None)
    outcome, violations = completed(fixed, outcome)
    if is_traced(call):
        if outcome.active is not None and outcome.active.rows.size:
            outcome = outcome._replace(active=with_all_kinks(fixed, outcome))
        x, value, *_ = attach(rule, call, outcome)
        outcome = outcome._replace(x=x, value=value)
    return to_solution(call, outcome, violations)
