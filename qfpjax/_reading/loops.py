"""Rules for `scan` and `cond`, whose bodies are read as functions of their own."""

import functools
from typing import Any

import numpy as np

from qfpjax._core.jaxprs import scan_parts
from qfpjax._reading.data import Data
from qfpjax._reading.facts import AFFINE, ANYWHERE, UNKNOWN, Curvature, Span
from qfpjax._reading.graph import Graph, Value
from qfpjax._reading.reader import Reader


class Outer:
    """A body's inputs. Only those that no turn changes are known."""

    def __init__(self, reader: Any, fixed: tuple[Value, ...]) -> None:
        self.reader, self.fixed = reader, fixed

    def is_exact(self, place: int) -> bool:
        return place < len(self.fixed) and self.reader.is_exact(self.fixed[place])

    def exact(self, place: int) -> np.ndarray:
        return self.reader.array(self.fixed[place])

    def span(self, place: int) -> Span:
        return self.reader.span(self.fixed[place]) if place < len(self.fixed) else ANYWHERE

    def ask(self, question: Any) -> Any:
        return question(Data(self))


def _overall(curvature: Curvature) -> Curvature:
    return Curvature(*map(np.all, curvature))


def _results(
    reader: Reader, body: Any, fixed: tuple[Value, ...], given: list[Curvature | None]
) -> list[Curvature | None]:
    """None stands for data."""
    graph = Graph(body, [curvature is not None for curvature in given])
    if graph.has_state:
        return [UNKNOWN] * len(graph.outputs)
    known = {a: found for a, found in zip(graph.inputs, given, strict=True) if found is not None}
    inner = Reader(graph, Outer(reader, fixed), reader.rules, reader.thorough, known)
    return [inner.curvature(a) if a.moves else None for a in graph.outputs]


def of_branches(reader: Reader, value: Value) -> Curvature:
    choice, *operands = value.inputs
    if choice.moves:
        return UNKNOWN
    given = [reader.curvature(a) if a.moves else None for a in operands]
    found = [_results(reader, b, tuple(operands), given) for b in value.params["branches"]]
    return functools.reduce(Curvature.__and__, (a[value.place] or AFFINE for a in found))


def body_of(scan: Value) -> Graph:
    """In which a carry moves if any turn lets x into it."""
    (fixed, carried), moving = scan_parts(scan.step), list[bool]()
    following = [a.moves for a in scan.inputs]
    while following != moving:
        graph = Graph(scan.params["jaxpr"], moving := list(following))
        for place, output in enumerate(graph.outputs[:carried], fixed):
            following[place] |= output.moves
    return graph


def of_scan(reader: Reader, value: Value) -> Curvature:
    """What holds of the carry before a turn must hold after it."""
    body, (first, carried) = value.params["jaxpr"], scan_parts(value.step)
    given = [_overall(reader.curvature(a)) if a.moves else None for a in value.inputs]
    while True:
        found, before = _results(reader, body, value.inputs[:first], given), list(given)
        for k, after in enumerate(found[:carried], first):
            given[k] = given[k] if after is None else (given[k] or AFFINE) & _overall(after)
        if given == before:
            return (
                given[first + value.place] if value.place < carried else found[value.place]
            ) or AFFINE
