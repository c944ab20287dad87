"""Block-iterative and string-averaged projections: one step is a sweep over all rows."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.control import when
from qfpjax._core.node import PyTree, static
from qfpjax._core.numerics import added_up, between, divide, dot, take, total, where
from qfpjax._core.tolerances import tolerances
from qfpjax._cuts.search import MOST_PROBES
from qfpjax._model.functions import Scope
from qfpjax._model.matrices import Dense
from qfpjax._model.validate import as_count, is_known
from qfpjax._problem.constraints.linear import LinearBlock
from qfpjax._projections.methods.base import Method, Relaxation, read_weights, require_weight_count
from qfpjax._projections.methods.cuts import Cuts

_NO_ROW = -1  # fills up the shorter groups


class GroupCuts(Cuts):
    """The cuts of some rows, at a point inside a sweep."""

    def weighted_step(self, rows: Array, weights: Array) -> Array:
        """The sum of weight * depth * normal."""
        steps, rows = [], self.placed(rows)
        for k, block in enumerate(self.blocks):
            places = rows - self._starts[k]
            own = where((places >= 0) & (places < block.size), weights, 0)
            steps.append(self._step_of(k, between(places, 0, block.size - 1), own))
        return total(steps)

    def _step_of(self, k: int, rows: Array, weights: Array) -> Array:
        block = self.blocks[k]
        if not isinstance(block, LinearBlock):
            # A row that is named twice shares one search, so both namings must agree.
            wanted = take(added_up(weights, rows, block.size) > 0, rows)
            normals, depths = self._cut(k, rows, wanted & block.allows(self.x))
            return dot(normals.T, weights * depths)
        if isinstance(block.matrix, Dense):
            matrix = Dense(take(block.matrix.entries, rows))
            lower = take(block.lower, rows) if block.two_sided else None
            block = LinearBlock(matrix, lower, take(block.upper, rows))
        else:
            weights = added_up(weights, rows, block.size)
        sweep = block.linearised(self.x, self.step)
        return sweep.combine(weights * sweep.depths)


class Walk(NamedTuple):
    x: Array
    searches: list[Any]
    flat: Array
    pending: Array


def _walked(cuts: Cuts, walk: Walk, groups: Array, weights: Array) -> Walk:
    """Step towards each group of rows in turn."""

    def towards(walk: Walk, group: tuple[Array, Array]) -> tuple[Walk, None]:
        def probe(walk: Walk) -> Walk:
            here = GroupCuts(cuts.problem, cuts.blocks, walk.x, cuts.step, walk.searches, [])
            target = cuts.problem.clip(walk.x - here.weighted_step(*group))
            x = where(here.pending, walk.x, target)
            flat = walk.flat | (here.flat & ~here.pending)
            return Walk(x, here.remembered(), flat, jnp.asarray(here.pending))

        if not any(walk.searches):
            return probe(walk), None
        walk = walk._replace(pending=jnp.asarray(True))
        return lax.fori_loop(0, MOST_PROBES + 1, lambda _, w: when(w.pending, probe, w), walk), None

    return lax.scan(towards, walk, (groups, weights))[0]


def _first_walk(cuts: Cuts) -> Walk:
    return Walk(cuts.x, cuts.memories, jnp.asarray(False), jnp.asarray(False))


def _direction(cuts: Cuts, walk: Walk, shift: Array, relaxation: Array) -> Array:
    """The sweep was relaxed already, and the loop relaxes a direction again."""
    cuts.memories, cuts.flat = walk.searches, cuts.flat | walk.flat
    # Among rows that conflict, a sweep comes back to x, and rounding must not pass for headway.
    returned = jnp.all(jnp.abs(shift) <= tolerances(shift).machine * jnp.abs(cuts.x))
    return where(returned, 0, divide(shift, relaxation))


def _read_groups(groups: Any, name: str) -> tuple[np.ndarray | None, int | None]:
    """A table of row indices with a line for each group; or else how many groups to make."""
    if not isinstance(groups, list | tuple) and np.ndim(groups) == 0:
        return None, as_count(groups, name, 1)
    lines = [np.asarray(group) for group in groups]
    if not lines or any(a.ndim != 1 or a.dtype.kind not in "iu" or not a.size for a in lines):
        raise ValueError(f"{name} must be a count, or a list of non-empty lists of row indices.")
    if (least := min(line.min() for line in lines)) < 0:
        raise ValueError(f"{name} names row {least}, but the rows start at 0.")
    return _table(lines), None


def _table(lines: list[np.ndarray]) -> np.ndarray:
    table = np.full((len(lines), max(map(len, lines))), _NO_ROW, np.int32)
    for place, line in zip(table, lines, strict=True):
        place[: len(line)] = line
    return table


def _fitted(table: Any, count: int | None, rows: int, name: str) -> Any:
    if count is not None:
        return _table(np.array_split(np.arange(rows), min(count, rows)))
    if is_known(table):
        if (most := np.max(table)) >= rows:
            raise ValueError(f"{name} names row {most}, but the rows are 0 to {rows - 1}.")
        if (skipped := np.setdiff1d(np.arange(rows), table)).size:
            raise ValueError(f"{name} skips row {skipped[0]}; it must name every row.")
    return table


class BlockIterative(Method):
    """Take blocks of rows in turn, and step by the mean over each (Aharoni and Censor, 1989).

    Args:
        blocks: Lists of row indices that together name every row, or a number of consecutive
            blocks of equal size. One step goes through them all.
        relaxation: A number in (0, 2), or an optax schedule.
        weights: A positive number for each row; they are normalised within each block.
    """

    blocks: Any
    relaxation: Relaxation = 1.0
    weights: Any = None
    _count: int | None = static(default=None, init=False, repr=False)
    fejer: ClassVar[bool] = False  # a whole sweep is not a step onto one half-space

    def __post_init__(self) -> None:
        super().__post_init__()
        blocks, count = _read_groups(self.blocks, "blocks")
        vars(self).update(blocks=blocks, _count=count, weights=read_weights(self.weights))

    def prepare(self, scope: Scope, rows: int) -> "BlockIterative":
        require_weight_count(self.weights, rows)
        return self.replace(blocks=_fitted(self.blocks, self._count, rows, "blocks"), _count=None)

    def direction(self, cuts: Cuts, state: PyTree) -> tuple[Array, PyTree]:
        x, blocks = cuts.x, jnp.asarray(self.blocks)
        relaxation = jnp.asarray(self.step_size(cuts.step), x.dtype)
        weights = ((blocks != _NO_ROW) & (blocks < cuts.size)).astype(x.dtype)
        if self.weights is not None:
            weights *= jnp.asarray(self.weights, x.dtype)[blocks]
        weights = divide(weights, jnp.sum(weights, axis=1, keepdims=True))
        walk = _walked(cuts, _first_walk(cuts), blocks, relaxation * weights)
        return _direction(cuts, walk, x - walk.x, relaxation), state


class StringAveraged(Method):
    """Follow strings of rows from x, and average their ends (Censor, Elfving and Herman, 2001).

    Args:
        strings: Lists of row indices that together name every row, or a number of consecutive
            strings of equal length. One step follows them all.
        relaxation: Of each row's step: a number in (0, 2), or an optax schedule.
        weights: A positive number for each string; they are normalised.
    """

    strings: Any
    relaxation: Relaxation = 1.0
    weights: Any = None
    _count: int | None = static(default=None, init=False, repr=False)
    fejer: ClassVar[bool] = False  # a whole sweep is not a step onto one half-space

    def __post_init__(self) -> None:
        super().__post_init__()
        strings, count = _read_groups(self.strings, "strings")
        vars(self).update(strings=strings, _count=count, weights=read_weights(self.weights))

    def prepare(self, scope: Scope, rows: int) -> "StringAveraged":
        strings = _fitted(self.strings, self._count, rows, "strings")
        if self.weights is not None and self.weights.shape != strings.shape[:1]:
            raise ValueError(
                f"weights has {self.weights.shape[0]} entries; give one per string, "
                f"{len(strings)} in all."
            )
        return self.replace(strings=strings, _count=None)

    def direction(self, cuts: Cuts, state: PyTree) -> tuple[Array, PyTree]:
        x, strings = cuts.x, jnp.asarray(self.strings)[..., None]
        relaxation = jnp.asarray(self.step_size(cuts.step), x.dtype)
        shares = np.ones(len(strings)) if self.weights is None else self.weights
        shares = jnp.asarray(shares, x.dtype)

        def follow(carry: tuple[Walk, Array], string: tuple[Array, Array]) -> tuple[Any, None]:
            (walk, shift), (rows, share) = carry, string
            walk = _walked(cuts, walk._replace(x=x), rows, jnp.full(rows.shape, relaxation))
            return (walk, shift + share * (x - walk.x)), None

        first = _first_walk(cuts), jnp.zeros_like(x)
        (walk, shift), _ = lax.scan(follow, first, (strings, shares / jnp.sum(shares)))
        return _direction(cuts, walk, shift, relaxation), state
