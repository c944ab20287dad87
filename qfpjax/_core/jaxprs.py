"""A jaxpr and its constants, which JAX keeps as two objects before 0.12 and as one since."""

from typing import Any

from jax.extend.core import Jaxpr


def opened(traced: Any) -> tuple[Jaxpr, list[Any]]:
    """The jaxpr, and the values of its `constvars`. Nothing else reads `.jaxpr` of a closed one."""
    return traced if isinstance(traced, Jaxpr) else traced.jaxpr, [*getattr(traced, "consts", ())]
