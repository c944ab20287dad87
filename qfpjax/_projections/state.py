"""What the projection loop carries from turn to turn, and what it finds in one."""

from typing import Any, NamedTuple

from jax import Array

from qfpjax._core.node import PyTree


class Memory(NamedTuple):
    method: PyTree
    searches: list[Any]
    domain_searches: list[Any]


class Step(NamedTuple):
    """What one turn has found at x."""

    target: Array
    size: Array  # the relaxation
    length: Array  # before relaxation; zero if there is no step
    pending: Any  # searches are under way, and x stays
    flat: Any  # a violated row gave no cut
    is_hopeless: Any  # the half-space that it aims at misses the bounds
    worst: Array  # of the rows that are not linear
    solved: Array
    memory: Memory


class ProjectionState(NamedTuple):
    memory: Memory
    worst: Array
    watch: Any
