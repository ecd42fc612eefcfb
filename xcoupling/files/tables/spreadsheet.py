"""CSV that any program opens as a plain table: the scalars and the layout are the heading of one last, empty column."""

from __future__ import annotations

import csv
import io
import json
import re
from typing import Any
from urllib.parse import unquote

from .flat import FlatTable, check_version, escaped, json_cell, parsed_note

VERSION = 1

_MONTH = "jan|feb|m[aä]r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz]"
# What a spreadsheet or pandas would take for a formula, a number, a date, a flag or a missing value
_NOT_TEXT = re.compile(
    rf"(?![a-z_])|(?:{_MONTH})[a-z]*[\W\d]+\Z|(?:true|false|nan?|n/a|null|none|inf|infinity)\Z", re.IGNORECASE
)
_NOTE = re.compile(r'\{\s*"xcoupling"', re.IGNORECASE)
_COMMA_NUMBER = re.compile(r"[-+]?\d*,\d+(?:e[-+]?\d+)?", re.IGNORECASE)
_POINT_NUMBER = re.compile(r"[-+]?\d*\.\d+(?:e[-+]?\d+)?", re.IGNORECASE)


def label_for(name: str) -> str:
    return name or "_"


def name_for(label: str) -> str:
    return label


def dumps(table: FlatTable) -> str:
    scalars = {label: json_cell(value) for label, value in table.scalars.items()}
    note = json.dumps({"xcoupling": table.layout["xcoupling"], "scalars": scalars} | table.layout, allow_nan=False)
    output = io.StringIO()
    writer = csv.writer(output, lineterminator="\n")
    writer.writerow([*map(_word, table.columns), note])
    writer.writerows([*map(_word, row), ""] for row in zip(*table.columns.values(), strict=True))
    text = output.getvalue()
    return text if text.isascii() else "\ufeff" + text  # without the mark, Excel assumes a local code page


def loads(text: str) -> FlatTable:
    lines = text.split("\n")
    start = next((i for i, line in enumerate(lines) if re.search(r'\{\s*"+xcoupling"', line, re.IGNORECASE)), 0)
    words, note = split(text, start)
    layout, recased = parsed_note(note) if note else ({}, False)
    if layout:
        check_version(layout, VERSION)
    columns = {_cell(label) or "": list(map(_cell, cells)) for label, cells in words.items()}
    if len(columns) != len(words):
        raise ValueError("the column names are missing or repeated")
    return FlatTable(columns, layout.pop("scalars", {}), layout, recased)


def split(text: str, start: int) -> tuple[dict[str, list[str]], str]:
    """The words of each column under the heading in line `start`, and the note in that heading, if it has one.

    Also reads a file as a spreadsheet saves it again: with semicolons, decimal commas or empty rows.
    """
    lines = [f"{line}\n" for line in text.split("\n")[start:] if not re.fullmatch(r'"?sep=."?\s*', line)]
    unquoted = re.sub(r'"[^"]*"|\{.*\}', "", lines[0])
    delimiter = max(",;\t|", key=unquoted.count)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    heading, *rows = ([cell.strip() for cell in row] for row in reader)
    kept = {i: cell for i, cell in enumerate(heading) if cell and not _NOTE.match(cell)}
    if not kept or len(set(kept.values())) != len(kept):
        raise ValueError("the column names are missing or repeated")
    if text[-1] != "\n" and rows and len(rows[-1]) < len(heading):
        raise ValueError("cut off in its last row")
    for number, row in enumerate(rows, start=start + 2):
        if any(row) and (len(row) <= max(kept) or any(row[len(heading) :])):
            raise ValueError(f"line {number} has {len(row)} values for {len(heading)} columns")
    rows = [row for row in rows if any(row) and row != heading]
    if delimiter != ",":
        rows = _with_decimal_points(rows)
    return {label: [row[i] for row in rows] for i, label in kept.items()}, next(filter(_NOTE.match, heading), "")


def _with_decimal_points(rows: list[list[str]]) -> list[list[str]]:
    cells = [cell for row in rows for cell in row]
    if not (comma := next(filter(_COMMA_NUMBER.fullmatch, cells), None)):
        return rows
    if point := next(filter(_POINT_NUMBER.fullmatch, cells), None):
        raise ValueError(f"both {comma} and {point} occur: save it with one decimal mark and no thousands separator")
    return [[cell.replace(",", ".") if _COMMA_NUMBER.fullmatch(cell) else cell for cell in row] for row in rows]


def _word(cell: Any) -> str:
    if isinstance(cell, str):
        return ("'" if _NOT_TEXT.match(cell) else "") + escaped(cell)
    return "" if cell is None else repr(cell)


def _cell(word: str) -> str | None:
    return unquote(word.removeprefix("'")) if word else None
