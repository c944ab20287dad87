"""The reader works out data in NumPy. That must agree with JAX, or be left to it."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO, BCSR
from jax.extend.core import jaxpr_as_fun

import qfpjax as qfp
from qfpjax._prepare import make_call
from qfpjax._problem.problem import Problem
from qfpjax._reading import host
from qfpjax._reading.atoms import ATOMS
from qfpjax._reading.data import Data
from qfpjax._reading.graph import Graph
from qfpjax._reading.parameters import is_understood
from qfpjax._reading.storage import Storage

DTYPES = [bool, np.int8, np.uint8, np.int32, np.uint64, np.int64]
DTYPES += [np.float16, jnp.bfloat16, np.float32, np.float64, np.complex64]
PLACES = np.array([[0, 3], [-1, 1], [7, -9], [2, 2]])  # some are out of range
PATTERN = BCOO.fromdense(np.triu(np.ones((4, 4))))
COMPRESSED = PATTERN.indices[:, 1], np.int32([0, 4, 7, 9, 10])
UNARY = "abs ceil cbrt cos cosh exp exp2 expm1 floor imag log log1p real sign sin sinh sqrt"
UNARY += " square tan tanh asin acos atan asinh atanh neg is_finite logistic rsqrt bitwise_not"
BINARY = "add sub mul div pow max min eq ne lt le gt ge bitwise_and bitwise_or"
MODES = "clip", "fill", "promise_in_bounds"
CONTRACTIONS = (((1,), (0,)), ((), ())), (((0,), (0,)), ((1,), (1,))), (((), ()), ((0,), (1,)))
STEPS = [
    *(lambda a, b, f=f: getattr(lax, f)(a) for f in [*UNARY.split(), "stop_gradient"]),
    *(getattr(lax, f) for f in BINARY.split()),
    *(jnp.hypot, jnp.logaddexp, lambda a, b: jnp.log2(a)),
    *(lambda a, b, f=f: getattr(lax, f)(a) for f in ("erf", "erfc")),
    lambda a, b: (lax.complex(a, b), lax.conj(b)) if a.itemsize >= 4 else (),
    lambda a, b: lax.conj(a) if a.dtype == np.complex64 else (),
    lambda a, b: jax.vjp(lambda u: (u, u), lax.neg(a))[1]((a, b)),
    *(lambda a, b, y=y: lax.integer_pow(a, y) for y in (-1, 0, 3)),
    lambda a, b: lax.pow(a, PLACES[:, :1] + np.arange(4)),
    *(lambda a, b, to=to: lax.convert_element_type(a, to) for to in DTYPES),
    *(lambda a, b, n=n: lax.dot_general(a, b, n) for n in CONTRACTIONS),
    *(lambda a, b, to=to: lax.dot(a, b, preferred_element_type=to) for to in (np.int32, float)),
    lambda a, b: BCOO((-a.ravel()[:10], PATTERN.indices), shape=(4, 4)) @ b,
    lambda a, b: b[0] @ BCOO((-a.ravel()[:4], np.abs(PLACES)), shape=(4, 4)),
    lambda a, b: BCSR((a.ravel()[:10], *COMPRESSED), shape=(4, 4)) @ b if a.itemsize >= 4 else (),
    *(
        lambda a, b, f=f, axes=axes: f(a, axes)
        for f in (lax.reduce_sum, lax.reduce_max, lax.reduce_min)
        for axes in ((1,), (1, 0))
    ),
    *(
        lambda a, b, f=f, back=back: f(a, int(back), back)
        for f in (lax.cumsum, lax.cummax, lax.cummin)
        for back in (False, True)
    ),
    *(lambda a, b, d=d: lax.broadcast_in_dim(a, (4, 4, 4), d) for d in ((0, 2), (2, 0))),
    *(lambda a, b, d=d: lax.reshape(a, (2, 8), d) for d in (None, (1, 0))),
    *(lambda a, b, c=c: lax.pad(a, b[0, 0], [(1, 2, 1), c]) for c in ((0, 0, 0), (-1, 1, 2))),
    *(lambda a, b, m=m: a.at[*PLACES.T].get(mode=m) for m in MODES),
    *(lambda a, b, m=m: a.at[1:3, PLACES].get(mode=m, wrap_negative_indices=False) for m in MODES),
    lambda a, b: jnp.take_along_axis(a, PLACES, 1, mode="fill", fill_value=a.dtype.type(1).item()),
    *(lambda a, b, k=k: lax.dynamic_slice(a, (k, k), (2, 3)) for k in np.int32([1, -3, 9])),
    lambda a, b: lax.dynamic_slice(a, np.uint64([9, 1]), (2, 3)),
    *(lambda a, b, k=k: lax.dynamic_update_slice(a, b[:2, :1], (k, k)) for k in (1, 9)),
    lambda a, b: (a.at[1].set(b[0]), a.at[PLACES[0]].add(b[:2]), a.at[2].apply(lambda u: u * u)),
    lambda a, b: (lax.select(PLACES[:, :1] > np.arange(4), a, b), lax.select_n(1, a, b, a)),
    lambda a, b: lax.select_n(np.arange(16, dtype=np.int32).reshape(4, 4) * 4, *[a, b, b] * 24),
    lambda a, b: (a[3:0:-2, 1::2], a.T, lax.squeeze(a[:1], [0]), jnp.tile(a, (2, 3))),
    lambda a, b: (jnp.hstack([a, b]), jnp.stack([a, b], 1), jnp.unstack(a, axis=1)),
    lambda a, b: (lax.split(a, [1, 3], 1), lax.broadcasted_iota(a.dtype, (3, 200), 1)),
    lambda a, b: (jnp.diag(a), a[:0].sum(0), jnp.vstack([a[:0], b])),
]


class Given:
    def __init__(self, arrays):
        self.exact = arrays.__getitem__

    def is_exact(self, place):
        return True


def drawn(rng, dtype):
    """Ordinary numbers, and those at which libraries part ways."""
    if dtype is bool:
        return rng.random((4, 4)) < 0.5
    if jnp.issubdtype(dtype, jnp.integer):
        ends = np.iinfo(dtype)
        special, usual = [ends.min, ends.max, 0, 1], rng.integers(-100, 100, 12).astype(dtype)
        return rng.permutation(np.append(np.array(special, dtype), usual)).reshape(4, 4)
    special = [0, -1, 300] + [np.inf, -np.inf, np.nan] * (dtype in (np.float32, np.float64))
    numbers = rng.permutation(np.append(special, rng.normal(size=16 - len(special))))
    numbers = numbers + 1j * rng.normal(size=16) if dtype is np.complex64 else numbers
    return numbers.reshape(4, 4).astype(dtype)


def traced_steps(arrays):
    for step in STEPS:
        try:
            yield jax.make_jaxpr(lambda a, b, step=step: jax.tree.leaves(step(a, b)))(*arrays)
        except (TypeError, ValueError, NotImplementedError):  # JAX has no such step for the dtype
            continue


@pytest.mark.filterwarnings("ignore:Casting complex")
@pytest.mark.parametrize("dtype", DTYPES, ids=lambda dtype: np.dtype(dtype).name)
def test_data_is_what_jax_computes(dtype):
    rng = np.random.default_rng(DTYPES.index(dtype))
    draws = [[drawn(rng, dtype), drawn(rng, dtype)] for _ in range(4)]
    programs = list(traced_steps(draws[0]))
    assert len(programs) >= 45
    everything = jax.jit(lambda *arrays: [jaxpr_as_fun(a)(*arrays) for a in programs])
    host = jax.devices("cpu")[0]  # a GPU has no matrix product for some of these types
    graphs = [Graph(program, [False, False]) for program in programs]
    for arrays in draws:
        expected = everything(*jax.device_put(arrays, host))
        for program, graph, results in zip(programs, graphs, expected, strict=True):
            data = Data(Given(arrays))
            for value, want in zip(graph.outputs, map(np.asarray, results), strict=True):
                with np.errstate(all="ignore"):
                    found = data.array(value)
                assert found.dtype == want.dtype and found.shape == want.shape, program
                if not jnp.issubdtype(want.dtype, jnp.inexact):
                    np.testing.assert_array_equal(found, want, str(program))
                    continue
                error = 1000 * float(min(jnp.finfo(want.dtype).eps, 2e-5))
                found, want = (a.astype(np.promote_types(a.dtype, float)) for a in (found, want))
                np.testing.assert_allclose(found, want, error, error, err_msg=str(program))


@pytest.mark.filterwarnings("ignore:Casting complex")
def test_every_twin_is_among_those_steps():
    programs = itertools.chain(*(traced_steps([np.ones((4, 4), t)] * 2) for t in DTYPES[::2]))
    ops = {value.op for program in programs for value in Graph(program, [False] * 2).values}
    # Atoms are found only where x enters, so they are never data.
    spelt = {name for name, atom in ATOMS.items() if atom.sign}
    optional = {"log2", "stack", "unstack", "tile"}  # not primitives of every JAX
    assert host.KNOWN - ops - spelt <= optional


def test_a_parameter_that_no_twin_knows_leaves_the_step_to_jax():
    (step,) = jax.make_jaxpr(jnp.ones((2, 2)).__matmul__)(np.ones(2)).eqns
    assert is_understood(step)
    assert is_understood(step.replace(params=step.params | {"conjugate": None}))
    assert not is_understood(step.replace(params=step.params | {"conjugate": True}))
    rounded = {"precision": lax.DotAlgorithmPreset.BF16_BF16_F32}
    assert not is_understood(step.replace(params=step.params | rounded))


def weights(size):
    """Spellings of a positive vector that NumPy, left to itself, would get wrong."""
    tens, flags = np.full((size, 2), 10, np.int8), np.ones((size, 3), bool)
    return {
        "apply": lambda x: jnp.ones(size).at[0].apply(jnp.exp) * x,
        "int8": lambda x: jnp.einsum("ik,ik,i->i", tens, tens, x),
        "bool": lambda x: jnp.einsum("ik,ik,i->i", flags, flags, x),
        "saturated": lambda x: (jnp.full(size, 300.0) + np.arange(size)).astype(np.uint8) * x,
        "transposed": lambda x: (
            lax.broadcast_in_dim(np.array([[1.0, 2], [3, 4]]), (2, 2, 1), (1, 0))[0, 1] * x
        ),
        "half": lambda x: (jnp.full(size, 1 / 3).astype(jnp.bfloat16) * 7).astype(float) * x,
    }


@pytest.mark.parametrize("size", [5, 2100])
@pytest.mark.parametrize("name", weights(1))
def test_matrices_are_those_of_the_function(name, size):
    def rows(x):
        return 1 - weights(size)[name](x)

    x = np.random.default_rng(0).normal(size=size)
    call = make_call(x, (), rows, projecting=True)
    assert [group.storage == Storage.STORED for group in call.reading.groups] == [size > 5]
    cut = jax.jit(lambda call, x: Problem(call).blocks[0].function.values(x))(call, x)
    np.testing.assert_allclose(cut, rows(jnp.asarray(x)), 1e-12, 1e-12)


def test_steps_that_are_not_what_their_name_says_are_not_read():
    signs = np.array([[1.0, -1], [1, 1]])
    for row in (
        lambda x: x.at[0].apply(jnp.sin),
        lambda x: lax.broadcast_in_dim(signs, (2, 2, 1), (1, 0))[1, :, 0] @ x**2,
        lambda x: (-jnp.ones(2).astype(jnp.int8).astype(jnp.float16) * x**2).sum(),
        lambda x: ((-jnp.ones(2)).astype(jnp.uint8) - 100.0) @ x**2,
    ):
        assert "assumed" in qfp.explain(row, np.ones(2)).splitlines()[0]


def disc(x):
    total = jax.new_ref(jnp.zeros(()))
    total[...] += x @ x
    return total[...] - 1


@pytest.mark.parametrize("row", [disc, jax.jit(disc)])
def test_writes_to_a_ref_count(row):
    assert "assumed" in qfp.explain(row, np.zeros(2))
    found = qfp.solve(row, np.full(2, 3.0))
    assert found.success and found.x @ found.x <= 1 + 1e-6
    found = qfp.project(lambda x: jnp.stack([row(x), row(x) - 1]), np.array([3.0, 4.0]))
    assert found.success and np.allclose(found.x, [0.6, 0.8])


def test_a_ref_in_a_loop_gives_no_false_success():
    """JAX 0.10 has the wrong value for this under `value_and_grad`."""

    def row(x):
        return lax.scan(lambda total, entry: (total + disc(entry[None]), None), 1.0, x)[0]

    found = qfp.solve(row, np.full(2, 3.0))
    assert np.isclose(found.violation, found.x @ found.x - 1)
    assert found.success or jax.value_and_grad(row)(jnp.full(2, 3.0))[0] != 17
