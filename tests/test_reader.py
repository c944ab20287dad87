"""What is read of a function: known spellings, traps, and random expressions."""

import collections
import functools

import expressions
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from jax.experimental.sparse import BCOO

import qfpjax as qfp
from qfpjax._model.functions import Scope
from qfpjax._prepare import make_call
from qfpjax._problem.constraints.linear import LinearBlock
from qfpjax._problem.constraints.read import source_of
from qfpjax._problem.problem import Problem
from qfpjax._reading import curves, host, rules
from qfpjax._reading.reader import Reader
from qfpjax._reading.terms import Kind

rng = np.random.default_rng(0)
A, b, norm = rng.normal(size=(4, 6)), rng.normal(size=4), jnp.linalg.norm
SPARSE, GRAM = BCOO.fromdense(A), A.T @ A


def rollout(x):
    return jax.lax.scan(lambda state, push: (0.9 * state + push,) * 2, 0.0, x)[1]


@jax.custom_jvp
def relu(u):
    return jnp.maximum(u, 0)


relu.defjvp(lambda primals, tangents: (relu(*primals), -tangents[0]))


def impostor():
    @jax.jit
    def hypot(a, b):
        return jnp.sin(a * b)

    @jax.jit
    def norm(x):
        return -jnp.sum(x**2)

    return lambda x: jnp.stack([hypot(x[0], x[1]), norm(x)])


SPELLINGS = {
    "affine": [
        lambda x: jnp.einsum("ij,j->i", A, x) - b,
        lambda x: SPARSE @ x - b,
        lambda x: jnp.convolve(x, b) - 1,
        lambda x: jnp.stack([jnp.diff(x), jnp.cumsum(x)[1:] / 2]),
        lambda x: x.at[0].set(3.0)[np.array([0, 2, 2])],
        lambda x: rollout(x) - 1,
        qfp.Rows(lambda x, row: row @ x - 1, A),
        qfp.Convex(lambda x: A @ x),
    ],
    "equality": [
        lambda x: jnp.abs(A @ x - b),
        lambda x: norm(A @ x - b),
        lambda x: norm(A @ x - b, 1),
        lambda x: (x.sum() - 1) ** 2,
        lambda x: jnp.concatenate([A @ x - b, b - A @ x]),
        lambda x: np.vstack([A, -A]) @ x - np.r_[b, -b],
    ],
    "convex": [
        *(lambda x, p=p: norm(x, p) - 1 for p in (1, 1.5, 2, 3, np.inf)),
        lambda x: jnp.mean(jnp.abs(A @ x) ** 8.0) ** (1 / 8) - 1,
        lambda x: jax.nn.relu(A @ x).sum() + jax.nn.softplus(x).sum() - 9,
        lambda x: jax.nn.logsumexp(A @ x) + jnp.exp(x).sum() - jnp.log(x).sum(),
        lambda x: (x - 1) @ GRAM @ (x - 1) - 1,
        lambda x: jax.checkpoint(norm)(x) + jax.jit(jnp.hypot)(x[0], x[1]) - 1,
        lambda x: jnp.std(x) - x[0],
    ],
    "an increasing function": [
        lambda x: jnp.log(norm(x)),
        lambda x: jax.nn.sigmoid(norm(x) - 2) - 0.3,
        lambda x: jnp.clip(x.sum(), -1, 5) - 1,
        lambda x: norm(x) ** 2 / (1 + norm(x) ** 2) - 0.5,
    ],
    "a ratio": [lambda x: norm(x) / (x[0] + 5) - 0.5, lambda x: (A @ x) / (x[1] + 5) - 1],
    "assumed": [
        lambda x: b @ jnp.abs(A @ x),
        lambda x: norm(x, 0.5) - 1,
        lambda x: 1 - x @ GRAM @ x,
        lambda x: x @ (GRAM - 1e-3 * np.eye(6)) @ x - 1,
        lambda x: jnp.where(x[0] > 0, x[1], -x[2]),
        lambda x: relu(x).sum() - 1,
        lambda x: jax.lax.stop_gradient(x[0]) + x[1],
        lambda x: jnp.sum(x**3) - 1,
        impostor(),
    ],
}


@pytest.mark.parametrize("kind", SPELLINGS)
def test_known_spellings(kind):
    for k, function in enumerate(SPELLINGS[kind]):
        rows = qfp.explain(function, np.zeros(6), bounds=(-1, 1)).splitlines()[:-2]
        assert rows and all(f"  {kind}" in row for row in rows), (k, rows)


def test_explain_names_runs_kinks_and_the_line_where_reading_stopped(compilations):
    def twin(x):
        return jnp.concatenate([A @ x["u"], norm(x["u"], 1)[None] - 1, jnp.sin(x["v"])])

    def rows(x):
        return jnp.concatenate([A @ x["u"], norm(x["u"], 1)[None] - 1, jnp.sin(x["v"])])

    x0 = {"u": np.zeros(6), "v": np.zeros(2)}
    kept = make_call(x0, (), twin)
    report = qfp.explain(rows, x0, objective=lambda x: norm(x["v"]))
    affine, kinked, assumed, objective, route = report.splitlines()
    assert affine.split() == ["rows", "0", "to", "3", "affine"]
    assert kinked.startswith("row 4") and kinked.endswith("convex; kinks: abs")
    assert "`sin`" in assumed and f"test_reader.py:{rows.__code__.co_firstlineno + 1}" in assumed
    assert "convex" in objective and "interior-point" in route
    assert kept and repr(report) == str(report) and not compilations


def test_a_sign_is_read_again_when_it_changes():
    weights = np.ones(6)

    def rows(x, scale):
        return weights @ jnp.abs(x) / scale - 1

    def is_convex(scale):
        return "  convex" in qfp.explain(rows, np.zeros(6), (scale,)) and all(
            term.kind == Kind.CONVEX and term.is_certain
            for term in make_call(np.zeros(6), (scale,), rows).reading.terms[0].terms
        )

    assert is_convex(2.0) and not is_convex(-2.0) and is_convex(3.0)
    assert is_convex(qfp.PerMember([1.0, 2.0])) and not is_convex(qfp.PerMember([1.0, -2.0]))
    weights[3] = -1
    assert not is_convex(3.0)


def test_random_rows_that_are_read_as_convex_are():
    seen = collections.Counter()
    for seed in range(480):
        function, bounds = expressions.rows(seed)
        values = expressions.values(function, expressions.segments(bounds))
        call = make_call(np.zeros(3), (), function, bounds, projecting=True)
        for term in call.reading.terms[0].terms:
            seen[term.kind] += 1
            if term.kind == Kind.CONVEX and term.is_certain:
                assert expressions.is_convex(values)[term.rows].all(), seed
    assert min(seen[kind] for kind in (Kind.CONVEX, Kind.PEELED, Kind.LINEAR, Kind.SIDED)) > 1


@pytest.mark.parametrize("first", [0, 1, 2])
def test_what_is_cut_of_random_rows_is_convex_and_has_their_sets(first, count=20):
    made = [expressions.rows(seed) for seed in range(first, first + 3 * count, 3)]
    functions, bounds = [function for function, _ in made], made[0][1]
    points = expressions.segments(bounds)
    truth = np.concatenate([expressions.values(f, points) for f in functions], -1)

    def seen(call, x):
        problem, violated, cuts = Problem(call), [], []
        for block in problem.blocks:
            sides = block.function.values(x), jnp.zeros(block.size)
            cuts += [sides[0]] * block.convex
            if isinstance(block, LinearBlock):
                sides = block.matrix.times(x) - block.upper, block.lower - block.matrix.times(x)
            violated.append(block.by_origin(*(1.0 * ~(side <= 0) for side in sides)))
        return problem.by_user_row(violated) > 0, jnp.concatenate(cuts)

    call = make_call(np.zeros(3), (), functions, bounds, projecting=True)
    violated, cuts = jax.jit(jax.vmap(jax.vmap(seen, (None, 0)), (None, 0)))(call, points)
    wrong = (violated != ~(truth <= 0)) & ~(np.abs(truth) < 1e-9)
    assert not wrong.any(), first + 3 * (np.flatnonzero(wrong.any((0, 1))) // 3)
    assert cuts.shape[-1] >= 9 and expressions.is_convex(np.asarray(cuts)).all()


def misreadings(seed):
    """Whether the rows are read in log x; and those whose cuts are not convex, or not their set."""
    function, bounds = expressions.rows(seed)
    call = make_call(np.ones(3), (), function, bounds)
    points = expressions.segments((-3, 0.69) if call.reading.in_logs else bounds)
    truth = expressions.values(function, np.exp(points) if call.reading.in_logs else points)
    wrong = []
    for block in [a for a in Problem(call).curved if a.convex and not a.strict]:
        cuts, own = (
            np.asarray(jax.vmap(jax.vmap(block.function.values))(points)),
            truth[..., block.origins],
        )
        differs = (~(cuts <= 0) != ~(own <= 0)) & (np.abs(np.nan_to_num(own, nan=1)) > 1e-9)
        wrong += list(block.origins[differs.any((0, 1)) | ~expressions.is_convex(cuts)])
    return call.reading.in_logs, wrong


def test_random_products_are_convex_where_they_are_cut():
    found = {seed: misreadings(seed) for seed in range(5, 700, 6)}  # in the orthant
    assert not {seed: wrong for seed, (_, wrong) in found.items() if wrong}
    assert sum(in_logs for in_logs, _ in found.values()) >= 5


def test_a_falling_function_may_be_added_as_the_code_map_says(monkeypatch):
    def erfc(reader, value):
        (operand,) = value.inputs
        convex = reader.span(operand).low >= 0
        return curves.Curve(operand, np.False_, np.True_, convex, np.False_)

    monkeypatch.setitem(curves.CURVES, "erfc", erfc)
    monkeypatch.setitem(host.ENTRYWISE, "erfc", scipy.special.erfc)
    monkeypatch.setitem(rules.RULES, "erfc", rules.RULES["sinh"])

    def read(shift):
        def row(x):
            return jnp.sum((jax.lax.erfc(x) - shift) ** 2) - 1

        return qfp.explain(row, np.ones(2), bounds=(0, 2))

    assert "assumed" not in read(0.0) and "assumed" in read(0.5)


def interference(p, gains):
    signal = jnp.diag(gains) * p
    return 2 - signal / (gains @ p - signal + 1e-9)


def test_terms_that_cancel_are_bounded_as_a_whole():
    gains, start = np.exp(3 * rng.normal(size=(5, 4, 4))), np.ones(4)
    for data in gains[0], qfp.PerMember(gains):
        for bounds in (0, 1), (0, None):
            assert "assumed" not in qfp.explain(interference, start, (data,), bounds=bounds)
    gains[3, 0, 1] = -1e-3
    for data in gains[3], qfp.PerMember(gains):
        assert "assumed" in qfp.explain(interference, start, (data,), bounds=(0, 1))
    for row in (
        lambda x: x / (x.sum() - x + 1) - 1,
        lambda x: jnp.sum((x.sum() - x) ** 3) - 1,
        lambda x: (x + 1) / (np.array([1.0, -1]) @ jnp.stack([3 * x + 1, 2 * x])) - 1,
    ):
        assert "assumed" not in qfp.explain(row, start, bounds=(0, 5))
        assert "assumed" in qfp.explain(row, start, bounds=(-2, 5))


@pytest.mark.parametrize("by_member", [False, True])
def test_spans_of_random_expressions_hold_their_values(by_member):
    narrow = 0
    for seed in range(60):
        draw = np.random.default_rng(seed)
        u, v = (expressions.expression(draw, draw.integers(3)) for _ in range(2))
        data = draw.normal(size=(3, 3)) + 0.1 * draw.normal(size=(1 + 4 * by_member, 3, 3))

        def row(x, g, xp=jnp, u=u, v=v):
            return g @ u(x, xp) - xp.diag(g) * (u(x, xp) + x) + (v(x, xp) - g[0] * x).sum() - x / 2

        given = qfp.PerMember(data) if by_member else data[0]
        call = make_call(np.zeros(3), (given,), row, (0.1, 2))
        source = source_of(call.constraints[0], Scope(call.layout, call.args), call.bounds)
        with np.errstate(all="ignore"):
            low, high = Reader(source.graph, source, rules.RULES, True).span(*source.graph.outputs)
            points = draw.choice([0.1, 0.7, 2.0], (40, 3))
            values = np.array([row(x, g, np) for x in points for g in data])
            slack = 1e-9 * (1 + np.abs(values))
            assert not np.any((values < low - slack) | (values > high + slack)), seed
        narrow += np.isfinite([low, high]).all()
    assert narrow >= 30


def test_an_empty_group_of_rows_spoils_nothing():
    none, y = np.zeros((0, 3)), np.array([2.0, 0, 0])

    def rows(x):
        return jnp.concatenate([jnp.abs(x.sum(keepdims=True) - 1), none @ x, jnp.exp(x[:0]) - 1])

    assert "equality" in qfp.explain(rows, y)
    assert "  convex" in qfp.explain(lambda x: x @ x + jnp.sin(none @ x).sum() - 1, y)
    empty = [
        lambda x: none @ x,
        qfp.Linear(none, upper=np.zeros(0)),
        qfp.Linear(scipy.sparse.csr_array(none), upper=0),
        qfp.LinearFractional(none, 0, none, 1),
        qfp.Convex(qfp.Rows(jnp.dot, none)),
        qfp.Ratio(lambda x: x[:0], jnp.sum),
        qfp.Soft(lambda x: x[:0]),
        qfp.Semidefinite(lambda x: x[:0, None, None]),
    ]
    found = qfp.project([*empty, rows], y)
    assert found.success and np.allclose(found.x, y - 1 / 3) and found.multipliers.shape == (1,)


@jax.custom_vjp
def backward_only(u):
    return u


backward_only.defvjp(lambda u: (u, None), lambda _, cotangent: (cotangent,))


@pytest.mark.parametrize(
    "flag", ["jax_scan3", "jax_custom_jvp3", "jax_custom_vjp3", "jax_remat3"], ids=str
)
def test_what_later_releases_will_trace_is_read_rightly_or_not_at_all(flag, request):
    if flag not in jax.config.values:
        pytest.skip("this JAX has no such flag")
    request.addfinalizer(functools.partial(jax.config.update, flag, jax.config.values[flag]))
    jax.config.update(flag, True)
    for kind, functions in SPELLINGS.items():
        for k, function in enumerate(functions):
            rows = qfp.explain(function, np.zeros(6), bounds=(-1, 1)).splitlines()[:-2]
            assert all(f"  {kind}" in row or "  assumed" in row for row in rows), (kind, k)
    if flag == "jax_scan3":  # under which `jit` of a plain `scan` loses its carry
        return

    def rows(x):  # more than are differentiated one by one
        return jax.checkpoint(jnp.exp)(jax.nn.softplus(backward_only(x))) - 2

    found = qfp.solve(rows, np.ones(6))
    assert found.success and np.all(found.x <= 1e-6)
