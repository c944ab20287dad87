"""Which stages answer a call: a first attempt, and then the fallback."""

from typing import Any, NamedTuple

import jax

from qfpjax._attempts.augmented import has_fallback
from qfpjax._attempts.barrier import has_barrier
from qfpjax._attempts.bisection import Bisection
from qfpjax._attempts.ellipsoid import EllipsoidMethod
from qfpjax._attempts.large import MinimumByProducts, NearestByProducts
from qfpjax._attempts.minimum import MinimumByNewton
from qfpjax._attempts.nearest import NearestByNewton
from qfpjax._attempts.persistent import Persistent
from qfpjax._attempts.polyhedral import DualAscent, Splitting
from qfpjax._attempts.projections import Projections
from qfpjax._attempts.reduced import is_small_and_dense
from qfpjax._constraints.sublevels import Sublevels
from qfpjax._core.compiling import own_settings
from qfpjax._core.node import cached
from qfpjax._core.sharding import without_mesh
from qfpjax._fallback.bundle import is_affordable
from qfpjax._fallback.cutting_planes import CuttingPlanes, ProofOnly
from qfpjax._fallback.level import LevelMethod
from qfpjax._fallback.nearest import NearestByCuts
from qfpjax._loop.driver import Plan
from qfpjax._loop.stage import kink_samples
from qfpjax._methods.optimisers import Ellipsoid, Level
from qfpjax._model.limits import require_square
from qfpjax._model.tracing import Constant, spec_of
from qfpjax._optimality.products import has_products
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


def member_shapes(call: Call) -> tuple[Any, tuple[jax.ShapeDtypeStruct, ...]]:
    """The structure and shapes of one member's call, as a key for caches."""
    leaves, structure = jax.tree.flatten(call)
    return structure, tuple(map(spec_of, leaves))


def outline(call: Call) -> Outline:
    return _outline(*member_shapes(call.replace(method=None, warm=None, keeps_kinks=False)))


@cached
@own_settings()
def _outline(structure: Any, shapes: tuple[jax.ShapeDtypeStruct, ...]) -> Outline:
    def describe(call: Call) -> Constant:
        problem = Problem(call)
        return Constant(
            Outline(
                rows=tuple(block.size for block in problem.blocks),
                polyhedral=not problem.smooth,
                affordable=is_affordable(problem),
                small_and_dense=is_small_and_dense(problem),
                has_barrier=has_barrier(problem),
                has_products=has_products(problem),
                falls_back_when_large=has_fallback(problem),
                samples_kinks=kink_samples(problem) > 1,
                constrained=bool(problem.blocks),
            )
        )

    with without_mesh():
        return jax.eval_shape(describe, structure.unflatten(shapes)).value


def plan_of(call: Call) -> Plan:
    if isinstance(call.objective, Sublevels):
        return (Bisection,)
    shape = outline(call)
    if call.objective is not None:
        return _for_minimum(call, shape)
    return _for_projection(call, shape) if call.projecting else _for_point(call, shape)


def _for_point(call: Call, shape: Outline) -> Plan:
    falls_back = call.fallback and shape.affordable
    if call.method is not None and call.method.persists:
        return (Persistent, ProofOnly) if falls_back else (Persistent,)
    if falls_back:
        return Projections, CuttingPlanes
    return (Projections,) if shape.affordable else (Persistent,)


def _for_projection(call: Call, shape: Outline) -> Plan:
    if iterates_on_rows(call):
        first = Splitting if shape.small_and_dense and call.metric is None else DualAscent
        return (first, NearestByCuts) if call.fallback and shape.affordable else (first,)
    return _newton_first(call, shape, NearestByNewton, NearestByProducts, NearestByCuts)


def iterates_on_rows(call: Call) -> bool:
    """Whether a projection needs nothing but products with its linear rows."""
    shape = outline(call)
    plain = call.metric is None or (call.metric.ndim == 1 and not shape.has_barrier)
    return call.projecting and shape.polyhedral and plain


def _for_minimum(call: Call, shape: Outline) -> Plan:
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


def is_matrix_free(call: Call) -> bool:
    """Whether an optimum's derivative comes from products. Only the dense rule follows kinks."""
    shape = outline(call)
    if shape.has_barrier or not shape.has_products or call.method is not None:
        return False
    return not (shape.falls_back_when_large and shape.samples_kinks)
