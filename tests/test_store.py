"""Results on disk."""

import errno
import json
import os
import re
import runpy
import shutil
import signal
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import qfpjax as qfp
from qfpjax._batch_api import make_job
from qfpjax._bulk.identity.fingerprint import Fingerprint
from qfpjax._bulk.storage import disk
from qfpjax._bulk.storage.opening import open_for_run
from qfpjax._bulk.storage.store import Store

STORED = Path(__file__).parent / "stored" / "format-1"


def disc(x, radius):
    return x["u"] @ x["u"] + x["v"][0] ** 2 - radius**2


def run(folder, radius=1.0, function=disc, first=0.0, **options):
    starts = {"u": np.linspace(first, 5, 20).reshape(10, 2), "v": (np.arange(10.0),)}
    options = {"chunk_size": 4, "out": folder, "history": 2} | options
    return qfp.solve_batch(qfp.Convex(function), starts, (radius,), **options)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def assert_same(found, expected):
    for name in ("x", "status", "violation", "steps", "radius", "conflict", "value"):
        np.testing.assert_equal(getattr(found, name), getattr(expected, name))
    np.testing.assert_equal(vars(found.history), vars(expected.history))


def test_load_and_plain_numpy_read_what_was_returned(tmp_path):
    result = run(tmp_path)
    assert_same(qfp.load(tmp_path), result)
    chunks = [np.load(path, allow_pickle=False) for path in sorted(tmp_path.glob("chunk-*.npz"))]
    np.testing.assert_array_equal(np.concatenate([chunk["x.0"] for chunk in chunks]), result.x["u"])


def test_resuming_solves_only_what_is_missing(tmp_path):
    whole = run(tmp_path)
    (tmp_path / "chunk-000001.npz").rename(tmp_path / "chunk-000001.npz.7.unfinished")
    kept = (tmp_path / "chunk-000002.npz").stat().st_ino
    with pytest.raises(qfp.StoreError, match="2 of 3 chunks"):
        qfp.load(tmp_path)
    assert len(qfp.load(tmp_path, partial=True).status) == 4
    assert_same(run(tmp_path, chunk_size=None), whole)
    assert (tmp_path / "chunk-000002.npz").stat().st_ino == kept and len(contents(tmp_path)) == 4


@pytest.mark.parametrize(
    "change",
    [
        {"radius": 1.0000001},
        {"first": 0.1},
        {"tol": 1e-7},
        {"method": qfp.Parallel()},
        {"bounds": (-9, 9)},
        {"function": lambda x, radius: disc(x, radius) - 1e-13},
    ],
    ids=lambda change: next(iter(change)),
)
def test_another_problem_is_refused(tmp_path, change):
    run(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(qfp.StoreError, match="different problem"):
        run(tmp_path, **change)
    assert contents(tmp_path) == before


def flip_a_byte(folder):
    damaged = bytearray((folder / "chunk-000001.npz").read_bytes())
    damaged[damaged.index(b"\x93NUMPY") + 130] ^= 1
    (folder / "chunk-000001.npz").write_bytes(damaged)


def raise_the_format(folder):
    manifest = json.loads((folder / "manifest.json").read_text())
    (folder / "manifest.json").write_text(json.dumps(manifest | {"format": 4}))


@pytest.mark.parametrize(
    ("message", "spoil"),
    [
        ("chunk-000001.npz is damaged", flip_a_byte),
        (
            "chunk-000001.npz is damaged",
            lambda folder: os.truncate(folder / "chunk-000001.npz", 99),
        ),
        ("another place", lambda f: shutil.copy(f / "chunk-000000.npz", f / "chunk-000001.npz")),
        ("manifest.json is damaged", lambda folder: (folder / "manifest.json").write_text("[1")),
        ("manifest.json", lambda folder: (folder / "manifest.json").unlink()),
        ("format 4.*Upgrade", raise_the_format),
    ],
)
def test_a_spoilt_folder_is_named_and_left_alone(tmp_path, message, spoil):
    run(tmp_path)
    spoil(tmp_path)
    before = contents(tmp_path)
    for call in (run, qfp.load):
        with pytest.raises(qfp.StoreError, match=message):
            call(tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "full"), KeyboardInterrupt()])
def test_a_full_disk_or_ctrl_c_keeps_finished_chunks(tmp_path, monkeypatch, error):
    def fail_later(descriptor):
        if (tmp_path / "chunk-000000.npz").exists():
            raise error

    with monkeypatch.context() as patch, pytest.raises(type(error)):
        patch.setattr(os, "fsync", fail_later)
        run(tmp_path)
    assert sorted(contents(tmp_path)) == ["chunk-000000.npz", "manifest.json"]
    assert_same(run(tmp_path), run(None))


def test_a_second_writer_in_another_thread_is_refused(tmp_path, monkeypatch):
    write, refusals = Store.write, []

    def write_and_intrude(store, chunk, solution):
        (tmp_path / "under-way.unfinished").touch()
        before = contents(tmp_path)
        with ThreadPoolExecutor(1) as pool:
            refusals.append(pool.submit(run, tmp_path).exception())
        assert contents(tmp_path) == before
        write(store, chunk, solution)

    with monkeypatch.context() as patch:
        patch.setattr(Store, "write", write_and_intrude)
        first = run(tmp_path)
    assert [isinstance(e, qfp.StoreError) and "in use" in str(e) for e in refusals] == [True] * 3
    assert_same(run(tmp_path), first)


def test_another_process_holds_the_folder_until_it_is_killed(tmp_path):
    whole = run(tmp_path)
    (tmp_path / "chunk-000001.npz").unlink()
    program = (
        "import pathlib, sys; from qfpjax._bulk.storage.disk import locked\n"
        "with locked(pathlib.Path(sys.argv[1])): print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program, tmp_path], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(qfp.StoreError, match="in use"):
            run(tmp_path)
        assert len(qfp.load(tmp_path, partial=True).status) == 4
        holder.kill()
    assert_same(run(tmp_path), whole)


def test_a_file_system_that_cannot_lock_or_sync_folders_still_serves(tmp_path, monkeypatch):
    def refuse_folders(descriptor, *options):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(errno.EINVAL, "not supported")

    monkeypatch.setattr("fcntl.flock", refuse_folders)
    monkeypatch.setattr(os, "fsync", refuse_folders)
    assert_same(run(tmp_path), qfp.load(tmp_path))


def test_a_lock_file_that_a_power_cut_left_is_named(tmp_path, monkeypatch):
    with monkeypatch.context() as windows:
        windows.setattr(sys, "platform", "win32")
        locked = runpy.run_path(disk.__file__)["locked"]
    monkeypatch.setattr(os, "O_TEMPORARY", 0, raising=False)
    monkeypatch.setattr(disk, "locked", locked)
    (tmp_path / "writer.lock").touch()
    with pytest.raises(qfp.StoreError, match=re.escape(f"delete {tmp_path / 'writer.lock'}")):
        run(tmp_path)
    (tmp_path / "writer.lock").unlink()
    assert_same(run(tmp_path), run(None))


@pytest.mark.parametrize("supported", [True, False])
def test_macos_is_asked_to_empty_the_drives_cache(tmp_path, monkeypatch, supported):
    requests, plain = [], []

    def control(descriptor, request):
        requests.append(request)
        if not supported:
            raise OSError(errno.ENOTSUP, "not supported")

    with monkeypatch.context() as macos:
        macos.setattr(sys, "platform", "darwin")
        macos.setattr("fcntl.F_FULLFSYNC", 51, raising=False)
        macos.setattr("fcntl.fcntl", control)
        macos.setattr(os, "fsync", plain.append)
        disk.write_atomically(tmp_path / "file", lambda file: file.write(b"data"))
    assert requests == [51, 51] and len(plain) == (0 if supported else 2)  # the file and its folder


def test_every_new_name_is_synced(tmp_path, monkeypatch):
    listings = []

    def note(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            listings.append(sorted(os.listdir(descriptor)))

    monkeypatch.setattr(os, "fsync", note)
    run(tmp_path / "new")
    chunks = [f"chunk-00000{k}.npz" for k in range(3)]
    assert listings == [["new"], *([*chunks[:k], "manifest.json"] for k in range(4))]


@pytest.mark.parametrize("name", ["chunk-000001.npz", "manifest.json"])
def test_a_failing_disk_is_not_called_damage(tmp_path, monkeypatch, name):
    run(tmp_path)
    read = Path.read_bytes

    def fail(path):
        if path.name == name:
            raise OSError(errno.EIO, "Input/output error")
        return read(path)

    monkeypatch.setattr(Path, "read_bytes", fail)
    for call in (run, qfp.load):
        with pytest.raises(OSError, match=f"{name}: Input/output error.*may be intact") as caught:
            call(tmp_path)
        assert caught.value.errno == errno.EIO


def test_multipliers_are_stored_in_format_2(tmp_path):
    plain = run(tmp_path / "plain", chunk_size=10)
    solution = plain.replace(multipliers=np.arange(10.0)[:, None], bound_multipliers=plain.x)
    batch = make_job(plain.x, (1.0,), constraints=disc, multipliers=True).batch
    fingerprint = Fingerprint(batch)
    with open_for_run(tmp_path / "more", fingerprint, 10) as (store, _):
        store.write(0, solution)
    with open_for_run(tmp_path / "more", fingerprint, 10) as (_, finished):
        assert finished == {0}
    for name, number, written in (("plain", 1, plain), ("more", 2, solution)):
        assert json.loads((tmp_path / name / "manifest.json").read_text())["format"] == number
        with np.load(tmp_path / name / "chunk-000000.npz") as chunk:
            assert chunk["format"] == number
        loaded = qfp.load(tmp_path / name)
        np.testing.assert_equal(loaded.multipliers, written.multipliers)
        np.testing.assert_equal(loaded.bound_multipliers, written.bound_multipliers)


def test_violations_alone_are_stored_in_format_3(tmp_path):
    """The folder in tests/stored is the first of its format. Never regenerate it."""
    options = {"history": "violation", "max_steps": 30}
    stored, fresh = qfp.load(STORED.with_name("format-3")), run(tmp_path / "new", **options)
    assert json.loads((tmp_path / "new" / "manifest.json").read_text())["format"] == 3
    assert stored.history.x is None and stored.history.violation.shape == (10, 31)
    assert_same(qfp.load(tmp_path / "new"), fresh)
    with pytest.raises(qfp.StoreError, match="different problem"):
        run(tmp_path / "new", history=True, max_steps=30)
    shutil.copytree(STORED.with_name("format-3"), tmp_path / "old")
    (tmp_path / "old" / "chunk-000002.npz").unlink()
    resumed = run(tmp_path / "old", **options)
    np.testing.assert_allclose(resumed.history.violation, stored.history.violation, atol=1e-9)


def press_ctrl_c(call, at):
    """Send a real SIGINT at the `at`-th line that is run inside `zipfile` or `threading`."""
    lines = 0

    def count(frame, event, argument):
        nonlocal lines
        if Path(frame.f_code.co_filename).match("*/threading.py") or "zipfile" in str(frame.f_code):
            lines += 1
            if lines == at:
                signal.raise_signal(signal.SIGINT)
            return count

    handler, tracer = signal.signal(signal.SIGINT, signal.default_int_handler), sys.gettrace()
    sys.settrace(count)
    try:
        call()
    except KeyboardInterrupt:
        return lines, True
    finally:
        sys.settrace(tracer)
        assert signal.signal(signal.SIGINT, handler) is signal.default_int_handler
    return lines, False


@pytest.mark.slow
@pytest.mark.every_jax
@pytest.mark.parametrize("resuming", [False, True])
def test_ctrl_c_at_any_moment_is_a_keyboard_interrupt(tmp_path, resuming):
    whole = run(tmp_path / "whole")
    lines, _ = press_ctrl_c(lambda: run(tmp_path / ("whole" if resuming else "count")), None)
    for at in np.random.default_rng(0).choice(lines * 9 // 10, 25, replace=False) + 1:
        folder = tmp_path / ("whole" if resuming else str(at))
        assert press_ctrl_c(lambda folder=folder: run(folder), at)[1]
        assert not list(folder.glob("*.unfinished"))
        assert_same(run(folder), whole)


def test_a_folder_in_format_1_opens_and_resumes(tmp_path):
    """The files in tests/stored were written by the first release. Never regenerate them."""
    stored = qfp.load(STORED)
    assert stored.success.all() and stored.history.x["u"].shape == (10, 3, 2)
    assert ((stored.x["u"] ** 2).sum(1) + stored.x["v"][0] ** 2).max() <= 1 + 1e-6
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    (tmp_path / "chunk-000002.npz").unlink()
    resumed = run(tmp_path)
    assert resumed.success.all()
    np.testing.assert_array_equal(resumed.x["u"][:8], stored.x["u"][:8])
