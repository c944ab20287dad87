"""For tests of what a staged call computes, where XLA's optimiser would take most of the time."""

import jax

from qfpjax._core.compiling import QUICKEST, known_options


def quick_jit(function):
    """`jax.jit`, with the compiler options that a small call gets outside it."""
    return jax.jit(function, compiler_options=known_options(QUICKEST))
