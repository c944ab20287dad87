"""From the arguments of a public call to a checked `Call`."""

from typing import Any

import jax
import numpy as np

from qfpjax._core.node import PyTree
from qfpjax._cuts.optimisers import Ellipsoid, Level
from qfpjax._model.complex_matrices import real_metric
from qfpjax._model.functions import Scope
from qfpjax._model.limits import require_cone, require_history, require_square
from qfpjax._model.members import PerMember, Ragged, Varying
from qfpjax._model.tracing import Constant, Keys
from qfpjax._model.validate import (
    as_array,
    as_count,
    as_scalar,
    is_known,
    is_table,
    lists_to_arrays,
)
from qfpjax._model.variables import Layout, read_bounds, read_variable
from qfpjax._planning import outline
from qfpjax._problem.call import Call, Warm
from qfpjax._problem.constraints.base import Constraint
from qfpjax._problem.constraints.largest import Largest
from qfpjax._problem.constraints.linear import Linear
from qfpjax._problem.constraints.quasiconvex import prepare_all, prepare_one
from qfpjax._problem.constraints.read import read
from qfpjax._problem.constraints.semidefinite import Semidefinite
from qfpjax._problem.constraints.soft import Penalised, Soft, hardened
from qfpjax._problem.constraints.sublevels import Sublevels
from qfpjax._projections.methods.base import Method
from qfpjax._solution import Solution, Status

_DEFAULT_MAX_STEPS = 100_000
_DEFAULT_HISTORY = 1000
_NO_OBJECTIVE = object()


def make_call(
    x0: PyTree,
    args: Any = (),
    constraints: Any = (),
    bounds: Any = None,
    *,
    objective: Any = _NO_OBJECTIVE,
    maximizing: bool = False,
    projecting: bool = False,
    method: Any = None,
    metric: Any = None,
    warm: Any = None,
    tol: Any = None,
    gap: Any = None,
    max_steps: Any = None,
    radius: Any = None,
    history: bool | int | str = False,
    records_x: bool = True,
    fallback: bool = True,
    polish: bool = True,
    multipliers: bool = False,
) -> Call:
    start, layout = read_variable(x0, "y" if projecting else "x0")
    scope = Scope(layout, read_args(args))
    prepared = prepare_all(constraints, scope, "constraints")
    if not prepared and objective is _NO_OBJECTIVE:
        raise ValueError("constraints is empty, or has no rows; give at least one.")
    for name, flag in ("fallback", fallback), ("polish", polish), ("multipliers", multipliers):
        if flag not in (True, False):
            raise TypeError(f"{name} must be True or False, not {flag!r}.")
    if isinstance(objective, Sublevels):
        if method is not None:
            raise TypeError("method: a Sublevels objective is always bisected; leave it out.")
        multipliers = False  # there is no gradient for them to balance

    default_tol, follows_units = 1e-6 if layout.is_double else 1e-4, tol is None
    tol = default_tol if tol is None else _number(tol, "tol")
    # A level is decided only to tol in its rows, so its gap cannot be narrower.
    default_gap = 10 * tol if isinstance(objective, Sublevels) else tol / 10
    given_steps = None if max_steps is None else as_count(max_steps, "max_steps")
    max_steps = min(_DEFAULT_MAX_STEPS if given_steps is None else given_steps, 2**30)
    if isinstance(history, str):
        if history != "violation":
            raise TypeError(f'history must be True, a number or "violation", not {history!r}.')
        history, records_x = True, False
    if history is True:
        recorded = 1 + (_DEFAULT_HISTORY if given_steps is None else max_steps)
    else:
        recorded = 1 + as_count(history, "history") if history else 0
    require_history(layout, recorded, records_x)
    goal = None if objective is _NO_OBJECTIVE else _read_objective(objective, scope)
    if any(isinstance(item, Soft) for item in prepared):
        if method is not None:
            raise TypeError("method: a call with Soft rows chooses its own; leave it out.")
        goal, projecting = Penalised(goal, projecting), False
    box = None if bounds is None else read_bounds(bounds, layout)
    optimum = projecting or not isinstance(goal, Sublevels | None)
    for item in hardened(prepared) if optimum else ():
        if isinstance(item, Semidefinite):
            require_cone(layout, item.order)
    options = {"optimum": optimum, "maximizing": maximizing, "one_to_one": method is not None}
    # The paper's methods, and distances, are those of x.
    options["may_take_logs"] = not (projecting or isinstance(method, Method))
    call = Call(
        constraints=prepared,
        objective=goal,
        args=tuple(jax.tree.leaves(scope.args)),  # the traces have taken in all else
        start=start,
        bounds=box,
        method=None,
        tol=tol,
        gap=default_gap if gap is None else _number(gap, "gap"),
        radius=None if radius is None else _number(radius, "radius", False),
        max_steps=np.int32(max_steps),
        metric=None if metric is None else _read_metric(metric, layout),
        warm=None,
        reading=read(prepared, goal, scope, box, **options),
        layout=layout,
        follows_units=follows_units,
        projecting=projecting,
        maximizing=maximizing,
        fallback=bool(fallback),
        polish=bool(polish or multipliers),
        multipliers=bool(multipliers),
        keeps_kinks=False,
        lifts=False,
        is_read=False,
        has_conditions=False,
        band=None,
        proves=False,
        is_staged=False,
        history=recorded,
        records_x=records_x,
    )
    shape = outline(call)
    rows = sum(shape.rows)
    return call.replace(
        lifts=shape.lifts,
        is_read=shape.is_read,
        has_conditions=shape.has_conditions,
        band=shape.band,
        proves=shape.proves and bool(fallback) and method is None,
        method=_read_method(method, call, scope, rows),
        warm=None if warm is None else _read_warm(warm, layout, rows),
    )


def _read_objective(objective: Any, scope: Scope) -> Constraint:
    if not isinstance(objective, list | tuple | Linear):
        return prepare_one(objective, scope, "objective")
    items = prepare_all(objective, scope, "objective's list")
    if not items:
        raise ValueError("objective is an empty list; give at least one function or constraint.")
    return Largest(items)


def _number(value: Any, name: str, zero_allowed: bool = True) -> Any:
    expected = "zero or positive, and finite" if zero_allowed else "positive and finite"
    return as_scalar(
        value, name, lambda a: np.isfinite(a) & ((a > 0) | (zero_allowed & (a == 0))), expected
    )


def read_args(args: Any) -> tuple[PyTree, ...]:
    if not isinstance(args, tuple | list) or hasattr(args, "_fields"):
        raise TypeError("args must be a tuple; write args=(value,) for a single one.")

    def read_leaf(leaf: Any) -> Any:
        if isinstance(leaf, Ragged):
            raise TypeError(
                "args: Ragged can stand only for the data of Rows or of a built-in constraint."
            )
        if isinstance(leaf, PerMember) and leaf.key_kind is not None:
            return Keys(leaf.key_kind, leaf)
        if is_table(leaf):
            return as_array(leaf, "args")
        numeric = isinstance(
            leaf, int | float | complex | np.number | np.bool_ | np.ndarray | jax.Array | Varying
        )
        return leaf if numeric else Constant(leaf)

    return tuple(jax.tree.map(read_leaf, lists_to_arrays(arg)) for arg in args)


def _read_method(method: Any, call: Call, scope: Scope, rows: int) -> Any:
    if method is None:
        return None
    if call.objective is not None:
        if not isinstance(method, Ellipsoid | Level):
            raise TypeError(
                f"method must be qfp.Ellipsoid() or qfp.Level() for an objective, not {method!r}."
            )
        return method
    if not isinstance(method, Method):
        raise TypeError(
            f"method must be an instance of a method, such as qfp.Parallel(); not {method!r}."
        )
    return method.prepare(scope, rows)


def _read_metric(metric: Any, layout: Layout) -> Any:
    metric, size = as_array(metric, "metric", real=not layout.is_complex), layout.size
    if layout.is_complex and set(metric.shape) == {layout.complex_entries().size}:
        metric = real_metric(metric, layout)
    metric = as_array(metric, "metric")
    if isinstance(metric, Ragged) or metric.shape not in ((size,), (size, size)):
        raise ValueError(
            f"metric has shape {metric.shape}; give a diagonal of shape ({size},), or a matrix of "
            f"shape ({size}, {size}), for x flattened."
        )
    if metric.ndim == 2:
        require_square(layout, "a dense metric", "Give its diagonal, or change the variables.", 4)
    if is_known(metric):
        entries = np.asarray(metric, float)
        finite = np.isfinite(entries).all()
        if (
            not finite
            or (entries if metric.ndim == 1 else np.linalg.eigvalsh(entries + entries.T)).min() <= 0
        ):
            raise ValueError("metric must be finite and positive definite.")
    return metric


def _read_warm(warm: Any, layout: Layout, rows: int) -> Warm:
    if not isinstance(warm, Solution):
        raise TypeError(f"warm must be an earlier Solution or None, not {type(warm).__name__}.")
    x = jax.tree.leaves(warm.x)
    if tuple(map(np.shape, x)) != layout.shapes:
        raise ValueError(
            f"warm holds an x of shapes {list(map(np.shape, x))}, where this call's has "
            f"{list(layout.shapes)}. For a batch, pass warm through jax.vmap with the other inputs."
        )
    fits = warm.multipliers is not None and np.shape(warm.multipliers) == (rows,)
    bounds = (
        jax.tree.leaves(warm.bound_multipliers) if fits else [np.zeros((), layout.dtype)] * len(x)
    )
    usable = warm.success | (warm.status == int(Status.MAX_STEPS))
    return Warm(x, usable, warm.multipliers if fits else np.zeros(rows, layout.dtype), bounds)
