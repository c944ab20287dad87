"""How `python -m benchmarks` gets its rows onto the page."""

import numpy as np
import pytest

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


def test_a_lost_race_names_the_winner(tmp_path, monkeypatch):
    monkeypatch.setenv(page.ROWS_FILE, str(tmp_path / "rows"))
    race = Race("title")
    race.add("qfpjax", Timing(None, 1.0, 8.0), np.array([True, True]))
    race.add("peer, slow", Timing(None, 1.0, 9.0), np.array([True, True]))
    race.add("peer, tuned", Timing(None, 1.0, 2.0), np.array([True, False]))
    race.publish("work", "qfpjax", "peer", "not installed")
    ((*_, peers, faster, _),) = page.published(tmp_path / "rows", "program")["speed"]
    assert (peers, faster) == ("peer, tuned 1 s (solves 1 of 2)", "**peer, tuned**, 4.0x")
