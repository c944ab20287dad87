"""A wrong call raises before any solving, and names the argument."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qfpjax as qfp
from qfpjax._model import limits

X, XS, A = np.ones(2), np.ones((3, 2)), np.eye(2)


def f(x, *args):
    return x - 1


CALLS = [
    ("constraints is empty", lambda: qfp.solve([], X)),
    ("constraints must be a function", lambda: qfp.solve(3, X)),
    ("no rows", lambda: qfp.solve(lambda x: x[:0], X)),
    (r"constraints\[1\] is not traceable.*jax.numpy", lambda: qfp.solve([f, np.linalg.norm], X)),
    ("not traceable.*jnp.where", lambda: qfp.solve(lambda x: x[0] if x[0] > 0 else x[1], X)),
    ("not `a <= b`", lambda: qfp.solve(lambda x: x <= 1, X)),
    ("constraints failed.*shapes", lambda: qfp.solve(lambda x: jnp.ones((3, 3)) @ x, X)),
    ("x0 must be an array", lambda: qfp.solve(f, "start")),
    ("y is empty", lambda: qfp.project(f, np.zeros(0))),
    ("args must be a tuple", lambda: qfp.solve(f, X, 1.0)),
    ("bounds: lower is above upper", lambda: qfp.solve(f, X, bounds=(1, [0, 2]))),
    ("bounds has shape", lambda: qfp.solve(f, X, bounds=(np.zeros(3), 1))),
    ("not SciPy's list", lambda: qfp.solve(f, X, bounds=[(0, 1), (2, 5)])),
    ("bounds must be a pair", lambda: qfp.solve(f, X, bounds=1)),
    (
        "bounds must be scalars or",
        lambda: qfp.solve(lambda x: x["a"], {"a": X}, bounds=({"b": 0}, 1)),
    ),
    ("tol must be", lambda: qfp.solve(f, X, tol=-1)),
    ("tol must be", lambda: qfp.solve(f, X, tol=np.nan)),
    ("max_steps must be", lambda: qfp.solve(f, X, max_steps=1.5)),
    ("radius must be", lambda: qfp.solve(f, X, radius=0)),
    ("method must be", lambda: qfp.solve(f, X, method=qfp.Parallel)),
    ("method must be", lambda: qfp.minimize(f, X, method=qfp.Parallel())),
    ("objective must be", lambda: qfp.minimize(None, X)),
    (r"relaxation must be in \(0, 2\)", lambda: qfp.Parallel(2.0)),
    ("relaxation", lambda: qfp.Extrapolated(0)),
    ("relaxation", lambda: qfp.Cyclic(lambda k: 1 + k / 50)),
    ("holder: L", lambda: qfp.Quasiconvex(f, holder=(0, 1))),
    ("holder: beta", lambda: qfp.Quasiconvex(f, holder=(1, [1, 1.5]))),
    ("holder's L has shape", lambda: qfp.solve(qfp.Quasiconvex(f, holder=([1, 1, 1], 1)), X)),
    ("direction has 3 entries", lambda: qfp.solve(qfp.Quasiconvex(f, direction=[1, 1, 1]), X)),
    ("weights must be positive", lambda: qfp.Parallel(weights=[1.5, -0.5])),
    ("weights must add up to 1", lambda: qfp.Parallel(weights=[1, 1])),
    ("weights has 1 entries", lambda: qfp.solve(f, X, method=qfp.Parallel(weights=[1]))),
    ("order skips index 1", lambda: qfp.solve(f, X, method=qfp.Cyclic(order=[0, 0]))),
    ("order names row 2", lambda: qfp.solve(f, X, method=qfp.Cyclic(order=[0, 1, 2]))),
    ("variant must be", lambda: qfp.Eremin(4)),
    ("`lower`, `upper` or both", lambda: qfp.Linear(A)),
    ("A has shape", lambda: qfp.solve(qfp.Linear(np.eye(3), upper=1), X)),
    ("upper has shape", lambda: qfp.solve(qfp.Linear(A, upper=np.ones(3)), X)),
    ("lower is above upper", lambda: qfp.solve(qfp.Linear(A, 1, 0), X)),
    ("C has shape", lambda: qfp.solve(qfp.LinearFractional(A, 0, np.ones((3, 2)), 1), X)),
    ("numerator has 2 entries", lambda: qfp.solve(qfp.Ratio(f, lambda x: jnp.ones(3)), X)),
    ("data of Rows", lambda: qfp.solve(qfp.Rows(f, (np.ones(2), np.ones(3))), X)),
    ("leading batch axis", lambda: qfp.solve_batch(f, 1.0)),
    ("in_axes must be", lambda: qfp.solve_batch(f, XS, (X,), in_axes=(0, 0))),
    (r"args\[0\] has 2 members", lambda: qfp.solve_batch(f, XS, (X,), in_axes=(0,))),
    ("counts add up to", lambda: qfp.Ragged(XS, [1, 1])),
    ("belong to the _batch calls", lambda: qfp.solve(qfp.Linear(A, upper=qfp.PerMember(XS)), X)),
    ("use jax.vmap", lambda: jax.jit(lambda xs: qfp.solve_batch(f, xs))(XS)),
    ("memory must be", lambda: qfp.solve_batch(f, XS, memory=0)),
    ("unexpected keyword", lambda: qfp.maximize_batch(f, XS, tolerance=1)),
]


@pytest.mark.parametrize(("message", "call"), CALLS, ids=[message for message, _ in CALLS])
def test_wrong_call(message, call):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_one_start_beside_a_batch_of_args_is_to_be_repeated():
    with pytest.raises(ValueError, match=r"args\[0\] has 5 members, but x0 has 3.*repeat it"):
        qfp.solve_batch(lambda x, a: a @ x, np.zeros(3), (np.ones((5, 3)),), in_axes=0)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: qfp.minimize(f, np.ones(30_000), method=qfp.Level()), "30,000.*16 GiB.*`method`"),
        (lambda: qfp.solve_batch(f, qfp.RandomStarts(1e12, 2)), "limit is 2,147,483,647 members"),
        (lambda: qfp.solve_batch(f, qfp.RandomStarts(1e9, 2)), "results of 1,000,000,000.*16 GiB"),
        (lambda: qfp.project(qfp.Semidefinite(lambda x: x), np.eye(400)), "400 x 400.*`solve`"),
    ],
)
def test_what_would_not_fit_or_not_end_is_refused_before_compiling(
    call, words, monkeypatch, compilations
):
    monkeypatch.setattr(limits, "host_memory", lambda: 16 << 30)
    monkeypatch.setattr(limits, "device_memory", lambda _: None)
    with pytest.raises(ValueError, match=words):
        call()
    assert not compilations
