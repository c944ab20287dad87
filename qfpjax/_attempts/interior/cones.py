"""The cones' part in a turn of the interior-point method. Without kinks, all lists are empty."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qfpjax._core.cones import Cone, Scaling
from qfpjax._core.tolerances import tolerances


class ConePoint(NamedTuple):
    """Also a change of one."""

    extra: Any  # variables that some kinks need beside x
    slacks: Sequence[Array]  # by cone
    duals: Sequence[Array]

    def scaled(self, primal: Any, dual: Any) -> "ConePoint":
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

    def _floors(self) -> list[Any]:
        """By kink, the product below which rounding would put it outside a curved cone."""
        return [
            0 if type(cone) is Cone else tolerances(s).cutoff * cone.size(s) * cone.size(z)
            for cone, s, z in zip(self.kinds, *self.at[1:], strict=True)
        ]

    def least_gap(self) -> Any:
        pairs = zip(self.kinds, self._floors(), strict=True)
        return sum(cone.degree * floor.sum() for cone, floor in pairs if type(cone) is not Cone)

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
        each = zip(self.scalings, self._floors(), *predictor[1:], strict=True)
        return Centring(target, [a.push(jnp.maximum(target, b), c, d) for a, b, c, d in each])
