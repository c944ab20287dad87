"""What the interpreters need to know of jaxprs, in any release of JAX."""

from typing import Any

from jax.extend.core import Jaxpr, JaxprEqn, Literal


def opened(traced: Any) -> tuple[Jaxpr, list[Any]]:
    """The jaxpr, and the values of its `constvars`, which are one object only from JAX 0.12."""
    return traced if isinstance(traced, Jaxpr) else traced.jaxpr, [*getattr(traced, "consts", ())]


def reached(traced: Any) -> list[bool]:
    """For each result, whether any step leads to it from the arguments."""
    jaxpr = opened(traced)[0]
    moving = set(jaxpr.invars)

    def moves(atom: Any) -> bool:
        return not isinstance(atom, Literal) and atom in moving

    for step in jaxpr.eqns:
        moving.update(step.outvars if any(map(moves, step.invars)) else ())
    return list(map(moves, jaxpr.outvars))


def scan_parts(step: JaxprEqn) -> tuple[int, int]:
    """How many inputs no turn changes, and how many after those are carried."""
    inner = opened(step.params["jaxpr"])[0]

    def unstacked(outer: Any, own: Any) -> int:
        return sum(a.aval.shape == b.aval.shape for a, b in zip(outer, own, strict=True))

    carried = unstacked(step.outvars, inner.outvars)
    return unstacked(step.invars, inner.invars) - carried, carried
