"""When a call is a geometric programme, and so is solved in log x."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qfpjax._core.numerics import YES
from qfpjax._model.functions import Scope
from qfpjax._model.matrices import Sparse, as_dense
from qfpjax._model.members import PerMember, Ragged
from qfpjax._model.validate import is_known
from qfpjax._problem.constraints.base import Constraint
from qfpjax._problem.constraints.linear import Linear, LinearBlock
from qfpjax._problem.constraints.read_logs import is_geometric
from qfpjax._reading.reading import Terms
from qfpjax._reading.source import Source
from qfpjax._reading.terms import Kind, Term


def is_in_orthant(bounds: Any, scope: Scope) -> bool:
    """Whether no variable can be negative."""
    if bounds is None or scope.layout.is_complex:
        return False
    sides = [a.values if isinstance(a, PerMember) else a for a in bounds[0]]
    return is_known(*sides) and all(np.all(np.asarray(a) >= 0) for a in sides)


def is_unread(term: Term) -> bool:
    return term.kind == Kind.ASSUMED or term.has_pole


def spoilers(
    items: Sequence[Constraint], terms: Sequence[Terms | None]
) -> Iterator[tuple[int, Term | None]]:
    """The items that are not read as convex in log x, with any rows that are at fault."""
    for place, (item, own) in enumerate(zip(items, terms, strict=True)):
        if own is None and (not isinstance(item, Linear) or _is_geometric(item) is False):
            yield place, None
        for term in own.terms if own else ():
            if is_unread(term) or term.may_lack_level:
                yield place, term


def _is_geometric(item: Linear) -> bool | None:
    """None if only a run can tell."""
    arrays = [a for a in (item.A, item.lower, item.upper) if a is not None]
    if any(isinstance(a, Sparse | Ragged) for a in arrays) or item._equalities:
        return False
    if not is_known(*arrays):
        return None
    matrix = np.atleast_2d(item.A)
    upper = np.broadcast_to(np.inf if item.upper is None else item.upper, len(matrix))
    lower = None if item.lower is None else np.broadcast_to(item.lower, len(matrix))
    return bool(is_geometric(np, matrix, lower, upper))


def open_linear(items: Sequence[Constraint]) -> tuple[int, ...]:
    """The places of the `Linear` ones whose signs a run must test."""
    pairs = enumerate(items)
    return tuple(k for k, a in pairs if isinstance(a, Linear) and _is_geometric(a) is None)


def signs_hold(
    linear: Sequence[Constraint], read: Sequence[tuple[Source, Terms]], scope: Scope
) -> Any:
    """Whether the data has the signs that were assumed."""
    holds = YES
    for source, own in read:
        if data := dict.fromkeys(a for term in own.terms for a in term.conditions):
            holds &= source.are_not_negative(list(data))
    for block in (item.block(scope) for item in linear):
        assert isinstance(block, LinearBlock)
        matrix = as_dense(block.matrix, block.upper)
        lower = block.lower if block.two_sided else None
        holds &= is_geometric(jnp, *jax.lax.stop_gradient((matrix, lower, block.upper)))
    return holds
