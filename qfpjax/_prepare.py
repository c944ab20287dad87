"""From the arguments of a public call to a checked `Call` and the stages that will answer it."""

from typing import Any, NamedTuple

import jax
import numpy as np

from qfpjax._constraints.base import Constraint
from qfpjax._constraints.linear import Linear
from qfpjax._constraints.quasiconvex import Quasiconvex
from qfpjax._core.node import PyTree, cached
from qfpjax._cutting.barrier import has_barrier
from qfpjax._cutting.bundle import is_affordable
from qfpjax._cutting.reduced import is_small_and_dense
from qfpjax._methods.base import Method
from qfpjax._methods.extrapolated import Extrapolated
from qfpjax._model.functions import Scope
from qfpjax._model.members import Ragged, Varying
from qfpjax._model.tracing import Constant, spec_of
from qfpjax._model.validate import as_count, as_scalar, lists_to_arrays
from qfpjax._model.variables import read_bounds, read_variable
from qfpjax._optimisers import Ellipsoid, Level
from qfpjax._problem import Call, Problem
from qfpjax._stages.cutting_planes import FindConflict, FindNearest, FindPoint
from qfpjax._stages.ellipsoid import EllipsoidSearch
from qfpjax._stages.interior import InteriorSearch
from qfpjax._stages.level import LevelSearch, Polish
from qfpjax._stages.loop import Plan
from qfpjax._stages.polyhedral import DualAscent, Splitting
from qfpjax._stages.projections import Projections
from qfpjax._stages.rounds import Screen

_DEFAULT_MAX_STEPS = 100_000
_DEFAULT_HISTORY = 1000
_LARGEST_ELLIPSOID = 12
_NO_OBJECTIVE = object()


class Outline(NamedTuple):
    """What is known of a problem without its numbers."""

    rows: tuple[int, ...]  # by constraint
    polyhedral: bool
    affordable: bool
    small_and_dense: bool
    has_barrier: bool


def make_call(
    x0: PyTree,
    args: Any,
    constraints: Any = (),
    bounds: Any = None,
    tol: Any = None,
    max_steps: Any = None,
    radius: Any = None,
    history: bool | int = False,
    objective: Any = _NO_OBJECTIVE,
    gap: Any = None,
    maximizing: bool = False,
    start_name: str = "x0",
) -> Call:
    start, layout = read_variable(x0, start_name)
    scope = Scope(layout, read_args(args))
    listed = list(constraints) if isinstance(constraints, list | tuple) else [constraints]
    listed = [] if constraints is None else listed
    if not listed and objective is _NO_OBJECTIVE:
        raise ValueError("constraints is empty; give at least one function or constraint.")
    names = (
        [f"constraints[{k}]" for k in range(len(listed))] if len(listed) > 1 else ["constraints"]
    )
    prepared = tuple(_prepare(item, scope, name) for item, name in zip(listed, names, strict=False))
    if isinstance(objective, Linear):
        raise TypeError(
            "objective: write a linear objective as a function, such as lambda x: c @ x."
        )

    def number(value: Any, name: str, zero_allowed: bool = True) -> Any:
        expected = "zero or positive, and finite" if zero_allowed else "positive and finite"
        return as_scalar(
            value, name, lambda a: np.isfinite(a) & ((a > 0) | (zero_allowed & (a == 0))), expected
        )

    default_tol = 1e-6 if all(dtype == np.float64 for dtype in layout.dtypes) else 1e-4
    tol = default_tol if tol is None else number(tol, "tol")
    given_steps = None if max_steps is None else as_count(max_steps, "max_steps")
    max_steps = min(_DEFAULT_MAX_STEPS if given_steps is None else given_steps, 2**30)
    if history is True:
        recorded = 1 + (_DEFAULT_HISTORY if given_steps is None else max_steps)
    else:
        recorded = 1 + as_count(history, "history") if history else 0
    call = Call(
        constraints=prepared,
        objective=None if objective is _NO_OBJECTIVE else _prepare(objective, scope, "objective"),
        args=scope.args,
        start=start,
        bounds=None if bounds is None else read_bounds(bounds, layout),
        method=None,
        tol=tol,
        gap=tol / 10 if gap is None else number(gap, "gap"),
        radius=None if radius is None else number(radius, "radius", False),
        max_steps=np.int32(max_steps),
        layout=layout,
        maximizing=maximizing,
        history=recorded,
    )
    if 0 in outline(call).rows:
        raise ValueError("constraints: one of them has no rows; leave it out.")
    return call


def read_args(args: Any) -> tuple[PyTree, ...]:
    if not isinstance(args, tuple | list) or hasattr(args, "_fields"):
        raise TypeError("args must be a tuple; write args=(value,) for a single one.")

    def read(leaf: Any) -> Any:
        if isinstance(leaf, Ragged):
            raise TypeError(
                "args: Ragged can stand only for the data of Rows or of a built-in constraint."
            )
        numeric = isinstance(
            leaf, int | float | np.number | np.bool_ | np.ndarray | jax.Array | Varying
        )
        return leaf if numeric else Constant(leaf)

    return tuple(jax.tree.map(read, lists_to_arrays(arg)) for arg in args)


def _prepare(item: Any, scope: Scope, name: str) -> Constraint:
    if not isinstance(item, Constraint) and not callable(item):
        raise TypeError(
            f"{name} must be a function f(x, *args) or one of Quasiconvex, Convex, Ratio, "
            f"LinearFractional and Linear, not {type(item).__name__}."
        )
    return (item if isinstance(item, Constraint) else Quasiconvex(item)).prepare(scope, name)


def member_shapes(call: Call) -> tuple[Any, tuple[jax.ShapeDtypeStruct, ...]]:
    """The structure and shapes of one member's call, as a key for caches."""
    leaves, structure = jax.tree.flatten(call)
    return structure, tuple(map(spec_of, leaves))


def outline(call: Call) -> Outline:
    return _outline(*member_shapes(call))


@cached
def _outline(structure: Any, shapes: tuple[jax.ShapeDtypeStruct, ...]) -> Outline:
    def describe(call: Call) -> Constant:
        problem = Problem(call)
        rows = tuple(part.block.size for part in problem.parts)
        return Constant(
            Outline(
                rows,
                not problem.curved,
                is_affordable(problem),
                is_small_and_dense(problem),
                has_barrier(problem),
            )
        )

    return jax.eval_shape(describe, structure.unflatten(shapes)).value


def plan_feasibility(call: Call, method: Any) -> tuple[Call, Plan]:
    method = Extrapolated() if method is None else method
    if not isinstance(method, Method):
        raise TypeError(
            "method must be an instance of Extrapolated, Parallel, Cyclic, MostViolated, Eremin or "
            f"DivergentSeries, such as qfp.Parallel(); not {method!r}."
        )
    shape = outline(call)
    call = call.replace(method=method.prepare(Scope(call.layout, call.args), sum(shape.rows)))
    if not shape.affordable:
        return call, (Projections,)
    return call, (Projections, FindPoint if method.hands_over else FindConflict)


def plan_projection(call: Call) -> Plan:
    shape = outline(call)
    if not shape.polyhedral:
        return (FindNearest,)
    first = Splitting if shape.small_and_dense else DualAscent
    return (first, FindNearest) if shape.affordable else (first,)


def plan_minimum(call: Call, method: Any, polish: bool = True) -> Plan:
    shortcut = (InteriorSearch,) if method is None and outline(call).has_barrier else ()
    if method is None:
        method = Ellipsoid() if call.layout.size <= _LARGEST_ELLIPSOID else Level()
    if not isinstance(method, Ellipsoid | Level):
        raise TypeError(
            f"method must be qfp.Ellipsoid() or qfp.Level() for an objective, not {method!r}."
        )
    search = EllipsoidSearch if isinstance(method, Ellipsoid) else LevelSearch
    return (Screen, FindPoint, *shortcut, search, *((Polish,) if polish else ()))
