"""An array multiplied out, so that terms which cancel, as in G @ p - diag(G) * p, are not bounded.

A term is an entry of data times one that moves, and either may be absent. Data that is at hand goes
into the weights. An array whose step is not linear counts as a variable of its own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from qfpjax._reading import host
from qfpjax._reading.data import Data
from qfpjax._reading.facts import Span
from qfpjax._reading.graph import Value
from qfpjax._reading.matrices import MOST_FILL, linear_steps, paired, sources, spread

_SUMS = ("add", "add_any", "sub", "neg", "reduce_sum")
_SHIFT = 32  # a term is the number of its data entry, shifted by so much, plus that of the other


class Polynomial(NamedTuple):
    weights: Any  # sparse, by entry and term
    terms: np.ndarray


class Polynomials:
    def __init__(self, known: Data, span_of: Callable[[Value], Span]) -> None:
        self._known, self._span_of = known, span_of
        self._found: dict[Value, Polynomial] = {}
        self._variables: list[Value] = []
        self._starts = [1]  # of their entries' numbers; zero stands for the factor one

    def span(self, value: Value) -> Span | None:
        """None if the value is a variable of its own."""
        weights, terms = self._of(value)
        if value in self._variables:
            return None
        first, second = map(self._spans, np.divmod(terms, 1 << _SHIFT))
        entries = weights.tocoo()
        each = Span(*(end[entries.col] for end in first.times(second)))
        ends = each.times(Span(entries.data, entries.data))
        return Span(*(np.bincount(entries.row, a, value.size).reshape(value.shape) for a in ends))

    def _spans(self, numbers: np.ndarray) -> Span:
        ends, owners = np.ones((2, numbers.size)), np.searchsorted(self._starts, numbers, "right")
        for owner in np.unique(owners[owners > 0]) - 1:
            variable, own = self._variables[owner], owners == owner + 1
            for end, known in zip(ends, self._span_of(variable), strict=True):
                entries = np.broadcast_to(known, variable.shape).ravel()
                end[own] = entries[numbers[own] - self._starts[owner]]
        return Span(*ends)

    def _of(self, value: Value) -> Polynomial:
        if value not in self._found:
            try:
                self._found[value] = self._multiplied_out(value)
            except NotImplementedError:
                self._variables.append(value)
                self._starts.append(self._starts[-1] + value.size)
                numbers = np.arange(*self._starts[-2:]) << (0 if value.moves else _SHIFT)
                self._found[value] = Polynomial(scipy.sparse.eye_array(value.size).tocsr(), numbers)
        return self._found[value]

    def _multiplied_out(self, value: Value) -> Polynomial:
        known, op = self._known, value.op
        if not value.is_real:
            raise NotImplementedError
        if known.is_exact(value):
            weights = known.array(value).astype(float).reshape(-1, 1)
            return Polynomial(scipy.sparse.csr_array(weights), np.zeros(1, np.int64))
        unknown = [a for a in value.inputs if not known.is_exact(a)]
        if op in ("mul", "dot_general") and sorted(a.moves for a in unknown) == [False, True]:
            return self._product(value)
        if op in host.MOVES:  # an entry that is filled in has no source
            is_linear = (places := sources(known, value)) is not None and bool(np.all(places >= 0))
        elif op in host.PRODUCTS or op == "div":
            is_linear = len(unknown) == 1 and (op != "div" or unknown[0] is value.inputs[0])
        else:
            is_linear = op in _SUMS
        if not is_linear:
            raise NotImplementedError
        parts = [self._mapped(step, part) for part, step in linear_steps(known, value)]
        weights = scipy.sparse.hstack([part.weights for part in parts], "coo")
        terms = np.concatenate([part.terms for part in parts])
        return _collected(value, weights.row, terms[weights.col], weights.data)

    def _mapped(self, step: Any, value: Value) -> Polynomial:
        weights, terms = self._of(value)
        _require_room(np.diff(weights.indptr)[step.indices].sum(), weights.nnz + step.nnz)
        return Polynomial(step @ weights, terms)

    def _product(self, value: Value) -> Polynomial:
        """Of data with one term an entry, and an array that holds no data."""
        mul = value.op == "mul"
        lines = [spread(value, a)[:, None] for a in value.inputs] if mul else paired(value)
        order = slice(None, None, -1 if value.inputs[0].moves else 1)
        (data, moving), (of_data, of_moving) = map(self._of, value.inputs[order]), lines[order]
        if np.any(np.diff(data.weights.indptr) > 1) or np.any(moving.terms >> _SHIFT):
            raise NotImplementedError
        counts = np.diff(moving.weights.indptr)
        _require_room(counts[of_moving].sum(), moving.weights.nnz + of_moving.size)
        entries = moving.weights[of_moving.ravel()].tocoo()
        factors = of_data.ravel()[entries.row]
        terms = (data.weights != 0).astype(np.int64) @ data.terms
        return _collected(
            value,
            entries.row // of_moving.shape[1],
            terms[factors] + moving.terms[entries.col],
            data.weights.sum(axis=1)[factors] * entries.data,
        )


def _require_room(entries: int, held: int) -> None:
    if entries > MOST_FILL * held:
        raise NotImplementedError


def _collected(value: Value, rows: Any, terms: np.ndarray, weights: np.ndarray) -> Polynomial:
    """With like terms added up."""
    terms, columns = np.unique(terms, return_inverse=True)
    matrix = scipy.sparse.csr_array((weights, (rows, columns)), (value.size, terms.size))
    matrix.eliminate_zeros()
    return Polynomial(matrix, terms)
