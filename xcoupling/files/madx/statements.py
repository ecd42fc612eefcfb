"""MAD-X text cut into statements, so that each can be checked before xtrack's parser sees its expressions."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ...errors import FileError
from ..text import one_line

NAME = r"[a-z_.][\w.$]*"
QUOTED_LENGTH = 60  # characters of a statement that a message quotes

_STRING = r""""[^"\n]*"|'[^'\n]*'"""
_COMMENT = re.compile(r""""[^"\n]*"|'[^'\n]*'|(?:!|//)[^\n]*|/\*.*?(?:\*/|\Z)|&[ \t]*(?=\n|!|//)""", re.DOTALL)
_DELIMITER = re.compile(rf"{_STRING}|[;{{}}]")
_COMMA = re.compile(rf"{_STRING}|[,(){{}}]")
_BLOCK_HEAD = re.compile(r"\s*(?:(?:if|elseif|while)\s*\(.*\)|else|[^:]+:\s*macro\s*=)\s*", re.DOTALL | re.IGNORECASE)
_ATTRIBUTE = re.compile(rf"({NAME})\s*(:?=)\s*(.*)|([-+]?)\s*({NAME})", re.DOTALL)
_BLANK = re.compile(r"\s*")


@dataclass(frozen=True)
class Statement:
    """A statement without its semicolon, or the head and body of an `if`, a `while` or a macro."""

    text: str
    path: Path
    line: int
    body: str | None = None
    body_line: int = 0

    def __str__(self) -> str:
        return f"{self.path}, line {self.line}"

    def error(self, cause: str) -> FileError:
        return FileError(f"{self}: {cause}: '{one_line(self.text, QUOTED_LENGTH)}'")

    def inner(self) -> Iterator[Statement]:
        return _split(f"{self.body};", self.path, self.body_line)


def statements(text: str, path: Path) -> Iterator[Statement]:
    """The file's statements, one at a time: what follows a RETURN need not be MAD-X at all."""
    return _split(_COMMENT.sub(_blank_comment, text.replace("\xa0", " ")), path, 1)


def attributes(text: str) -> Iterator[tuple[str, str, str]]:
    """(name, '=' or ':=', value) of each comma-separated attribute. A flag has the value 'true' or 'false'."""
    for item in _items(text):
        if not (match := _ATTRIBUTE.fullmatch(item)):
            raise ValueError(f"expected name=value, found '{one_line(item, QUOTED_LENGTH)}'")
        yield (match[1], match[2], match[3]) if match[1] else (match[5], "=", "false" if match[4] == "-" else "true")


def unquoted(text: str) -> str:
    return text.strip().strip("\"'")


def _blank_comment(match: re.Match[str]) -> str:
    found = match[0]
    if found[0] in "\"'":
        return found
    if found.startswith("/*") and not found[2:].endswith("*/"):
        return "/*"  # left in, to be reported as an unfinished statement
    return " " + "\n" * found.count("\n")


def _split(text: str, path: Path, line: int) -> Iterator[Statement]:
    start = depth = 0
    opening = None
    for match in _DELIMITER.finditer(text):
        mark, end = match[0], match.start()
        if mark == "{":
            if depth == 0 and _BLOCK_HEAD.fullmatch(text, start, end):
                opening = end
            depth += 1
        elif mark == "}":
            depth -= 1
        if (mark == ";" and opening is None) or (mark == "}" and depth == 0 and opening is not None):
            if head := text[start : end if opening is None else opening].strip():
                first = line + _leading_lines(text, start)
                if opening is None:
                    yield Statement(head, path, first)
                else:
                    yield Statement(head, path, first, text[opening + 1 : end], line + text.count("\n", start, opening))
            line += text.count("\n", start, end)
            start, depth, opening = end + 1, 0, None
    if rest := text[start:].strip():
        unfinished = Statement(rest, path, line + _leading_lines(text, start))
        if rest.lower() not in ("return", "stop", "exit", "quit"):
            raise unfinished.error("the file is cut off or is not a lattice, as it ends in mid-statement")


def _leading_lines(text: str, start: int) -> int:
    blank = _BLANK.match(text, start)
    return blank[0].count("\n") if blank else 0


def _items(text: str) -> list[str]:
    items, start, depth = [], 0, 0
    for match in _COMMA.finditer(text):
        depth += (match[0] in "({") - (match[0] in ")}")
        if match[0] == "," and depth == 0:
            items.append(text[start : match.start()].strip())
            start = match.end()
    return [item for item in [*items, text[start:].strip()] if item]
