"""No bound rests on continuity across a jump, or on a cut of a row that does not bind."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.scipy import special

import qfpjax as qfp
from qfpjax._optimality.gap import may_jump
from qfpjax._prepare import make_call
from qfpjax._problem.problem import Problem

slow = pytest.mark.slow


def in_a_loop(cost):
    return lambda u: lax.scan(lambda total, entry: (total + cost(entry), None), 0.0, u)[0]


def with_a_rule(cost):
    function = jax.custom_jvp(lambda u: cost(u))
    function.defjvp(lambda primals, tangents: (cost(*primals), tangents[0]))
    return function


def charged(u):
    return jnp.where(u > 0, 2 * u + 5, u)


def huber(u):
    return jnp.where(jnp.abs(u) <= 1, u**2 / 2, jnp.abs(u) - 0.5)


# Each is given u = (0, 1), and 1e-9 to either side.
JUMPS = [
    *(jnp.floor, jnp.ceil, jnp.sign, charged, in_a_loop(charged), with_a_rule(charged)),
    lambda u: jnp.round(u + 0.2),
    lambda u: u % 3,
    lambda u: u + 5.0 * (u > 7),
    lambda u: u + 5 * (u != 0.3),
    lambda u: jnp.where(u > 7, u + 5, u),
    lambda u: jnp.where((u > -9) & (u > 0), jnp.exp(u), u),
    lambda u: jnp.where(jnp.abs(u) > 0, jnp.abs(u) + 5, 0),
    lambda u: (u > 0) * (u + 5),
    lambda u: jnp.heaviside(u, 0.5),
    lambda u: jnp.select([u < 0, u < 4], [u, u**2 + 1], 20),
    lambda u: u.astype(int) + 0.1 * u,
    lambda u: jnp.array([1.0, 2, 4])[jnp.digitize(u, np.array([-5, 5]))],
    lambda u: jnp.argmax(u) + u,
    lambda u: lax.switch(jnp.ones((), int), [jnp.exp, charged], u),
    lambda u: lax.while_loop(lambda v: v.sum() < 9, lambda v: charged(v) + 1, u),
    lambda u: lax.cond(u[0] > 0, lambda: u + 5, lambda: u),
    qfp.Rows(lambda u, shift: charged(u[0] - shift), np.array([4.0, 0])),
]
JOINED = [
    *(jnp.abs, huber, in_a_loop(huber), optax.losses.huber_loss, jnp.sort, special.ndtr),
    *(jax.nn.elu, jax.nn.leaky_relu, jax.nn.softplus, jax.nn.logsumexp, jax.nn.hard_tanh),
    lambda u: jnp.where(u > 0, u**2, 0),
    lambda u: (u > 0) * u,
    lambda u: jnp.sign(u) * u**3,
    lambda u: jnp.where(u >= 0, u, jnp.inf),
    lambda u: special.rel_entr(u + 2e-9, 0.5) - special.entr(u + 2e-9),
    lambda u: jnp.interp(u, np.array([-1.0, 0, 1]), np.array([1.0, 0, 2])),
    lambda u: jnp.where(np.array([True, False]), u + 5, u) + jnp.floor(2.5),
    lambda u: lax.fori_loop(0, 3, lambda k, total: total + jnp.where(k == 1, 5, 0) * u, 0 * u),
    lambda u: jnp.nan_to_num(u),
    lambda u: lax.switch(jnp.ones((), int), [jnp.exp, huber], u),
    lambda u: lax.while_loop(lambda v: v.sum() < 9, lambda v: 2 * jnp.abs(v) + 1, u),
]


@pytest.mark.parametrize(("objectives", "jumps"), [(JUMPS, True), (JOINED, False)])
def test_jumps_are_told_from_choices_that_join_up(objectives, jumps):
    points = np.array([0.0, 1]) + 1e-9 * np.array([[-1], [1]])
    calls = [make_call(points[0], objective=objective) for objective in objectives]

    def seen(calls, x):
        return jnp.stack([may_jump(Problem(call), x) for call in calls])

    found = jax.jit(jax.vmap(seen, (None, 0)))(calls, points)
    assert np.flatnonzero((found != jumps).any(0)).tolist() == []


W, V = np.array([-2.0, -2, 0]), np.array([2.0, -1, -1])


@slow
@pytest.mark.parametrize(
    ("objective", "direction", "row", "side"),
    [
        (lambda x: W @ x + 3 + 5.0 * (W @ x + 3 > 0), W, [-1, -2, 1], 1.0),
        (lambda x: charged(W @ x + 3), W, [-1, -2, 1], 1.0),
        (lambda x: jnp.floor(V @ x + 7) + 0.1 * (V @ x + 7), V, [1, 1, -2], -2.0),
    ],
)
def test_a_minimum_beside_a_jump_is_right_or_not_claimed(objective, direction, row, side):
    """Each is zero at a vertex, and a rounding error away it is not."""
    objective = qfp.Quasiconvex(objective, direction=direction)
    rows = qfp.Linear(row, lower=side)
    found = qfp.minimize(objective, np.zeros(3), constraints=rows, bounds=(-2, 2))
    assert abs(found.value) < 1e-9 if found.success else found.status == qfp.Status.STALLED
    assert found.bound <= 0


@pytest.mark.parametrize("method", [None, pytest.param(qfp.Ellipsoid(), marks=slow)])
def test_a_drop_at_one_point_leaves_no_bound(method):
    found = qfp.minimize(lambda x: (x - 0.3) ** 2 + 5.0 * (x != 0.3), 1.0, method=method)
    assert found.status == qfp.Status.STALLED and found.bound == -np.inf
    assert found.x == pytest.approx(0.3, abs=1e-3) and "Sublevels" in repr(found)


@slow
def test_a_choice_that_joins_up_is_minimised_where_it_switches():
    found = qfp.minimize(lambda x: huber(x).sum() + jnp.sum((x - 2) ** 2) / 2, np.zeros(2))
    assert found.success and np.allclose(found.x, 1, atol=1e-4) and np.isclose(found.value, 2)


def box(x, walls):
    """Not quasiconvex. With the floor slack, the largest volume is (walls / 3) ** 1.5."""
    h, w, d = x
    sizes = [2 * (h * w + h * d) / walls, w * d / 292.5, w / h / 2, h / w / 2, w / d / 2, d / w / 2]
    return jnp.stack(sizes) - 1


@slow
def test_no_optimum_is_claimed_where_no_row_binds():
    walls = np.linspace(100, 200, 256, dtype=np.float32)
    options = {"in_axes": 0, "constraints": box, "bounds": (1e-3, None)}
    with jax.enable_x64(False):
        found = qfp.maximize_batch(lambda x, _: x.prod(), np.ones((256, 3)), (walls,), **options)
    assert found.success.sum() >= 200
    assert np.all(found.violation[found.success] > -1e-2)


@slow
def test_no_nearest_point_is_claimed_where_no_row_binds():
    def wavy(x):
        return x[1] - jnp.sin(3 * x[0])

    ys = np.random.default_rng(0).uniform([-3, 1.5], [3, 4], (128, 2))
    found = qfp.project_batch(qfp.Quasiconvex(wavy, direction=jax.grad(wavy)), ys)
    assert found.success.sum() >= 16
    assert np.all(found.violation[found.success] > -1e-4)
