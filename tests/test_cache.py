"""The command line's compilation cache."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from qfpjax._cli import cache
from qfpjax._cli.cache import compilation_cache

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    if jax.config.jax_compilation_cache_dir is not None:
        pytest.skip("a cache is configured already")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv(cache.OFF_SWITCH, raising=False)
    return tmp_path / "qfpjax"


def compile_afresh():
    assert float(jax.jit(lambda x: 3 * x)(np.float32(2))) == 6


def test_it_is_on_only_inside(folder):
    before = dict(jax.config.values)
    with compilation_cache(True):
        compile_afresh()
    (entry,) = folder.iterdir()
    entry.unlink()
    compile_afresh()
    assert not list(folder.iterdir()) and jax.config.values == before


@pytest.mark.parametrize(("wanted", "variable"), [(False, ""), (True, "1")])
def test_it_can_be_turned_off(folder, monkeypatch, wanted, variable):
    monkeypatch.setenv(cache.OFF_SWITCH, variable)
    with compilation_cache(wanted):
        compile_afresh()
    assert not folder.exists()


def test_the_users_own_cache_is_kept(folder, tmp_path):
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "own"))
    try:
        with compilation_cache(True):
            assert jax.config.jax_compilation_cache_dir == str(tmp_path / "own")
    finally:
        jax.config.update("jax_compilation_cache_dir", None)
    assert not folder.exists()


def test_a_damaged_entry_is_replaced_in_silence(folder, capfd):
    with compilation_cache(True):
        compile_afresh()
        (entry,) = folder.iterdir()
        os.truncate(entry, 20)
        compile_afresh()
    assert entry.stat().st_size > 20 and capfd.readouterr() == ("", "")


def test_an_unusable_folder_is_passed_over(folder, capfd):
    with compilation_cache(True):
        compile_afresh()
        (entry,) = folder.iterdir()
        entry.unlink()
        folder.rmdir()
        folder.write_text("in the way")
        compile_afresh()
    with compilation_cache(True):
        compile_afresh()
    assert capfd.readouterr() == ("", "")


def test_the_oldest_entries_make_room(folder, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 25)
    folder.mkdir()
    for age in range(4):
        (folder / f"{age}-cache").write_bytes(bytes(10))
        os.utime(folder / f"{age}-cache", (0, 100 - age))
    with compilation_cache(True):
        assert sorted(path.name for path in folder.iterdir()) == ["0-cache", "1-cache"]


@pytest.mark.slow
@pytest.mark.every_jax
def test_a_second_command_adds_nothing_and_is_silent(folder, tmp_path):
    (tmp_path / "p.py").write_text(
        "import qfpjax\nshape = 2\nconstraints = qfpjax.Linear([1, 1], 3)"
    )
    command = [sys.executable, "-m", "qfpjax", str(tmp_path / "p.py"), "--starts", "8"]
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    entries = []
    for _ in range(2):
        done = subprocess.run(command, capture_output=True, text=True, env=environment)
        assert (done.returncode, done.stderr) == (0, "") and "8 of 8" in done.stdout
        entries.append({path: path.stat().st_mtime_ns for path in folder.iterdir()})
    assert entries[0] and entries[0] == entries[1]
