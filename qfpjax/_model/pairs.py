"""Complex numbers as pairs of reals: each real part, and after it the imaginary one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


def is_complex(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.complexfloating)


def real_dtype(dtype: np.dtype) -> np.dtype:
    return np.finfo(dtype).dtype


def module_of(*arrays: Any) -> Any:
    """NumPy, unless an array is traced: what is known now can still be checked."""
    return jnp if any(isinstance(array, jax.core.Tracer) for array in arrays) else np


def interleaved(first: Any, second: Any, axis: int = -1) -> Any:
    """Entries of the two arrays in turn, along an axis that is counted from the end."""
    shape = list(first.shape)
    shape[axis] *= 2
    return module_of(first, second).stack([first, second], axis).reshape(shape)


def from_parts(real: Any, imaginary: Any) -> Any:
    """Unlike real + 1j * imaginary, this keeps an infinite part from spoiling the other."""
    if isinstance(real, jax.Array):
        return lax.complex(real, imaginary)
    numbers = np.empty(np.shape(real), np.result_type(real, np.complex64))
    numbers.real, numbers.imag = real, imaginary
    return numbers
