"""Where one thin skew makes a ring unstable (Tzenov, Chen and Wu, "Boundaries of the Stability Diagram").

With u = π(qx - qy) and v = π(qx + qy) of the uncoupled tunes, the stop bands end on

    integer        cos v = +cos u · (4 - ℭ²)/(4 + ℭ²),  and where a tune is an integer
    half-integer   cos v = -cos u · (4 - ℭ²)/(4 + ℭ²),  and where a tune is half an odd integer
    sum            sin²v = ℭ² sin²u / (ℭ² + 4 sin²u)

The paper prints the last for angles twice as large.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import CouplingError
from .arguments import broadcast_finite, single, window
from .point_map import PointCouplingMap

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False, repr=False)
class Boundary:
    """An unbroken edge of a stop band: its `kind` ("sum", "integer" or "half-integer") and its points `qx`, `qy`."""

    kind: str
    qx: Array
    qy: Array

    def __repr__(self) -> str:
        start, end = (f"({self.qx[i]:.4f}, {self.qy[i]:.4f})" for i in (0, -1))
        return f"Boundary({self.kind}, {len(self.qx)} points from {start} to {end})"


@dataclass(frozen=True, eq=False)
class SumStopBand:
    """The ring is unstable for `lower` < qx + qy < `upper`; `width` is their difference.

    `growth_rate` is the exact ln|λ|max per turn on the resonance, and `growth_rule` the paper's estimate |ℭ|/2 of it.
    """

    lower: Any
    upper: Any
    width: Any
    growth_rate: Any
    growth_rule: Any


def _sum_half_width(difference: Array, coupling: ArrayLike) -> Array:
    """How far qx + qy is from the integer on the edge of the sum stop band, at qx - qy = `difference`."""
    reduced = np.pi * (difference - np.round(difference))
    sin, cos, size = np.abs(np.sin(reduced)), np.cos(reduced), np.abs(coupling)
    return np.arctan2(size * sin, np.hypot(size * cos, 2 * sin)) / np.pi


def _integer_half_width(difference: Array, coupling: float) -> Array:
    """How far qx + qy is from an even integer on the curved edge of the integer stop band."""
    sin, cos = np.sin(np.pi * difference / 2), np.cos(np.pi * difference / 2)
    return 2 * np.arctan2(np.hypot(2 * sin, coupling * cos), np.hypot(2 * cos, coupling * sin)) / np.pi


def sum_stop_band(qx: ArrayLike, qy: ArrayLike, coupling: ArrayLike) -> SumStopBand:
    """The sum stop band nearest to the uncoupled tunes, crossed by moving both alike, at constant qx - qy.

    For weak coupling its width is |ℭ|/π. The arguments broadcast.
    """
    qx, qy, coupling = broadcast_finite(qx=qx, qy=qy, coupling=coupling)
    resonance, half_width = np.round(qx + qy), _sum_half_width(qx - qy, coupling)
    on_resonance = (qx - qy + resonance) / 2
    growth = PointCouplingMap(on_resonance, -on_resonance, coupling).growth_rate
    values = (resonance - half_width, resonance + half_width, 2 * half_width, growth, np.abs(coupling) / 2)
    return SumStopBand(*(value if qx.ndim else float(value) for value in values))


def stability_boundaries(
    coupling: float,
    qx_range: tuple[float, float] = (0.0, 1.0),
    qy_range: tuple[float, float] = (0.0, 1.0),
    points: int = 2001,
) -> list[Boundary]:
    """The edges of all stop bands in a window of uncoupled tunes. The pattern repeats with period 1 in each tune.

    Curves are sampled at `points` values of qx - qy across the window, and end at their last sample inside it.
    For |ℭ| > 2 the curved integer and half-integer edges have unstable maps on both sides.
    """
    coupling = single("coupling", coupling)
    (x0, x1), (y0, y1) = window("qx_range", qx_range), window("qy_range", qy_range)
    if not isinstance(points, int | np.integer) or points < 2:
        raise CouplingError(f"points must be a whole number, 2 or more, not {points!r}")
    difference = np.linspace(x0 - y1, x1 - y0, points)
    boundaries = list(_straight_edges(x0, x1, y0, y1))
    for kind, total in _curved_edges(difference, coupling, x0 + y0, x1 + y1):
        qx, qy = (total + difference) / 2, (total - difference) / 2
        inside = np.flatnonzero((x0 <= qx) & (qx <= x1) & (y0 <= qy) & (qy <= y1))
        runs = np.split(inside, np.flatnonzero(np.diff(inside) > 1) + 1)
        boundaries += [Boundary(kind, qx[run], qy[run]) for run in runs if len(run) > 1]
    return boundaries


def _curved_edges(difference: Array, coupling: float, lowest: float, highest: float) -> Iterator[tuple[str, Array]]:
    """The kind and qx + qy of each curve that can reach into `lowest` <= qx + qy <= `highest`."""
    sum_band, integer_band = _sum_half_width(difference, coupling), _integer_half_width(difference, coupling)
    for n in range(math.floor(lowest), math.ceil(highest) + 1):
        for side in (-1, 1):
            yield "sum", n + side * sum_band
            yield "half-integer" if n % 2 else "integer", n + side * integer_band


def _straight_edges(x0: float, x1: float, y0: float, y1: float) -> Iterator[Boundary]:
    """The paper's trivial solutions, sin ω1 · sin ω2 = 0."""
    kinds = ("integer", "half-integer")
    for n in range(math.ceil(2 * x0), math.floor(2 * x1) + 1):
        yield Boundary(kinds[n % 2], np.full(2, n / 2), np.array([y0, y1]))
    for n in range(math.ceil(2 * y0), math.floor(2 * y1) + 1):
        yield Boundary(kinds[n % 2], np.array([x0, x1]), np.full(2, n / 2))
