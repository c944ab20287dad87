"""Read a table of numbers from text, as spreadsheets and other programs save it."""

import array
import csv
import json
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_LIKE_A_NUMBER = re.compile(r"[-+\u2212]?[.,]?\d")
_MISSING_VALUE = re.compile(r"na|n/a|null|none|#[A-Z/0]+[!?]?", re.IGNORECASE)
_PLACEHOLDER = re.compile(r"[-+]?\u221e|[-\u2013\u2014]{1,2}|[.?*]+|true|false|missing", re.I)
_LETTER, _DIGIT = re.compile(r"[^\W\d]"), re.compile(r"\d")
_AMOUNT = re.compile(r"[=$\xa3\xa5\u20a0-\u20c0]\s*[-+]?\d|[\s(][-+]?\d+[.,]\d")  # x=1, USD 1.5
_LONE_NUMBER = re.compile(r"(?<![\w^\[(])\d+(?![\w/])")
_ONE_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_SEPARATOR_HINT = re.compile(r"sep=(.)")  # Excel's first line
_QUOTED_LABEL = re.compile(r'"[^"]*"[\s,;|]+[^"\s]')
_UNNAMED = re.compile(r"Unnamed: \d+(\.\d+)?|\.\.\.1")
_SAMPLED_LINES = 100


class Row(NamedTuple):
    line: int
    cells: list[str]


def read_table(content: bytes, columns: int | None) -> np.ndarray:
    """The numbers below any title and header. `columns`, if known, settles what "1,5" means."""
    # Other code pages differ from UTF-8 only in words, and those are not used.
    text = content.decode(json.detect_encoding(content), errors="replace")
    if "\0" in text:
        raise ValueError("it is not text. Save it as CSV, .npy or .npz.")
    lines = re.split(r"\r\n|\r|\n", text)
    if hint := _SEPARATOR_HINT.fullmatch(lines[0]):
        separator, lines[0] = hint[1], ""
    else:
        separator = _find_separator(lines)
    header, rows = _split_header(list(_rows(lines, separator)))
    if separator == "," and _is_one_column(header, rows, columns):
        separator, rows = ";", [Row(line, [",".join(cells)]) for line, cells in rows]
    header = _over_labels(header, rows, lines)
    if header and separator != " " and len(header.cells) not in (1, len(rows[0].cells)):
        raise ValueError(
            f"line {header.line} names {len(header.cells)} columns, but line {rows[0].line} has "
            f"{len(rows[0].cells)} values. With decimal commas, separate the columns by semicolons."
        )
    named = header is not None and len(header.cells) >= len(rows[0].cells)
    rows = _without_margins(header, rows)
    if not named:
        _refuse_numbered_columns(rows)
    _check_decimal_marks(rows, separator)
    return _as_array(rows)


def _find_separator(lines: list[str]) -> str:
    """From lines with numbers alone, since a title may hold any mark. Commas may be decimal."""
    numeric = (line for line in lines if _LIKE_A_NUMBER.match(line.lstrip(" \t\"',;|")))
    sample = [line for line, _ in zip(numeric, range(_SAMPLED_LINES), strict=False)]
    sample = sample or lines[-_SAMPLED_LINES:]
    unquoted = [re.sub(r'"[^"]*"', "0", line).strip() for line in sample]
    for separator in ";\t|":
        if 2 * sum(separator in line for line in unquoted) > len(unquoted):
            return separator
    return " " if all(re.search(r"\d +[-+.\d]", line) for line in unquoted if line) else ","


def _rows(lines: list[str], separator: str) -> Iterator[Row]:
    """The rows that are not blank, without their trailing empty cells."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip().replace("\u2212", "-") for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(reader.line_num, cells)
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num} is not CSV: {error}.") from None


def _split_header(rows: list[Row]) -> tuple[Row | None, list[Row]]:
    """The last of the leading rows of words, and the rows after it."""
    for place, row in enumerate(rows):
        labels_follow = place + 1 < len(rows) and rows[place + 1].cells[0]
        if any(map(_is_value, row.cells)) and not (_is_from_pandas(row) and labels_follow):
            if place and _may_be_a_start(rows[:place], len(row.cells)):
                line, cells = rows[place - 1]
                raise ValueError(
                    f"line {line}: {' '.join(cells)[:40]!r} could be a header or a start. "
                    "Give a header plain names, and a start plain numbers, without signs of "
                    "currency, brackets or units."
                )
            return rows[place - 1] if place else None, rows[place:]
    raise ValueError("it has no rows of numbers.")


def _may_be_a_start(skipped: list[Row], width: int) -> bool:
    """Whether the last row above the plain numbers holds values, such as $1.5, and not names."""
    cells = [cell for cell in skipped[-1].cells if cell]
    if cells[0].startswith("#"):  # a comment
        return False
    if any(_DIGIT.search(cell) and not _LETTER.search(cell) for cell in cells):
        return not _is_from_pandas(skipped[-1])
    if len(skipped[-1].cells) != width:  # a title
        return False
    has_header = any(len(row.cells) == width for row in skipped[:-1])
    if has_header and all(map(_LONE_NUMBER.search, cells)):
        return True
    return all(_AMOUNT.search(cell) or _PLACEHOLDER.fullmatch(cell) for cell in cells)


def _is_from_pandas(row: Row) -> bool:
    """Whether it numbers the columns beside an index."""
    return not row.cells[0] and row.cells[1:] == _column_numbers(len(row.cells) - 1)


def _is_value(cell: str) -> bool:
    """Even a bad value counts, so that its row is reported and not skipped as a header."""
    special = cell.lower().lstrip("+-") in ("nan", "inf", "infinity")
    return special or bool(_LIKE_A_NUMBER.match(cell) or _MISSING_VALUE.fullmatch(cell))


def _column_numbers(count: int) -> list[str]:
    return [str(number) for number in range(count)]


def _refuse_numbered_columns(rows: list[Row]) -> None:
    """pandas heads its columns 0, 1, ..., which could as well be a start."""
    line, cells = rows[0]
    if len(rows) > 1 and cells == _column_numbers(len(cells)):
        raise ValueError(
            f"line {line} could be a start or the numbers of the columns. "
            "Put a header of names in its place, or above it if it is a start."
        )


def _is_one_column(header: Row | None, rows: list[Row], columns: int | None) -> bool:
    """Whether the commas are decimal: a single column has no separator that would show it."""
    split = [row for row in rows if len(row.cells) > 1]
    if columns not in (None, 1) or not split:
        return False
    if not all(_ONE_COMMA.fullmatch(",".join(row.cells)) for row in split):
        return False
    if header is not None and len(header.cells) > 1:
        return False
    if columns == 1 and (header is not None or len(split) < len(rows)):
        return True
    raise ValueError(
        f"line {split[0].line}: {','.join(split[0].cells)!r} could be two numbers, or one with a "
        "decimal comma. Name the columns in a header, and define `shape` in the problem file."
    )


def _over_labels(header: Row | None, rows: list[Row], lines: list[str]) -> Row | None:
    """The header, with an empty cell over the row labels of R's `write.table`, or of pandas.

    R quotes its labels and gives them no cell. pandas names an index that it has read back.
    """
    if header is None:
        return None
    line, cells = header
    cells = ["" if _UNNAMED.fullmatch(cell) else cell for cell in cells]
    if len(cells) + 1 != len(rows[0].cells) or cells[0].startswith("#"):
        return Row(line, cells)
    if all(_QUOTED_LABEL.match(lines[row.line - 1]) for row in rows[:_SAMPLED_LINES]):
        return Row(line, ["", *cells])
    if len(cells) > 1 and all(row.cells[0].isdigit() for row in rows):
        raise ValueError(
            f"line {line} names {len(cells)} columns, but line {rows[0].line} has one value more, "
            "which could be a row label. Name that column, or remove it. With decimal commas, "
            "separate the columns by semicolons."
        )
    return Row(line, cells)


def _without_margins(header: Row | None, rows: list[Row]) -> list[Row]:
    """Drop empty columns on the left, and the unnamed row labels that pandas and R write."""
    margin = min(next(k for k, cell in enumerate(row.cells) if cell) for row in rows)
    names = header.cells if header and len(header.cells) == len(rows[0].cells) else []
    while header and margin < len(names) - 1 and not names[margin]:
        labels = [row.cells[margin] for row in rows]
        if any(_is_value(label) and not label.isdigit() for label in labels):
            raise ValueError(
                f"line {header.line}: the first column has no name, so it could hold labels or "
                "numbers. Name it, or remove it."
            )
        margin += 1
    return [Row(line, cells[margin:]) for line, cells in rows] if margin else rows


def _check_decimal_marks(rows: list[Row], separator: str) -> None:
    """Refuse a table in which a point or a comma might be a thousands separator."""

    def holding(mark: str) -> Iterator[tuple[int, str]]:
        for line, cells in rows:
            yield from ((line, cell) for cell in cells if mark in cell and _is_value(cell))

    point, comma = next(holding("."), None), next(holding(","), None)
    if point and comma:
        raise ValueError(
            f"line {point[0]} has {point[1]!r} and line {comma[0]} has {comma[1]!r}. "
            "Use one decimal mark throughout, and no thousands separator."
        )
    # Semicolons go with decimal commas, and the other separators with decimal points.
    unusual, first = (".", point) if separator == ";" else (",", comma)
    if first and all(_MAYBE_THOUSANDS.fullmatch(cell) for _, cell in holding(unusual)):
        raise ValueError(
            f"line {first[0]}: {first[1]!r} could have a decimal mark or a thousands separator. "
            "Save it without thousands separators, or with other than three decimals."
        )


def _as_array(rows: list[Row]) -> np.ndarray:
    width, numbers = len(rows[0].cells), array.array("d")
    for line, cells in rows:
        numbers.extend(_as_number(cell, line) for cell in cells)
        if len(cells) != width:
            raise ValueError(
                f"line {line} has {len(cells)} values, but line {rows[0].line} has {width}."
            )
    return np.frombuffer(numbers).reshape(len(rows), width)


def _as_number(cell: str, line: int) -> float:
    try:
        number = float(cell.replace(",", "."))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        shown = repr(cell[:40]) if cell else "an empty cell"
        raise ValueError(
            f"line {line}: {shown} is not a finite number. Below the header, keep only plain "
            "numbers, without labels, units or thousands separators."
        )
    return number
