"""Which rows of a sliced line make up one magnet."""

from __future__ import annotations

import re
from collections import Counter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..linear.symplectic import Array
from .tracker import Tracker

# In m: slices that put their parent's entry closer together than this belong to the same magnet.
SAME_ENTRY = 1e-6
# MAKETHIN's slices know no parent. They are 'q..1', 'q..2' and so on, with a marker 'q' and edges 'q_den' and 'q_dex'.
_MAKETHIN = {"Marker": r"(.+)", "DipoleEdge": r"(.+)_de[nx]"}
_NUMBERED = r"(.+)\.\.\d+"


class Magnets(NamedTuple):
    of_row: NDArray[np.intp]  # (elements,): the magnet that each belongs to
    first_rows: NDArray[np.intp]
    names: NDArray[np.object_]
    types: NDArray[np.object_]


def whole_magnets(tracker: Tracker, s: Array) -> Magnets:
    """Group the slices of a whole line whose elements begin at `s`. Any other element is a magnet of its own.

    A magnet that stands in several places is counted as xtrack does, as in 'q::1'.
    """
    if not tracker.parent_names.astype(bool).any() and ".." not in "".join(tracker.names):
        return Magnets(np.arange(tracker.size), np.arange(tracker.size), tracker.names[:-1], tracker.element_types[:-1])
    of_row, first_rows, names, types = np.empty(tracker.size, np.intp), [], list[str](), []
    latest: dict[str, tuple[int, float, set[str]]] = {}  # for a name: the magnet, its entry, and its parts so far
    for row in range(tracker.size):
        name, kind, part, entry = tracker.names[row], tracker.element_types[row], None, 0.0
        if (parent := tracker.parent_names[row]) and hasattr(tracker.element(row), "slice_offset"):  # not a replica
            element, magnet = tracker.element(row), tracker.magnet(row)
            named = re.fullmatch(r"(?:drift_)?(.+?)\.\..*", name)  # a replica's slices carry its name, not the parent's
            name, kind, entry = named[1] if named else parent, type(magnet).__name__, s[row] - element.slice_offset
            part = tracker.names[row]
        elif found := re.fullmatch(_MAKETHIN.get(kind, _NUMBERED), name.partition("::")[0]):
            part, name = found[0], found[1]
        if part is None or name not in latest or abs(latest[name][1] - entry) > SAME_ENTRY or part in latest[name][2]:
            latest[name] = (len(names), entry, set())
            first_rows.append(row)
            names.append(name)
            types.append(kind)
        elif kind != "Marker" and types[latest[name][0]] in _MAKETHIN:
            types[latest[name][0]] = kind
        of_row[row] = latest[name][0]
        latest[name][2].add(part or "")
    return Magnets(of_row, np.array(first_rows), np.array(_counted(names), object), np.array(types, object))


def _counted(names: list[str]) -> list[str]:
    totals, seen = Counter(names), Counter[str]()
    counted = []
    for name in names:
        counted.append(f"{name}::{seen[name]}" if totals[name] > 1 else name)
        seen[name] += 1
    return counted
