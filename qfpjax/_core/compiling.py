"""The settings under which solvers are traced, and how hard XLA works on them."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

Options = tuple[tuple[str, Any], ...]

# For a small problem on a CPU, compiling takes far longer than solving.
QUICK: Options = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_cpu_parallel_codegen_split_count", 1),
)
QUICKEST: Options = (*QUICK, ("xla_backend_optimization_level", 0))
# On a GPU, generating and trying out kernels for small products takes most of a first call.
FOR_A_GPU: Options = (("xla_gpu_enable_triton_gemm", False), ("xla_gpu_autotune_level", 0))


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """The user's strict settings are for the user's code. Also a decorator.

    Accelerators multiply matrices in reduced precision by default, which would spoil cuts.
    """
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.transfer_guard("allow"),
        jax.disable_jit(False),
    ):
        yield


def is_staging() -> bool:
    """Whether the caller is building a larger program, under `jit` or inside a loop."""
    return isinstance(jax.device_put(np.zeros(())), jax.core.Tracer)


def known_options(options: Options) -> dict[str, Any]:
    """Those of some compiler options that this release of XLA has."""
    return dict(filter(_is_known, options))


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True
