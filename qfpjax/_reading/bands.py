"""How far apart, in x, the variables are that go into one entry of an array."""

from collections.abc import Sequence

import numpy as np

from qfpjax._reading import host
from qfpjax._reading.data import Data
from qfpjax._reading.graph import Value, ancestors
from qfpjax._reading.matrices import sources, spread, summed

_ENTRYWISE = (*host.ENTRYWISE, "integer_pow", "custom_jvp_call")
_REDUCTIONS = ("reduce_sum", "reduce_max", "reduce_min")


def spreads_of(known: Data, values: Sequence[Value]) -> list[int]:
    """The widest of each array. A step without a rule is taken to mix all that it is given."""
    ends: dict[Value, np.ndarray] = {}  # by entry: minus the first place, and the last

    def of(value: Value) -> np.ndarray:
        return ends[value] if value.moves else np.full((2, value.size), -np.inf)

    for value in ancestors(values):
        if not value.moves:
            continue
        moving = [a for a in value.inputs if a.moves]
        if value.op == "input":
            ends[value] = np.outer([-1.0, 1.0], np.arange(value.size))
        elif value.name in _ENTRYWISE and all(a.shape in ((), value.shape) for a in moving):
            ends[value] = np.max([of(a)[:, spread(value, a)] for a in moving], 0)
        elif value.op in _REDUCTIONS:
            ends[value] = of(moving[0])[:, summed(value)].max(2, initial=-np.inf)
        elif value.op in host.MOVES and (places := sources(known, value)) is not None:
            ends[value] = np.hstack([*map(of, host.carried(value)), [[-np.inf]] * 2])[:, places]
        else:
            widest = np.hstack(list(map(of, moving))).max(1, keepdims=True, initial=-np.inf)
            ends[value] = np.broadcast_to(widest, (2, value.size))
    return [int(of(value).sum(0).max(initial=0)) for value in values]
