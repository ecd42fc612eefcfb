"""TFS, as MAD-X and tfs-pandas read it: upper-case labels, and the scalars in the header."""

from __future__ import annotations

import json
import re
from typing import Any
from urllib.parse import unquote

from .flat import FORMAT_VERSION, FlatTable, check_version, escaped

_VERSION, _LAYOUT = "XCOUPLING_FORMAT", "XCOUPLING_LAYOUT"
_CODES = {float: "%le", int: "%d", bool: "%b", str: "%s", type(None): "%s"}
_WORD = re.compile(r'"[^"]*"|\S+')
_HEADER = re.compile(r"@\s+(\S+)\s+(%\S+)\s*(.*)")


def label_for(name: str) -> str:
    label = re.sub(r"[^\w.]", "_", name.upper(), flags=re.ASCII)
    return f"_{label}" if label in ("", _VERSION, _LAYOUT) else label


def name_for(label: str) -> str:
    return label.lower()


def dumps(table: FlatTable) -> str:
    layout = {key: value for key, value in table.layout.items() if key != "xcoupling"}
    # JSON with single quotes, since a TFS string cannot hold double ones
    note = json.dumps(layout, separators=(",", ":")).replace("'", r"\u0027").replace('"', "'")
    lines = [f"@ {_VERSION} %d {FORMAT_VERSION}", f'@ {_LAYOUT} %s "{note}"']
    lines += [f"@ {label} {_CODES[type(value)]} {_word(value)}" for label, value in table.scalars.items()]
    columns = []
    for label, cells in table.columns.items():
        words = [label, _CODES[type(cells[0])] if cells else "%le", *map(_word, cells)]
        width = max(map(len, words))
        columns.append([word.ljust(width) if words[1] == "%s" else word.rjust(width) for word in words])
    for number, row in enumerate(zip(*columns, strict=True)):
        lines.append(f"{'*$ '[min(number, 2)]} {' '.join(row)}".rstrip())
    return "\n".join(lines) + "\n"


def loads(text: str) -> FlatTable:
    header: dict[str, Any] = {}
    labels: list[str] = []
    rows = []
    for number, line in enumerate(map(str.strip, text.split("\n")), start=1):
        if match := _HEADER.fullmatch(line):
            header[match[1]] = match[3]
        elif line.startswith("*"):
            labels = line[1:].split()
        elif line and not line.startswith(("#", "$")):
            if len(words := _WORD.findall(line)) != len(labels):
                raise ValueError(f"line {number} has {len(words)} values for {len(labels)} columns")
            rows.append([_cell(word) for word in words])
    if not labels or len(set(labels)) != len(labels):
        raise ValueError("the column names are missing or repeated")
    layout = {}
    if _VERSION in header:
        check_version(layout := {"xcoupling": int(header.pop(_VERSION))})
        layout |= json.loads(header.pop(_LAYOUT).strip('"').replace("'", '"'))
        if len(rows) != layout["rows"] or not _ends_whole(text):
            raise ValueError(f"cut off or edited: it should have {layout['rows']} complete rows")
    columns = {label: [row[i] for row in rows] for i, label in enumerate(labels)}
    return FlatTable(columns, {label: _cell(word) for label, word in header.items()}, layout)


def _ends_whole(text: str) -> bool:
    """Without a final line break, only the alignment shows that the last number has all its digits."""
    *_, before, last = text.rsplit("\n", 2)
    return not last.strip() or last.endswith('"') or len(last) == len(before)


def _word(cell: Any) -> str:
    if isinstance(cell, str):
        return '"' + escaped(cell, r'"\\') + '"'
    return "nil" if cell is None else repr(cell).lower()


def _cell(word: str) -> str | None:
    return None if word == "nil" else unquote(word.strip('"'))
