"""Files that survive a crash, and a lock on their folder that does not."""

import contextlib
import errno
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

from qfpjax._bulk.interrupts import deferred_interrupt

UNFINISHED = ".unfinished"
WINDOWS_LOCK = "writer.lock"
# How file systems say that they cannot lock or sync a folder.
_UNSUPPORTED = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.ENOLCK, errno.EBADF)


def read_whole(path: Path) -> bytes:
    """Reading is kept apart from parsing, so that a failing disk never passes for a bad file."""
    try:
        return path.read_bytes()
    except OSError as error:
        raise OSError(
            error.errno,
            f"Could not read {path}: {error.strerror or error}. The file may be intact: "
            "check the disk and its permissions, and repeat the call",
        ) from error


@deferred_interrupt()
def write_atomically(path: Path, write: Callable[[IO[bytes]], Any]) -> None:
    temporary = path.with_name(f"{path.name}.{os.getpid()}{UNFINISHED}")
    try:
        with temporary.open("wb") as file:
            write(file)
            file.flush()
            _sync(file.fileno())
        os.replace(temporary, path)
        _sync_folder(path.parent)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise OSError(
            error.errno,
            f"No room to write {path}. Finished chunks are intact: "
            "free some space and repeat the call",
        ) from None
    finally:
        temporary.unlink(missing_ok=True)


def make_folder(folder: Path) -> None:
    missing = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    for path in missing:
        _sync_folder(path.parent)


def _sync_folder(folder: Path) -> None:
    """A new name is safe from a power cut only once its folder is on the disk too."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:  # Windows opens no folder, and a parent may be closed to us
        return
    try:
        _sync(descriptor)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
    finally:
        os.close(descriptor)


def _sync(descriptor: int) -> None:
    if sys.platform == "darwin":  # where `fsync` leaves the data in the drive's cache
        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            if error.errno not in (*_UNSUPPORTED, errno.EOPNOTSUPP, errno.ENOTTY):
                raise
    os.fsync(descriptor)


if sys.platform == "win32":

    @contextlib.contextmanager
    def locked(folder: Path) -> Iterator[None]:
        """As below, by a file that Windows deletes when its process ends, barring a power cut."""
        try:
            descriptor = os.open(folder / WINDOWS_LOCK, os.O_CREAT | os.O_EXCL | os.O_TEMPORARY)
        except FileExistsError:
            raise BlockingIOError from None
        try:
            yield
        finally:
            os.close(descriptor)

else:
    import fcntl

    @contextlib.contextmanager
    def locked(folder: Path) -> Iterator[None]:
        """Hold the folder, or raise `BlockingIOError` if another process or thread does.

        The lock belongs to a descriptor of the folder: it needs no file, and ends with its process.
        """
        with contextlib.ExitStack() as held:
            descriptor = os.open(folder, os.O_RDONLY)
            held.callback(os.close, descriptor)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                # Closing is not enough if a forked child has a copy of the descriptor.
                held.callback(fcntl.flock, descriptor, fcntl.LOCK_UN)
            except OSError as error:
                if error.errno not in _UNSUPPORTED:
                    raise
            yield
