"""The curved functions with their kinks lifted, so that each kink is a level and what is left is
smooth. Kinks of one cone are one array, however many lines of Python made them.

The level of a kink that feeds another is a variable. The others are *outer*, and are eliminated.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from qfpjax._core.cones import Cone
from qfpjax._core.jaxprs import pruned
from qfpjax._core.numerics import finite, joined
from qfpjax._model.interpreter import verbatim
from qfpjax._reading.graph import Graph
from qfpjax._reading.lifting import COST, ROW, Lifting, Rule

_MANY_SITES, _LARGEST_MATRIX = 8, 1 << 14  # lines of Python with a kink; entries

Functions = Callable[[Array], tuple[Array, Array]]  # the rows, and costs whose largest counts
Results = Callable[[list[Array]], tuple[Array, Array]]  # the rows and the cost, from outer levels


class Group(NamedTuple):
    cone: Cone
    columns: int
    is_nested: bool = False

    @property
    def size(self) -> int:
        return self.cone.diagonal.size * self.columns


class Exact(NamedTuple):
    """With each level set by a rule, from the innermost kink on. Lists are by group."""

    rows: Array
    cost: Array
    elements: list[Array]
    levels: list[Array]
    extra: Array


def largest(cone: Cone, element: Array, offset: Any) -> Array:
    """The rule for a level on its kink, or that far above it."""
    return cone.largest(element) if offset is None else cone.largest(element) + offset[0]


def _of_outer_kinks(kinks: "Plain | Lifted", x: Array, rule: Rule, given: list[Any]) -> Exact:
    elements, results = kinks.elements(x, x[:0], [])
    levels = [rule(a.cone, b, c) for a, b, c in zip(kinks.groups, elements, given, strict=True)]
    return Exact(*results(levels), elements, levels, x[:0])


class Plain:
    """Functions that are taken as they are. The only kink is the largest of several costs."""

    extras, is_straightened = 0, False

    def __init__(self, functions: Functions, costs: int) -> None:
        self._functions = functions
        self.groups = [Group(Cone(costs), 1)] * (costs > 1)

    def elements(self, x: Array, extra: Array, nested: list[Array]) -> tuple[list[Array], Results]:
        rows, costs = self._functions(x)
        if self.groups:
            return [costs[:, None]], lambda levels: (rows, levels[0].reshape(()))
        return [], lambda _: (rows, costs.reshape(()))

    def exact(self, x: Array, rule: Rule, given: list[Any], extra: Array | None = None) -> Exact:
        return _of_outer_kinks(self, x, rule, given)

    def slope(self, x: Array) -> Any:
        return 1.0


class Lifted:
    """Raises `Unliftable`. The outer groups come first."""

    def __init__(self, functions: Functions, x: Array, straightens: bool) -> None:
        """Under a logarithm, say, a barrier would outgrow the cost. It `straightens` such steps."""

        def traced(x: Array) -> tuple[Array, Array]:
            rows, costs = functions(x)
            self._costs = costs.size
            return rows, jnp.max(costs) if costs.size > 1 else costs.reshape(())

        with verbatim():
            jaxpr = jax.make_jaxpr(traced)(x)
        with np.errstate(all="ignore"):
            self._graph, self._dtype = Graph(jaxpr, [True]), x.dtype
            self.lifting = Lifting(self._graph, [ROW, COST])
            straightening: Any = self.lifting.straightening() if straightens else (None, {})
        self._core, self._straight = straightening
        self._sites = sites = self.lifting.sites
        self.is_straightened = bool(self._straight)
        # The largest of several costs is the last kink, and one that `Plain` has too.
        is_last = self._costs > 1 and sites and sites[-1].kink.cone.width == self._costs
        own = sites[:-1] if is_last else sites
        self.has_kinks, self.is_needed = bool(own), not all(site.is_remote for site in own)
        keys = [(site.is_nested, site.kink.cone) for site in sites]
        kinds = sorted(dict.fromkeys(keys), key=lambda kind: kind[0])
        self._members = [[k for k, key in enumerate(keys) if key == kind] for kind in kinds]
        self.groups = [
            Group(cone, sum(sites[k].columns for k in own), is_nested)
            for (is_nested, cone), own in zip(kinds, self._members, strict=True)
        ]
        self._extras = [math.prod(site.loops) * site.kink.extra for site in sites]
        self.group_of_extra = np.repeat(list(map(kinds.index, keys)), self._extras).astype(int)
        self.extras = sum(self._extras)
        self._merged: Any = None
        entries = x.size * sum(group.size for group in self.groups)
        if len(sites) >= _MANY_SITES and entries <= _LARGEST_MATRIX:
            with np.errstate(all="ignore"):
                self._merged = self.lifting.has_affine_elements() and self._as_a_matrix(x.size)

    def _as_a_matrix(self, size: int) -> Callable[[Array], tuple[list[Array], Results]]:
        """`elements`, in a few operations however many kinks a Python loop has unrolled."""
        zero = jnp.zeros(size, self._dtype)

        def flat(x: Array) -> tuple[Array, Array]:
            found = joined(list(map(jnp.ravel, self.elements(x, x[:0], [])[0])))
            return found, found

        def results(x: Array, levels: list[Array]) -> tuple[Array, Array]:
            return self.elements(x, x[:0], [])[1](levels)

        matrix, offset = jax.jacfwd(flat, has_aux=True)(zero)
        levels = [np.zeros(group.columns, self._dtype) for group in self.groups]
        rest = jaxpr_as_fun(pruned(jax.make_jaxpr(results)(zero, levels)))

        def elements(x: Array) -> tuple[list[Array], Results]:
            parts = split(matrix @ x + offset, [a.cone.width * a.columns for a in self.groups])
            found = [b.reshape(-1, a.columns) for a, b in zip(self.groups, parts, strict=True)]
            return found, lambda levels: tuple(rest(x, *levels))

        return elements

    def is_conic_programme(self) -> bool:
        """Whether the cost is linear between its kinks, and the rows are at most quadratic."""
        with np.errstate(all="ignore"):
            return self.lifting.degree <= 2 and Lifting(self._graph, [None, COST]).degree == 1

    def elements(self, x: Array, extra: Array, nested: list[Array]) -> tuple[list[Array], Results]:
        """The kinks' elements, which no outer level enters; and the rest as a function of those."""
        if self._merged:
            return self._merged(x)
        outer = [np.zeros(a.columns, self._dtype) for a in self.groups if not a.is_nested]
        extras = self._extras_by_site(extra)

        def given(outer: list[Any]) -> list[Any]:
            return list(zip(self._by_site([*outer, *nested]), extras, strict=True))

        def results(levels: list[Array]) -> tuple[Array, Array]:
            rows, cost = self.lifting.results([x], known, given(levels), self._straight)
            return jnp.asarray(rows), jnp.asarray(cost)

        known, found = self.lifting.elements([x], given(outer))
        return self._by_group([a.element for a in found]), results

    def exact(self, x: Array, rule: Rule, given: list[Any], extra: Array | None = None) -> Exact:
        """`given` is for the rule: by group, None or an array with a column for each kink."""
        if self._merged:
            return _of_outer_kinks(self, x, rule, given)
        extras = [None] * len(self._sites) if extra is None else self._extras_by_site(extra)
        outer = [a for a in self.groups if not a.is_nested]
        first = [np.zeros(a.columns, self._dtype) for a in outer] + given[len(outer) :]
        by_site = list(zip(self._by_site(first), extras, strict=True))
        # Nested kinks take the rule one after another, but the outer ones a whole group at once.
        known, found = self.lifting.elements([x], by_site, rule)
        elements = self._by_group([a.element for a in found])
        levels = [rule(a.cone, b, c) for a, b, c in zip(outer, elements, given, strict=False)]
        levels += self._by_group([a.level for a in found], len(outer))
        by_site = list(zip(self._by_site(levels), (a.extra for a in found), strict=True))
        rows, cost = self.lifting.results([x], known, by_site, self._straight)
        extra = joined(
            [x[:0], *(a.extra.ravel().astype(self._dtype) for a in found if a.extra.size)]
        )
        return Exact(jnp.asarray(rows), jnp.asarray(cost), elements, levels, extra)

    def costs(self, x: Array, nudge: Any = 0.0) -> Array:
        """The user's and the straightened one."""
        nudged = {self._core: lambda known: known[self._core] + nudge}
        run = functools.partial(self.lifting.run, [x], largest, [(None, None)] * len(self._sites))
        return jnp.stack([run(changes)[0][1] for changes in (nudged, self._straight | nudged)])

    def slope(self, x: Array) -> Any:
        """Of the user's cost, over that of the straightened one."""
        if not self._straight:
            return 1.0
        own, straight = jax.jacfwd(self.costs, 1)(x, jnp.zeros((), self._dtype))
        return finite(own / straight)

    def _extras_by_site(self, extra: Array) -> list[Any]:
        pairs = zip(split(extra, self._extras), self._sites, strict=True)
        return [a.reshape(*site.loops, site.kink.extra) for a, site in pairs]

    def _by_site(self, by_group: list[Any]) -> list[Any]:
        """The axis of the columns is the last, and becomes those of the loops and of one turn."""
        found: list[Any] = [None] * len(self._sites)
        for array, own in zip(by_group, self._members, strict=True):
            sizes = [self._sites[k].columns for k in own]
            parts = [] if array is None else [array]
            if parts and len(own) > 1:  # unlike slices, its transpose is one operation
                parts = list(lax.split(array, sizes, array.ndim - 1))
            for k, part in zip(own, parts, strict=False):
                if loops := self._sites[k].loops:
                    part = part.reshape(*part.shape[:-1], *loops, -1)
                    part = jnp.moveaxis(part, 0, -2) if array.ndim == 2 else part
                found[k] = part
        return found

    def _by_group(self, by_site: list[Array], first: int = 0) -> list[Array]:
        def flat(array: Array, loops: tuple[int, ...]) -> Array:
            if array.ndim == len(loops) + 1:
                return array.ravel()
            return jnp.moveaxis(array, -2, 0).reshape(array.shape[-2], -1) if loops else array

        groups = (
            [flat(by_site[k], self._sites[k].loops) for k in own] for own in self._members[first:]
        )
        return [
            lax.concatenate([a.astype(self._dtype) for a in own], own[0].ndim - 1) for own in groups
        ]


def split(array: Any, sizes: list[int], axis: int = 0) -> list[Any]:
    """An empty part costs no operation."""
    axis, ends = axis % array.ndim, np.cumsum([0, *sizes]).tolist()
    if isinstance(array, np.ndarray):
        return np.split(array, ends[1:], axis)[:-1]

    def part(first: int, last: int) -> Any:
        if last - first == array.shape[axis]:
            return array
        if first == last:
            return np.zeros((*array.shape[:axis], 0, *array.shape[axis + 1 :]), array.dtype)
        return lax.slice_in_dim(array, first, last, axis=axis)

    return list(itertools.starmap(part, itertools.pairwise(ends)))
