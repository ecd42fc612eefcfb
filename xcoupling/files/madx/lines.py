"""MAD-X's LINE: repeats, reflections, brackets and arguments."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import NamedTuple

from .statements import Statement

_MEMBER = re.compile(
    r"[\s,+&]*(?:(?P<close>\))|(?P<minus>-)?\s*(?:(?P<count>\d{1,9})\s*\*)?\s*"
    r"(?:(?P<open>\()|(?P<name>[a-z][\w.$]*)(?:\s*\((?P<arguments>[\w.$,\s]*)\))?))",
    re.ASCII,
)


class Member(NamedTuple):
    """A name with its arguments, or a bracket of further members."""

    name: str | None
    inner: list[Member]
    arguments: tuple[str, ...] = ()
    repeats: int = 1
    reflected: bool = False


@dataclass
class BeamLine:
    members: list[Member]
    formals: tuple[str, ...]
    origin: Statement

    def names(self) -> set[str]:
        """All that it mentions."""
        found: set[str] = set()
        waiting = list(self.members)
        while waiting:
            member = waiting.pop()
            found.update(member.arguments, [member.name] if member.name else [])
            waiting += member.inner
        return found


def parse_line(formals: str, text: str, origin: Statement) -> BeamLine:
    """The line that `text`, from its first bracket on, describes."""
    brackets: list[list[Member]] = [[]]
    position, text = 0, text.rstrip()
    while position < len(text):
        match = _MEMBER.match(text, position)
        if not match or (len(brackets) == 1 and (position or not match["open"])) or not int(match["count"] or 1):
            raise ValueError(f"the LINE cannot be read from '{text[position:].lstrip(', ')[:12]}' on")
        position = match.end()
        if match["close"]:
            brackets.pop()
            continue
        member = Member(match["name"], [], _names(match["arguments"]), int(match["count"] or 1), bool(match["minus"]))
        brackets[-1].append(member)
        if match["open"]:
            brackets.append(member.inner)
    if len(brackets) > 1 or not brackets[0]:
        raise ValueError("the LINE lacks a bracket")
    (outer,) = brackets[0]
    if outer.reflected or outer.repeats > 1:
        raise ValueError("a LINE must start with its bracket")
    return BeamLine(outer.inner, _names(formals), origin)


def _names(text: str | None) -> tuple[str, ...]:
    return tuple((text or "").replace(",", " ").split())
