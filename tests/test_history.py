"""`history="violation"`, against the violations of the iterates, worked out in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from quick import quick_jit

import qfpjax as qfp

CENTRES, START = np.array([[0.0, 0.0], [1.9, 0.0]]), np.array([4.0, 3.0])
slow = pytest.mark.slow


def discs(x, xp=jnp):
    return xp.linalg.norm(x[..., None, :] - CENTRES, axis=-1) - 1


def height(x):
    return x[1]


CALLS = {
    "solve": lambda **k: qfp.solve(discs, START, fallback=False, **k),
    "cyclic": lambda **k: qfp.solve(discs, START, method=qfp.Cyclic(), **k),
    "project": lambda **k: qfp.project(discs, START, **k),
    "minimize": lambda **k: qfp.minimize(height, START, constraints=discs, **k),
    "vmap": lambda **k: quick_jit(jax.vmap(lambda x: qfp.solve(discs, x, **k)))(CENTRES + START),
    "batch": lambda **k: qfp.project_batch(discs, CENTRES + START, multipliers=True, **k),
    "empty": lambda **k: qfp.solve_batch(discs, np.zeros((0, 2)), **k),
    "infeasible": lambda **k: qfp.project(discs, START, bounds=(2, 5), **k),
}


@pytest.mark.parametrize(
    "name", [n if n == "solve" else pytest.param(n, marks=slow) for n in CALLS]
)
def test_violations_are_those_of_the_iterates(name):
    whole, bare = (CALLS[name](history=kind, max_steps=60) for kind in (True, "violation"))
    assert bare.history.x is None
    expected = discs(np.asarray(whole.history.x), np).max(-1)
    np.testing.assert_allclose(bare.history.violation, expected, atol=1e-9, strict=True)


def test_no_iterates_are_held():
    def solve(x):
        return qfp.solve(lambda x: x @ x - 1, x, history="violation", fallback=False).history

    program = str(jax.make_jaxpr(solve)(np.ones(77)))
    assert "[1001]" in program and "1001,77" not in program


def test_another_word_is_refused():
    with pytest.raises(TypeError, match='"violation"'):
        qfp.solve(discs, START, history="violations")
