"""SciPy's sparse matrices cannot be traced, and the error says what can."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special

import qfpjax as qfp

A = scipy.sparse.csr_array(np.eye(3))


@pytest.mark.parametrize(
    "function",
    [
        lambda x, _: A @ x,
        lambda x, _: x @ A,
        lambda x, _: x + A,
        lambda x, _: jnp.asarray(A) @ x,
        lambda x, A: A @ x,
    ],
)
def test_the_ways_out_are_named(function):
    with pytest.raises(TypeError, match=r"csr_array `A`.*Linear.*BCOO"):
        qfp.solve(function, np.ones(3), (A,))


@pytest.mark.parametrize(
    "function",
    [scipy.special.expit, lambda x: A.toarray() @ x[:2], lambda x: x + np.array([1, [2]], float)],
)
def test_other_mistakes_are_not_blamed_on_them(function):
    with pytest.raises((TypeError, ValueError)) as caught:
        qfp.solve(function, np.ones(3))
    assert "BCOO" not in str(caught.value)
