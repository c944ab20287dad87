"""Whether a value is made by the same steps as a pattern, apart from casts and broadcasts."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params

if TYPE_CHECKING:
    from qfpjax._reading.graph import Value


def operands_of(pattern: "Value", value: "Value") -> "list[Value] | None":
    """What stands in the value for each input of the pattern; None if they differ."""
    operands: dict[int, Value] = {}
    seen: set[tuple[Value, Value]] = set()

    def matches(own: "Value", other: "Value") -> bool:
        own = _bare(own)
        if own.op == "input":
            first, other = _bare(operands.setdefault(own.place, other)), _bare(other)
            return first is other or _are_equal(first, other)
        other = _bare(other)
        if (own, other) in seen or _are_equal(own, other):
            return True
        seen.add((own, other))
        if not (own.step and other.step) or _settings(own) != _settings(other):
            return False
        return all(map(matches, own.inputs, other.inputs))

    return [operands[k] for k in sorted(operands)] if matches(pattern, value) else None


def _bare(value: "Value") -> "Value":
    value = value.spelling or value
    if value.op == "convert_element_type":
        passes = value.is_real or not value.inputs[0].is_real
    else:
        passes = value.op == "broadcast_in_dim" and len(value.inputs[0].shape) in (
            0,
            len(value.shape),
        )
    return _bare(value.inputs[0]) if passes and value.inputs[0].dtype.kind != "c" else value


def _are_equal(first: "Value", second: "Value") -> bool:
    both = first, second
    if any(a.op != "literal" or isinstance(a.literal, jax.core.Tracer) for a in both):
        return False
    return first.shape == second.shape and np.array_equal(first.literal, second.literal, True)


def _settings(value: "Value") -> Any:
    params = {
        name: setting
        for name, setting in value.params.items()
        if "sharding" not in name and not any(jaxprs_in_params({name: setting}))
    }
    return value.name, value.place, len(value.inputs), params
