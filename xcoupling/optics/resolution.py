"""A table's columns as they truly run between its rows: curves to draw, and extremes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..linear.symplectic import Array
from ..tracking.memory import Indices
from ..tracking.tracker import END
from .columns import INSIDE, PHASES
from .reversal import OF_ELEMENTS
from .table import TwissTable, origin_of

# Between two points of a curve: the most phase in rad, and the most that β bulges from a straight line, relative to it.
PHASE_STEP, BULGE = 0.05, 5e-4
MOST_PARTS = 48
# An extreme is looked for in this many parts of the elements next to the highest points of the curve.
PEAK_PARTS, PEAKS, PEAK_MARGIN = 400, 24, 5e-3


def is_unbroken(table: TwissTable) -> bool:
    """Whether the rows are those of consecutive elements, in either direction and maybe round the end of the ring."""
    if "at_element" not in table or len(table) < 2:
        return False
    places = table.at_element[(table.name != END) & (table.at_element != INSIDE)]
    jumps = np.abs(np.diff(places)) != 1
    return bool(jumps.sum() <= 1 and (np.minimum(places[1:], places[:-1])[jumps] == 0).all())


def curves(table: TwissTable, columns: Sequence[str], counts: Indices | None = None) -> tuple[list[Array], Array]:
    """The columns with points inside the elements, and each point's place among the rows, such as 3.25.

    A table that has lost its line, or has inner rows already, gives its own rows. A column that the user has added or
    changed runs straight between them.
    """
    origin, rows = origin_of(table), np.arange(len(table), dtype=float)
    if origin is None or origin.finer is None or not is_unbroken(table) or (table.at_element == INSIDE).any():
        return [table[name] for name in columns], rows
    fine = origin.finer(table.at_element[:-1], _counts(table) if counts is None else counts)
    first, last = (int(np.argmax(fine.name == name)) for name in table.name[[0, -1]])
    fine = fine.rows[first : last + 1]
    (own,) = np.nonzero(fine.at_element != INSIDE)
    if len(own) != len(table):
        return [table[name] for name in columns], rows
    places = np.interp(np.arange(len(fine)), own, rows)
    return [
        table[name][places.astype(int)]
        if name in OF_ELEMENTS
        else _curve(table[name], _column(fine, name), own, places)
        for name in columns
    ], places


def _column(table: TwissTable, name: str) -> Array | None:
    try:
        return table[name]
    except (ValueError, NameError):
        return None


def _curve(values: Array, fine: Array | None, own: Indices, places: Array) -> Array:
    if fine is not None and fine.dtype.kind in "fc":
        shifts = np.nan_to_num(values - fine[own])  # as zero_at makes them
        if np.abs(shifts - shifts[0]).max() <= 1e-12 * np.abs(np.nan_to_num(fine)).max():
            return fine + shifts[0]
    return np.interp(places, np.arange(len(values)), values)


def _counts(table: TwissTable) -> Indices:
    if not all(name in table for name in ("s", *PHASES, "betx1", "bety2", "alfx1", "alfy2")):
        return np.full(len(table) - 1, MOST_PARTS // 4)
    phase = 2 * np.pi * np.abs(np.diff([table.mux, table.muy])).max(axis=0)
    beta, alpha = np.array([table.betx1, table.bety2]), np.array([table.alfx1, table.alfy2])
    bulge = np.abs(np.diff(alpha) * np.diff(table.s)) / (2 * (beta[:, 1:] + beta[:, :-1]) + np.finfo(float).tiny)
    return np.ceil(np.maximum(phase / PHASE_STEP, np.sqrt(bulge.max(axis=0) / BULGE))).clip(1, MOST_PARTS).astype(int)


def extremes(table: TwissTable, columns: Sequence[str]) -> list[tuple[Any, Any]]:
    """For each column, its least and its greatest value anywhere along the line, each as (value, s).

    Complex columns count by their modulus.
    """
    counts = _counts(table)
    values, places = curves(table, columns, counts)
    for curve in map(_real, values):
        for signed in (curve, -curve):
            peaks = np.argsort(-signed, kind="stable")[:PEAKS]
            peaks = peaks[signed[peaks] > signed[peaks[0]] - PEAK_MARGIN * np.ptp(signed)]
            beside = np.concatenate([np.ceil(places[peaks]) - 1, np.floor(places[peaks])]).astype(int)
            counts[beside.clip(0, len(counts) - 1)] = PEAK_PARTS
    (s, *values), _ = curves(table, ["s", *columns], counts)
    return [((curve.min(), s[curve.argmin()]), (curve.max(), s[curve.argmax()])) for curve in map(_real, values)]


def _real(values: Array) -> Array:
    return np.abs(values) if np.iscomplexobj(values) else values
