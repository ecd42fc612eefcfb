"""Which rows a table covers, and at which of them its initial conditions hold."""

from __future__ import annotations

from typing import Any

import xtrack as xt

from ..errors import CouplingError, unknown_name, warn
from ..tracking.stretch import Stretch
from ..tracking.tracker import END, Tracker

# In m: positions closer than this are the same place.
SAME_PLACE = 1e-6


def extent(tracker: Tracker, start: str | None, end: str | None, periodic: bool) -> tuple[int, int]:
    """The first row and the number of elements."""
    first = 0 if start is None else tracker.index(start)
    if periodic and end is None:
        return first % tracker.size, tracker.size
    if first == tracker.size:
        raise CouplingError(f"a range cannot start at {END!r}")
    last = tracker.size - 1 if end is None else min(tracker.index(end), tracker.size - 1)
    return first, (last - first) % tracker.size + 1


def given_anchor(stretch: Stretch, init_at: str) -> int:
    """The table's row for `init_at`. As in xtrack, START and END are those of the range."""
    if init_at is xt.START:
        return 0
    if init_at is xt.END or (row := stretch.tracker.index(init_at)) == stretch.tracker.size:
        return stretch.count
    if stretch.index(row) >= stretch.count:
        raise CouplingError(f"init_at = {init_at!r} is not between start and end")
    return stretch.index(row)


def own_anchor(stretch: Stretch, init: Any, start: str | None, end: str | None) -> int:
    """The table's row that a single row or a TwissInit belongs to. That is the first, if it comes from another line."""
    tracker, (name, s) = stretch.tracker, _place(init)
    if name == END:
        return _anchor_of_an_end_point(stretch, s, end)
    if name is not None and name not in tracker.names and s is None:
        warn(f"init is used at the start, as there is {unknown_name('element', name, tracker.names)}")
    if name is None or name not in tracker.names:
        return 0
    index = stretch.index(tracker.index(name))
    if index >= stretch.count:
        warn(f"init belongs to {name!r}, outside the range, and is used at its start; init_at=xt.START says so")
        return 0
    if index and start is xt.START and end is None:
        warn(f"init belongs to {name!r} and is used at the start: give init_at={name!r}, or init_at=xt.START")
        return 0
    return index


def _anchor_of_an_end_point(stretch: Stretch, s: float | None, end: str | None) -> int:
    """Every table ends in the same name, so only s tells the end of this range from the end of what comes before it."""
    tracker = stretch.tracker
    begins, ends = tracker.position(stretch.first), [tracker.position(stretch.rows[-1] + 1)]
    if stretch.first + stretch.count > tracker.size:  # our s runs on across the end of the ring
        ends.append(ends[0] + tracker.position(tracker.size))
    if s is None:
        return stretch.count
    if abs(s - begins) < SAME_PLACE:
        return 0
    if any(abs(s - one) < SAME_PLACE for one in ends):
        if end is not None:
            return stretch.count
        warn(
            "init is an end point at the s of this line's own end, and is used at the start, as for a second pass: "
            "give init_at=xt.END to carry it backwards, or init_at=xt.START"
        )
        return 0
    if begins < s < ends[-1] and end is not None:
        warn(f"init is the end point of another table, at s = {s:g} m, and is used at the start: give init_at")
    return 0


def _place(init: Any) -> tuple[str | None, float | None]:
    if isinstance(init, xt.Table):
        if len(init) != 1 or "name" not in init.cols.names:
            return None, None
        return str(init.name[0]), float(init.s[0]) if "s" in init.cols.names else None
    if not isinstance(init, xt.TwissInit):
        return None, None
    particle = init.particle_on_co
    return END if init.element_name is xt.END else init.element_name, None if particle is None else float(particle.s[0])


def row_name(stretch: Stretch, anchor: int, init: Any) -> str:
    """The row to take from a whole table. For the end of the range, that is the next element's or its own last."""
    names = stretch.tracker.names
    if anchor < stretch.count:
        return names[stretch.rows[anchor]]
    last = stretch.rows[-1]
    ends_there = isinstance(init, xt.Table) and list(getattr(init, "name", [])[-2:]) == [names[last], END]
    return END if ends_there else names[last + 1]
