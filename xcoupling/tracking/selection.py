"""Elements and places chosen by name, by type or by pattern."""

from __future__ import annotations

import fnmatch
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import xtrack as xt

from ..errors import CouplingError, unknown_name
from .memory import Indices
from .slices import Magnets, whole_magnets
from .tracker import Tracker

Selector = str | type
Selectors = Selector | Iterable[Selector]

# A star that repeats a plain letter is a shell's, as in 'bpm*'.
_SHELL_STAR = re.compile(r"(?<![.\])])(?<!\\\w)\*")


def listed(selectors: Any) -> list[Any]:
    """One or several selectors as a list, with element classes by their names."""
    several = isinstance(selectors, Iterable) and not isinstance(selectors, str | type)
    given = list(selectors) if several else [selectors]
    return [one.__name__ if isinstance(one, type) else str(one) if isinstance(one, str) else one for one in given]


def is_pattern(selector: object) -> bool:
    return isinstance(selector, str) and bool(re.search(r"[*?+|\[(\\^]", selector))


def matching(pattern: str, names: Iterable[str]) -> Indices:
    """Which names a regular expression, or a shell's pattern, matches whole, in any letter case and with any count."""
    try:
        compiled = re.compile(fnmatch.translate(pattern) if _SHELL_STAR.search(pattern) else pattern, re.IGNORECASE)
    except re.error as error:
        raise CouplingError(f"{pattern!r} is no pattern: {error}") from None
    fits = compiled.fullmatch
    return np.array(
        [k for k, name in enumerate(names) if fits(name) or "::" in name and fits(name.split("::")[0])], int
    )


def chosen_magnets(magnets: Magnets, selector: str) -> Indices:
    """The magnets, whole or in slices, that have this name, or else this type, or else that match it as a pattern."""
    for values in (magnets.names, magnets.types):
        if (found := np.flatnonzero(values == selector)).size:
            return found
    return matching(selector if is_pattern(selector) else re.escape(selector), magnets.names)


def places(tracker: Tracker, at: Selectors) -> list[int]:
    """The rows at the entries of the chosen elements, each once, in the order of the selectors."""
    known, rows = {name: row for row, name in enumerate(tracker.names)}, list[int]()
    for selector in listed(at):
        if not isinstance(selector, str) or selector in known:
            rows.append(known[selector] if isinstance(selector, str) else tracker.index(selector))
        elif is_pattern(selector):
            magnets = whole_magnets(tracker, tracker.positions)
            found = magnets.first_rows[matching(selector, magnets.names)]
            if not found.size and not (found := matching(selector, tracker.names[:-1])).size:
                raise CouplingError(f"no element matches {selector!r}")
            rows += found.tolist()
        else:
            magnets = whole_magnets(tracker, tracker.positions)
            rows += magnets.first_rows[chosen_magnets(magnets, selector)].tolist() or [tracker.index(selector)]
    if not rows:
        raise CouplingError("at must name at least one element, or be None for the ring as a whole")
    return list(dict.fromkeys(rows))


def holder(line: xt.Line, name: str) -> str:
    """The element that holds the strengths of a row or an element: itself, or a slice's or a replica's parent."""
    name = name if name in line.env.elements else name.partition("::")[0]
    while parent := getattr(line.get(name), "parent_name", None):
        name = parent
    return name


def members(tracker: Tracker, selector: object, what: str = "element") -> list[tuple[str, Indices]]:
    """The name and the rows of each chosen magnet. A slice stands for its whole magnet."""
    if not isinstance(selector, str):
        raise CouplingError(f"an element is given by its name, its type or a pattern, not by {selector!r}")
    magnets = whole_magnets(tracker, tracker.positions)
    if not (found := chosen_magnets(magnets, selector)).size:
        rows = matching(selector if is_pattern(selector) else re.escape(selector), tracker.names[:-1])
        if not (found := np.unique(magnets.of_row[rows])).size:
            if is_pattern(selector):
                raise CouplingError(f"no {what} matches {selector!r}")
            raise unknown_name(what, selector, {*magnets.names, *magnets.types})
    order = np.argsort(magnets.of_row, kind="stable")
    ends = np.searchsorted(magnets.of_row[order], [found, found + 1]).T.tolist()
    return [(magnets.names[k], order[first:last]) for k, (first, last) in zip(found.tolist(), ends, strict=True)]
