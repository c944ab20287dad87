"""Starts from a .npy, .npz or CSV file, checked against the problem's `shape`."""

import math
import zipfile
import zlib
from pathlib import Path

import numpy as np

from qfpjax._cli.table import read_table
from qfpjax._model.validate import as_count

_NPY, _ZIP = b"\x93NUMPY", b"PK"
_NAMES_IN_ARCHIVES = ("starts", "x")  # a saved chunk has x


def read_starts_file(path: Path, shape: object) -> np.ndarray:
    """One start for each entry of the first axis. `shape` is None if the problem gives none."""
    wanted = None
    if shape is not None:
        wanted = tuple(as_count(n, "shape", 1) for n in np.ravel(np.asarray(shape)).tolist())
    try:
        return _checked(_read(path, wanted), wanted)
    except OSError as error:
        raise ValueError(
            f"--starts must be a count or a .npy, .npz or CSV file; {path}: {error.strerror}."
        ) from None
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"--starts {path}: {error}") from None


def _read(path: Path, shape: tuple[int, ...] | None) -> np.ndarray:
    with path.open("rb") as file:
        opening = file.read(len(_NPY))
        if opening == _NPY or path.suffix == ".npy":
            return np.lib.format.open_memmap(path, mode="r")
        if (opening.startswith(_ZIP) and not opening[2:3].isalnum()) or path.suffix == ".npz":
            return _from_archive(path)
        content = opening + file.read()
    table = read_table(content, None if shape is None else math.prod(shape))
    if shape is None:
        return table
    if table.shape[1] != math.prod(shape):
        raise ValueError(
            f"it has {table.shape[1]} columns, but `shape` is {shape}. "
            f"Give one start a row, in {math.prod(shape)} columns."
        )
    return table.reshape(-1, *shape)


def _from_archive(path: Path) -> np.ndarray:
    with zipfile.ZipFile(path) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        if not names:
            raise ValueError("it holds no NumPy array. If it is a workbook, save the sheet as CSV.")
        chosen = names if len(names) == 1 else [n for n in _NAMES_IN_ARCHIVES if n in names]
        if not chosen:
            raise ValueError(f"it holds the arrays {', '.join(names)}. Name one of them `starts`.")
        with archive.open(f"{chosen[0]}.npy") as file:
            return np.lib.format.read_array(file, allow_pickle=False)


def _checked(starts: np.ndarray, shape: tuple[int, ...] | None) -> np.ndarray:
    if starts.dtype.kind not in "biuf" or starts.ndim == 0:
        raise ValueError(
            f"it must hold an array of real numbers, not {starts.dtype} of shape {starts.shape}."
        )
    if shape is not None and starts.shape[1:] != shape:
        raise ValueError(
            f"its array has shape {starts.shape}, but `shape` is {shape}. Put the starts along the "
            f"first axis: ({', '.join(['count', *map(str, shape)])})."
        )
    return starts
