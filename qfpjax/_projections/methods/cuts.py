"""The cuts that a method can ask for at one point."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.control import select
from qfpjax._core.numerics import (
    NO,
    YES,
    added_up,
    argmax,
    between,
    divide,
    dot,
    joined,
    nan_to_inf,
    take,
    taken,
    total,
    unit,
    where,
)
from qfpjax._cuts.search import MOST_PROBES, Rays, Search, bent, look, new_search
from qfpjax._problem.constraints.block import Block, Sweep
from qfpjax._problem.constraints.linear import LinearBlock
from qfpjax._problem.problem import Problem

_MOST_ROWS_SEARCHED = 8  # by a method that may choose: more cuts save steps, but ever fewer
_SEARCH_PRECISION = 1e-2


class Searching(NamedTuple):
    """The searches of a block's rows, which last several turns at one x."""

    rows: Search
    probes: Array


def memory_of(block: Block, x: Array) -> Searching | None:
    if not block.searches:
        return None
    headings = jnp.zeros((block.size, x.size), x.dtype)
    return Searching(new_search(headings, jnp.ones(block.size, bool)), jnp.zeros((), jnp.int32))


class Cuts:
    """Only the cuts that a method asks for are computed.

    A block that has a memory is searched. Until its searches end, the cuts are `pending`, and the
    method's step is not taken.
    """

    def __init__(
        self,
        problem: Problem,
        blocks: list[Block],
        x: Array,
        step: Array,
        memories: list[Any],
        slopes: list[Any],
    ) -> None:
        self.problem, self.blocks, self.x, self.step = problem, blocks, x, step
        self.memories, self._slopes = list(memories), slopes
        self.pending: Any = NO
        self.flat: Any = NO  # a violated row gave no cut
        self._values: dict[int, Array] = {}
        self._starts = np.cumsum([0, *(block.size for block in blocks)]).tolist()
        self.size: int = self._starts[-1]
        # A named method numbers the rows as the user does.
        named = blocks is problem.blocks and problem.call.method is not None
        self._origins = problem.origins if named else np.arange(self.size)
        self._places = np.argsort(self._origins)

    def values_of(self, k: int) -> Array:
        if k not in self._values:
            self._values[k] = self.blocks[k].values(self.x)
        return self._values[k]

    def values(self) -> Array:
        """f_i(x) for every row."""
        return taken(joined([self.values_of(k) for k in range(len(self.blocks))]), self._places)

    def most_violated(self) -> Array:
        return argmax(nan_to_inf(self.values()))

    def projection(self, index: Array) -> Array:
        """depth * normal of one row's cut; zero if the row holds."""
        steps = []
        for k, (rows, mine) in enumerate(self._located(index)):
            normals, depths = self._cut(k, rows, mine)
            steps.append(dot(normals.T, depths))
        return total(steps)

    def normal(self, index: Array) -> Array:
        """One row's unit star-subgradient at x."""
        point, normals = self.problem.inside(self.x), []
        for block, (rows, mine) in zip(self.blocks, self._located(index), strict=True):
            normals.append(where(mine, unit(block.function.gradient(point, rows[0]))[0], 0))
        self.flat |= ~jnp.any(total(normals) != 0)
        return total(normals)

    def sweep(self, exact: bool = True) -> Sweep:
        """Valid cuts for all rows. Unless `exact`, blocks may skip rows and scale normals."""
        return self._stacked([self._swept(k, exact) for k in range(len(self.blocks))])

    def linearised(self) -> Sweep:
        """Cuts of depth f / |grad f|, which are valid for convex rows only."""
        return self._stacked([self._linearised(k) for k in range(len(self.blocks))])

    def remembered(self) -> list[Any]:
        """The memories for the next turn. Once a step is taken, the searches start again."""

        def following(memory: Searching) -> Searching:
            rows = memory.rows
            heading = where((rows.done | (rows.reach > 0))[:, None], bent(rows), rows.heading)
            fresh = Searching(new_search(heading, jnp.ones_like(rows.done)), 0 * memory.probes)
            return select(self.pending, memory, fresh)

        return [memory and following(memory) for memory in self.memories]

    def placed(self, rows: Array) -> Array:
        """Where some rows are among those of the blocks."""
        in_order = np.array_equal(self._places, np.arange(self.size))
        return rows if in_order else jnp.asarray(self._places, jnp.int32)[rows]

    def _located(self, index: Array) -> list[tuple[Array, Any]]:
        """For each block, the nearest of its rows, and whether that is the one meant."""
        index = self.placed(index)
        if len(self.blocks) == 1:
            return [(index[None], YES)]
        places = [
            (index - start, block.size)
            for start, block in zip(self._starts, self.blocks, strict=False)
        ]
        return [(between(at, 0, size - 1)[None], (at >= 0) & (at < size)) for at, size in places]

    def _stacked(self, sweeps: list[Sweep]) -> Sweep:
        def combine(weights: Array) -> Array:
            weights = taken(weights, self._origins)
            pieces = jnp.split(weights, self._starts[1:-1]) if len(sweeps) > 1 else [weights]
            return total([sweep.combine(w) for sweep, w in zip(sweeps, pieces, strict=True)])

        return Sweep(taken(joined([sweep.depths for sweep in sweeps]), self._places), combine)

    def _keep(self, k: int, values: Array | None) -> None:
        """Values that came with the cuts. Within bounds, those were made just beside x."""
        if values is not None and not self.problem.bounded:
            self._values.setdefault(k, values)

    def _depths(self, block: Block, rows: Any, values: Array, slopes: Array, wanted: Any) -> Array:
        """Of cuts that need no search."""
        wanted &= block.violated(values, 0)
        self.flat |= jnp.any(wanted & (slopes == 0))
        depths = divide(values, slopes) if block.searches else block.depth(values, slopes, rows)
        return where(wanted & (slopes > 0) & (values < np.inf), depths, 0)

    def _linearised(self, k: int) -> Sweep:
        block = self.blocks[k]
        if isinstance(block, LinearBlock):
            return block.linearised(self.x, self.step)
        sweep = block.linearised(self.problem.inside(self.x), self.step, self._slopes[k])
        self._keep(k, sweep.values)
        allowed = self.problem.units.aim(block)
        self.flat |= jnp.any(self.values_of(k) > allowed) & ~jnp.any(sweep.depths > 0)
        return sweep

    def _swept(self, k: int, exact: bool) -> Sweep:
        block = self.blocks[k]
        if isinstance(block, LinearBlock) or (block.convex and not exact):
            return self._linearised(k)
        if self.memories[k] is None:
            values, slopes, combine = block.tangent_planes(self.problem.inside(self.x))
            self._keep(k, block.from_cut(values, self.x))
            return Sweep(self._depths(block, np.arange(block.size), values, slopes, YES), combine)
        if exact or block.size <= _MOST_ROWS_SEARCHED:
            normals, depths = self._cut(k, None, YES)
            return Sweep(depths, lambda weights: weights @ normals)
        rows = block.worst_rows(self.values_of(k), _MOST_ROWS_SEARCHED)
        normals, depths = self._cut(k, rows, YES)
        return Sweep(
            added_up(depths, rows, block.size), lambda weights: dot(normals.T, take(weights, rows))
        )

    def _cut(self, k: int, chosen: Array | None, wanted: Any) -> tuple[Array, Array]:
        """Unit normals and depths for some rows, or for all."""
        block, problem = self.blocks[k], self.problem
        rows = jnp.arange(block.size, dtype=jnp.int32) if chosen is None else chosen
        if self.memories[k] is None:
            tangents = jax.vmap(block.function.tangent, (None, 0))
            values, gradients = tangents(problem.inside(self.x), rows)
            normals, slopes = unit(gradients)
            return normals, self._depths(block, rows, values, slopes, wanted)

        def own(array: Array) -> Array:
            return array if chosen is None else take(array, chosen)

        # Aiming at tol / 2 gives a set without interior one that a search can find.
        level = 0 * problem.tol if block.strict else problem.units.aim(block) / 2
        wanted &= own(block.violated(self.values_of(k), level))
        level = block.give(level)
        level = own(level) if level.ndim else level
        memory, stepped = self.memories[k], np.bool_(bool(block.function.direction))
        rays = Rays(
            problem,
            lambda points: look(block, rows, points),
            self.x,
            1,
            level,
            NO if block.is_convex is None else block.is_convex,
            stepped,
            _SEARCH_PRECISION,
        )
        search = jax.tree.map(own, memory.rows)
        search = rays.probe(search._replace(done=search.done | ~wanted), memory.probes == 0)
        self.pending |= ~jnp.all(search.done) & (memory.probes < MOST_PROBES)
        self.flat |= jnp.any(wanted & (search.slope == 0))
        whole = (
            search
            if chosen is None
            else jax.tree.map(lambda a, b: a.at[chosen].set(b), memory.rows, search)
        )
        self.memories[k] = Searching(whole, memory.probes + 1)
        return search.normal, where(search.responsive, search.depth, 0)
