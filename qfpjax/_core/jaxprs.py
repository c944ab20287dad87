"""What the interpreters need to know of jaxprs, in any release of JAX."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from qfpjax._core.sharding import without_mesh

# Other steps cost nothing once XLA has fused them into their users.
_DEAR = ("dot_general", "while", "scan", "cond", "custom_vmap_call", "reduce", "gather", "scatter")
_BODIES = {"while": ["body_jaxpr"], "scan": ["jaxpr"], "cond": ["branches"], "jit": ["jaxpr"]}


def opened(traced: Any) -> tuple[Jaxpr, list[Any]]:
    """The jaxpr, and the values of its `constvars`, which are one object only from JAX 0.12."""
    return traced if isinstance(traced, Jaxpr) else traced.jaxpr, [*getattr(traced, "consts", ())]


def bind(step: JaxprEqn, inputs: Sequence[Any]) -> list[Any]:
    with step.ctx.manager, without_mesh():
        results = step.primitive.bind(*inputs, **step.primitive.get_bind_params(step.params))
    return results if step.primitive.multiple_results else [results]


def evaluate(
    traced: Any, inputs: Sequence[Any], apply: Callable[[JaxprEqn, list[Any]], list[Any]]
) -> list[Any]:
    """The results of a jaxpr whose steps are taken by `apply`."""
    jaxpr, constants = opened(traced)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else known[atom]

    for step in jaxpr.eqns:
        known.update(zip(step.outvars, apply(step, list(map(read, step.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def hoisted(traced: Any) -> tuple[Jaxpr, list[Any]]:
    """Take the dear steps that need only constants. Gives the rest, and its first arguments."""
    jaxpr, constants = opened(traced)
    fixed, early = set(jaxpr.constvars), []
    for step in jaxpr.eqns:
        if not step.effects and all(isinstance(a, Literal) or a in fixed for a in step.invars):
            fixed.update(step.outvars)
            early.append(step)
    used, dear = set[Any](), set()
    for step in reversed(early):
        is_dear = step.primitive.name.startswith(_DEAR)
        dear.update([id(step)] * is_dear)
        if is_dear or used.intersection(step.outvars):
            used.update(a for a in (*step.invars, *step.outvars) if not isinstance(a, Literal))
    known = dict(zip(jaxpr.constvars, constants, strict=True))
    given = list(known)
    for step in early:
        if used.intersection(step.outvars):
            inputs = [a.val if isinstance(a, Literal) else known[a] for a in step.invars]
            known.update(zip(step.outvars, bind(step, inputs), strict=True))
            given += step.outvars if id(step) in dear else []
    rest = [step for step in jaxpr.eqns if id(step) not in dear]
    debug = jaxpr.debug_info._replace(arg_names=None)
    later = Jaxpr([], [*given, *jaxpr.invars], jaxpr.outvars, rest, jaxpr.effects, debug)
    return later, [known[a] for a in given]


def pruned(traced: Any) -> Any:
    """Without the steps that repeat another or lead to no result, in its loops and branches too.

    Derivatives leave many of both, and each would be batched and lowered before XLA dropped it.
    """
    jaxpr, first, twins = opened(traced)[0], dict[Any, JaxprEqn](), dict[Any, Any]()

    def read(atom: Any) -> Any:
        return atom if isinstance(atom, Literal) else twins.get(atom, atom)

    for step in jaxpr.eqns:
        step = step.replace(invars=list(map(read, step.invars)))
        kept = first.setdefault(_key(step), step)
        twins.update(zip(step.outvars, kept.outvars, strict=True))
    results, steps = list(map(read, jaxpr.outvars)), []
    used = {atom for atom in results if not isinstance(atom, Literal)}
    for step in reversed(first.values()):
        if step.effects or used.intersection(step.outvars):
            used.update(atom for atom in step.invars if not isinstance(atom, Literal))
            names = _BODIES.get(step.primitive.name, ())
            bodies = {name: jax.tree.map(pruned, step.params[name]) for name in names}
            steps.append(step.replace(params=step.params | bodies))
    jaxpr = jaxpr.replace(eqns=steps[::-1], outvars=results)
    return jaxpr if isinstance(traced, Jaxpr) else traced.replace(jaxpr=jaxpr)


def _key(step: JaxprEqn) -> Any:
    """Equal for steps that give the same results."""

    def name(atom: Any) -> Any:
        if not isinstance(atom, Literal):
            return atom
        return id(atom.val) if np.ndim(atom.val) else (atom.aval, repr(atom.val))

    key = step.primitive, *step.params.items(), *map(name, step.invars)
    try:
        hash(key)
    except TypeError:
        return object()
    return object() if step.effects else key


def needed(traced: Any, inputs: Sequence[Any]) -> list[Any]:
    """Evaluate what is left of it once it is `pruned`."""
    return jax.core.eval_jaxpr(*opened(pruned(traced)), *inputs)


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
