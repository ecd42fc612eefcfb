"""TFS, as MAD-X and tfs-pandas read it: upper-case labels, and the scalars in the header."""

from __future__ import annotations

import json
import re
from typing import Any, NamedTuple
from urllib.parse import quote, unquote

from .flat import FlatTable, check_version, escaped, parsed_note

VERSION = 2  # version 1 lacked the TYPE, and had %b, nil in the header, and blanks in cells: MAD-X could not read it
LARGEST_INTEGER = 2**31 - 1  # MAD-X reads a larger %d as another number

_VERSION, _LAYOUT = "XCOUPLING_FORMAT", "XCOUPLING_LAYOUT"
_WORD = re.compile(r'"[^"]*"|\S+')
_BREAKS_A_ROW = re.compile(r' |(?<=^")@')  # MAD-X cuts at blanks even within quotes, and skips a row that starts with @
_HEADER = re.compile(r"@\s+(\S+)\s+(%\S+)\s*(.*)")


def label_for(name: str) -> str:
    label = re.sub(r"[^\w.]", "_", name.upper(), flags=re.ASCII)
    return f"_{label}" if label in ("", _VERSION, _LAYOUT) else label


def name_for(label: str) -> str:
    return label.lower()


def dumps(table: FlatTable) -> str:
    layout = {key: value for key, value in table.layout.items() if key != "xcoupling"}
    # MAD-X needs a TYPE, and has no word for a scalar without a value.
    added = {} if "TYPE" in table.scalars else {"TYPE": "TWISS" if layout["kind"] == "twiss" else "USER"}
    layout |= {"added": list(added), "nil": [label for label, value in table.scalars.items() if value is None]}
    # JSON with single quotes, since a TFS string cannot hold double ones
    note = json.dumps(layout, separators=(",", ":")).replace("'", r"\u0027").replace('"', "'")
    lines = [_header(label, value) for label, value in added.items()]
    lines += [_header(_VERSION, VERSION), f'@ {_LAYOUT} %s "{note}"']
    lines += [_header(label, value) for label, value in table.scalars.items()]
    columns = []
    for label, cells in table.columns.items():
        words = [label, _code(cells), *map(_word, cells)]
        if words[1] == "%s":
            words = [_BREAKS_A_ROW.sub(lambda match: quote(match[0]), word) for word in words]
        width = max(map(len, words))
        columns.append([word.ljust(width) if words[1] == "%s" else word.rjust(width) for word in words])
    for number, row in enumerate(zip(*columns, strict=True)):
        lines.append(f"{'*$ '[min(number, 2)]} {' '.join(row)}".rstrip())
    return "\n".join(lines) + "\n"


class Sheet(NamedTuple):
    """Any TFS file, as words with their quotes."""

    header: dict[str, tuple[str, str]]  # the type's code and the word, by label
    columns: dict[str, tuple[str, list[str]]]


def split(text: str, only: set[str] | None = None) -> Sheet:
    header: dict[str, tuple[str, str]] = {}
    labels: list[str] = []
    codes: list[str] = []
    rows = []
    for number, line in enumerate(map(str.strip, text.split("\n")), start=1):
        if match := _HEADER.fullmatch(line):
            header[match[1]] = match[2].lower(), match[3]
        elif line.startswith("*"):
            labels = line[1:].split()
        elif line.startswith("$"):
            codes = line[1:].lower().split()
        elif line and not line.startswith("#"):
            if len(words := _words(line) if only else _WORD.findall(line)) != len(labels):
                raise ValueError(f"line {number} has {len(words)} values for {len(labels)} columns")
            rows.append(words)
    if not labels or len(set(labels)) != len(labels):
        raise ValueError("the column names are missing or repeated")
    if any(len(words) != len(labels) for words in rows):
        raise ValueError("it has a second line of column names")
    codes = codes if len(codes) == len(labels) else [""] * len(labels)
    return Sheet(
        header,
        {label: (codes[i], [row[i] for row in rows]) for i, label in enumerate(labels) if not only or label in only},
    )


def _words(line: str) -> list[str]:
    """Many times faster than `_WORD`, if no quote stands inside a word."""
    parts = line.split('"')
    return [word for k, part in enumerate(parts) for word in ([f'"{part}"'] if k % 2 else part.split())]


def loads(text: str, only: set[str] | None = None) -> FlatTable:
    sheet, layout, recased = split(text, only), dict[str, Any](), False
    header = {label: word for label, (_, word) in sheet.header.items()}
    columns = {label: _cells(words) for label, (_, words) in sheet.columns.items()}
    if _VERSION in (upper := {label.upper(): word for label, word in header.items()}):
        check_version(layout := {"xcoupling": int(upper.pop(_VERSION))}, VERSION)
        if _LAYOUT not in upper:
            raise ValueError(f"its header has lost the line {_LAYOUT}")
        note, recased = parsed_note(upper.pop(_LAYOUT).strip('"').replace("'", '"'))
        layout |= note
        if len(next(iter(columns.values()))) != layout["rows"] or not ends_whole(text):
            raise ValueError(f"cut off or edited: it should have {layout['rows']} complete rows")
        added, nil = ({label.upper() for label in layout.get(key, ())} for key in ("added", "nil"))
        header = {label: "nil" if label in nil else word for label, word in upper.items() if label not in added}
    return FlatTable(columns, {label: _cell(word) for label, word in header.items()}, layout, recased)


def ends_whole(text: str) -> bool:
    """Without a final line break, only the alignment shows that the last number has all its digits."""
    *_, before, last = text.rsplit("\n", 2)
    return not last.strip() or last.endswith('"') or len(last) == len(before)


def _header(label: str, value: Any) -> str:
    return f"@ {label} {_code([value])} {_word('' if value is None else value)}"


def _code(cells: list[Any]) -> str:
    """The type of a column. Flags are the integers 0 and 1, as MAD-X has no %b."""
    if not cells or isinstance(cells[0], float):
        return "%le"
    if isinstance(cells[0], int):
        return "%d" if max(map(abs, cells)) <= LARGEST_INTEGER else "%le"
    return "%s"


def _word(cell: Any) -> str:
    if cell == "nil":  # which tfs-pandas takes for no value, even within quotes
        return '"%6Eil"'
    if isinstance(cell, str):
        return '"' + escaped(cell, r'"\\') + '"'
    return "nil" if cell is None else repr(int(cell) if isinstance(cell, bool) else cell)


def _cells(words: list[str]) -> list[Any]:
    plain = not any(sign in "".join(words) for sign in ('"', "%", "nil"))
    return words if plain else [_cell(word) for word in words]


def _cell(word: str) -> str | None:
    return None if word == "nil" else unquote(word.strip('"'))
