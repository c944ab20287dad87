"""Which stages answer a call, a first attempt and then the fallback; and its derivative rule."""

from typing import Any, NamedTuple

import jax

from qfpjax._attempts.augmented.loop import has_fallback
from qfpjax._attempts.augmented.stages import MinimumByProducts, NearestByProducts
from qfpjax._attempts.bisection import Bisection
from qfpjax._attempts.ellipsoid import EllipsoidMethod
from qfpjax._attempts.interior.barrier import has_barrier
from qfpjax._attempts.interior.conic import Conic
from qfpjax._attempts.interior.minimum import MinimumByNewton
from qfpjax._attempts.interior.nearest import NearestByNewton
from qfpjax._attempts.interior.point import PointByNewton, ProofByCones
from qfpjax._attempts.persistent import Persistent
from qfpjax._attempts.polyhedral.ascent import DualAscent
from qfpjax._attempts.polyhedral.reduced import is_small_and_dense
from qfpjax._attempts.polyhedral.splitting import Splitting
from qfpjax._attempts.projections import Projections
from qfpjax._constraints.soft import Penalised
from qfpjax._constraints.sublevels import Sublevels
from qfpjax._core.compiling import own_settings
from qfpjax._core.control import is_known_false
from qfpjax._core.node import cached
from qfpjax._core.sharding import without_mesh
from qfpjax._derivatives.attach import Derivative
from qfpjax._derivatives.best_level import of_best_level
from qfpjax._derivatives.conic import conic
from qfpjax._derivatives.implicit import implicit
from qfpjax._derivatives.matrix_free import matrix_free
from qfpjax._derivatives.polyhedral import polyhedral
from qfpjax._derivatives.unrolled import unrolled
from qfpjax._fallback.bundle import is_affordable
from qfpjax._fallback.cutting_planes import CuttingPlanes, ProofOnly
from qfpjax._fallback.level import LevelMethod
from qfpjax._fallback.nearest import NearestByCuts
from qfpjax._lifted import Lifted, lifted_of
from qfpjax._loop.driver import Plan
from qfpjax._loop.stage import Outcome, kink_samples
from qfpjax._methods.optimisers import Ellipsoid, Level
from qfpjax._model.limits import require_square
from qfpjax._model.tracing import Constant, spec_of
from qfpjax._problem import Call, Problem


class Outline(NamedTuple):
    """What is known of a problem without its numbers."""

    rows: tuple[int, ...]  # by constraint
    polyhedral: bool
    affordable: bool  # for the fallback
    small_and_dense: bool
    has_barrier: bool
    has_products: bool
    falls_back_when_large: bool
    samples_kinks: bool
    constrained: bool
    is_liftable: bool
    has_cones: bool
    is_smooth: bool
    proves: bool


def member_shapes(call: Call) -> tuple[Any, tuple[jax.ShapeDtypeStruct, ...]]:
    """The structure and shapes of one member's call, as a key for caches."""
    leaves, structure = jax.tree.flatten(call)
    return structure, tuple(map(spec_of, leaves))


def outline(call: Call) -> Outline:
    unknown = dict.fromkeys(("keeps_kinks", "lifts", "is_smooth", "proves", "is_staged"), False)
    return _outline(*member_shapes(call.replace(method=None, warm=None, **unknown)))


@cached
@own_settings()
def _outline(structure: Any, shapes: tuple[jax.ShapeDtypeStruct, ...]) -> Outline:
    def describe(call: Call) -> Constant:
        problem = Problem(call)
        seeks_optimum = call.projecting or not isinstance(call.objective, Sublevels | None)
        convex = _is_convex(problem)
        lifted = lifted_of(problem) if seeks_optimum or convex else None
        has_cones = lifted is not None and (lifted.needs_cones or _lifts_slacks(lifted))
        is_read = lifted is not None and not lifted.has_tips and has_cones == lifted.has_kinks
        proves = convex and is_read
        if proves and lifted and problem.objective:  # far out, a curved one's slope is all rounding
            proves = lifted.is_conic_programme()
        return Constant(
            Outline(
                rows=tuple(problem.counts),
                polyhedral=not problem.smooth,
                affordable=is_affordable(problem),
                small_and_dense=is_small_and_dense(problem),
                has_barrier=has_barrier(problem),
                has_products=problem.has_hessians(),
                falls_back_when_large=has_fallback(problem),
                samples_kinks=kink_samples(problem) > 1,
                constrained=bool(problem.blocks),
                is_liftable=has_cones and seeks_optimum,
                has_cones=has_cones,
                is_smooth=is_read and not has_cones and not problem.soft,
                proves=proves and (has_barrier(problem) or (has_cones and call.projecting)),
            )
        )

    with without_mesh():
        return jax.eval_shape(describe, structure.unflatten(shapes)).value


def _is_convex(problem: Problem) -> bool:
    """Whether that is certain, and the interior-point method could give the call's proofs."""
    call = problem.call
    if problem.soft or problem.domains or isinstance(call.objective, Sublevels):
        return False
    if call.objective is None and not call.projecting:
        fits = has_barrier(problem) and is_affordable(problem)
    else:
        fits = call.reading.convex_objective
    return fits and all(block.convex for block in problem.curved)


def _lifts_slacks(lifted: Lifted) -> bool:
    """The stage for cones also takes many soft rows, and those whose minima may fill a cone."""
    problem = lifted.problem
    if not problem.soft or (has_barrier(problem) and not problem.soft.is_alone):
        return False
    form = lifted.form(lifted.size)
    return form.is_dense or form.is_slack_free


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
    if call.lifts and call.method is None:
        falls_back = call.fallback if shape.has_barrier else shape.falls_back_when_large
        return (Conic, NearestByCuts if call.projecting else LevelMethod)[: 1 + falls_back]
    if call.objective is not None:
        return _for_minimum(call, shape)
    return _for_projection(call, shape) if call.projecting else _for_point(call, shape)


def _for_point(call: Call, shape: Outline) -> Plan:
    falls_back = call.fallback and shape.affordable
    if call.method is not None and call.method.persists:
        return (Persistent, ProofOnly) * 2 if falls_back else (Persistent,)
    if call.proves and shape.has_cones:  # reverse mode cannot pass through a tip's scaling
        return Projections, CuttingPlanes, ProofByCones
    if call.proves:
        return Projections, PointByNewton, CuttingPlanes
    if falls_back:
        return Projections, CuttingPlanes
    return (Projections,) if shape.affordable else (Persistent,)


def _for_projection(call: Call, shape: Outline) -> Plan:
    if _iterates_on_rows(call):
        first = Splitting if shape.small_and_dense else DualAscent
        return (first, NearestByCuts) if call.fallback and shape.affordable else (first,)
    return _newton_first(call, shape, NearestByNewton, NearestByProducts, NearestByCuts)


def _iterates_on_rows(call: Call) -> bool:
    """Whether a projection needs nothing but products with its linear rows."""
    shape = outline(call)
    plain = call.metric is None or (call.metric.ndim == 1 and not shape.has_barrier)
    return call.projecting and shape.polyhedral and plain


def _for_minimum(call: Call, shape: Outline) -> Plan:
    if isinstance(call.objective, Penalised) and call.objective.is_alone and shape.has_products:
        # Its minima may fill a cone, along which a barrier would push x out of sight.
        return (MinimumByProducts, LevelMethod)[: 1 + shape.falls_back_when_large]
    if call.proves:
        return MinimumByNewton, Conic, LevelMethod
    if call.method is None:
        return _newton_first(call, shape, MinimumByNewton, MinimumByProducts, LevelMethod)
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


def _newton_first(call: Call, shape: Outline, dense: Any, by_products: Any, fallback: Any) -> Plan:
    if shape.has_barrier:
        return (dense, fallback) if call.fallback else (dense,)
    if shape.has_products:
        return (by_products, fallback) if shape.falls_back_when_large else (by_products,)
    require_square(
        call.layout,
        "a function with `direction=` or `jax.custom_vjp`",
        "Leave out `direction=`, write the rule with `jax.custom_jvp`, or use `solve`.",
    )
    return (fallback,)


def rule_of(call: Call, outcome: Outcome) -> Derivative:
    if isinstance(call.objective, Sublevels):
        return Derivative(of_best_level, (plan_of,), is_wide=False)
    if call.lifts:
        return Derivative(conic)
    if not call.multipliers:
        stages = tuple(dict.fromkeys(kind for kind in plan_of(call) if kind.records_iterates))
        while len(stages) > 1 and is_known_false(outcome.stages >= len(stages)):
            stages = stages[:-1]
        return Derivative(unrolled, (stages, int(call.max_steps)), is_wide=False)
    if _iterates_on_rows(call):
        return Derivative(polyhedral, is_wide=False)
    return Derivative(matrix_free if _is_matrix_free(call) else implicit)


def _is_matrix_free(call: Call) -> bool:
    """Whether an optimum's derivative comes from products. Only the dense rule follows kinks."""
    shape = outline(call)
    if shape.has_barrier or not shape.has_products or call.method is not None:
        return False
    return not (shape.falls_back_when_large and shape.samples_kinks)
