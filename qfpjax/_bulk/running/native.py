"""Have XLA compile a loop for a CPU into one native function, with no dispatch inside it."""

import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib.version
from jax.experimental.xla_metadata import set_xla_metadata

from qfpjax._bulk.running.compiling import Devices, lowered
from qfpjax._core.compiling import known_options

_LIBRARY_CALL = re.compile(
    r"hlo\.(custom_call|sort|top_k|convolution|fft|cholesky|triangular_solve|rng)"
)
_OPTIONS = (
    ("xla_cpu_experimental_ynn_fusion_type", ""),  # keeps sums and products out of a library
    ("xla_cpu_use_fusion_emitters", False),  # turns scatters into loops
)
# From 0.12, XLA compiles every loop whole if it can. Release 0.10 must be asked, and 0.11 cannot.
_MUST_ASK = jaxlib.version.__version__.startswith("0.10.")
AVAILABLE = not jaxlib.version.__version__.startswith("0.11.")


def compiled(function: Callable[..., Any], devices: Devices, *inputs: Any) -> Any:
    """`function` compiled for such inputs, or None if its loop would be left in pieces."""
    program = lowered(_asking(function) if _MUST_ASK else function, devices, *inputs)
    if _LIBRARY_CALL.search(program.as_text()):
        return None
    try:
        result = program.compile(known_options(_OPTIONS))
    except jax.errors.JaxRuntimeError:  # an operation that XLA cannot emit inside a loop
        return None
    return None if " while(" in (result.as_text() or "").partition("\nENTRY")[2] else result


def _asking(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark the call as XLA marks the loops that it compiles whole.

    XLA aborts the process if such a call has a parameter that it does not read. So the last
    result, which callers drop, holds an entry of each; an empty array is not passed at all.
    """

    def marked(*inputs: Any) -> Any:
        leaves = jax.tree.leaves(inputs)

        @jax.jit
        def whole(*filled: Any) -> Any:
            given = iter(filled)
            arrays = [next(given) if a.size else jnp.zeros(a.shape, a.dtype) for a in leaves]
            results = function(*jax.tree.unflatten(jax.tree.structure(inputs), arrays))
            return *results, jnp.concatenate([jnp.ravel(a)[:1] != 0 for a in filled])

        results = whole(*(leaf for leaf in leaves if leaf.size))
        return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")

    return marked
