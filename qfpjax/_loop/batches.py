"""One stage for a batch that `vmap` has made."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.compaction import ACCELERATOR_BYTES
from qfpjax._core.control import select
from qfpjax._core.jaxprs import needed
from qfpjax._core.node import PyTree
from qfpjax._core.numerics import take
from qfpjax._core.seal import Members, mapped, sizes_of
from qfpjax._core.tiling import Tiling, one_of
from qfpjax._loop import driver, slots
from qfpjax._loop.forms import Form, member_of
from qfpjax._loop.slots import Queue, Slots, Work
from qfpjax._loop.stage import Outcome, Stage, first_outcome
from qfpjax._problem.call import Call
from qfpjax._problem.problem import Problem


def run_stage(
    kind: type[Stage], call: Call, earlier: Outcome | None, last: bool, members: Members
) -> Outcome:
    """For the members that the stage takes. Outcomes have one axis for all levels of the batch."""
    batch = _Batch(call, members)
    size, member = batch.size, member_of(kind, batch.form)
    tiling, width = Tiling.TOGETHER, max(1, ACCELERATOR_BYTES // member.held)
    if members.on_cpu:
        tiling, width = member.tiling, member.width
    is_plain = isinstance(size, int) and len(members.levels) == 1  # `jax.export` has symbols
    by_products = not is_plain and tiling is Tiling.TOGETHER and width > 1
    if size == 0 or (earlier is None and (by_products or not members.on_cpu)):
        return earlier or batch.by_vmap(lambda call: driver.run_stage(kind, call, None, last=last))
    if isinstance(size, int) and size <= width:
        return _at_once(kind, batch, tiling, earlier, last)

    def fetch(chosen: Array) -> tuple[list[Array], Outcome | None]:
        return batch.own(chosen), jax.tree.map(lambda a: take(a, chosen), earlier)

    queue = Queue(batch.call_of, fetch, jnp.asarray(size, np.int32))
    if earlier is not None:
        needed = kind.takes(earlier)
        order = jnp.nonzero(needed, size=size)[0].astype(np.int32)
        queue = queue._replace(count=needed.sum(dtype=np.int32), order=order)
    idle = _zeros(Slots(np.int32(0), np.False_, member.state), width)
    work = Work(idle, earlier or _zeros(member.outcome, size), np.int32(0))
    return slots.advance(kind, last, tiling, queue, work)[0].results


def undecided(call: Call, members: Members) -> Outcome:
    return _Batch(call, members).by_vmap(lambda call: first_outcome(Problem(call)))


def one(call: Call, members: Members) -> Call:
    """The shapes of one member's call."""
    form = _Batch(call, members).form
    return form.structure.unflatten(form.shapes)


class _Batch:
    def __init__(self, call: Call, members: Members) -> None:
        (self._leaves, structure), self._levels = jax.tree.flatten(call), members.levels
        self._sizes = sizes_of(self._leaves, self._levels)
        self._by_leaf = list(zip(*self._levels, strict=True))
        self.size = math.prod(self._sizes)
        shapes = tuple(
            jax.ShapeDtypeStruct(a.shape[sum(flags) :], a.dtype)
            for a, flags in zip(self._leaves, self._by_leaf, strict=True)
        )
        self.form = Form(structure, tuple(map(any, self._by_leaf)), shapes)

    def call_of(self, own: list[Array]) -> Call:
        return self.form.join(self.form.split(self._leaves)[0], own)

    def own(self, chosen: Array | None = None) -> list[Array]:
        """The arrays of some members, or of all. What a level shares is not copied beforehand."""
        leaves, by_leaf = self.form.split(self._leaves)[1], self.form.split(self._by_leaf)[1]
        if len(self._levels) == 1:
            return leaves if chosen is None else [take(a, chosen) for a in leaves]
        places = jnp.unravel_index(np.arange(self.size) if chosen is None else chosen, self._sizes)
        return [
            take(a, tuple(k for k, flag in zip(places, flags, strict=True) if flag))
            for a, flags in zip(leaves, by_leaf, strict=True)
        ]

    def by_vmap(self, function: Any) -> Outcome:
        call, depth = self.form.structure.unflatten(self.form.shapes), len(self._levels)
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(call)
        found = mapped(lambda *leaves: needed(traced, leaves), self._levels)(*self._leaves)
        found = [a.reshape(self.size, *a.shape[depth:]) for a in found]
        return jax.tree.unflatten(jax.tree.structure(shapes), found)


def _at_once(
    kind: type[Stage], batch: _Batch, tiling: Tiling, earlier: Outcome | None, last: bool
) -> Outcome:
    """Every member has a slot, so none is refilled."""

    def in_slot(own: Any, _: None) -> tuple[Outcome, None]:
        found = driver.run_stage(kind, batch.call_of(own[0]), own[1], last=last)
        return found if earlier is None else select(kind.takes(own[1]), found, own[1]), None

    def run() -> Outcome:
        own = batch.own(), earlier
        side_by_side = tiling.mapped(in_slot, one_of(own), None, batch.size)
        return tiling.outward(side_by_side(tiling.inward(own), None)[0])

    return run() if earlier is None else lax.cond(kind.takes(earlier).any(), run, lambda: earlier)


def _zeros(like: PyTree, count: Any) -> PyTree:
    return jax.tree.map(lambda a: jnp.zeros((count, *a.shape), a.dtype), like)
