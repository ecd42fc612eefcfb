"""MAD-X text cut into statements, and statements into attributes."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ...errors import FileError, warn
from ..text import one_line
from .expressions import NAME

QUOTED_LENGTH = 60  # characters of a statement that a message quotes
ADVICE = "; to have MAD-X run the files, add --run, or run=True in Python"

STRING = r""""[^"\n]*"|'[^'\n]*'"""
_COMMENT = re.compile(rf"{STRING}|![^\n]*|//[^\n]*|/\*.*?(?:\*/|\Z)", re.DOTALL)
_DELIMITER = re.compile(rf"{STRING}|;|{{|}}")
_COMMA = re.compile(rf"{STRING}|[,(){{}}]")
_NESTED = re.compile(r"""[{"']|\([^),]*,""")
_BLOCK_HEAD = re.compile(r"(?:(?:if|else\s*if|while)\s*\(.*\)|else|[^:]+:\s*macro\s*=)\s*", re.DOTALL | re.IGNORECASE)
_ATTRIBUTE = re.compile(rf"({NAME})\s*(:?)\s*=\s*(.*)|([-+]?)\s*({NAME})", re.DOTALL)
_BLANK = re.compile(r"\s*")
_LINE_END = re.compile(r"(?:[^\S\n]|;)*(?:\n|\Z)")


class Statement(NamedTuple):
    """A statement without its semicolon, or the head and body of an `if`, a `while` or a macro."""

    text: str
    path: Path
    line: int
    ends_line: bool = True  # MAD-X takes its input by lines, and some statements act on the rest of theirs
    body: str | None = None
    body_line: int = 0

    def __str__(self) -> str:
        return f"{self.path}, line {self.line}"

    @property
    def quoted(self) -> str:
        return f"'{one_line(self.text, QUOTED_LENGTH)}'"

    @property
    def cited(self) -> str:
        """For a message about something that depends on it."""
        return f"{self.quoted} ({self.path.name}, line {self.line})"

    def error(self, cause: str) -> FileError:
        """For a statement that is at fault."""
        return FileError(f"{self}: {cause}: {self.quoted}")

    def refusal(self, cause: str) -> FileError:
        """For a statement that MAD-X may be able to follow."""
        return FileError(f"{self.error(cause)}{ADVICE}")

    def inner(self) -> Iterator[Statement]:
        return _split(self.body or "", self.path, self.body_line, within=True)


class Given(NamedTuple):
    """An attribute's text. That of a flag is 'true' or 'false'."""

    text: str
    deferred: bool = False

    @property
    def word(self) -> str:
        return unquoted(self.text)


def statements(text: str, path: Path) -> Iterator[Statement]:
    """The file's statements, one at a time: what follows a RETURN need not be MAD-X at all."""
    return _split(_COMMENT.sub(_blank_comment, text.replace("\xa0", " ")), path, 1)


def attributes(text: str) -> dict[str, Given]:
    """The comma-separated attributes of a statement, by name."""
    given = {}
    for item in items(text.replace("&", " ")):
        if not (match := _ATTRIBUTE.fullmatch(item)):
            raise ValueError(f"expected name=value, found '{one_line(item, QUOTED_LENGTH)}'")
        key, colon, value, sign, flag = match.groups()
        given[key or flag] = Given(value, bool(colon)) if key else Given("false" if sign == "-" else "true")
    return given


def items(text: str) -> list[str]:
    """The parts between commas that are in no bracket and no string."""
    if not _NESTED.search(text):
        return [item for part in text.split(",") if (item := part.strip())]
    parts, start, depth = [], 0, 0
    for match in _COMMA.finditer(text):
        depth += (match[0] in "({") - (match[0] in ")}")
        if match[0] == "," and depth == 0:
            parts.append(text[start : match.start()].strip())
            start = match.end()
    return [item for item in [*parts, text[start:].strip()] if item]


def unquoted(text: str) -> str:
    return text.strip().strip("\"'")


def _blank_comment(match: re.Match[str]) -> str:
    found = match[0]
    if found[0] in "\"'":
        return found
    if found.startswith("/*") and not found[2:].endswith("*/"):
        return "/*"  # left in, to be reported as an unfinished statement
    return " " + "\n" * found.count("\n")


def _split(text: str, path: Path, line: int, within: bool = False) -> Iterator[Statement]:
    start = depth = 0
    opening = None
    for match in _DELIMITER.finditer(text):
        mark, end = match[0], match.start()
        if mark == "{":
            if depth == 0 and _BLOCK_HEAD.fullmatch(text, _after_blanks(text, start), end):
                opening = end
            depth += 1
        elif mark == "}":
            depth -= 1
        if (mark == ";" and opening is None) or (mark == "}" and depth == 0 and opening is not None):
            if head := text[start : end if opening is None else opening].strip():
                first = line + text.count("\n", start, _after_blanks(text, start))
                last = not within and _LINE_END.match(text, end + 1) is not None
                if opening is None:
                    yield Statement(head, path, first, last)
                else:
                    body_line = line + text.count("\n", start, opening)
                    yield Statement(head, path, first, last, text[opening + 1 : end], body_line)
            line += text.count("\n", start, end)
            start, depth, opening = end + 1, 0, None
    if rest := text[start:].strip():
        unfinished = Statement(rest, path, line + text.count("\n", start, _after_blanks(text, start)))
        if within:
            warn(f"{unfinished}: skipped, as in MAD-X, for want of a semicolon: {unfinished.quoted}")
        elif rest.lower() not in ("return", "stop", "exit", "quit") and not re.fullmatch(r"(#.*\s*)+", rest):
            raise unfinished.error("the file is cut off or is not a lattice, as it ends in mid-statement")


def _after_blanks(text: str, start: int) -> int:
    blank = _BLANK.match(text, start)
    return blank.end() if blank else start
