"""The options that every program takes, and that `python -m benchmarks` hands on."""

from __future__ import annotations

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path


def _folder(text: str) -> Path:
    if not Path(text).is_dir():
        raise ArgumentTypeError(f"{text} is not a folder")
    return Path(text).resolve()


def add_shared(parser: ArgumentParser) -> None:
    parser.add_argument("--data", type=_folder, help="the folder that holds the real data sets")


def shared_words(options: Namespace) -> list[str]:
    """The shared options as a command line."""
    return ["--data", str(options.data)] if options.data else []
