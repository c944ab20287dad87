"""Trace a user's function afresh for each call, and make the arrays that it reads explicit."""

import re
import traceback
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr

from qfpjax._core.jaxprs import opened
from qfpjax._core.node import Node, PyTree, static
from qfpjax._core.sharding import for_tracing
from qfpjax._model.interpreter import evaluate
from qfpjax._model.members import Varying
from qfpjax._model.programs import Program, program_of

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_OF_ANY_OBJECT = "setting an array element with a sequence"  # NumPy's, also for a ragged list
_OF_SPARSE = rf"scipy\.sparse|'(bsr|coo|csc|csr|dia|dok|lil)_(array|matrix)'|{_OF_ANY_OBJECT}"


class Constant(Node):
    """An argument that is not an array, such as a string or a function."""

    value: Any = static()

    def unwrapped(self) -> Any:
        return self.value


class Keys(Constant):
    """Typed random keys that differ by member, as their raw data. `value` names their kind."""

    data: Any

    def unwrapped(self) -> Any:
        return jax.random.wrap_key_data(self.data, impl=self.value)


class Traced(Node):
    """A user's function as a pytree. Calling it gives a list of arrays."""

    captured: list[Any]
    program: Program = static()

    def __call__(self, *inputs: PyTree) -> list[Any]:
        return evaluate(self.program.jaxpr, *self.captured, *jax.tree.leaves(inputs))


def programs_in(tree: PyTree) -> list[Program]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Traced))
    return [node.program for node in nodes if isinstance(node, Traced)]


def spec_of(leaf: Any) -> jax.ShapeDtypeStruct:
    if isinstance(leaf, Varying | jax.ShapeDtypeStruct | np.ndarray):
        return jax.ShapeDtypeStruct(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype))
    kind = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def trace(
    function: Callable[..., Any], inputs: tuple[PyTree, ...], name: str, real: bool = True
) -> Traced:
    """Trace `function(*inputs)`. Only the shapes of the inputs' arrays are read."""
    if not callable(function):
        raise TypeError(f"{name} must be a function f(x, *args), not {type(function).__name__}.")
    structure: Any
    leaves, structure = jax.tree.flatten(inputs)
    specs = list(map(spec_of, leaves))

    def is_constant(node: Any) -> bool:
        return isinstance(node, Constant)

    def call(*leaves: Any) -> list[Any]:
        given = structure.unflatten(leaves)
        given = jax.tree.map(
            lambda a: a.unwrapped() if is_constant(a) else a, given, is_leaf=is_constant
        )
        results = jax.tree.leaves(function(*given))
        return [jnp.asarray(leaf) for leaf in results]

    try:
        with jax.default_matmul_precision("highest"), jax.disable_jit(False), for_tracing():
            closed = jax.make_jaxpr(call)(*specs)
    except (TypeError, ValueError, IndexError) as error:
        raise _explained(error, name, structure.unflatten(specs)) from error
    if real and (not closed.out_avals or any(a.dtype.kind in "bc" for a in closed.out_avals)):
        raise TypeError(
            f"{name} must return real numbers that are <= 0 where it holds: "
            "write `a - b`, not `a <= b`."
        )
    inner, constants = opened(closed)
    debug = inner.debug_info._replace(arg_names=None)
    variables = [*inner.constvars, *inner.invars]
    jaxpr = Jaxpr([], variables, inner.outvars, inner.eqns, inner.effects, debug)
    of_x = slice(len(constants), len(constants) + len(jax.tree.leaves(inputs[0])))
    return Traced(constants, program_of(jaxpr, of_x))


def _explained(error: Exception, name: str, inputs: tuple[PyTree, ...]) -> Exception:
    if matrix := _at_fault(error, "scipy.sparse", "SciPy", _OF_SPARSE):
        return TypeError(
            f"{name} reads {matrix}, and JAX cannot compute with SciPy's sparse matrices. For "
            "linear rows, use qfp.Linear(A, lower, upper). Otherwise convert it outside the "
            "function, with jax.experimental.sparse.BCOO.from_scipy_sparse(A)."
        )
    if table := _at_fault(error, "pandas", "pandas", "pandas|Series|DataFrame"):
        return TypeError(
            f"{name} reads {table}, which JAX cannot compute with. Pass it in args, or convert it "
            "with .to_numpy()."
        )
    if isinstance(error, _UNTRACEABLE):
        return TypeError(
            f"{name} is not traceable by JAX. Use jax.numpy in place of NumPy and math, and "
            "jnp.where in place of a Python `if` on x or args."
        )
    shapes = ", ".join(str(jax.tree.map(lambda a: list(a.shape), item)) for item in inputs)
    return (ValueError if isinstance(error, ValueError) else TypeError)(
        f"{name} failed when called with x and args of shapes {shapes}. It must be traceable, "
        f"written with jax.numpy, and take them all: {error}"
    )


def _at_fault(error: Exception, package: str, title: str, words: str) -> str | None:
    """An object of the package that the user's code reads, if it has a part in the error."""

    def within(module: Any, *packages: str) -> bool:
        return f"{module}.".startswith(tuple(f"{name}." for name in packages))

    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    owners = [frame.f_globals.get("__name__") for frame in frames]
    if not any(within(o, package) for o in owners) and not re.search(words, str(error)):
        return None
    for frame, owner in zip(frames[::-1], owners[::-1], strict=True):
        if not within(owner, "jax", "jaxlib", "numpy", "qfpjax", package):
            read = {name: frame.f_globals.get(name) for name in frame.f_code.co_names}
            for label, value in (read | dict(frame.f_locals)).items():
                if within(type(value).__module__, package):
                    return f"the {title} {type(value).__name__} `{label}`"
    return None if _OF_ANY_OBJECT in str(error) else f"a {title} object"
