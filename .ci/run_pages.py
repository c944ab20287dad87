"""Run the code blocks of Markdown pages, and notebooks. A page's Python blocks form one program."""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path


def commands(path: Path) -> list[list[str]]:
    if path.suffix == ".ipynb":
        return [[str(Path(sys.executable).with_name("jupyter-execute")), str(path.resolve())]]
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", path.read_text(encoding="utf-8"), re.M | re.S)
    if unknown := {language for language, _ in blocks} - {"python", "sh"}:
        sys.exit(f"{path}: cannot run code blocks of kind {unknown}")
    program = "\n".join(code for language, code in blocks if language == "python")
    shell = [["bash", "-ec", code] for language, code in blocks if language == "sh"]
    return ([[sys.executable, "-c", program]] if program else []) + shell


def passes(path: Path, in_place: bool) -> bool:
    with tempfile.TemporaryDirectory() as scratch:
        folder = path.parent if in_place else scratch
        passed = all(
            subprocess.run(command, cwd=folder).returncode == 0 for command in commands(path)
        )
    print(f"{path}: {'ok' if passed else 'FAILED'}", flush=True)
    return passed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="+", type=Path)
    parser.add_argument("--in-place", action="store_true", help="run in each page's own folder")
    options = parser.parse_args()
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
        results = list(pool.map(lambda path: passes(path, options.in_place), options.pages))
    sys.exit(not all(results))
