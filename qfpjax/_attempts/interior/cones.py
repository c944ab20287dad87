"""The cones' part in a turn of the interior-point method. Without kinks, all lists are empty."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qfpjax._core.cones import Cone, Scaling
from qfpjax._core.tolerances import tolerances

_ROUNDINGS = 16


class ConePoint(NamedTuple):
    """Also a change of one."""

    extra: Any  # variables that some kinks need beside x
    slacks: Sequence[Array]  # by cone
    duals: Sequence[Array]

    def scaled(self, primal: Any, dual: Array) -> "ConePoint":
        if not self.slacks:
            return self
        slacks, duals = [primal * a for a in self.slacks], [dual * a for a in self.duals]
        return ConePoint(primal * self.extra, slacks, duals)


NO_CONES = ConePoint(None, (), ())


class Centring(NamedTuple):
    target: Array  # for the product of each slack and its dual
    duals: list[Array]  # those that would meet it, if no slack changed


class Cones(NamedTuple):
    kinds: Sequence[Cone] = ()
    at: ConePoint = NO_CONES
    scalings: Sequence[Scaling] = ()
    rooms: Sequence[Array] = ()  # the slacks that the kinks really have

    def gaps(self, change: ConePoint | None = None) -> list[Array]:
        pairs = zip(*self.at[1:], *(change[1:] if change else ()), strict=True)
        return [jnp.sum(sum(own[2::2], own[0]) * sum(own[3::2], own[1])) for own in pairs]

    def least_product(self) -> Any:
        """Of a slack and its dual, below which rounding would put one outside a curved cone."""
        triples = zip(self.kinds, *self.at[1:], strict=True)
        sizes = [jnp.max(a.size(b) * a.size(c)) for a, b, c in triples if type(a) is not Cone]
        return _ROUNDINGS * tolerances(sizes[0]).machine * jnp.max(jnp.stack(sizes)) if sizes else 0

    def infeasibilities(self) -> list[Array]:
        triples = zip(*self.at[1:], self.rooms, strict=True)
        return [jnp.sum(jnp.abs(weight * (slack - room))) for slack, weight, room in triples]

    def violations(self) -> list[Array]:
        return [jnp.maximum(a.top(-b), 0) for a, b in zip(self.kinds, self.rooms, strict=True)]

    def penalties(self, change: ConePoint) -> list[Array]:
        """Of those violations."""
        triples = zip(self.kinds, self.at.duals, change.duals, strict=True)
        return [2 * (cone.trace(a) + jnp.maximum(cone.trace(b), 0)) for cone, a, b in triples]

    def used(self, change: ConePoint) -> list[tuple[Array, Array]]:
        return [a.used(*own) for a, *own in zip(self.scalings, *change[1:], strict=True)]

    def centring(self, target: Array, predictor: ConePoint) -> Centring:
        """With Mehrotra's correction for the predictor."""
        triples = zip(self.scalings, *predictor[1:], strict=True)
        return Centring(target, [a.push(target, b, c) for a, b, c in triples])
