"""The command line. Most calls run in this process, to spare its start-up."""

import json
import os
import pty
import random
import signal
import subprocess
import sys
import termios
import time

import chex
import jax
import numpy as np
import pandas as pd
import pytest

import qfpjax as qfp
from qfpjax._cli.main import main

DISC = """
import qfpjax as qfp
shape, bound = 2, 0.01  # a name like one of ours is fine if the file uses it
constraints = qfp.Convex(lambda x: x @ x - bound)
"""
# A process that is started in the background inherits a SIGINT that is ignored.
INTERRUPTIBLE = (
    "import signal; signal.signal(2, signal.default_int_handler); import qfpjax.__main__"
)


@pytest.fixture(autouse=True)
def away_from_home(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "caches"))


@pytest.fixture
def command(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(text, *options):
        (tmp_path / "problem.py").write_text(text)
        return main(["problem.py", *options]), *capsys.readouterr()

    yield run
    jax.config.update("jax_enable_x64", True)


@pytest.mark.slow
@pytest.mark.every_jax
def test_no_arguments_on_a_terminal():
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    done = subprocess.run(
        [sys.executable, "-m", "qfpjax"], stdout=subprocess.PIPE, stderr=terminal, text=True
    )
    assert done.returncode == 0 and "4,096 of 4,096 (100%)" in done.stdout
    assert all(word in done.stdout for word in ("steps", "worst violation", "solves per second"))
    assert "4096/4096" in os.read(screen, 1 << 16).decode()


def test_every_output(command, tmp_path):
    np.save(tmp_path / "starts.npy", np.arange(12).reshape(6, 2))
    options = "--starts starts.npy --precision float32 --out run --tol 1e-3"
    options += " --summary s.json --plot p.png --csv run/r.csv"
    code, out, err = command(DISC, *options.split())
    assert (code, err) == (0, "") and "6 of 6" in out
    assert json.loads((tmp_path / "s.json").read_text())["statuses"] == {"SUCCESS": 6}
    assert qfp.load(tmp_path / "run").x.dtype == np.float32
    table = pd.read_csv(tmp_path / "run" / "r.csv")[["x[0]", "x[1]"]]
    np.testing.assert_array_equal(table.to_numpy(np.float32), qfp.load(tmp_path / "run").x)
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    code, out, err = command(DISC, "--starts", "7", "--out", "run")
    assert code == 2 and "different problem" in err


def test_a_row_for_each_member_of_the_args(command, tmp_path, monkeypatch):
    monkeypatch.setattr("qfpjax._cli.results_file._CELLS_AT_ONCE", 20)
    text = (
        "import qfpjax as qfp\nshape, bounds = 2, (0, 1)\n"
        "constraints = qfp.Convex(lambda x, least: least - x.sum())\n"
        "args, in_axes = ([0.5, 1.0, 1.5, 1.9, 2.5],), 0"
    )
    for _ in ("solved", "read from disk"):
        options = "--csv r.csv --chunk-size 3 --out run --no-fallback"
        code, out, _ = command(text, *options.split())
        table = pd.read_csv(tmp_path / "r.csv", index_col="member")
        assert code == 1 and "4 of 5" in out and list(table.index) == [0, 1, 2, 3, 4]
        assert list(table.status) == ["SUCCESS"] * 4 + ["STALLED"]
        shortfall = [0.5, 1, 1.5, 1.9, 2.5] - table["x[0]"] - table["x[1]"]
        np.testing.assert_allclose(table.violation, shortfall, atol=1e-12)
    assert "has 5 members, but x0 has 6" in command(text, "--starts", "6")[2]


def test_counts_and_files_of_starts(command, tmp_path):
    (tmp_path / "starts.csv").write_text("x;y\n1,5;2\n3;4\n5;6\n")
    assert "3 of 3" in command(DISC, "--starts", "starts.csv", "--no-cache")[1]
    assert not (tmp_path / "caches").exists()
    assert "20 of 20" in command(DISC, "--starts", "2e1")[1]
    assert jax.config.jax_compilation_cache_dir != str(tmp_path / "caches" / "qfpjax")
    np.save(tmp_path / "wide.npy", np.ones((2, 50)))
    code, _, err = command(DISC, "--starts", "wide.npy")
    assert code == 2 and "`shape` is (2,)" in err


@pytest.mark.parametrize(("flags", "passed"), [([], "True"), (["--no-fallback"], "False")])
def test_no_fallback_is_passed_on(command, monkeypatch, flags, passed):
    def report(fallback=True, **others):
        raise ValueError(f"fallback={fallback}")

    monkeypatch.setattr("qfpjax._cli.main.make_job", report)
    assert f"fallback={passed}" in command(DISC, *flags)[2]


def test_some_unsolved(command):
    code, out, _ = command(DISC, "--starts", "5", "--method", "parallel", "--max-steps", "1")
    assert code == 1 and "MAX_STEPS" in out and "Raise `max_steps`" in out


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("shape = 2\nconstraints = (", "", "problem.py, line 2: SyntaxError"),
        ("shape = 2\n\nconstraints = nothing", "", "problem.py, line 3: NameError"),
        (
            "shape = 2\ndef constraints(x):\n    return x[0] if x[0] else 1",
            "",
            "line 3: TypeError: constraints is not",
        ),
        ("shape = 2\ndef constraints(x):\n    return x.nope", "", "line 3: AttributeError"),
        ("shape = 2", "", "must define `constraints`"),
        (DISC + "maximise = True", "", "Call it `maximize`"),
        ("shape = 1\nobjective = abs\ndef constraint(x): return x", "", "Call it `constraints`"),
        ("constraints = abs", "", "define `shape`"),
        (DISC, "--starts missing.npy", "--starts must be"),
        (DISC, "--starts 2.5", "whole number"),
        (DISC, "--starts 10.000", "thousands"),
        (DISC, "--starts 0", "no starts"),
        (DISC, "--tol -1", "tol must be"),
        (DISC, "--method level", "method must be"),
        (DISC, "--summary nowhere/s.json", "--summary"),
        (DISC, "--csv nowhere/r.csv", "--csv"),
        (DISC, "--starts s.csv --csv ./s.csv", "is an input"),
    ],
)
def test_wrong_calls(command, text, options, message):
    code, out, err = command(text, *options.split())
    assert (code, out) == (2, "") and message in err and "Traceback" not in err


@pytest.mark.slow
def test_killed_runs_end_as_an_unbroken_one(tmp_path):
    """QFPJAX_KILLS=20 runs the long form."""
    kills = int(os.environ.get("QFPJAX_KILLS", 3))
    (tmp_path / "problem.py").write_text(DISC)
    call = [
        str(tmp_path / "problem.py"),
        "--starts",
        str(16 * 150 * kills),
        "--chunk-size",
        "16",
        "--out",
    ]
    broken, chance = tmp_path / "broken", random.Random(0)
    for ending in [signal.SIGKILL] * kills + [signal.SIGINT]:
        before = len(list(broken.glob("*.npz")))
        process = subprocess.Popen([sys.executable, "-c", INTERRUPTIBLE, *call, str(broken)])
        while len(list(broken.glob("*.npz"))) <= before and process.poll() is None:
            time.sleep(0.005)
        time.sleep(chance.uniform(0, 0.03))
        process.send_signal(ending)
        assert process.wait(60) == (130 if ending == signal.SIGINT else -signal.SIGKILL)
    assert main([*call, str(broken)]) == main([*call, str(tmp_path / "whole")]) == 0
    chex.assert_trees_all_equal(qfp.load(broken), qfp.load(tmp_path / "whole"))


def test_explain_says_what_is_read_and_solves_nothing(command, tmp_path):
    text = "import jax.numpy as jnp\nshape = 2\n\ndef constraints(x):\n    return jnp.sin(x)\n"
    code, out, _ = command(text, "--explain", "--out", "run")
    assert code == 0 and "rows 0 to 1" in out and "problem.py:5" in out
    assert not (tmp_path / "run").exists()
