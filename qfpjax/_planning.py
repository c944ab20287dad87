"""Which stages answer a call, a first attempt and then the fallback; and its derivative rule."""

from typing import Any, NamedTuple

import jax
import numpy as np

from qfpjax._core.compiling import own_settings
from qfpjax._core.control import is_known_false
from qfpjax._core.node import cached
from qfpjax._core.sharding import without_mesh
from qfpjax._cuts.bisection import Bisection
from qfpjax._cuts.bundle import is_affordable
from qfpjax._cuts.cutting_planes import CuttingPlanes, ProofOnly
from qfpjax._cuts.ellipsoid import EllipsoidMethod
from qfpjax._cuts.level import LevelMethod
from qfpjax._cuts.nearest import NearestByCuts
from qfpjax._cuts.optimisers import Ellipsoid, Level
from qfpjax._derivatives.attach import Derivative
from qfpjax._derivatives.best_level import of_best_level
from qfpjax._derivatives.optimum import Exists, of_optimum
from qfpjax._derivatives.polyhedral import polyhedral
from qfpjax._derivatives.unrolled import unrolled
from qfpjax._interior.stages import InteriorPoint, InteriorProof, InteriorSearch
from qfpjax._kkt.solvers import FEW_ROWS
from qfpjax._loop.driver import Plan
from qfpjax._loop.stage import Outcome
from qfpjax._model.limits import require_square
from qfpjax._model.tracing import Constant, spec_of
from qfpjax._polyhedra.ascent import DualAscent
from qfpjax._polyhedra.reduced import is_small_and_dense
from qfpjax._polyhedra.splitting import Splitting
from qfpjax._problem.call import Call
from qfpjax._problem.constraints.sublevels import Sublevels
from qfpjax._problem.problem import Problem
from qfpjax._problem.standard.form import Standard
from qfpjax._projections.loop import Persistent, Projections
from qfpjax._reading.bands import Band
from qfpjax._reading.lifting import Unliftable

# Variables, and entries of the Jacobian, up to which arrays are dense
_FOR_NEWTON, _FOR_SMALL = (1000, 1 << 25), (1000, 4_000_000)
_FOR_CUTS = 5000, 250_000_000  # `jit` reserves theirs even if no member needs them
_NARROW = 16  # a band pays if the matrix is so many times as wide


class Outline(NamedTuple):
    """What is known of a problem without its numbers."""

    rows: tuple[int, ...]  # by constraint
    polyhedral: bool
    affordable: bool  # for the fallback
    small_and_dense: bool
    is_small: bool
    has_hessians: bool
    has_room_for_cuts: bool
    constrained: bool
    lifts: bool  # these are as in `Call`
    is_read: bool
    has_conditions: bool
    band: Band | None
    proves: bool


def member_shapes(call: Call) -> tuple[Any, tuple[jax.ShapeDtypeStruct, ...]]:
    """The structure and shapes of one member's call, as a key for caches."""
    leaves, structure = jax.tree.flatten(call)
    return structure, tuple(map(spec_of, leaves))


def outline(call: Call) -> Outline:
    flags = "keeps_kinks", "lifts", "is_read", "has_conditions", "proves", "is_staged"
    unknown = dict.fromkeys(flags, False) | dict.fromkeys(("method", "warm", "band"))
    return _outline(*member_shapes(call.replace(**unknown)))


@cached
@own_settings()
def _outline(structure: Any, shapes: tuple[jax.ShapeDtypeStruct, ...]) -> Outline:
    with without_mesh():
        call = structure.unflatten(shapes)
        return jax.eval_shape(lambda call: Constant(_described(Problem(call))), call).value


def _described(problem: Problem) -> Outline:
    call, size, has_hessians = problem.call, problem.start.size, problem.has_hessians()
    seeks_optimum = call.projecting or not isinstance(call.objective, Sublevels | None)
    is_small = _fits(size, problem.smooth_size + problem.polyhedron_size, _FOR_SMALL)
    is_convex = problem.is_convex() and not problem.domains
    is_convex &= seeks_optimum or (call.objective is None and is_small and is_affordable(problem))
    lifted = _lifted(problem) if (seeks_optimum or is_convex) and has_hessians else None
    kinks = lifted.kinks if lifted else None
    lifts = kinks is not None and kinks.is_needed
    is_read = kinks is not None and lifts == kinks.has_kinks
    is_read = is_read and (call.reading.in_logs or not kinks.lifting.has_tips)  # type: ignore[union-attr]
    band = _band(lifted if lifts and lifted else Standard(problem, False), lifted)
    # Far out, the slope of a curved objective is all rounding, and proves it unbounded nowhere.
    is_curved = kinks and problem.goal and not (call.reading.in_logs or kinks.is_conic_programme())
    has_proofs = band is None and not is_curved
    is_known = is_read or lifts or not problem.smooth or problem.soft is not None or bool(band)
    return Outline(
        rows=tuple(problem.counts),
        polyhedral=not problem.smooth,
        affordable=is_affordable(problem),
        small_and_dense=is_small_and_dense(problem),
        is_small=is_small,
        has_hessians=has_hessians,
        has_room_for_cuts=_fits(size, problem.smooth_size + problem.linear_size, _FOR_CUTS),
        constrained=bool(problem.blocks),
        lifts=lifts,
        is_read=is_read or not problem.smooth,
        has_conditions=seeks_optimum and has_hessians and is_known,
        band=band,
        proves=is_convex and is_read and (has_proofs or (lifts and problem.is_projection)),
    )


def _fits(size: int, rows: int, most: tuple[int, int]) -> bool:
    return size <= most[0] and size * rows <= most[1]


def _lifted(problem: Problem) -> Standard | None:
    """None unless it has curved functions, all of whose kinks can be read."""
    try:
        return Standard(problem, True) if problem.smooth else None
    except (Unliftable, RecursionError):
        return None


def _band(form: Standard, lifted: Standard | None) -> Band | None:
    """None for a dense matrix."""
    problem, size = form.problem, form.size
    fits = _fits(size, form.nonlinear + form.linear, _FOR_NEWTON)
    widest = min(size // _NARROW, _FOR_NEWTON[1] // (8 * size))
    may_pay = form is lifted and problem.is_projection and not problem.soft and widest >= 2
    if (fits and not may_pay) or lifted is None or size > problem.start.size:
        return None if fits else Band()
    with np.errstate(all="ignore"):
        band = lifted.kinks.lifting.band(widest)
    apart = form.counts.curved - np.sum(band.rows) + form.counts.linear
    return band if not fits or (band.hessian and apart <= min(widest, FEW_ROWS)) else None


def in_context(call: Call, traced: bool, staged: bool) -> Call:
    keeps_kinks = traced and call.multipliers and not _iterates_on_rows(call)
    return call.replace(is_staged=staged and call.proves, keeps_kinks=keeps_kinks)


def plan_of(call: Call) -> Plan:
    if isinstance(call.objective, Sublevels):
        return (Bisection,)
    plan = _stages(call, outline(call))
    # Where the interior-point method has the proofs, the last stage is for rare members only.
    return plan[:-1] if call.is_staged and len(plan) > 1 else plan


def _stages(call: Call, shape: Outline) -> Plan:
    if call.objective is not None:
        return _for_minimum(call, shape)
    return _for_projection(call, shape) if call.projecting else _for_point(call, shape)


def _for_point(call: Call, shape: Outline) -> Plan:
    falls_back = call.fallback and shape.affordable
    if call.method is not None and call.method.persists:
        return (Persistent, ProofOnly) * 2 if falls_back else (Persistent,)
    if call.proves and call.lifts:  # reverse mode cannot pass through the turn of a cone's frame
        return Projections, CuttingPlanes, InteriorProof
    if call.proves:
        return Projections, InteriorSearch, CuttingPlanes
    if falls_back:
        return Projections, CuttingPlanes
    return (Projections,) if shape.affordable else (Persistent,)


def _for_projection(call: Call, shape: Outline) -> Plan:
    if _iterates_on_rows(call):
        first = Splitting if shape.small_and_dense else DualAscent
        return (first, NearestByCuts) if call.fallback and shape.affordable else (first,)
    return _newton_first(call, shape, NearestByCuts)


def _iterates_on_rows(call: Call) -> bool:
    """Whether a projection needs nothing but products with its linear rows."""
    shape = outline(call)
    plain = call.metric is None or (call.metric.ndim == 1 and not shape.is_small)
    return call.projecting and shape.polyhedral and plain


def _for_minimum(call: Call, shape: Outline) -> Plan:
    if call.method is None:
        return _newton_first(call, shape, LevelMethod)
    name = f"{type(call.method).__name__}()"
    require_square(call.layout, name, "Leave out `method`: the default needs no matrix.")
    if isinstance(call.method, Level):
        return (LevelMethod,)
    assert isinstance(call.method, Ellipsoid)
    return (
        *[Projections] * shape.constrained,
        EllipsoidMethod,
        *[LevelMethod] * (call.fallback or call.polish),
    )


def _newton_first(call: Call, shape: Outline, fallback: Any) -> Plan:
    if shape.has_hessians:
        falls_back = call.fallback and shape.has_room_for_cuts
        return (InteriorPoint, fallback) if falls_back else (InteriorPoint,)
    require_square(
        call.layout,
        "a function with `direction=` or `jax.custom_vjp`",
        "Leave out `direction=`, write the rule with `jax.custom_jvp`, or use `solve`.",
    )
    return (fallback,)


def rule_of(call: Call, outcome: Outcome) -> Derivative:
    if isinstance(call.objective, Sublevels):
        return Derivative(of_best_level, (plan_of,), is_wide=False)
    if not call.multipliers:
        stages = tuple(dict.fromkeys(kind for kind in plan_of(call) if kind.records_iterates))
        while len(stages) > 1 and is_known_false(outcome.stages >= len(stages)):
            stages = stages[:-1]
        return Derivative(unrolled, (stages, int(call.max_steps)), is_wide=False)
    if _iterates_on_rows(call):
        return Derivative(polyhedral, is_wide=False)
    may_tie = call.lifts or call.band or not call.has_conditions
    return Derivative(of_optimum, exists=Exists if may_tie else None)
