"""The released library, as a baseline for this tree."""

from __future__ import annotations

import atexit
import io
import shutil
import subprocess
import tempfile
import zipfile
from argparse import Namespace
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from benchmarks import fresh
from benchmarks.fresh import ROOT, Result

COMMIT = "0059538"
NOISE = 1.2  # two runs of the same code differ by less, on a quiet machine


def folder(options: Namespace) -> Path | None:
    """The folder that holds the release's package, unless it is unwanted or cannot be had."""
    if options.alone or options.no_release:
        return None
    return options.release or _unpacked()


def measure(options: Namespace, function: Callable[..., Result], *args: Any) -> Result | None:
    """`function(*args)` under the release, in a fresh process; None if there is no release."""
    library = folder(options)
    return fresh.call(library, function, *args) if library else None


@cache  # so that it unpacks, or says that it cannot, once
def _unpacked() -> Path | None:
    command = ["git", "archive", "--format=zip", COMMIT, "qfpjax"]
    try:
        archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        print(f"\nSkipped the release: git cannot unpack {COMMIT} here. Give `--release FOLDER`.")
        return None
    scratch = Path(tempfile.mkdtemp(prefix="qfpjax-release-"))
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)
    zipfile.ZipFile(io.BytesIO(archive)).extractall(scratch)
    return scratch
