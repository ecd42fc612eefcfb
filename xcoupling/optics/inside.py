"""Rows inside thick elements.

The table's own modes are carried once along a finely cut copy of the line. Magnets that xtrack integrates in a few
kicks come out a little different when they are cut, so each element's inner rows are then shifted to meet the table's
own rows at both its ends. Those rows, and all scalars, stay exactly what they are without the cut.
"""

from __future__ import annotations

import warnings
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import CouplingError, CouplingWarning, warn
from ..linear.symplectic import Array, conjugate
from ..tracking.memory import Cut, Indices
from ..tracking.stretch import Stretch
from .columns import INSIDE, PHASES
from .initial import Initial
from .modes import MODE_COLUMNS, w_matrices
from .open_line import open_optics

# A table of so many rows takes some 2 GB, and 4 GB on the way.
MOST_ROWS = 5_000_000
# A beat of β between the line cut and whole from which its magnets' models are too coarse to trust.
COARSE_MODEL = 1e-2
# A column that is further than this from the cut line's, as when the user has changed it, runs straight between rows.
UNRELATED = 0.2


@dataclass(frozen=True)
class Course:
    """What it takes to carry a table's optics along its line once more."""

    stretch: Stretch
    given: Initial
    anchor: int
    chrom: bool


def counts_for(columns: dict[str, Any], step: float) -> Indices:
    """Into how many equal parts each element must be cut for none to be longer than `step`."""
    if not step > 0:
        raise CouplingError(f"step is the largest distance between rows, in m, and must be positive, not {step:g}")
    counts = np.maximum(np.ceil(np.abs(np.diff(columns["s"])) / step - 1e-9), 1)
    if counts.sum() > MOST_ROWS:
        raise CouplingError(f"a step of {step:g} m makes {counts.sum():,.0f} rows, and the limit is {MOST_ROWS:,}")
    return counts.astype(np.intp)


def with_inner_rows(course: Course, columns: dict[str, Any], counts: Indices, quiet: bool = False) -> dict[str, Any]:
    """The `columns` with each element in `counts` parts. Unless `quiet`, a warning names those that stay whole."""
    stretch, lengths, wanted = course.stretch, np.diff(columns["s"]), counts > 1
    counts = np.where(wanted & (lengths != 0) & stretch.tracker.can_cut(stretch.rows), counts, 1)
    fine, cut = _carried(course, counts, lengths)
    if not quiet and (whole := Counter(columns["element_type"][:-1][wanted & (counts == 1)])):
        kinds = ", ".join(f"{count} {kind}" for kind, count in whole.items())
        warn(f"there are no rows inside elements that xtrack cannot cut: {kinds}")

    own = np.searchsorted(cut.owners, np.arange(len(counts) + 1))
    (inner,) = np.nonzero(cut.parts > 0)
    owners, parts = cut.owners[inner], cut.parts[inner]
    if not quiet:
        _warn_of_coarse_models(stretch, columns, fine, own)
    added = {
        "name": columns["name"][owners] + np.strings.add("..", parts.astype(str)).astype(object),
        "element_type": columns["element_type"][owners],
        "at_element": INSIDE,
        "mode_flipped": fine["mode_flipped"][inner],
    }
    for name in columns.keys() - added.keys():
        values = fine.get(name, np.zeros(len(fine["s"])))
        shifts = np.nan_to_num(columns[name] - values[own], posinf=0.0, neginf=0.0)
        slopes = np.diff(shifts)
        if name in PHASES:
            slopes -= np.round(slopes)
        elif np.abs(shifts - shifts[0]).max() > UNRELATED * np.abs(columns[name]).max():
            values, shifts, slopes = np.zeros(len(values)), columns[name], np.diff(columns[name])
        added[name] = values[inner] + shifts[owners] + slopes[owners] * parts / counts[owners]
    return {name: np.insert(values, owners + 1, added[name]) for name, values in columns.items()}


def _carried(course: Course, counts: Indices, lengths: Array) -> tuple[dict[str, Any], Cut]:
    """The columns of the cut line."""
    tracker, cut = course.stretch.tracker.cut(course.stretch.rows, counts, lengths)
    pieces = replace(course.stretch, tracker=tracker, first=0, count=tracker.size)
    anchor = int(np.searchsorted(cut.owners, course.anchor))
    with warnings.catch_warnings(action="ignore", category=CouplingWarning):  # the whole line has given them
        return open_optics(pieces, course.given, anchor, False, course.chrom)[0], cut


def _warn_of_coarse_models(stretch: Stretch, columns: dict[str, Any], fine: dict[str, Any], own: Indices) -> None:
    """The mismatch between the two sets of modes changes only across an element that differs when it is cut."""
    between = conjugate(w_matrices(columns)) @ w_matrices({name: fine[name][own] for name in MODE_COLUMNS})
    mismatch = np.linalg.norm(between @ between.mT - np.eye(4), axis=(1, 2)) / 2
    if mismatch.max() > COARSE_MODEL:
        warn(
            f"cutting the magnets changes the betas by {mismatch.max():.0%}, most of all through "
            f"{stretch.tracker.describe(stretch.rows[np.abs(np.diff(mismatch)).argmax()])}: they are integrated in too "
            "few kicks, so the rows inside elements are rough. Raise their num_multipole_kicks"
        )
