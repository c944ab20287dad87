"""With the default `tol`, the units of a row decide neither a status nor a nearest point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qfpjax as qfp
from benchmarks import networks
from benchmarks.planted.runs import unread
from qfpjax import Status

norm = jnp.linalg.norm
slow = pytest.mark.slow


def discs(x, centre):
    return norm(x - centre, axis=-1)


def slab(centres):
    return np.array([[1.0, 0], [-1, 0]]), np.array([1 + centres[0, 0], 1 - centres[1, 0]])


def pencil(x, centre):
    """Semidefinite within the unit disc around the centre."""
    u, v = x - centre
    return jnp.array([[1 + u, v], [v, 1 - u]])


# By name: constraints from a scale and two centres, which args repeat. Each set reaches one unit
# either way along the first axis.
KINDS = {
    "affine": lambda s, c: lambda x, s, c: s * (jnp.array([1, -1]) * (x[0] - c[:, 0]) - 1),
    "Linear": lambda s, c: qfp.Linear(s * slab(c)[0], upper=s * slab(c)[1]),
    "squares": lambda s, c: lambda x, s, c: s * (jnp.sum((x - c) ** 2, axis=1) - 1),
    "logarithm": lambda s, c: lambda x, s, c: s * jnp.log(discs(x, c)),
    "unread": lambda s, c: lambda x, s, c: s * (unread(discs(x, c)) - 1),
    "kinked": lambda s, c: lambda x, s, c: s * (jnp.abs(x - c).sum(1) - 1),
    "fractional": lambda s, c: qfp.LinearFractional(
        s * slab(c)[0], -s * slab(c)[1], [[0, 1e-3]], 9
    ),
    "Ratio": lambda s, c: qfp.Ratio(lambda x, s, c: s * discs(x, c), lambda x, s, c: 1 + 0 * s, s),
    "Semidefinite": lambda s, c: qfp.Semidefinite(
        lambda x, s, c: s * jax.vmap(pencil, (None, 0))(x, c)
    ),
}
QUICK = [("solve", "affine", np.float32), ("project", "squares", np.float64)]
SLOW = [
    *((call, kind, np.float64) for call in ("solve", "project") for kind in KINDS),
    *(
        (call, kind, np.float64)
        for call in ("Parallel", "minimize")
        for kind in ("Linear", "unread")
    ),
    *((call, "squares", np.float32) for call in ("solve", "Parallel", "project", "minimize")),
    ("project", "Linear", np.float32),
]


def called(call, rows, start, args):
    if call == "minimize":
        return qfp.minimize(
            lambda x, *_: (x[0] - start[0]) ** 2 + (x[1] - start[1]) ** 2,
            start,
            args,
            constraints=rows,
        )
    if call == "Parallel":
        return qfp.solve(rows, start, args, method=qfp.Parallel())
    return getattr(qfp, call)(rows, start, args)


@pytest.mark.parametrize(
    ("call", "kind", "dtype"),
    [*QUICK, *(pytest.param(*a, marks=slow) for a in SLOW if a not in QUICK)],
)
def test_a_row_in_small_units_has_the_same_set(call, kind, dtype):
    error = 1e-5 if dtype == np.float64 else 2e-3
    with jax.enable_x64(dtype == np.float64):
        for scale in 1.0, 1e-5, 1e-12:
            for middle in 0.0, 40.0:
                for apart in 0.75, 1.25:
                    centres = np.array([[middle - apart, 0], [middle + apart, 0]], dtype)
                    rows, args = KINDS[kind](dtype(scale), centres), (dtype(scale), centres)
                    found = called(call, rows, np.array([middle + 7, apart > 1], dtype), args)
                    case = scale, middle, apart, found
                    assert found.status == (Status.SUCCESS if apart < 1 else Status.INFEASIBLE), (
                        case
                    )
                    if apart < 1:
                        beyond = np.abs(found.x[0] - middle) - 0.25
                        assert beyond <= error and found.violation <= 100 * error * scale, case
                        assert call in ("solve", "Parallel") or beyond >= -error, case


@slow
def test_soft_rows_in_small_units_are_not_free():
    wishes = qfp.Soft(lambda x: 1e-9 * jnp.stack([3 - x, x - 1]))
    found = qfp.solve(wishes, 7.0)
    assert (
        found.success
        and found.x == pytest.approx(2)
        and found.value == pytest.approx(2e-18, rel=1e-6, abs=0)
    )


def test_a_given_tol_is_absolute():
    def rows(x):
        return 1e-12 * jnp.stack([x + 1, 1 - x])

    assert qfp.solve(rows, 5.0).status == Status.INFEASIBLE
    found = qfp.solve(rows, 5.0, tol=1e-6)
    assert found.success and found.steps == 0 and found.violation == pytest.approx(6e-12)


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=slow)])
def test_a_side_that_is_nearly_zero_asks_for_no_more_than_rounding_allows(dtype):
    ys = np.random.default_rng(0).normal(size=(32, 5)).astype(dtype)
    sides = np.array([np.sin(np.pi), 1], dtype)
    rows = [qfp.Linear(np.array([[1, 0, 0, 0, 0], [1] * 5], dtype), sides, sides)]
    rows.append(qfp.Linear(np.eye(5, dtype=dtype)[1:], lower=dtype(1e-8)))
    assert qfp.project_batch(rows, ys, fallback=False).success.all()
    assert qfp.solve_batch(rows, ys).success.all()


def unread_watts(p, g):
    return unread(networks.watts(p, g))


@slow
@pytest.mark.parametrize("rows", [*networks.SPELLINGS, unread_watts])
def test_radio_networks_are_decided_in_every_spelling(rows):
    g = networks.gains(5, 1500)
    starts = np.full(g.shape[:2], networks.START)
    found = qfp.solve_batch(rows, starts, (g,), in_axes=0, bounds=networks.BOUNDS)
    truth = np.where(networks.feasible(g), Status.SUCCESS, Status.INFEASIBLE)
    missed = found.status != truth
    assert np.all(found.status[missed] >= Status.STALLED)
    assert missed.sum() <= (15 if rows is unread_watts else 0)
    A, b = networks.linear_system(g[found.success])
    assert np.all(
        np.einsum("nij,nj->ni", A, found.x[found.success]) >= b - 1e-5 * found.x[found.success]
    )


@slow
def test_a_folder_tells_the_default_tol_from_the_same_number(tmp_path):
    def run(**options):
        return qfp.solve_batch(qfp.Linear([1e-9], upper=1e-9), [[5.0]], out=tmp_path, **options)

    assert run().x <= 1
    with pytest.raises(qfp.StoreError, match="options"):
        run(tol=1e-6)


@slow
def test_radio_networks_in_float32_are_never_wrong_and_seldom_undecided():
    g = networks.gains(6, 2000)
    with jax.enable_x64(False):
        starts = np.full(g.shape[:2], networks.START)
        found = qfp.solve_batch(networks.watts, starts, (g,), in_axes=0, bounds=networks.BOUNDS)
    missed = found.status != np.where(networks.feasible(g), Status.SUCCESS, Status.INFEASIBLE)
    assert np.all(found.status[missed] == Status.STALLED) and missed.mean() <= 0.015
