"""Which of a file's sequences is the ring."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection

from ..errors import FileError, unknown_name, warn
from .text import listing

MAX_ELEMENTS = 5_000_000  # several hundred LHCs; nested repeats reach any size in a few lines
FULL_TURN_TOLERANCE = 0.05  # rad; far above rounded bend angles, and below the angle of a missing cell


def choose_ring(
    place: str, names: Collection[str], outermost: list[str], bend_angle: Callable[[str], float], wanted: str | None
) -> str:
    """The sequence asked for, or the only one inside no other, or the only one of those that bends by 2π."""
    if not names:
        raise FileError(f"{place}: no sequence or line is defined; give the sequence file too")
    if wanted is not None:
        for name in (wanted, *(name for name in names if name.lower() == str(wanted).lower())):
            if name in names:
                return name
        raise FileError(f"{place}: {unknown_name('sequence', wanted, names)} (it has {listing(outermost or names)})")
    if len(outermost) == 1:
        return outermost[0]
    closed = [name for name in outermost if abs(abs(bend_angle(name)) - math.tau) < FULL_TURN_TOLERANCE]
    if len(closed) == 1:
        others = listing(name for name in outermost if name != closed[0])
        warn(f"taking the sequence {closed[0]}, which bends by a full turn, and not {others}")
        return closed[0]
    candidates = listing(closed or outermost or names)
    raise FileError(f"{place}: several sequences could be the ring: {candidates}; choose with sequence= or --sequence")
