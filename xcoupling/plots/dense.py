"""Curves with more wiggles than there is room for. They are drawn as the band that they fill, until zoomed in."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from ..linear.symplectic import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

# In points. Wiggles that are closer together beat against the pixels.
NARROWEST_WIGGLE = 4.0
# Closer than this, they are drawn thin and without dashes.
CLOSE_WIGGLE = 16.0
BINS = 1200


def width_in_points(ax: Axes) -> float:
    return 72 * ax.bbox.width / ax.figure.dpi


def draw_curve(ax: Axes, x: Array, y: Array, **style: Any) -> Line2D:
    """`ax.plot`, for a curve that may be dense. The line holds all the data, and is hidden while the band shows."""
    (line,) = ax.plot(x, y, **style)
    ascending = np.maximum.accumulate(x)
    if len(x) < 200 or np.ptp(ascending - x) > 1e-3 * np.ptp(x) or not np.isfinite(y).all():
        return line
    shown: list[Any] = []
    usual, thin = (
        {"linestyle": line.get_linestyle(), "linewidth": line.get_linewidth()},
        {"linestyle": "-", "linewidth": 0.7},
    )

    def redraw(_: Axes) -> None:
        while shown:
            shown.pop().remove()
        view = np.sort(ax.get_xlim())
        left, right = np.clip(view, ascending[0], ascending[-1])
        width = width_in_points(ax) * (right - left) / np.ptp(view)
        spacing = width / _wiggles(y[np.searchsorted(ascending, left) : np.searchsorted(ascending, right)])
        line.set(visible=not 0 < spacing < NARROWEST_WIGGLE, **(thin if spacing < CLOSE_WIGGLE else usual))
        if not line.get_visible():
            from matplotlib.collections import PolyCollection

            places, low, high = _band(ascending, y, left, right, max(2.5 * spacing, NARROWEST_WIGGLE) / width)
            outline = np.column_stack([np.append(places, places[::-1]), np.append(high, low[::-1])])
            colour = line.get_color()
            patch = PolyCollection([outline], facecolor=(colour, 0.3), edgecolor=colour, linewidth=0.6)
            shown.append(ax.add_collection(patch, autolim=False))

    ax.callbacks.connect("xlim_changed", redraw)
    return line


def _wiggles(y: Array) -> int:
    """The number of peaks, and at least 1."""
    rises = np.diff(y)
    rises = rises[np.abs(rises) > 1e-4 * np.ptp(y)] > 0 if len(y) else rises > 0
    return max(int(np.count_nonzero(rises[:-1] & ~rises[1:])), 1)


def _band(x: Array, y: Array, left: float, right: float, reach: float) -> tuple[Array, Array, Array]:
    """Places across the view, and the least and greatest values within a fraction `reach` of it around each."""
    edges = np.linspace(left, right, BINS + 1)
    order = np.searchsorted(x, edges)
    filled = np.insert(y, order, np.interp(edges, x, y))  # so that no bin is empty
    starts = order + np.arange(BINS + 1)
    low, high = (way.reduceat(filled, starts)[:-1] for way in (np.minimum, np.maximum))
    window = round(reach * BINS) | 1
    return np.linspace(left, right, BINS), minimum_filter1d(low, window), maximum_filter1d(high, window)
