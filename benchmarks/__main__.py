"""Run the benchmarks one after another, and rewrite their rows in docs/benchmarks.md."""

from __future__ import annotations

import argparse
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
from importlib import metadata
from pathlib import Path

from benchmarks import page
from benchmarks.fresh import ROOT
from benchmarks.options import add_shared, shared_words

SPEED = (
    *("ratios", "power", "stragglers", "bulk", "balls", "curved", "layer", "portfolio_layer"),
    *("kinked", "geometric"),
    *("tracks", "schools", "portfolios", "netlib", "sparse", "sweeps", "tomography"),
)
PROGRAMS = (
    *SPEED,
    *("layouts", "first_answers", "trust", "trust_optima", "training", "safety_filter"),
    *("warm_starts", "plain", "dose", "card"),
    *("reverse_memory", "profiles", "program_size", "census", "large", "quadratic"),
)
# With this flag, XLA keeps a loop on the card, unless it calls cuSOLVER.
ONE_GRAPH = "--xla_gpu_enable_command_buffer=FUSION,CUBLAS,CUBLASLT,CUSTOM_CALL,CONDITIONAL,WHILE"
AS_GRAPHS = ("stragglers",)
# The batches that suit two cores would leave most of a card idle.
TO_FILL_A_CARD = {
    "ratios": "--starts=65536",
    "power": "--count=200000",
    "balls": "--starts=65536",
    "curved": "--points=1024",
    "layer": "--batch=8192",
    "kinked": "--members=4096",
    "geometric": "--members=4096",
}
PACKAGES = (
    *("jax", "numpy", "scipy", "numba", "highspy", "cvxpy", "clarabel", "scs"),
    *("suppy", "pinet-hcnn", "qpax", "cvxpylayers", "moreau"),
)


def ask_jax(expression: str) -> str:
    """From another process, so that this one holds no device while the programs run."""
    command = [sys.executable, "-c", f"import jax; print({expression})"]
    return subprocess.run(command, stdout=subprocess.PIPE, text=True).stdout.strip()


def machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    processor = model[1] if model else platform.machine()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    device = ask_jax("jax.device_count(), 'x', jax.devices()[0].device_kind")
    present = {package.name.lower(): package.version for package in metadata.distributions()}
    versions = ", ".join(f"{name} {present[name]}" for name in PACKAGES if name in present)
    return (
        f"Measured on {processor}, {cores} cores, {platform.system()}; device {device}.\n"
        f"Python {platform.python_version()}, {versions}."
    )


def run(program: str, words: list[str], flag: str = "") -> dict[str, list[page.Row]] | None:
    """The rows that a program published, or None if it failed. The `flag` is for XLA."""
    print(f"\n## {program} {flag}\n", flush=True)
    began = time.monotonic()
    with tempfile.TemporaryDirectory() as scratch:
        rows = Path(scratch, "rows")
        rows.touch()
        command = [sys.executable, "-X", "utf8", "-m", f"benchmarks.{program}", *words]
        flags = f"{os.environ.get('XLA_FLAGS', '')} {flag}".strip()
        settings = os.environ | {page.ROWS_FILE: str(rows), "XLA_FLAGS": flags}
        done = subprocess.run(command, cwd=ROOT, env=settings)
        print(f"\n{program} took {time.monotonic() - began:.0f} s.", flush=True)
        return None if done.returncode else page.published(rows, program)


def rewrite(tables: dict[str, list[page.Row]], hardware: str) -> None:
    text = page.PAGE.read_text(encoding="utf-8")
    for table, rows in tables.items():
        text = page.with_rows(text, table, rows, PROGRAMS)
        if table in ("speed", "gpu"):  # the census may well come from another environment
            text = page.with_section(text, f"{table} machine", hardware)
    page.PAGE.write_text(text, encoding="utf-8")


def on_a_device(program: str, words: list[str], device: str) -> dict[str, list[page.Row]] | None:
    """qfpjax's own rows of the speed table, at sizes for an accelerator."""
    words = [*words, "--alone", *TO_FILL_A_CARD.get(program, "").split()]
    flags, rows = {"": ""}, []
    if device == "gpu" and program in AS_GRAPHS:
        flags["; as a CUDA graph"] = ONE_GRAPH
    for label, flag in flags.items():
        if (tables := run(program, words, flag)) is None:
            return None
        for what, solved, first, each, *_, name in tables.get("speed", []):
            what = re.sub(r" \(CPU time\)|, CPU time", "", what)
            rows.append([what + label, solved, first, each, name])
    return {"gpu": rows} if rows else {}


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add_shared(parser)
    parser.add_argument(
        "--device",
        choices=["gpu", "tpu", "cpu"],
        help="print qfpjax's own rows of the speed table on this device; a GPU's go on the page",
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(PROGRAMS))
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in PROGRAMS]:
        parser.error(f"no program {unknown[0]}; choose from {', '.join(PROGRAMS)}")
    if options.device == "cpu":
        os.environ["JAX_PLATFORMS"] = "cpu"
    elif options.device and ask_jax("jax.default_backend()") != options.device:
        parser.error(f"JAX finds no {options.device.upper()}; install its build for that device")
    return options


def main() -> int:
    options = parse()
    # Some programs measure in child processes, which must find the device's memory free.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    words, hardware, failed, speeds = shared_words(options), machine(), [], []
    for program in options.names or (SPEED if options.device else PROGRAMS):
        tables = (
            on_a_device(program, words, options.device) if options.device else run(program, words)
        )
        if tables is None:
            failed.append(program)
            continue
        speeds += tables.get("gpu", [])
        if options.device in (None, "gpu"):
            rewrite(tables, hardware)
    if options.device:
        print(f"\n{hardware}\n\n{page.markdown('gpu', speeds)}")
    if failed:
        print(f"Failed, with their rows left as they were: {', '.join(failed)}", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
