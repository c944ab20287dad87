"""Which problem a folder belongs to, within and across versions of JAX and qfpjax."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from stored_problems import CALLS, STARTS, ball, soft_calls

import qfpjax as qfp
from qfpjax._batch_api import make_job
from qfpjax._bulk.identity.fingerprint import Fingerprint
from qfpjax._bulk.job import Job

STORED = Path(__file__).parent / "stored"
RELEASED = json.loads((STORED / "manifests-0.1.0.json").read_text())


@pytest.fixture
def opening_only(monkeypatch):
    """Calls open their folder, solve nothing, and return True."""
    monkeypatch.setattr(Job, "solution", lambda job: job.run(lambda chunks: True))


def with_manifest(folder, manifest):
    (folder / "manifest.json").write_text(json.dumps(manifest))
    return folder


@pytest.mark.parametrize("name", RELEASED)
def test_the_first_releases_manifests_fit_their_own_problem(tmp_path, opening_only, name):
    folder = with_manifest(tmp_path, RELEASED[name])
    assert CALLS[name](1.0, out=folder)
    same_jax = RELEASED[name]["problem"]["versions"][0] == jax.__version__
    if same_jax or name != "own pair":  # whose number is in the method, which no probe sees
        with pytest.raises(qfp.StoreError, match="different problem"):
            CALLS[name](1 + 1e-12 if same_jax and name != "float32" else 1.5, out=folder)


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("name", soft_calls(1))
def test_released_manifests_with_soft_rows_fit_their_own_problem(
    tmp_path, opening_only, name, power
):
    released = json.loads((STORED / "manifests-0.3.0-soft.json").read_text())
    folder = with_manifest(tmp_path, released[f"{name} {power}"])
    assert soft_calls(power)[name](1.0, out=folder)
    for other, k in (power, 1.5), (3 - power, 1.0):
        with pytest.raises(qfp.StoreError, match="different problem"):
            soft_calls(other)[name](k, out=folder)


@pytest.mark.parametrize("change", [{"method": qfp.Level()}, {"polish": False}, {"gap": 1e-3}])
def test_the_first_releases_manifests_refuse_other_options(tmp_path, opening_only, change):
    with pytest.raises(qfp.StoreError, match="options differ"):
        CALLS["minimize"](1.0, out=with_manifest(tmp_path, RELEASED["minimize"]), **change)


@pytest.mark.parametrize("name", ["ragged", "maximize"])
def test_the_first_releases_optima_open_and_resume(tmp_path, name):
    stored = qfp.load(STORED / f"format-1-{name}")
    shutil.copytree(STORED / f"format-1-{name}", tmp_path, dirs_exist_ok=True)
    (tmp_path / "chunk-000001.npz").unlink()
    resumed = CALLS[name](1.0, out=tmp_path)
    assert resumed.success.all() and resumed.multipliers is None
    np.testing.assert_array_equal(resumed.x[:4], stored.x[:4])
    np.testing.assert_allclose(resumed.value, stored.value, rtol=1e-4)


def with_own_derivative(function, kind):
    custom = kind(function)
    if kind is jax.custom_jvp:
        custom.defjvp(lambda x, dx: jax.jvp(function, x, dx))
    else:
        custom.defvjp(lambda x: (function(x), x), lambda x, g: jax.vjp(function, x)[1](g))
    return custom


NESTINGS = {
    "plain": lambda f: f,
    "jit": jax.jit,
    "jit in jit": lambda f: jax.jit(lambda x: jax.jit(f)(x) / 3),
    "cond": lambda f: lambda x: lax.cond(x[0] > 0, jax.jit(f), lambda x: f(-x), x),
    "scan": lambda f: lambda x: lax.map(jax.jit(f), x[None]),
    "while": lambda f: lambda x: lax.while_loop(lambda v: v < -9, lambda v: jax.jit(f)(x), x[0]),
    "checkpoint": lambda f: jax.checkpoint(jax.jit(f)),
    "custom_jvp": lambda f: jax.jit(with_own_derivative(f, jax.custom_jvp)),
    "custom_vjp": lambda f: jax.jit(with_own_derivative(f, jax.custom_vjp)),
    "piecewise": lambda f: (
        lambda x: jnp.piecewise(x[0], [x[0] > 0], [lambda t: f(t * np.eye(2)[0])])
    ),
}


def box(first, second, kind):
    """Around the start, only the first limit matters: no probe sees the second."""
    if kind == "literal":
        return lambda x: jnp.maximum(jnp.abs(x[0]) - first, jnp.abs(x[1]) - second)
    limits = {"numpy": np.array, "jax": jnp.array}[kind]([first, second])
    return lambda x: jnp.max(jnp.abs(x) - limits)


def fingerprint(function, args=(), in_axes=None, **choices):
    batch = make_job([[90.0, 0], [0, 9]], args, in_axes, constraints=qfp.Convex(function)).batch
    batch.call = batch.call.replace(**choices)
    return Fingerprint(batch)


def stored_under(jax_version, fingerprint):
    entries = json.loads(json.dumps(fingerprint.entries)) | {"versions": [jax_version, "0.0"]}
    return entries | ({} if jax_version == jax.__version__ else {"code": "", "exact_numbers": ""})


@pytest.mark.parametrize("kind", ["literal", "numpy", "jax"])
@pytest.mark.parametrize("nesting", NESTINGS)
def test_data_counts_wherever_it_sits(nesting, kind):
    first, same, other = (
        fingerprint(NESTINGS[nesting](box(1.0, k, kind))) for k in (5.0, 5.0, 3.0)
    )
    assert other.entries["probes"] == first.entries["probes"]
    assert first.for_hosts() == same.for_hosts() != other.for_hosts()
    for version in (jax.__version__, "0.0"):
        assert same.difference(stored_under(version, first)) is None
        assert "their arguments differ" in other.difference(stored_under(version, first))


@pytest.mark.parametrize("in_axes", [None, 0])
def test_arrays_cannot_change_places(in_axes):
    def far(x, a, b):
        return jnp.max(jnp.maximum(x[0] - 1, x[1] - a - 2 * b))

    a, b = np.array([5.0, 6]), np.array([5.0, 7])
    first, swapped = fingerprint(far, (a, b), in_axes), fingerprint(far, (b, a), in_axes)
    for version in (jax.__version__, "0.0"):
        assert swapped.difference(stored_under(version, first))


def test_later_options_count():
    changes = [{}, {"fallback": False}, {"multipliers": True}, {"projecting": True}]
    metrics = np.ones(2), np.eye(2), qfp.PerMember(STARTS[1:3])
    changes += [{"projecting": True, "metric": metric} for metric in metrics]
    hashes = {fingerprint(ball, (1.0,), **change).entries["data"] for change in changes}
    assert len(hashes) == len(changes)


def test_the_numbers_hash_is_the_same_under_every_version():
    """Manifests hold such hashes. If this one changes, they are refused after an upgrade."""
    matrix = np.arange(6.0).reshape(3, 2)

    def rows(x, shift):
        smooth = jax.nn.logsumexp(matrix @ x) + jnp.linalg.norm(x - shift) + x[-1] ** 1.5
        nested = [nest(box(1.0, 5.0, "numpy"))(x) for nest in NESTINGS.values()]
        return [smooth, jnp.clip(x, -1, 4).mean(), jax.nn.softplus(x[np.array([1, 0])]), *nested]

    assert fingerprint(rows, (np.ones(2),)).entries["numbers"].startswith("b8829a53e27af850")


def displayed(x):
    """Its text holds a jaxpr within a named tuple too, which JAX colours apart."""
    solved = jnp.linalg.solve(np.array([[2.0, 1], [1, 3]]), x)
    return jax.nn.relu(solved) + lax.cond(x[0] > 0, jnp.sin, jnp.cos, x) - 1 / 3


IN_A_TERMINAL = """
import json, re, sys, jax, numpy
jax.config.update("jax_enable_x64", True)
from test_fingerprint import displayed, fingerprint
numpy.set_printoptions(precision=2, threshold=1)
found = fingerprint(displayed)
now = found.entries
numpy.set_printoptions(precision=8, threshold=1000)
released = now | {"code": found._code(lambda jaxpr: re.sub("0x[0-9a-f]+", "", str(jaxpr)))}
json.dump([now, released], open(sys.argv[1], "w"))
"""


@pytest.mark.slow
@pytest.mark.every_jax
def test_a_run_begun_in_a_terminal_resumes_without_one(tmp_path):
    ends, file = pytest.importorskip("pty").openpty(), tmp_path / "entries.json"
    settings = os.environ | {"TERM": "xterm", "PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-c", IN_A_TERMINAL, file]
    subprocess.run(command, stdout=ends[1], env=settings, check=True)
    for end in ends:
        os.close(end)
    (now, released), here = json.loads(file.read_text()), fingerprint(displayed)
    assert now["code"] == here.entries["code"] != released["code"]
    assert here.difference(now) is None and here.difference(released) is None
    assert here.difference(now | {"code": "another"})
