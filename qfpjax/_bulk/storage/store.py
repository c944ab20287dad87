"""Results on disk: a manifest, and one file per chunk. docs/bulk.md specifies the format."""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from qfpjax._bulk.identity.digests import hash_json
from qfpjax._bulk.identity.fingerprint import Fingerprint
from qfpjax._bulk.interrupts import deferred_interrupt
from qfpjax._bulk.storage.disk import UNFINISHED, WINDOWS_LOCK, read_whole, write_atomically
from qfpjax._core.node import PyTree
from qfpjax._solution import History, Solution

# A folder gets the oldest format that holds its results, so that older releases can read it.
_PLAIN_FORMAT, _FORMAT_WITH_MULTIPLIERS, _FORMAT_WITHOUT_ITERATES = 1, 2, 3
_NEWEST_FORMAT = _FORMAT_WITHOUT_ITERATES
_MANIFEST = "manifest.json"
_REQUIRED_FIELDS = ("status", "violation", "steps", "radius")
_OPTIONAL_FIELDS = ("value", "bound", "multipliers")


class StoreError(ValueError):
    """A results folder cannot be used as it is. Nothing in it was changed."""


class Store:
    def __init__(self, folder: Path, manifest: dict[str, Any]) -> None:
        self.folder, self.manifest = folder, manifest
        self.members: int = manifest["members"]
        self.chunk_size: int = manifest["chunk_size"]
        self.chunks = -(-self.members // self.chunk_size)
        # Chunks name the manifest that they belong to, so a stray or edited one is noticed.
        self.run = hash_json(manifest)

    @classmethod
    def open(cls, folder: Path) -> "Store":
        path = folder / _MANIFEST
        if not path.is_file():
            raise StoreError(f"{folder} holds no qfpjax results: {_MANIFEST} is missing.")
        try:
            manifest = json.loads(read_whole(path))
            if manifest["format"] > _NEWEST_FORMAT:
                raise StoreError(
                    f"{folder} has format {manifest['format']}, and this release reads up to "
                    f"{_NEWEST_FORMAT}. Upgrade qfpjax, or use another folder."
                )
            missing = {"data", "probes", "versions", "code"} - set(manifest["problem"])
            if missing or not {"x", "rows"} <= set(manifest):
                raise KeyError("an entry is missing")
            return cls(folder, manifest)
        except (
            json.JSONDecodeError,
            UnicodeError,
            KeyError,
            TypeError,
            ZeroDivisionError,
        ) as error:
            raise StoreError(
                f"{path} is damaged ({error}). Restore it, or use another folder."
            ) from None

    @classmethod
    def new(cls, folder: Path, fingerprint: Fingerprint, chunk_size: int) -> "Store":
        """The store of a run that starts from nothing. Writes nothing."""
        batch, call = fingerprint.batch, fingerprint.call
        oldest = _FORMAT_WITH_MULTIPLIERS if call.multipliers else _PLAIN_FORMAT
        manifest = {
            "format": oldest if call.records_x else _FORMAT_WITHOUT_ITERATES,
            "members": batch.size,
            "chunk_size": chunk_size,
            "x": _describe(batch.call.layout.template()),
            "rows": sum(batch.rows),
            "problem": fingerprint.entries,
        }
        return cls(folder, manifest)

    @classmethod
    def left_by(cls, folder: Path, fingerprint: Fingerprint) -> "Store | None":
        """The store that this problem left in the folder; None if that is empty. Writes nothing."""
        names = os.listdir(folder) if folder.exists() else []
        if _MANIFEST in names:
            store = cls.open(folder)
            if reason := fingerprint.difference(store.manifest["problem"]):
                raise StoreError(
                    f"{folder} holds the results of a different problem: {reason}. "
                    "Use another folder, or remove this one."
                )
            return store
        if any(not name.endswith(UNFINISHED) and name != WINDOWS_LOCK for name in names):
            raise StoreError(
                f"{folder} is not empty and has no {_MANIFEST}. Use an empty or a new folder."
            )
        return None

    def claim(self) -> None:
        """Make the folder ready for writing. The caller holds its lock."""
        for leftover in self.folder.glob(f"*{UNFINISHED}"):
            leftover.unlink(missing_ok=True)
        if not (self.folder / _MANIFEST).exists():
            text = json.dumps(self.manifest, indent=1).encode()
            write_atomically(self.folder / _MANIFEST, lambda file: file.write(text))

    def path(self, chunk: int) -> Path:
        return self.folder / f"chunk-{chunk:06d}.npz"

    def finished(self) -> set[int]:
        return {chunk for chunk in range(self.chunks) if self.path(chunk).exists()}

    def write(self, chunk: int, solution: Solution) -> None:
        arrays = {name: getattr(solution, name) for name in _REQUIRED_FIELDS + _OPTIONAL_FIELDS}
        arrays |= _named("x", solution.x)
        arrays |= _named("bound_multipliers", solution.bound_multipliers)
        arrays |= {"conflict": np.packbits(solution.conflict, axis=-1)}
        arrays |= {"format": self.manifest["format"], "run": self.run}
        arrays |= {"first": chunk * self.chunk_size}
        if solution.history is not None:
            arrays |= _named("history_x", solution.history.x)
            arrays |= {"history_violation": solution.history.violation}
        present = {name: array for name, array in arrays.items() if array is not None}
        write_atomically(self.path(chunk), lambda file: np.savez(file, **present))

    @deferred_interrupt()
    def read(self, chunk: int, structure: Any = None) -> Solution:
        """One chunk, with x in the given tree structure, or in the stored one."""
        path, first = self.path(chunk), chunk * self.chunk_size
        stored = _rebuild(self.manifest["x"])
        structure = jax.tree.structure(stored) if structure is None else structure
        content = io.BytesIO(read_whole(path))
        try:
            with content, np.load(content, allow_pickle=False) as file:
                if file.zip.testzip() is not None:
                    raise ValueError("wrong checksum")
                arrays: Any = dict(file)
            if (str(arrays["run"]), int(arrays["first"])) != (self.run, first):
                raise ValueError("it belongs to another run, or to another place in this one")

            def tree(name: str) -> PyTree:
                return structure.unflatten([arrays[key] for key in _named(name, stored)])

            def optional(name: str) -> PyTree:
                return tree(name) if any(key.startswith(name) for key in arrays) else None

            recorded = "history_violation" in arrays
            return Solution(
                x=tree("x"),
                conflict=np.unpackbits(
                    arrays["conflict"], axis=-1, count=self.manifest["rows"]
                ).view(bool),
                history=History(optional("history_x"), arrays["history_violation"])
                if recorded
                else None,
                bound_multipliers=optional("bound_multipliers"),
                **{name: arrays[name] for name in _REQUIRED_FIELDS},
                **{name: arrays.get(name) for name in _OPTIONAL_FIELDS},
            )
        except (
            OSError,
            EOFError,
            ValueError,
            KeyError,
            TypeError,
            RuntimeError,
            zipfile.BadZipFile,
            zlib.error,
        ) as error:
            raise StoreError(
                f"{path} is damaged ({error}). Delete that file, "
                "and repeat the call to solve its members again."
            ) from None


def load(folder: str | os.PathLike[str], *, partial: bool = False) -> Solution:
    """Read the results that a `_batch` call wrote with `out=folder`.

    An unfinished run is an error, unless `partial`, which gives the members before the first gap.
    """
    store = Store.open(Path(folder))
    finished = store.finished()
    count = next((chunk for chunk in range(store.chunks) if chunk not in finished), store.chunks)
    if count == 0 or (count < store.chunks and not partial):
        raise StoreError(
            f"{folder} holds {len(finished)} of {store.chunks} chunks. Repeat the call to "
            "finish it, or pass partial=True to read the start."
        )
    return assemble(map(store.read, range(count)), min(store.members, count * store.chunk_size))


def assemble(chunks: Iterable[Solution], members: int) -> Solution:
    """Join chunks as they come, without holding them all."""
    whole, first = None, 0
    for chunk in chunks:
        count = len(chunk.status)
        if whole is None:
            whole = (
                chunk
                if count == members
                else jax.tree.map(lambda a: np.zeros((members, *a.shape[1:]), a.dtype), chunk)
            )
        for target, part in zip(jax.tree.leaves(whole), jax.tree.leaves(chunk), strict=True):
            if target is not part and part.any():  # untouched zeros take no memory
                target[first : first + count] = part
        first += count
    assert whole is not None
    return whole


def _named(name: str, tree: PyTree) -> dict[str, Any]:
    leaves = jax.tree.leaves(tree)
    return (
        {name: leaves[0]}
        if len(leaves) == 1
        else {f"{name}.{k}": leaf for k, leaf in enumerate(leaves)}
    )


def _describe(tree: PyTree) -> Any:
    """The structure of x as JSON. Containers of the user's own become lists of their arrays."""
    if tree is None:
        return None
    if type(tree) is dict and all(type(key) in (str, int) for key in tree):
        return {"dict": [[key, _describe(tree[key])] for key in sorted(tree)]}
    if isinstance(tree, tuple | list):
        return {"tuple" if isinstance(tree, tuple) else "list": [_describe(item) for item in tree]}
    if jax.tree_util.all_leaves([tree]):
        return "array"
    return {"list": ["array"] * len(jax.tree.leaves(tree))}


def _rebuild(description: Any) -> PyTree:
    if not isinstance(description, dict):
        return description
    ((kind, items),) = description.items()
    if kind == "dict":
        return {key: _rebuild(item) for key, item in items}
    return (tuple if kind == "tuple" else list)(map(_rebuild, items))
