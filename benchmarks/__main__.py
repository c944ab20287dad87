"""Run the benchmarks one after another, and rewrite their tables in docs/benchmarks.md."""

from __future__ import annotations

import argparse
import os
import platform
import re
import subprocess
import sys
from importlib import metadata
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "benchmarks.md"
PROGRAMS = (
    *("ratios", "stragglers", "balls", "netlib", "trust", "tracks", "schools", "portfolios"),
    *("layer", "training", "reverse_memory", "sparse", "bulk", "profiles"),
)
PACKAGES = (
    *("jax", "numpy", "scipy", "numba", "highspy", "cvxpy", "clarabel", "scs"),
    *("suppy", "pinet-hcnn", "qpax"),
)


def machine(device: str) -> str:
    """The hardware and versions. The device comes from a program: this process holds none."""
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    processor = model[1] if model else platform.machine()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    present = {package.name.lower(): package.version for package in metadata.distributions()}
    versions = ", ".join(f"{name} {present[name]}" for name in PACKAGES if name in present)
    return (
        f"- Processor: {processor}, {cores} cores, {platform.system()}.\n- {device}\n"
        f"- Versions: Python {platform.python_version()}, {versions}."
    )


def rewrite(name: str, text: str) -> None:
    opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
    before, _, rest = PAGE.read_text(encoding="utf-8").partition(opening)
    _, found, after = rest.partition(closing)
    if not found:
        sys.exit(f"{PAGE} needs the lines {opening} and {closing}")
    PAGE.write_text(f"{before}{opening}\n\n{text.strip()}\n\n{closing}{after}", encoding="utf-8")


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder that holds the real data sets")
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(PROGRAMS))
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in PROGRAMS]:
        parser.error(f"no program {unknown[0]}; choose from {', '.join(PROGRAMS)}")
    if options.data and not options.data.is_dir():
        parser.error(f"--data: {options.data} is not a folder")
    data = ["--data", str(options.data.resolve())] if options.data else []

    failed = []
    for name in options.names or PROGRAMS:
        print(f"\n## {name}\n", flush=True)
        command = [sys.executable, "-X", "utf8", "-m", f"benchmarks.{name}", *data]
        run = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, encoding="utf-8")
        print(run.stdout, end="", flush=True)
        device, _, tables = run.stdout.partition("\n")
        if run.returncode:
            failed.append(name)
        elif "\n|" in tables:  # a program that skipped everything leaves its old tables alone
            rewrite(name, tables)
            rewrite("machine", machine(device))
    if failed:
        print(f"Failed, with tables left as they were: {', '.join(failed)}", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
