"""The blocks of a call's constraints, as far as its reading allows."""

import itertools
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from qfpjax._core.numerics import YES
from qfpjax._model.functions import Scope
from qfpjax._problem.constraints.base import Constraint
from qfpjax._problem.constraints.block import FEW_ROWS, Block
from qfpjax._problem.constraints.convex import Convex
from qfpjax._problem.constraints.linear import Box
from qfpjax._problem.constraints.read import source_of
from qfpjax._problem.constraints.read_curved import ReadCurvedBlock, rows_apart
from qfpjax._problem.constraints.read_linear import ReadFractionalBlock, ReadLinearBlock
from qfpjax._problem.constraints.read_logs import LinearSidedBlock, MonomialBlock, ReadSidedBlock
from qfpjax._problem.constraints.soft import hardened
from qfpjax._reading.applied import Part
from qfpjax._reading.reading import (
    Group,
    Reading,
    Terms,
)
from qfpjax._reading.source import Source
from qfpjax._reading.terms import Kind, Term


def blocks_of(
    constraints: Sequence[Constraint],
    reading: Reading,
    scope: Scope,
    box: Box | None,
    guessing: bool,
    poles: bool,
) -> tuple[list[Block], list[int]]:
    """The blocks, in the order of their first rows, and each constraint's number of rows.

    `guessing` takes on trust the signs that are not known yet; `poles`, those of denominators.
    """
    blocks: list[Block] = []
    sources, starts = [source_of(item, scope) for item in constraints], [0]
    for owner, (item, source) in enumerate(zip(constraints, sources, strict=True)):
        own, terms = None, reading.terms[owner] if owner < len(reading.terms) else None
        if source and terms:
            shortcuts = dict(zip(terms.shortcuts, reading.shortcuts[owner] or (), strict=False))
            own = _own_blocks(hardened(item)[0], source, terms, shortcuts, box, guessing, poles)
        elif reading.in_logs:
            linear: Any = item.block(scope)
            own = [LinearSidedBlock(linear, scope.coordinates, _is_sure(scope, guessing))]
        if own is None:
            own = [item.block(scope)]
            own[0].origins = np.arange(own[0].size)
        count = len(set(own[0].origins)) if own and not source else 0
        for block in own:
            block.owner, block.origins = owner, starts[-1] + block.origins
        blocks += own
        starts.append(starts[-1] + (source.copies * source.width if source else count))
    matrices = iter(reading.matrices)
    for group in reading.groups:
        parts = _parts(group, sources, reading.terms, starts)
        blocks.append(
            ReadLinearBlock(parts, group.lines(), next(matrices) if group.is_stored else None)
        )
        blocks[-1].owner = group.members[0][0]
    return sorted(blocks, key=lambda block: tuple(block.origins[:1])), np.diff(starts).tolist()


def _is_sure(scope: Scope, guessing: bool) -> bool:
    """In a geometric programme, one wrong sign leaves all rows unread."""
    return guessing or scope.coordinates.holds is YES


def _parts(group: Group, sources: Any, terms: Any, starts: list[int]) -> list[Part]:
    parts = []
    for owner, members in itertools.groupby(group.members, operator.itemgetter(0)):
        parts.append(Part(sources[owner], [terms[owner].terms[k] for _, k in members]))
        parts[-1].origins += starts[owner]
    return parts


def _own_blocks(
    item: Constraint,
    source: Source,
    terms: Terms,
    shortcuts: Any,
    box: Box | None,
    guessing: bool,
    poles: bool,
) -> list[Block] | None:
    """Those of the rows that are in no group. None if nothing is gained over the unread block."""
    in_logs, blocks = source.scope.coordinates.are_logs, list[Block]()
    declared = isinstance(item, Convex) and not in_logs
    kinds: dict[Any, list[Term]] = {}
    sided: dict[Any, list[Term]] = {}
    for term in terms.terms:
        if term.kind in (Kind.LINEAR, Kind.BAND):
            continue
        if term.has_pole and not (poles and not declared):
            # An affine denominator can be tested over the bounds when the call runs.
            is_tested = box is not None and term.kind == Kind.FRACTIONAL
            term = term._replace(kind=Kind.RATIO) if is_tested else term.as_it_stands(Kind.ASSUMED)
            term = term._replace(is_pole_tested=is_tested)
        if term.kind == Kind.FRACTIONAL:
            blocks.append(ReadFractionalBlock(Part(source, [term])))
            continue
        is_certain = (term.is_certain or guessing) and _is_sure(source.scope, guessing)
        if term.kind == Kind.SIDED and not declared:
            sided.setdefault((is_certain, term.is_equality), []).append(term)
            continue
        if declared or term.kind == Kind.ASSUMED:
            term = term.as_it_stands(Kind.CONVEX if declared else Kind.ASSUMED)
        searched = term.kind == Kind.ASSUMED or term.is_steep
        convex = not searched and (declared or is_certain) and not term.is_pole_tested
        many = source.data is None and term.rows.size > FEW_ROWS
        alone = many and (rows := rows_apart([term.top])) is not None and rows.is_wide
        kinds.setdefault((convex, searched, term.rows[0] if alone else None), []).append(term)
    for (is_certain, is_equality), own in sided.items():
        part = Part(source, own)
        blocks.append(MonomialBlock(part) if is_equality else ReadSidedBlock(part, is_certain))
    whole = [term for own in kinds.values() for term in own]
    unchanged = declared or all(term.kind == Kind.ASSUMED for term in whole)
    if unchanged and len(whole) == len(terms.terms) and not shortcuts:
        return None
    return [
        *blocks,
        *(ReadCurvedBlock(Part(source, own, shortcuts), k[0], box) for k, own in kinds.items()),
    ]
