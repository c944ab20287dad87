"""Open the folder of a run: on every host alike, and for one writer."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from qfpjax._bulk import hosts
from qfpjax._bulk.identity.fingerprint import Fingerprint
from qfpjax._bulk.storage import disk
from qfpjax._bulk.storage.store import Store, StoreError


@contextlib.contextmanager
def open_for_run(
    folder: Path, fingerprint: Fingerprint, chunk_size: int
) -> Iterator[tuple[Store, set[int]]]:
    """The store and its finished chunks. Every refusal comes before anything is written."""
    with contextlib.ExitStack() as held:
        with hosts.failing_together(StoreError):
            store = Store.new(folder, fingerprint, chunk_size)
            if folder.exists() and not folder.is_dir():
                raise StoreError(f"out: {folder} is a file, not a folder.")
            if hosts.is_leader():
                disk.make_folder(folder)
                _lock(folder, held)
        with hosts.failing_together(StoreError):
            store = Store.left_by(folder, fingerprint) or store
            finished = store.finished()
            for chunk in finished:  # find damage now, not hours later
                store.read(chunk)
        if others := hosts.disagreeing([store.chunk_size, sorted(finished)]):
            raise StoreError(
                f"out: process {others[0]} and process 0 see different chunks in {folder}. "
                "Give every host the same folder, on a shared file system."
            )
        with hosts.failing_together(StoreError):
            if hosts.is_leader():
                store.claim()
        yield store, finished


def _lock(folder: Path, held: contextlib.ExitStack) -> None:
    try:
        held.enter_context(disk.locked(folder))
    except BlockingIOError:
        file = folder / disk.WINDOWS_LOCK
        stale = f" If there is none, as after a power cut, delete {file}." if file.exists() else ""
        raise StoreError(
            f"{folder} is in use: another run is writing to it. "
            f"Wait for that run or stop it, or use another folder.{stale}"
        ) from None
