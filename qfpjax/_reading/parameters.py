"""Which steps the reader's tables may speak of. Any other is left to JAX, and is not read."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn

_SCATTER = "dimension_numbers mode update_jaxpr update_consts indices_are_sorted unique_indices"
_SPARSE = "dimension_numbers lhs_spinfo preferred_element_type"
# By primitive, the parameters that the rules and the NumPy twins allow for. Others must be None.
_KNOWN = {
    **dict.fromkeys(("reduce_sum", "reduce_max", "reduce_min", "reduce_prod"), "axes"),
    **dict.fromkeys(("cumsum", "cumprod", "cummax", "cummin"), "axis reverse"),
    **dict.fromkeys(("squeeze", "rev"), "dimensions"),
    **dict.fromkeys(("stack", "unstack"), "axis"),
    **dict.fromkeys(("scatter", "scatter-add"), _SCATTER),
    **dict.fromkeys(("bcoo_dot_general", "bcsr_dot_general"), _SPARSE),
    "broadcast_in_dim": "shape broadcast_dimensions",
    "concatenate": "dimension",
    "cond": "branches branches_platforms",
    "conj": "input_dtype",
    "conv_general_dilated": "window_strides padding lhs_dilation rhs_dilation dimension_numbers "
    "feature_group_count batch_group_count precision preferred_element_type",
    "convert_element_type": "new_dtype weak_type",
    "dot_general": "dimension_numbers precision preferred_element_type",
    "dynamic_slice": "slice_sizes",
    "eigh": "lower sort_eigenvalues subset_by_index algorithm",
    "fft": "fft_type fft_lengths",
    "gather": "dimension_numbers slice_sizes mode fill_value indices_are_sorted unique_indices",
    "integer_pow": "y",
    "iota": "dtype shape dimension",
    "pad": "padding_config",
    "reduce_window_sum": "window_dimensions window_strides padding base_dilation window_dilation",
    "reshape": "new_sizes dimensions",
    "scan": "jaxpr length reverse unroll num_consts num_carry ft_in ft_out linear _split_transpose",
    "slice": "start_indices limit_indices strides",
    "sort": "dimension is_stable num_keys",
    "split": "sizes axis",
    "svd": "full_matrices compute_uv subset_by_index algorithm",
    "tile": "reps",
    "top_k": "k axis is_stable",
    "transpose": "permutation",
}
_OF_LAYOUT = ("sharding", "out_sharding")


def is_understood(step: JaxprEqn) -> bool:
    """Whether the step does what the tables take its primitive to do."""
    name, params = step.primitive.name, step.params
    known = *_KNOWN.get(name, "").split(), *_OF_LAYOUT
    if any(setting is not None and key not in known for key, setting in params.items()):
        return False
    if any(_is_coarse(atom.aval) for atom in (*step.invars, *step.outvars)):
        return False
    if name == "broadcast_in_dim":  # which may transpose too
        return list(params["broadcast_dimensions"]) == sorted(params["broadcast_dimensions"])
    if name == "scatter":  # which may apply a function in place of setting
        return _only_sets(params["update_jaxpr"])
    if name == "eigh":
        return params["sort_eigenvalues"]
    # An algorithm in place of a precision may round the factors.
    return not isinstance(params.get("precision"), lax.DotAlgorithm | lax.DotAlgorithmPreset)


def _is_coarse(kind: Any) -> bool:
    dtype: Any = getattr(kind, "dtype", bool)
    return jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 4


def _only_sets(update: Any) -> bool:
    return update is None or (not update.eqns and list(update.outvars) == update.invars[1:])
