"""The rows of several constraints as one function, and the objective that is their largest."""

import numpy as np
from jax import Array

from qfpjax._core.numerics import argmax, between, joined, where
from qfpjax._model.functions import Scope, Vector, pick
from qfpjax._problem.constraints.base import Constraint
from qfpjax._problem.constraints.block import Block
from qfpjax._problem.constraints.linear import Linear, LinearBlock
from qfpjax._problem.constraints.objectives import Objective


def side_count(block: Block) -> int:
    """Two sides make two smooth rows, where their maximum would have a kink."""
    return 1 + (isinstance(block, LinearBlock) and block.two_sided and block.is_in_user_units)


def stacked(blocks: list[Block], in_user_units: bool = True) -> Vector:
    """Block after block; of one with two sides, the upper ones first. An open side is -inf."""

    def sides(block: Block, x: Array) -> Array:
        if isinstance(block, LinearBlock) and block.is_in_user_units:
            product = block.matrix.times(x)
            return joined([product - block.upper, block.lower - product][: side_count(block)])
        cut = block.is_in_user_units or not in_user_units
        return block.function.values(x) if cut else block.values(x)

    return Vector(
        sum(block.size * side_count(block) for block in blocks),
        lambda x: joined([sides(block, x) for block in blocks]),
        None,
        all(block.function.has_forward_mode for block in blocks),
    )


class Largest(Constraint):
    """A list of constraints as an objective."""

    constraints: tuple[Constraint, ...]

    def objective(self, scope: Scope, maximizing: bool) -> Objective:
        blocks = [item.block(scope) for item in self.constraints]
        rows = stacked(blocks)
        if maximizing and any(isinstance(a, Linear) and a.has_two_sides for a in self.constraints):
            raise TypeError("objective: a Linear with two sides is not quasiconcave; give it one.")
        is_linear = np.repeat(
            [isinstance(block, LinearBlock) for block in blocks],
            [block.size * side_count(block) for block in blocks],
        )

        def values(x: Array) -> Array:
            found = rows.values(x)
            # An open side repeats another row, which changes nothing.
            closed = (found != -np.inf) | (maximizing & ~is_linear)
            return where(closed, found, pick(found, argmax(closed)))

        function = Vector(rows.size, values, None, rows.has_forward_mode)

        def direction(x: Array, index: Array) -> Array:
            found, first = function.gradient(x, index), 0
            for block in blocks:
                if given := block.function.direction:
                    own = between(index - first, 0, block.size - 1)
                    found = where(own == index - first, given(x, own), found)
                first += block.size * side_count(block)
            return found

        directed = any(block.function.direction for block in blocks)
        return Objective(function.directed(direction) if directed else function, maximizing)

    def domain_block(self, scope: Scope) -> Block | None:
        domains = [item.domain_block(scope) for item in self.constraints]
        present = [domain for domain in domains if domain is not None]
        return Block(stacked(present)) if present else None
