"""A nearest point or a minimum with its kinks lifted into cones.

A kink with element u gets the level t = offset + <slopes, u>, and the slack t * unit - u. So its
variable is the offset alone, and JAX's own derivatives carry the slopes through any nesting.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.cones import Cone, column_sums
from qfpjax._core.numerics import finite, joined, where
from qfpjax._model.interpreter import verbatim
from qfpjax._model.matrices import as_dense
from qfpjax._problem import Problem
from qfpjax._reading.graph import Graph
from qfpjax._reading.lifting import COST, ROW, Lifting, Rule, Unliftable

_MOST_VARIABLES, _LARGEST_JACOBIAN = 1000, 1 << 25  # for a matrix; beyond, products must do
_NARROW, _FEW_ROWS = 16, 32  # a band pays if the matrix is so many times as wide


class Image(NamedTuple):
    """What the lifted functions give; also weights on that, or its change."""

    rows: Array  # the curved ones, then the products with the polyhedron's matrix
    cost: Any
    slacks: list[Array]  # by cone


class Sparsity(NamedTuple):
    """How Newton's matrix is inverted."""

    is_dense: bool
    width: int | None = None  # of its band
    rows: int = 0  # that are kept apart from the band
    is_exact: bool = False  # there is nothing else, and so no need of conjugate gradients
    is_slack_free: bool = False  # it is dense once the slacks of soft rows are eliminated


def _sloped(cone: Cone, element: Array, given: tuple[Array, Array]) -> Array:
    offset, slopes = given
    base = lax.stop_gradient(column_sums(slopes * element))  # against cancellation
    return base + offset[0] + column_sums(slopes * (element - base * cone.unit(base.dtype)))


def _on_kink(cone: Cone, element: Array, _: None) -> Array:
    return cone.top(element)


class Lifted:
    """Its variable is x, followed by the extra ones that some kinks need. Raises `Unliftable`."""

    def __init__(self, problem: Problem, hardened: bool = False) -> None:
        """`hardened` leaves out the slacks of soft rows."""
        self.problem, self.dtype, self._hardened = problem, problem.start.dtype, hardened
        self.blocks = [block for block in problem.curved if not block.strict]
        self.curved = sum(block.size for block in self.blocks)
        self.matrix = problem.polyhedron()[0] if problem.polyhedron_size else None
        with verbatim():
            traced = jax.make_jaxpr(self._functions)(problem.start)
        with np.errstate(all="ignore"):
            self._graph = Graph(traced, [True])
            self._lifting = Lifting(self._graph, [ROW, COST])
            # Under a logarithm, say, a barrier would outgrow the cost. So such steps are left out.
            self._core, self._straight = self._lifting.straightening()
        self._sites = sites = self._lifting.sites
        self.has_tips = self._lifting.has_tips
        # The rows of an objective need no cone for their maximum, which is the last kink.
        rows = problem.objective.size if problem.objective else 1
        own = sites[:-1] if rows > 1 and sites[-1].kink.cone.width == rows else sites
        self.has_kinks, self.needs_cones = bool(own), not all(site.is_remote for site in own)
        # Kinks of one cone are worked on together. Those that feed others are kept apart.
        keys = [(site.kink.cone, site.is_nested) for site in sites]
        kinds = list(dict.fromkeys(keys))
        self.cones, self.is_nested = [a for a, _ in kinds], [b for _, b in kinds]
        self._members = [[k for k, key in enumerate(keys) if key == kind] for kind in kinds]
        self.columns = [sum(sites[k].columns for k in own) for own in self._members]
        self._extras = [math.prod(site.loops) * site.kink.extra for site in sites]
        self.cone_of_extra = np.repeat(list(map(kinds.index, keys)), self._extras).astype(int)
        self.size = problem.start.size + sum(self._extras)
        self.image_size = self.curved + problem.polyhedron_size
        self.image_size += sum(a.width * b for a, b in zip(self.cones, self.columns, strict=True))
        slack_free = problem.soft is not None and self.form(self.size).is_slack_free
        self.linear_parts = self._linear_parts() if slack_free else []

    def _linear_parts(self) -> list[tuple[int, Array, Any]]:
        """As `SoftBlock.linear_parts`, for all rows, with dense matrices in the user's x."""
        problem, soft, first = self.problem, self.problem.soft, self.curved
        assert soft is not None
        parts = [(first - soft.size + a, b, c) for a, b, c in soft.linear_parts()]
        block: Any
        for block in problem.linear:
            parts.append((first, block.inner.matrix, np.ones((1, block.size), bool)))
            first += block.size
        return [(a, as_dense(b, problem.start), c) for a, b, c in parts]

    @property
    def other_unknowns(self) -> int:
        """How many there are beside x: the extra variables, the multipliers, the subgradients."""
        return sum(self._extras) + self.image_size

    @property
    def is_straightened(self) -> bool:
        return bool(self._straight)

    def is_conic_programme(self) -> bool:
        """Whether the cost is linear between its kinks, and the rows are at most quadratic."""
        with np.errstate(all="ignore"):
            return self._lifting.degree <= 2 and Lifting(self._graph, [None, COST]).degree == 1

    def costs(self, x: Array, nudge: Any = 0.0) -> Array:
        """The user's and the straightened one."""
        nudged = {self._core: lambda known: known[self._core] + nudge}
        given = [(None, None)] * len(self._sites)
        both = nudged, {**self._straight, **nudged}
        return jnp.stack([self._lifting.run([x], _on_kink, given, a)[0][1] for a in both])

    def slope(self, x: Array) -> Any:
        """Of the user's cost, over that of the straightened one."""
        if not self._straight:
            return 1.0
        own, straight = jax.jacfwd(self.costs, 1)(x, jnp.zeros((), self._core.dtype))
        return finite(own / straight)

    def curved_rows(self, x: Array) -> Array:
        soft = self.problem.soft if self._hardened else None
        each = (soft.rows(x) if soft and b is soft else b.function.values(x) for b in self.blocks)
        rows = joined([*each, np.zeros(0, self.dtype)])
        return where(rows == -np.inf, -1, rows)  # an open side

    def _functions(self, x: Array) -> tuple[Array, Array]:
        problem = self.problem
        if problem.objective is None:
            offset = x - problem.given
            return self.curved_rows(x), jnp.sum(offset * problem.weighted(offset)) / 2
        costs = problem.objective.function.values(x)
        return self.curved_rows(x), jnp.max(costs) if costs.size > 1 else costs.reshape(())

    def x_of(self, point: Array) -> Array:
        return point[: self.problem.start.size]

    def _by_site(self, by_cone: list[Array]) -> list[Array]:
        found: list[Any] = [None] * len(self._sites)
        for array, own in zip(by_cone, self._members, strict=True):
            parts = split(array, [self._sites[k].columns for k in own], 1)
            for k, part in zip(own, parts, strict=True):
                shape = len(part), *self._sites[k].loops, self._sites[k].kink.columns
                found[k] = jnp.moveaxis(part.reshape(shape), 0, -2)
        return found

    def _by_cone(self, by_site: list[Array]) -> list[Array]:
        flat = [jnp.moveaxis(a, -2, 0).reshape(a.shape[-2], -1) for a in by_site]
        return [jnp.concatenate([flat[k] for k in own], 1) for own in self._members]

    def _run(self, x: Array, rule: Rule, given: Any, extra: Array | None) -> tuple[Image, Array]:
        extras: list[Any] = [None] * len(self._sites)
        if extra is not None:
            parts = zip(split(extra, self._extras, 0), self._sites, strict=True)
            extras = [a.reshape(*site.loops, site.kink.extra) for a, site in parts]
        given = list(zip(given, extras, strict=True))
        (rows, cost), found = self._lifting.run([x], rule, given, self._straight)
        rows = joined([jnp.asarray(rows), *([self.matrix.times(x)] if self.matrix else [])])
        slacks = self._by_cone([slack.astype(self.dtype) for slack, _ in found])
        point = joined([x, *(own.ravel().astype(self.dtype) for _, own in found)])
        return Image(rows, jnp.asarray(cost), slacks), point

    def unlifted(self, x: Array) -> tuple[Image, Array]:
        """With each level on its kink; and x with its extra variables."""
        return self._run(x, _on_kink, [None] * len(self._sites), None)

    def image(self, point: Array, offsets: list[Array], slopes: list[Array]) -> Image:
        given = zip(self._by_site([a[None] for a in offsets]), self._by_site(slopes), strict=True)
        x, extra = split(point, [self.problem.start.size, sum(self._extras)], 0)
        return self._run(x, _sloped, list(given), extra)[0]

    def no_offsets(self) -> list[Any]:
        return [jnp.zeros(count, self.dtype) for count in self.columns]

    def form(self, size: int) -> Sparsity:
        """For a matrix in so many variables."""
        problem, rows = self.problem, self.curved + self.problem.linear_size
        of_kinks, whole = self._bandwidths if size == problem.start.size else (size, size)
        # Woodbury's identity needs the curvature of a projection to be accurate.
        apart = problem.objective is None and rows <= _FEW_ROWS
        widest = min(size // _NARROW, _LARGEST_JACOBIAN // (8 * size))
        if apart and max(whole, rows, 2) <= widest:
            return Sparsity(False, whole, rows, True)
        if self._fits(size):
            return Sparsity(True)
        if problem.soft and self._fits(size - problem.soft.floors.size):
            return Sparsity(False, is_slack_free=True)
        return Sparsity(False, of_kinks if of_kinks <= widest else None, rows * apart)

    def _fits(self, size: int) -> bool:
        return size <= _MOST_VARIABLES and size * self.image_size <= _LARGEST_JACOBIAN

    @functools.cached_property
    def _bandwidths(self) -> tuple[int, int]:
        with np.errstate(all="ignore"):
            return self._lifting.bandwidths()


def lifted_of(problem: Problem) -> Lifted | None:
    """None unless it has curved functions, all of whose kinks can be read. It is for planning.

    A slack does not bring the tip of a norm any nearer, so it is left out.
    """
    if not (problem.smooth and problem.has_hessians()):
        return None
    try:
        return Lifted(problem, hardened=True)
    except (Unliftable, RecursionError):
        return None


def split(array: Array, sizes: list[int], axis: int = 0) -> list[Any]:
    ends = np.cumsum([0, *sizes]).tolist()
    return [lax.slice_in_dim(array, a, b, axis=axis) for a, b in itertools.pairwise(ends)]
