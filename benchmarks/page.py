"""The tables of docs/benchmarks.md. A program publishes rows, which replace its earlier ones."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Sequence
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
ROWS_FILE = "QFPJAX_BENCHMARK_ROWS"  # the variable that says where `publish` writes
# The page adds a last column, which names the program.
HEADERS = {
    "speed": ("Workload", "Solved", "First call", "Per solve", "Peers", "Faster"),
    "gpu": ("Workload", "Solved", "First call", "Per solve"),
    "layouts": ("Call", "Right", "`jit(vmap)`", "`_batch`", "Ratio"),
    "first answers": ("Call", "CPU time"),
    "trust": ("Problems", "Count", "False endings", "Undecided", "Wrong derivatives", "Flagged"),
    "training": ("Pipeline", "Loss before", "Loss after", "Feasible outputs"),
    "memory": ("Workload", "Memory"),
    "census": ("Workload", "Kernels a step", "Waits a turn", "Calls a member", "Bytes a member"),
}
Row = list[str]


def publish(table: str, *cells: object) -> None:
    """Offer a row to `python -m benchmarks`. A program that runs alone only prints."""
    if len(cells) != len(HEADERS[table]):
        raise ValueError(f"a row of {table!r} holds {HEADERS[table]}, not {cells}")
    if path := os.environ.get(ROWS_FILE):
        with open(path, "a", encoding="utf-8") as file:
            print(json.dumps([table, *map(str, cells)]), file=file)


def published(path: Path, program: str) -> dict[str, list[Row]]:
    """What a program wrote to `path`, by table."""
    tables: dict[str, list[Row]] = {}
    for table, *cells in map(json.loads, path.read_text(encoding="utf-8").splitlines()):
        tables.setdefault(table, []).append([*cells, f"`{program}`"])
    return tables


def markdown(table: str, rows: Sequence[Row]) -> str:
    header = [*HEADERS[table], "Program"]
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def _section(text: str, name: str) -> re.Match[str]:
    if found := re.search(f"<!-- {name} -->\n(.*?)<!-- /{name} -->", text, re.S):
        return found
    raise ValueError(f"{PAGE} needs the lines <!-- {name} --> and <!-- /{name} -->")


def with_section(text: str, name: str, content: str) -> str:
    start, end = _section(text, name).span(1)
    return f"{text[:start]}\n{content}\n\n{text[end:]}"


def with_rows(text: str, table: str, rows: Sequence[Row], programs: Sequence[str]) -> str:
    """The page with one program's rows replaced, and all rows in the order of `programs`."""
    lines = _section(text, table)[1].strip().splitlines()[2:]
    old = [line[2:-2].split(" | ") for line in lines]
    order = [f"`{program}`" for program in programs]
    merged = [*(row for row in old if row[-1] != rows[0][-1] and row[-1] in order), *rows]
    merged.sort(key=lambda row: order.index(row[-1]))
    return with_section(text, table, markdown(table, merged))
