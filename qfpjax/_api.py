"""The pure calls: they work under `jax.jit`, `jax.vmap` and `jax.grad`, in any nesting."""

from typing import Any

import jax
from jax.typing import ArrayLike

from qfpjax._core.compiling import is_staging, own_settings
from qfpjax._core.node import PyTree
from qfpjax._derivatives.attach import differentiated
from qfpjax._loop.plans import Solver
from qfpjax._model.members import Varying
from qfpjax._model.validate import is_traced
from qfpjax._planning import in_context, plan_of, rule_of
from qfpjax._prepare import make_call
from qfpjax._problem.call import Call
from qfpjax._projections.methods.base import Method
from qfpjax._report import Report
from qfpjax._solution import Solution
from qfpjax._types import Bounds, Constraints, Metric, Objective, Optimiser, Recording


def solve(
    constraints: Constraints,
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    bounds: Bounds | None = None,
    method: Method | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    radius: ArrayLike | None = None,
    history: Recording = False,
    fallback: bool = True,
) -> Solution:
    """Find a point at which every constraint holds.

    Args:
        constraints: A function f(x, *args), meaning f <= 0; a constraint; or a list of them.
        x0: The start: an array or a pytree of arrays.
        args: Further arguments of every function.
        bounds: (lower, upper), scalars or shaped like x. They hold exactly in the result.
        method: How to step. The default is `Extrapolated()`, but free to guess its depths.
        tol: The largest constraint value that counts as solved. The default is 1e-6 in float64 and
            1e-4 in float32, and less for a row in small units. One that is given is absolute.
        max_steps: The default is 100,000.
        radius: How far from x0 a proof of infeasibility must reach. The default is, along each
            variable, 1e6 (1e3 in float32) times the larger of 1 and its size at the start.
        history: True, or a number of steps, to record the iterates and their violations.
            "violation" is like True, but leaves out the iterates.
        fallback: False runs the first attempt alone, which is the smallest program. A member that
            needs more then ends `MAX_STEPS` or `STALLED`.
    """
    call = make_call(
        x0,
        args,
        constraints,
        bounds,
        method=method,
        tol=tol,
        max_steps=max_steps,
        radius=radius,
        history=history,
        fallback=fallback,
    )
    # With soft rows it is a minimisation, whose derivative needs multipliers.
    return _run(call.replace(multipliers=call.objective is not None))


def project(
    constraints: Constraints,
    y: PyTree,
    args: tuple[Any, ...] = (),
    *,
    bounds: Bounds | None = None,
    metric: Metric | None = None,
    warm: Solution | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    radius: ArrayLike | None = None,
    history: Recording = False,
    fallback: bool = True,
) -> Solution:
    """Find the feasible point nearest to y: the x with the least (x - y)' M (x - y) / 2.

    Args:
        metric: M, for x flattened: a positive definite matrix, or a vector for its diagonal. The
            default is the identity.
        warm: The solution of a similar problem, to start from. It changes only the work.

    The other arguments are `solve`'s.
    """
    return _run(
        make_call(
            y,
            args,
            constraints,
            bounds,
            projecting=True,
            metric=metric,
            warm=warm,
            multipliers=True,
            tol=tol,
            max_steps=max_steps,
            radius=radius,
            history=history,
            fallback=fallback,
        )
    )


def minimize(
    objective: Objective,
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    constraints: Constraints = (),
    bounds: Bounds | None = None,
    method: Optimiser | None = None,
    warm: Solution | None = None,
    tol: ArrayLike | None = None,
    gap: ArrayLike | None = None,
    max_steps: int | None = None,
    radius: ArrayLike | None = None,
    history: Recording = False,
    fallback: bool = True,
) -> Solution:
    """Minimise a quasiconvex objective; of a vector, its largest entry.

    Args:
        objective: A function, any constraint, a list of those, or `Sublevels`. A `Ratio` or
            `LinearFractional` that stands alone is the ratio itself, without its `upper`.
        x0: The start, which need not be feasible.
        method: `Ellipsoid()` or `Level()`. The default tries an interior-point method first.
        gap: The relative distance between `value` and `bound` that counts as optimal. The default
            is tol / 10; for `Sublevels`, 10 tol.
        radius: As for `solve`, and also how far to follow a falling objective before `UNBOUNDED`.

    The other arguments are those of `solve` and `project`.
    """
    return _run(
        make_call(
            x0,
            args,
            constraints,
            bounds,
            objective=objective,
            method=method,
            warm=warm,
            multipliers=True,
            tol=tol,
            gap=gap,
            max_steps=max_steps,
            radius=radius,
            history=history,
            fallback=fallback,
        )
    )


def maximize(
    objective: Objective,
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    constraints: Constraints = (),
    bounds: Bounds | None = None,
    method: Optimiser | None = None,
    warm: Solution | None = None,
    tol: ArrayLike | None = None,
    gap: ArrayLike | None = None,
    max_steps: int | None = None,
    radius: ArrayLike | None = None,
    history: Recording = False,
    fallback: bool = True,
) -> Solution:
    """Maximise a quasiconcave objective; of a vector, its smallest entry. See `minimize`."""
    return _run(
        make_call(
            x0,
            args,
            constraints,
            bounds,
            objective=objective,
            maximizing=True,
            method=method,
            warm=warm,
            multipliers=True,
            tol=tol,
            gap=gap,
            max_steps=max_steps,
            radius=radius,
            history=history,
            fallback=fallback,
        )
    )


@own_settings()
def _run(call: Call) -> Solution:
    """Plan, run the stages, attach the derivative rule, and report."""
    if any(isinstance(leaf, Varying) for leaf in jax.tree.leaves(call)):
        raise TypeError("PerMember and Ragged belong to the _batch calls; here, use jax.vmap.")
    traced = is_traced(call)
    call = in_context(call, traced, is_staging())
    outcome = Solver(plan_of(call))(call.frozen())
    if traced:
        outcome = differentiated(rule_of(call, outcome), call.replace(warm=None), outcome)
    return Report()(call, outcome)
