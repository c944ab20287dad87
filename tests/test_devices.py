"""Several devices, several processes, and lowering for accelerators that are not here."""

import os
import shlex
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qfpjax as qfp
from qfpjax._core import factors

PRELUDE = """
import sys
import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_platforms", "cpu")
folder, rank = sys.argv[1], int(sys.argv[2])
if rank >= 0:
    jax.distributed.initialize("127.0.0.1:7531", 2, rank, initialization_timeout=60,
                               coordinator_bind_address="127.0.0.1:7531")
import qfpjax as qfp
"""
PROGRAM = """
random = np.random.default_rng(0)
rows = qfp.Linear(random.normal(size=(9, 4)), upper=qfp.PerMember(random.uniform(0.1, 1, (103, 9))))
starts = qfp.RandomStarts(103, 4, low=-5, high=5)
qfp._bulk.running.engine._MOST_QUICKEST_NUMBERS = 0  # run as a large batch does
qfp._loop.forms._MOST_LANES = 8
result = qfp.solve_batch(rows, starts, max_steps=4, chunk_size=53, out=folder)
np.save(f"{folder}-{rank}.npy", result.x)
qfp.solve_batch(rows, starts, max_steps=10**8, history=2, out=f"{folder}/slots")
print(jax.device_count())
"""


DISAGREEMENTS = """
import contextlib, os, pathlib
import pytest
from qfpjax._bulk.storage.disk import locked

def call(limit=1.0, starts=np.ones((4, 2)), **options):
    limits = np.array([1, limit])
    return qfp.solve_batch(qfp.Convex(jax.jit(lambda x: x - limits)), starts, **options)

for message, change in [
    ("their arguments differ", {"limit": 1.0 + rank}),
    ("their arguments differ", {"limit": 1.0 + rank, "out": folder}),
    ("the starts", {"starts": np.ones((4, 2)) + rank}),
    ("the starts", {"starts": np.ones((4 * rank, 2))}),
    ("`out` differ", {"out": folder if rank else None}),
]:
    with pytest.raises(ValueError, match=f"{message}.* between process 0 and process 1"):
        call(**change)
assert not os.path.exists(folder)

own = pathlib.Path(f"{folder}-{rank}")
own.mkdir()
with contextlib.nullcontext() if rank else locked(own):
    with pytest.raises(qfp.StoreError, match="in use"):
        call(out=own)
assert call(out=own).success.all()
with pytest.raises(qfp.StoreError, match="see different chunks"):
    call(out=own)
(own / "done").touch()
"""


def start(folder, rank, program=PROGRAM):
    return [sys.executable, "-c", PRELUDE + program, str(folder), str(rank)]


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("devices") / "one"
    subprocess.run(start(folder, -1), check=True, timeout=200)
    assert set(qfp.load(folder).status) == {qfp.Status.SUCCESS, qfp.Status.MAX_STEPS}
    return folder


def assert_same(folder, reference):
    for part in (".", "slots"):
        found, expected = qfp.load(folder / part), qfp.load(reference / part)
        np.testing.assert_array_equal(found.status, expected.status)
        np.testing.assert_allclose(found.x, expected.x, atol=1e-12)


@pytest.mark.slow
@pytest.mark.every_jax
def test_four_devices(alone, tmp_path):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    assert (
        subprocess.check_output(start(tmp_path / "run", -1), env=environment, timeout=200) == b"4\n"
    )
    assert_same(tmp_path / "run", alone)


def run_two_processes(folder, program):
    # A namespace of their own has only a loopback device, which starts out down.
    up = (
        "import fcntl, socket, struct; socket.sethostname('localhost'); "
        "fcntl.ioctl(socket.socket(), 0x8914, struct.pack('16sH22x', b'lo', 0x41))"
    )
    isolated, prepare = ["unshare", "-rnu", "sh", "-ec"], shlex.join([sys.executable, "-c", up])
    try:
        subprocess.run([*isolated, prepare], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError) as error:
        pytest.skip(f"cannot make a network namespace: {error}")
    first, second = (
        shlex.join(["timeout", "200", *start(folder, rank, program)]) for rank in (0, 1)
    )
    subprocess.run([*isolated, f"{prepare}; {first} & {second}; wait $!"], check=True)


@pytest.mark.slow
@pytest.mark.every_jax
def test_hosts_refuse_together(tmp_path):
    run_two_processes(tmp_path / "run", DISAGREEMENTS)
    assert len(list(tmp_path.glob("run-*/done"))) == 2


@pytest.mark.slow
@pytest.mark.every_jax
def test_two_processes(alone, tmp_path):
    run_two_processes(tmp_path / "run", PROGRAM)
    assert_same(tmp_path / "run", alone)
    for rank in (0, 1):
        np.testing.assert_allclose(
            np.load(tmp_path / f"run-{rank}.npy"), qfp.load(alone).x, atol=1e-12
        )


def rows(x, a):
    return jnp.sqrt(1 + (a * jnp.eye(2) @ x) ** 2) - 2


CALLS = {
    "solve": lambda a, x: qfp.solve([qfp.Convex(rows), qfp.Linear([1, 1], 0)], x, (a,)).x,
    "project": lambda a, x: qfp.project(qfp.Linear([[a, 1], [1, 2]], [0, 0], [0, 1]), x).x,
    "minimize": lambda a, x: qfp.minimize(rows, x, (a,), bounds=(1, 2)).x,
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
def test_lowering_for_accelerators(name):
    with jax.enable_x64(False):
        gradients = jax.vmap(jax.value_and_grad(lambda a, x: CALLS[name](a, x).sum()))
        text = jax.export.export(jax.jit(gradients), platforms=["cuda", "tpu"])(
            jnp.ones(3), jnp.ones((3, 2))
        ).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
    assert "callback" not in "".join(line for line in text.splitlines() if "custom_call" in line)


@pytest.mark.parametrize("make", [qfp.star_subgradient, lambda f: qfp.lower_subgradient(f, 2.0)])
def test_subgradients_ask_for_full_precision(make):
    subgradient = make(lambda x, a: jnp.tanh(a @ x))
    for function in (subgradient, jax.jacrev(subgradient, 1)):
        text = jax.jit(function).lower(np.ones(3, "f"), np.ones((2, 3), "f")).as_text()
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert products and all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(2, 3, 40), (2, 40, 3)])
def test_the_accelerators_decomposition_of_a_long_matrix(shape, dtype):
    matrices = np.random.default_rng(0).normal(size=shape).astype(dtype)
    matrices[1, 0], matrices[1, :, 0] = 0, 0  # of lower rank
    left, sizes, right = map(np.asarray, jax.jit(factors._svd_by_qr)(matrices))
    close = {"atol": 100 * np.finfo(dtype).eps}
    np.testing.assert_allclose(sizes, np.linalg.svd(matrices, compute_uv=False), **close)
    np.testing.assert_allclose(left * sizes[:, None] @ right, matrices, **close)
    for frame in (*left.swapaxes(1, 2), *right):
        np.testing.assert_allclose(frame @ frame.T, np.eye(3), **close)
