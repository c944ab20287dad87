"""How `python -m benchmarks` gets its rows onto the page."""

import subprocess
import sys

import numpy as np
import pytest

from benchmarks import __main__ as every_program
from benchmarks import page
from benchmarks.harness import Race, Timing


@pytest.mark.parametrize("table", page.HEADERS)
def test_a_program_replaces_its_own_rows_and_keeps_the_others(table):
    def row(text, program):
        return [text] * len(page.HEADERS[table]) + [f"`{program}`"]

    text = page.PAGE.read_text(encoding="utf-8")
    for rows in [row("stale", "b")], [row("kept", "a")], [row("one", "b"), row("two", "b")]:
        text = page.with_rows(text, table, rows, ["a", "b"])
    assert page.markdown(table, [row("kept", "a"), row("one", "b"), row("two", "b")]) in text
    assert "| stale" not in text


def test_a_gpu_gets_a_table_of_its_own_and_some_loops_as_graphs(monkeypatch, tmp_path):
    def pretend(command, env, **_):
        monkeypatch.setenv(page.ROWS_FILE, env[page.ROWS_FILE])
        page.publish("speed", "work (CPU time)", command[-1], "WHILE" in env["XLA_FLAGS"], *"ABC")
        return subprocess.CompletedProcess(command, 0)

    before = page.PAGE.read_text(encoding="utf-8")
    monkeypatch.setattr(page, "PAGE", tmp_path / "page.md")
    page.PAGE.write_text(before, encoding="utf-8")
    monkeypatch.setattr(every_program, "ask_jax", lambda _: "gpu")
    monkeypatch.setattr(subprocess, "run", pretend)
    monkeypatch.setattr(sys, "argv", ["benchmarks", "--device", "gpu", "ratios", "stragglers"])
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    assert every_program.main() == 0
    after = page.PAGE.read_text(encoding="utf-8")
    assert [line for line in after.splitlines() if line.startswith("| work")] == [
        "| work | --starts=65536 | False | A | `ratios` |",
        "| work | --alone | False | A | `stragglers` |",
        "| work; as a CUDA graph | --alone | True | A | `stragglers` |",
    ]
    assert after.partition("<!-- gpu")[0] == before.partition("<!-- gpu")[0]


def test_a_lost_race_names_the_winner(tmp_path, monkeypatch):
    monkeypatch.setenv(page.ROWS_FILE, str(tmp_path / "rows"))
    race = Race("title")
    race.add("qfpjax", Timing(None, 1.0, 8.0), np.array([True, True]))
    race.add("peer, slow", Timing(None, 1.0, 9.0), np.array([True, True]))
    race.add("peer, tuned", Timing(None, 1.0, 2.0), np.array([True, False]))
    race.publish("work", "qfpjax", "peer", "not installed")
    ((*_, peers, faster, _),) = page.published(tmp_path / "rows", "program")["speed"]
    assert (peers, faster) == ("peer, tuned 1 s (solves 1 of 2)", "**peer, tuned**, 4.0x")
