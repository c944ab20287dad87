"""The options that every program takes, and that `python -m benchmarks` hands on."""

from __future__ import annotations

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path


def _folder(text: str) -> Path:
    if not Path(text).is_dir():
        raise ArgumentTypeError(f"{text} is not a folder")
    return Path(text).resolve()


def _library(text: str) -> Path:
    if not Path(text, "qfpjax", "__init__.py").is_file():
        raise ArgumentTypeError(f"{text} does not hold the package qfpjax")
    return Path(text).resolve()


def add_shared(parser: ArgumentParser) -> None:
    parser.add_argument("--data", type=_folder, help="the folder that holds the real data sets")
    release = parser.add_mutually_exclusive_group()
    release.add_argument("--release", type=_library, help="the unpacked release; default: from git")
    release.add_argument("--no-release", action="store_true", help="do not compare with it")


def shared_words(options: Namespace) -> list[str]:
    """The shared options as a command line."""
    words = ["--no-release"] if options.no_release else []
    for flag, path in ("--data", options.data), ("--release", options.release):
        words += [flag, str(path)] if path else []
    return words
