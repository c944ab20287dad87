"""What is known of each entry of an array. A field of no axes holds for all entries."""

from typing import Any, NamedTuple

import numpy as np

TRUE, FALSE = np.True_, np.False_
_ENDS = (-(2.0**32), -(2.0**-32), 0.0, 2.0**-32, 2.0**32)


class Curvature(NamedTuple):
    """As functions of x. Outside its domain, a convex entry is NaN and counts as infinite."""

    affine: Any  # by the steps alone, whatever the data
    convex: Any
    concave: Any

    def negated(self) -> "Curvature":
        return Curvature(self.affine, self.concave, self.convex)

    def __and__(self, other: "Curvature") -> "Curvature":
        return Curvature(*(a & b for a, b in zip(self, other, strict=True)))

    @property
    def is_affine(self) -> bool:
        return bool(np.all(self.affine))


AFFINE, UNKNOWN = Curvature(TRUE, TRUE, TRUE), Curvature(FALSE, FALSE, FALSE)


class Span(NamedTuple):
    """An interval that holds each entry, wherever x is within its bounds."""

    low: Any
    high: Any

    def negated(self) -> "Span":
        return Span(-self.high, -self.low)

    def overall(self) -> "Span":
        return Span(np.min(self.low, initial=np.inf), np.max(self.high, initial=-np.inf))

    def rounded_outward(self) -> "Span":
        """To one of a few intervals, so that new data of the same signs gives the same one."""
        low = max((end for end in _ENDS if end <= self.low), default=-np.inf)
        high = min((end for end in _ENDS if end >= self.high), default=np.inf)
        return Span(np.float64(low), np.float64(high))

    def times(self, other: "Span") -> "Span":
        # A zero factor makes zero of any finite number, however large.
        ends = [np.where((a == 0) | (b == 0), 0.0, a * b) for a in self for b in other]
        stack = np.stack(np.broadcast_arrays(*ends))
        return Span(stack.min(0), stack.max(0))

    def reciprocal(self) -> "Span":
        signed = (self.low >= 0) | (self.high < 0)
        high = 1 / np.where(self.low == 0, 0.0, self.low)
        return Span(
            np.where(signed, 1 / (self.high + 0.0), -np.inf), np.where(signed, high, np.inf)
        )


ANYWHERE = Span(np.float64(-np.inf), np.float64(np.inf))


class Orders(NamedTuple):
    """An entry's size is the power `own` of a concave array that is not negative, or NaN.

    `inverse` is the same for its reciprocal. An order is infinite if only the logarithm is concave,
    zero for data, and NaN if there is none. `sign` is NaN unless there is one.
    """

    own: Any
    inverse: Any
    sign: Any

    def inverted(self) -> "Orders":
        return Orders(self.inverse, self.own, self.sign)

    def only(self, flags: Any) -> "Orders":
        return Orders(*(np.where(flags, a, np.nan) for a in self))

    def settled(self) -> "Orders":
        return self.only(~np.isnan(np.fmin(self.own, self.inverse) + self.sign))


NO_ORDERS = Orders(*[np.float64(np.nan)] * 3)


def squashed(flags: Any) -> Any:
    """One flag for all entries, if they agree."""
    return TRUE if np.all(flags) else flags if np.any(flags) else FALSE


def at(facts: Any, shape: tuple[int, ...], entries: np.ndarray) -> np.ndarray:
    """The facts of some entries, by their places in the flattened array."""
    if not np.ndim(facts):
        return np.broadcast_to(facts, entries.shape)
    return np.broadcast_to(facts, shape).ravel()[entries]
