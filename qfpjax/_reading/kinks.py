"""The table of kinks: for each, the cone of which it is the largest eigenvalue."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.cones import Cone, Matrices, SecondOrder, column_maxima, column_sums
from qfpjax._core.numerics import finite, joined, taken, where
from qfpjax._reading import host
from qfpjax._reading.choices import Bend, Extreme, Slope, choice_of, number_of
from qfpjax._reading.curves import curve_of, exponent_of
from qfpjax._reading.graph import Value
from qfpjax._reading.ranks import Ranked, ranked_of, sorted_axis
from qfpjax._reading.reader import Reader

Arrays = dict[Value, Array]


class Pieces(NamedTuple):
    """Arrays of one shape, along a new first axis."""

    width: int
    operands: dict[Value, int]  # 1 if the pieces rise with it, -1 if they fall, else 0
    stack: Callable[[Arrays], Array]


class Kink(NamedTuple):
    """Some kinks need `extra` variables, over which their value is the least."""

    cone: Cone
    columns: int
    sign: int  # 1 if the value is convex, -1 if it is concave, 0 if that rests on data
    operands: dict[Value, int]  # how the largest eigenvalue goes with each
    element: Callable[[Arrays, Array], Array]  # from the operands and the extra variables
    value: Callable[[Array, Arrays, Array], Array]  # from the largest eigenvalue and the same
    extra: int = 0
    first_extra: Callable[[Arrays], Any] = lambda arrays: np.zeros(0)


def _whole(value: Value, factor: int = 1, slope: int = 0) -> Pieces:
    return Pieces(1, {value: slope}, lambda arrays: (factor * arrays[value])[None])


def _together(parts: list[Pieces], shape: tuple[int, ...]) -> Pieces:
    operands: dict[Value, int] = {}
    for part in parts:
        for value, slope in part.operands.items():
            operands[value] = slope if operands.get(value, slope) == slope else 0

    def stack(arrays: Arrays) -> Array:
        each = (part.stack(arrays) for part in parts)
        padded = (jnp.expand_dims(a, range(1, len(shape) + 2 - a.ndim)) for a in each)
        return joined([jnp.broadcast_to(a, (len(a), *shape)) for a in padded])

    return Pieces(sum(part.width for part in parts), operands, stack)


def _along(part: Pieces, shape: tuple[int, ...], axes: Any) -> Pieces:
    """The entries along some axes count as pieces too."""
    rest = np.delete(shape, list(axes)).astype(int)

    def stack(arrays: Arrays) -> Array:
        moved = jnp.moveaxis(part.stack(arrays), [1 + a for a in axes], range(1, len(axes) + 1))
        return moved.reshape(-1, *rest)

    return Pieces(part.width * math.prod(shape[a] for a in axes), part.operands, stack)


def _extremes(reader: Reader, value: Value, sign: int) -> Pieces:
    """The pieces of which `sign` times the value is the largest."""
    own = "max" if sign > 0 else "min"
    choice = choice_of(reader, value)
    if not value.moves or ranked_of(reader, value):
        return _whole(value, sign, sign)
    if value.op == own and (curve := curve_of(reader, value)) and curve.is_straight:
        return _extremes(reader, curve.operand, sign)
    if value.op == own or (isinstance(choice, Extreme) and choice.largest == (sign > 0)):
        parts = choice.pieces if isinstance(choice, Extreme) else value.inputs
        return _together([_extremes(reader, a, sign) for a in parts], value.shape)
    if value.op == "reduce_" + own:
        (operand,) = value.inputs
        return _along(_extremes(reader, operand, sign), operand.shape, value.params["axes"])
    if value.op == "abs" and sign > 0 and value.inputs[0].is_real:
        (operand,) = value.inputs
        if np.all(reader.span(operand).low >= 0):
            return _extremes(reader, operand, sign)
        return _together([_whole(operand), _whole(operand, -1)], value.shape)
    return _whole(value, sign, sign)


def _kept_finite(pieces: Array, top: Any = 0.0) -> Array:
    """A piece that is masked, or an open side, stays far below the `top` one."""
    lowest = 2 * top - float(jnp.finfo(pieces.dtype).max) ** 0.3
    return where(pieces < lowest, lowest, pieces)


def _below_the_top(pieces: Array) -> Array:
    return _kept_finite(pieces, finite(jnp.minimum(column_maxima(lax.stop_gradient(pieces)), 0)))


def _largest(reader: Reader, value: Value, sign: int) -> Kink | None:
    pieces = _extremes(reader, value, sign)
    if pieces.width < 2:
        return None
    guard = _below_the_top if any(pieces.operands.values()) else lambda a: a
    return Kink(
        Cone(pieces.width),
        value.size,
        sign,
        pieces.operands,
        lambda arrays, _: guard(pieces.stack(arrays)),
        lambda top, *_: sign * top,
    )


def _hinge(u: Array) -> Array:
    return jnp.stack([jnp.zeros_like(u), _kept_finite(u)])


def _bent(bend: Bend) -> Kink:
    """The left slope throughout, and a hinge for the difference, whatever its sign."""
    u, right, left = bend
    data = {slope.data: 0 for slope in (right, left) if slope.data}

    def value(top: Array, arrays: Arrays, _: Array) -> Array:
        def size(slope: Slope) -> Any:
            return slope.number * (arrays[slope.data] if slope.data else 1)

        return size(left) * arrays[u] + (size(right) - size(left)) * top.reshape(u.shape)

    sign = 0 if data else int(np.sign(right.number - left.number))
    return Kink(Cone(2), u.size, sign, {u: 0, **data}, lambda arrays, _: _hinge(arrays[u]), value)


def _entries(value: Value) -> Pieces:
    if value.op == "abs":
        return _entries(value.inputs[0])
    if value.is_real:
        return _whole(value)
    return Pieces(2, {value: 0}, lambda a: jnp.stack([a[value].real, a[value].imag]))


def _weighted(part: Pieces, data: Value, power: float, shape: tuple[int, ...]) -> Pieces:
    spread = _together([part], shape).stack

    def stack(arrays: Arrays) -> Array:
        """The root of a weight of zero has no derivative, but the norm has."""
        weights = arrays[data].astype(spread(arrays).dtype)
        return spread(arrays) * (weights + float(jnp.finfo(weights.dtype).tiny) ** 0.2) ** power

    return Pieces(part.width, {**part.operands, data: 0}, stack)


def _squares(reader: Reader, value: Value) -> Pieces | None:
    """The pieces whose squares add up to the value."""
    if not value.moves or value.op == "input":
        return None
    first, last, op = value.inputs[0], value.inputs[-1], value.op
    if np.all(exponent_of(reader, value) == 2):
        return _entries(first) if value.is_real else None
    if op == "real" and first.op == "mul":
        a, b = sorted(first.inputs, key=lambda a: a.op == "conj")
        return _entries(a) if b.op == "conj" and b.inputs[0] is a else None
    if op == "dot_general" and first is last and value.is_real:
        (own, other), batch = value.params["dimension_numbers"]
        leading = tuple(range(len(batch[0])))
        aligned = tuple(own) == tuple(other) and tuple(batch[0]) == tuple(batch[1]) == leading
        whole = len(own) + len(leading) == len(first.shape)
        return _along(_entries(first), first.shape, own) if aligned and whole else None
    parts: Any = [_squares(reader, a) for a in value.inputs if a.moves]
    if None in parts:
        return None
    if op == "add" and len(parts) == 2:
        return _together(parts, value.shape)
    if op == "reduce_sum":
        return _along(parts[0], first.shape, value.params["axes"])
    data = last if first.moves else first
    if len(parts) == 1 and (op == "mul" or (op == "div" and first.moves)):
        return _weighted(parts[0], data, 0.5 if op == "mul" else -0.5, value.shape)
    if len(parts) == 1 and op == "dot_general" and len(first.shape) == len(last.shape) == 1:
        weighted = _weighted(parts[0], data, 0.5, first.shape)
        return None if value.shape else _along(weighted, first.shape, (0,))
    if op in ("broadcast_in_dim", "squeeze") and first.size == value.size:
        return parts[0]._replace(stack=lambda a: parts[0].stack(a).reshape(-1, *value.shape))
    return None


def norm_of(reader: Reader, value: Value) -> Kink | None:
    pieces = None
    if value.op == "hypot":
        pieces = _together(list(map(_entries, value.inputs)), value.shape)
    elif value.op == "abs" and not value.inputs[0].is_real:
        pieces = _entries(value)
    elif value.op in ("sqrt", "pow") and np.all(exponent_of(reader, value) == 0.5):
        pieces = _squares(reader, value.inputs[0]) if value.inputs[0].size == value.size else None
    if pieces is None:
        return None
    return Kink(
        SecondOrder(pieces.width + 1),
        value.size,
        1,
        pieces.operands,
        lambda arrays, _: jnp.pad(pieces.stack(arrays).reshape(-1, value.size), ((1, 0), (0, 0))),
        lambda top, *_: top,
    )


def _largest_sum(ranked: Ranked) -> Kink:
    """The sum of the k largest is the least of k θ + Σ max(u - θ, 0) (Rockafellar and Uryasev)."""
    (operand,), axis, count = ranked.source.inputs, sorted_axis(ranked.source), ranked.lines.size
    flip, length, k = 1 if ranked.largest else -1, operand.shape[axis], ranked.taken
    sign, operands = flip * ranked.sign, {operand: flip}

    def lines(arrays: Arrays) -> Array:
        whole = jnp.moveaxis(arrays[operand], axis, -1).reshape(-1, length)
        return flip * taken(whole, ranked.lines)

    if k == 1:
        return Kink(
            Cone(length),
            count,
            sign,
            operands,
            lambda arrays, _: _kept_finite(lines(arrays).T),
            lambda top, *_: sign * top,
        )
    return Kink(
        Cone(2),
        count * length,
        sign,
        operands,
        lambda arrays, levels: _hinge(lines(arrays) - levels[:, None]),
        lambda top, _, levels: sign * (k * levels + top.reshape(count, length).sum(1)),
        count,
        lambda arrays: lax.top_k(lines(arrays), k)[0][:, -1],
    )


def _real(matrices: Array) -> Array:
    """A real matrix with each of a complex one's eigenvalues, or singular values, twice."""
    if not jnp.iscomplexobj(matrices):
        return matrices
    return jnp.block([[matrices.real, -matrices.imag], [matrices.imag, matrices.real]])


def _spectral(ranked: Ranked) -> Kink:
    source, count = ranked.source, ranked.lines.size
    (operand,), flip = source.inputs, 1 if ranked.largest else -1
    copies = 1 if operand.is_real else 2
    rows, columns = (copies * size for size in operand.shape[-2:])
    order = rows if source.op == "eigh" else rows + columns

    def symmetric(arrays: Arrays) -> Array:
        a = taken(arrays[operand].reshape(-1, *operand.shape[-2:]), ranked.lines)
        if source.op == "eigh":  # which reads one triangle
            a = a if source.params["lower"] else a.mT
            return flip * _real(jnp.tril(a, -1) + jnp.tril(a, -1).mT.conj() + _diagonal(a.real))
        corner = jnp.pad(_real(a), ((0, 0), (0, columns), (rows, 0)))
        return corner + corner.mT

    kink = Kink(
        Matrices(order**2),
        count,
        flip * ranked.sign,
        {operand: 0},
        lambda arrays, _: symmetric(arrays).reshape(count, -1).T,
        lambda top, *_: flip * ranked.sign * top,
    )
    return kink if ranked.taken == 1 else _nuclear(kink, rows, order, ranked.sign / copies)


def _diagonal(matrices: Array) -> Array:
    return matrices * np.eye(matrices.shape[-1], dtype=matrices.dtype)


def _nuclear(spectral: Kink, rows: int, order: int, factor: float) -> Kink:
    """Half the least trace of blocks on the diagonal that make the matrix semidefinite."""
    first, second = np.indices((order, order))
    free = ((first < rows) == (second < rows)) & (first >= second) & (first > 0)
    places = np.where(free, np.cumsum(free).reshape(free.shape), 0)
    places, count = np.maximum(places, places.T).ravel(), spectral.columns

    def blocks(extra: Array) -> Array:
        return taken(jnp.pad(extra.reshape(-1, count), ((1, 0), (0, 0))), places)

    def value(top: Array, arrays: Arrays, extra: Array) -> Array:
        return factor / 2 * (order * top + column_sums(spectral.cone.eigenvalues(blocks(extra))))

    return spectral._replace(
        element=lambda arrays, extra: spectral.element(arrays, extra) - blocks(extra),
        value=value,
        extra=int(free.sum()) * count,
        first_extra=lambda arrays: np.zeros(free.sum() * count),
    )


def _of_choice(reader: Reader, value: Value) -> Kink | None:
    choice = choice_of(reader, value)
    if isinstance(choice, Extreme):
        return _largest(reader, value, 1 if choice.largest else -1)
    return None if choice is None else _bent(choice)


KINKS: dict[str, Callable[[Reader, Value], Kink | None]] = {
    **dict.fromkeys(("max", "reduce_max"), functools.partial(_largest, sign=1)),
    **dict.fromkeys(("min", "reduce_min"), functools.partial(_largest, sign=-1)),
    "abs": lambda reader, value: norm_of(reader, value) or _largest(reader, value, 1),
    **dict.fromkeys(("sqrt", "pow", "hypot"), norm_of),
    "select_n": _of_choice,
}


def kink_of(reader: Reader, value: Value) -> Kink | None:
    if not value.is_real or not value.size:
        return None
    if (ranked := ranked_of(reader, value)) and ranked.has_cone:
        return (_spectral if ranked.source.op in ("eigh", "svd") else _largest_sum)(ranked)
    return KINKS[value.op](reader, value) if value.op in KINKS else None


def is_smoothed(reader: Reader, power: Value) -> bool:
    """Whether a step is a power above one of something that is zero wherever it has a kink."""
    exponent = exponent_of(reader, power)
    if exponent is None or not np.all(exponent > 1):
        return False
    base = power.inputs[0]
    is_hinge = base.op in ("max", "min") and any(number_of(reader, a) == 0 for a in base.inputs)
    return is_hinge or base.op in ("abs", "hypot", "sqrt")


def passes_entries(value: Value) -> bool:
    """Whether no entry of a step is made from two that move."""
    entrywise = value.op in host.ENTRYWISE or value.op == "integer_pow"
    return value.op in host.MOVES or (entrywise and len({a for a in value.inputs if a.moves}) == 1)
