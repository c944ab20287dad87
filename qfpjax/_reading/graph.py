"""A traced function as one flat graph: calls are inlined, and equal steps are merged."""

import dataclasses
import functools
import math
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from qfpjax._core.jaxprs import opened
from qfpjax._core.sharding import without_mesh
from qfpjax._model import interpreter
from qfpjax._model.library import is_from_jax, library_function, name_of
from qfpjax._model.programs import Program
from qfpjax._reading.atoms import ATOMS, PARTS, steep_at_zero
from qfpjax._reading.matching import operands_of
from qfpjax._reading.parameters import is_understood

_PRECISIONS = np.dtype(np.float32), np.dtype(np.float64)
_CALLS = ("jit", "remat2", "closed_call")
_IDENTITIES = ("pvary", "reshard", "sharding_constraint", "name", "copy", "optimization_barrier")


@dataclasses.dataclass(frozen=True, eq=False)
class Value:
    """One array of the graph."""

    index: int  # later than those of its inputs
    op: str  # a primitive's name, one of `ATOMS`, "input", "literal", or "opaque" if no table fits
    shape: tuple[int, ...]
    dtype: Any
    moves: bool  # with x; all else is data
    inputs: tuple["Value", ...] = ()
    step: Any = None
    place: int = 0  # among the function's inputs, or among its step's results
    literal: Any = None
    call: Any = None  # the step in the user's own code that it comes from
    spelling: "Value | None" = None  # for an atom, the last of the steps that it stands for

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def params(self) -> dict[str, Any]:
        return self.step.params

    @property
    def name(self) -> str:
        """`op`, but the primitive's name for a step that is opaque."""
        return self.step.primitive.name if self.op == "opaque" else self.op

    @property
    def is_real(self) -> bool:
        return jnp.issubdtype(self.dtype, jnp.floating)


Known = dict[Value, Any]  # the arrays so far
Step = Callable[[Value, Known], Any]  # gives one more
Needs = Callable[[Value], Iterable[Value]]  # the inputs that such a step reads
Overrides = Mapping[Value, Callable[[Known], Any]]


class Graph:
    def __init__(self, traced: Any, moving: Sequence[bool], has_atoms: bool = True) -> None:
        """`traced` is a jaxpr, and `moving` marks the inputs that x enters by."""
        self._signs: set[Any] | None = set() if has_atoms else None  # of the atoms that it may have
        self._squares: dict[tuple[int, ...], None] = {}  # the shapes of matrices that move
        self.values: list[Value] = []
        self._made: dict[Any, list[Value]] = {}
        # What is written to a `Ref` reaches the results by no edge, so such a graph is not read.
        self.has_state = False
        variables = opened(traced)[0].invars
        self.inputs = [
            self._add("input", variable.aval, flag, place=k)
            for k, (variable, flag) in enumerate(zip(variables, moving, strict=True))
        ]
        self.of_x = [value for value in self.inputs if value.moves]
        self.outputs = self._inline(traced, self.inputs)
        self.values = ancestors(self.outputs)

    @property
    def has_atoms(self) -> bool:
        return any(value.spelling for value in self.values)

    def _add(self, op: str, kind: Any, moves: bool, **fields: Any) -> Value:
        shape, dtype = getattr(kind, "shape", ()), getattr(kind, "dtype", np.dtype(bool))
        self.values.append(Value(len(self.values), op, shape, dtype, moves, **fields))
        if moves and len(shape) > 1 and min(shape[-2:]) == max(shape[-2:]) > 0:
            self._squares[shape] = None
        return self.values[-1]

    def _literal(self, number: Any, kind: Any) -> Value:
        scalar = not kind.shape and jnp.issubdtype(kind.dtype, jnp.number)
        plain = scalar and not isinstance(number, jax.core.Tracer)
        key = (kind, np.asarray(number).tobytes()) if plain else id(number)
        if key not in self._made:
            self._made[key] = [self._add("literal", kind, False, literal=number)]
        return self._made[key][0]

    def _inline(self, traced: Any, inputs: list[Value], call: Any = None) -> list[Value]:
        jaxpr, constants = opened(traced)
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, number in zip(jaxpr.constvars, constants, strict=True):
            known[variable] = self._literal(number, variable.aval)

        def read(atom: Any) -> Value:
            kind = atom.aval
            if not isinstance(kind, jax.core.ShapedArray):
                self.has_state |= isinstance(kind, jax.ref.AbstractRef)
            elif 0 in kind.shape and jnp.issubdtype(kind.dtype, jnp.number):  # x cannot enter it
                return self._literal(np.zeros(kind.shape, kind.dtype), kind)
            return self._literal(atom.val, kind) if isinstance(atom, Literal) else known[atom]

        for step in jaxpr.eqns:
            results = self._results(step, list(map(read, step.invars)), call or step)
            known.update(zip(step.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _results(self, step: JaxprEqn, inputs: list[Value], call: JaxprEqn) -> list[Value]:
        op, function = step.primitive.name, library_function(step)
        if op in _IDENTITIES:
            return inputs
        moves = any(a.moves for a in inputs)
        is_part = moves and op == "custom_jvp_call" and bool(PARTS.fullmatch(name_of(step) or ""))
        if moves and self._signs is not None:
            self._signs.add("part" if is_part or op == "erfc" else op)
        if function in ATOMS:
            op = function
        elif op in _CALLS or function or is_part:
            body = step.params["jaxpr" if "jaxpr" in step.params else "call_jaxpr"]
            return self._inline(
                body, inputs, call if call is not step or is_from_jax(step) else None
            )
        elif call is not step and None in (step.params.get("branches_platforms") or ())[-1:]:
            # JAX's own functions, such as `diag`, give the same on every platform.
            return self._inline(step.params["branches"][-1], inputs[1:], call)
        elif not is_understood(step):
            op = "opaque"
        settings = () if op in ATOMS else tuple(step.params.items())
        key: Any = object() if step.effects else (step.primitive, op, settings, *inputs)
        try:
            hash(key)
        except TypeError:
            key = object()
        if key not in self._made:
            shared = {"inputs": tuple(inputs), "step": step}
            self._made[key] = [
                self._add(op, result.aval, moves, place=k, call=call, **shared)
                for k, result in enumerate(step.outvars)
            ]
            if moves and len(step.outvars) == 1:
                self._made[key] = [self._atom(*self._made[key])]
        return self._made[key]

    def _atom(self, value: Value) -> Value:
        """The atom that ends in a value, or else that value."""
        for op, atom in ATOMS.items() if self._signs and value.dtype in _PRECISIONS else ():
            shapes = (
                [a for a in self._squares if a[:-2] == value.shape] if atom.of_matrices else [()]
            )
            for shape in shapes if atom.sign in (self._signs or ()) else ():
                pattern = _pattern(op, shape, value.dtype, jax.config.read("jax_enable_x64"))
                if (operands := operands_of(pattern, value)) and operands[0].is_real:
                    fields = {"step": value.step, "call": value.call, "spelling": value}
                    return self._add(op, value, True, inputs=tuple(operands), **fields)
        return value


@functools.lru_cache(maxsize=256)
def _pattern(op: str, shape: tuple[int, ...], dtype: Any, _: bool) -> Value:
    specs = [jax.ShapeDtypeStruct(shape, dtype)] * ATOMS[op].operands
    with without_mesh(), jax.default_matmul_precision("highest"):
        traced = jax.make_jaxpr(ATOMS[op].function)(*specs)
    return Graph(traced, [True] * len(specs), False).outputs[0]


_graphs: weakref.WeakKeyDictionary[Program, dict[range, Graph]] = weakref.WeakKeyDictionary()


def graph_of(program: Program, of_x: range) -> Graph:
    graphs = _graphs.setdefault(program, {})
    if of_x not in graphs:
        graphs[of_x] = Graph(program.jaxpr, [k in of_x for k in range(len(program.jaxpr.invars))])
    return graphs[of_x]


def ancestors(
    values: Iterable[Value], given: Any = (), needs: Needs = lambda value: value.inputs
) -> list[Value]:
    """The values and all that they are made from, in order, up to those that are given."""
    found, waiting = set(), list(values)
    while waiting:
        if (value := waiting.pop()) not in found:
            found.add(value)
            waiting += () if value in given else needs(value)
    return sorted(found, key=lambda value: value.index)


def computed(value: Value, inputs: list[Any], **changes: Any) -> list[Any]:
    """All results of the value's step, with some of its parameters changed."""
    if value.op in ATOMS:
        found = ATOMS[value.op](*inputs)  # its steps may have ended in a cast
        return [found.astype(jnp.promote_types(found.dtype, value.dtype))]
    step = value.step.replace(params=value.params | changes) if changes else value.step
    return interpreter.apply(step, inputs)


def by_jax(inputs: Any, steps: Mapping[Value, Step] = {}) -> Step:
    """`inputs` is indexed by place. `steps` stand in for some, and give all their results."""
    results: dict[int, list[Any]] = {}

    def step(value: Value, known: Known) -> Any:
        if value.step is None:
            return inputs[value.place] if value.op == "input" else value.literal
        first = value.index - value.place
        if value in steps:
            results[first] = steps[value](value, known)
        elif first not in results:
            results[first] = computed(value, [known[a] for a in value.inputs])
        return results[first][value.place]

    return step


def evaluated(order: Iterable[Value], known: Known, step: Step, changes: Overrides = {}) -> Known:  # noqa: B006
    """Add the arrays of some values to those that are known. `changes` amend a result."""
    for value in order:
        if value not in known:
            known[value] = step(value, known)
            if value in changes:
                known[value] = changes[value](known)
    return known


def with_means(
    wanted: Sequence[Value], inputs: Any, given: Mapping[Value, Any], means: Sequence[Value]
) -> dict[Value, Any]:
    """The arrays that lead to the wanted values. `means` were read as concave products."""
    changes = {
        mean: lambda known, mean=mean: steep_at_zero(known[mean])
        for mean in (() if interpreter.is_verbatim.get() else means)
    }
    return evaluated(ancestors(wanted, given), dict(given), by_jax(inputs), changes)


def evaluate(
    wanted: Sequence[Value], inputs: Any, given: Any = None, means: Sequence[Value] = ()
) -> list[Any]:
    known = with_means(wanted, inputs, given or {}, means)
    return [known[value] for value in wanted]
