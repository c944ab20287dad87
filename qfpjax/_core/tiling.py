"""The ways in which members run side by side. Outside, their axis is always the first."""

import enum
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from qfpjax._core.jaxprs import hoisted, pruned
from qfpjax._core.lanes import in_lanes
from qfpjax._core.node import PyTree


class Tiling(enum.Enum):
    TOGETHER = "by `vmap`, so that a product with a shared matrix is one"
    LANES = "with the members along the last axis"

    def inward(self, tree: PyTree) -> PyTree:
        return self._moved(tree, 0, -1)

    def outward(self, tree: PyTree) -> PyTree:
        return self._moved(tree, -1, 0)

    def _moved(self, tree: PyTree, source: int, target: int) -> PyTree:
        if self is Tiling.TOGETHER:
            return tree
        return jax.tree.map(lambda a: jnp.moveaxis(a, source, target), tree)

    def mapped(
        self, function: Callable[..., Any], own: PyTree, common: PyTree, width: int
    ) -> Callable[..., Any]:
        """`function(own, common)`, which returns such a pair, for members that are `inward`.

        Only the types of one member's `own` are read. What follows from the arrays that the
        function closes over is worked out now, ahead of any loop.
        """
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(own, common)
        jaxpr, fixed = hoisted(pruned(traced))
        given, (spread, _) = len(jax.tree.leaves(own)), map(jax.tree.leaves, shapes)

        def of_one(own: list[Any], common: list[Any]) -> tuple[list[Any], list[Any]]:
            results = jax.core.eval_jaxpr(jaxpr, [], *fixed, *own, *common)
            return results[: len(spread)], results[len(spread) :]

        def of_all(own: list[Any], common: list[Any]) -> tuple[list[Any], list[Any]]:
            if width == 1:
                own, common = of_one([a[0] for a in self.outward(own)], common)
                return self.inward([jnp.asarray(a)[None] for a in own]), common
            if self is Tiling.TOGETHER:
                return jax.vmap(of_one, (0, None), (0, None))(own, common)
            flags = [False] * len(fixed) + [True] * given + [False] * len(common)
            results = in_lanes(jaxpr, [*fixed, *own, *common], flags, width, len(spread))
            return results[: len(spread)], results[len(spread) :]

        def apply(own: PyTree, common: PyTree) -> Any:
            results = of_all(jax.tree.leaves(own), jax.tree.leaves(common))
            return jax.tree.unflatten(jax.tree.structure(shapes), jax.tree.leaves(results))

        return apply


def one_of(tree: PyTree) -> PyTree:
    """The types of one member's arrays."""
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), tree)
